"""Stability-penalty matching."""

import torch
from torch import Tensor

from torchbobw import _checks
from torchbobw._component import RunningSum
from torchbobw.regularizers import Regularizer
from torchbobw.regularizers.base import interior
from torchbobw.schedules.base import Schedule
from torchbobw.setting import Setting


class StabilityPenalty(Schedule):
    """β_{t+1} = β_t + z_t / (β_t h_t) (Ito, Tsuchiya and Honda, 2024). No guarantee is stated for contexts.

    With q = q_t(X_t) and potential φ, the stability is z_t = c ℓ_t² Σ_a (1 − q_a) / (q_a φ''(q_a)). The
    penalty h_t is the regulariser's own entropy, kept above a twentieth of its largest value, because one
    easy context says little about the others. c makes z/h = (scale · τ · ℓ)²/2 at uniform play, where τ is
    the regulariser's temperature, so the schedule starts out as ``VarianceAdaptive`` does.

    Args:
        scale: The factor on β_t.
    """

    def __init__(self, scale: float = 0.6) -> None:
        super().__init__()
        self.scale = _checks.number("scale", scale)

    def setup(self, setting: Setting, regularizer: Regularizer) -> None:
        super().setup(setting, regularizer)
        beta1 = self.scale * regularizer.temperature(setting.n_arms)
        uniform = torch.full((setting.n_arms,), 1 / setting.n_arms, dtype=torch.float64)
        entropy = regularizer.entropy(uniform).item()
        self._least_entropy = entropy / 20
        self._factor = beta1**2 / 2 * entropy / _stability(uniform, regularizer).item()
        self.beta.fill_(beta1)
        self.growth = RunningSum(self.beta)

    def step(self, q: Tensor, loss: Tensor, t: int, regularizer: Regularizer) -> None:
        penalty = regularizer.entropy(q).detach().clamp(min=self._least_entropy)
        for ratio in (self._factor * loss * loss * _stability(q, regularizer) / penalty).unbind(1):
            self.growth.add(ratio / self.growth.total)
        self.beta.copy_(self.growth.total)


def _stability(q: Tensor, regularizer: Regularizer) -> Tensor:
    # An arm below 10⁻⁶ is in effect never played, and adds no variance.
    point = interior(q)
    return ((1 - q) / (point.clamp(min=1e-6) * regularizer.derivatives(point)[1])).sum(-1)
