"""Worlds: streams of contexts and losses for a policy to meet."""

from torchbobw.envs.adaptive import Adaptive
from torchbobw.envs.base import Env, Span
from torchbobw.envs.levels import Drifting, Phased
from torchbobw.envs.linear import Linear
from torchbobw.envs.negated import Corrupted, Switching
from torchbobw.envs.stochastic import Margin, Stochastic
from torchbobw.envs.table import Digits, Table

__all__ = [
    "Adaptive",
    "Corrupted",
    "Digits",
    "Drifting",
    "Env",
    "Linear",
    "Margin",
    "Phased",
    "Span",
    "Stochastic",
    "Switching",
    "Table",
]
