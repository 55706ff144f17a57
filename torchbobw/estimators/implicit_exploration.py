"""The practical policies' estimator."""

import math

import torch
from torch import Tensor

from torchbobw import _checks
from torchbobw.estimators.base import Estimator, Play
from torchbobw.setting import Setting


class ImplicitExploration(Estimator):
    """Σ̂† = (Σ_{t,a} + ε_t Σ)⁻¹ with ε_t = ε/√t: a matrix form of Exp3-IX (Neu, 2015). It has no theorem.

    The estimate stays bounded without forced exploration. Where an arm is rarely played it shrinks to zero,
    which for centred losses means "as good as what is being played", so the arm is tried again.

    Args:
        epsilon: ε. By default 0.1 + 0.015d, up to 1.5.
        max_rows: Σ_{t,a} is summed over at most this many contexts, new ones at each step.
    """

    def __init__(self, epsilon: float | None = None, max_rows: int = 1024) -> None:
        super().__init__()
        self.epsilon = _checks.optional_number("epsilon", epsilon)
        self.max_rows = _checks.integer("max_rows", max_rows)

    def setup(self, setting: Setting) -> None:
        super().setup(setting)
        self._epsilon = self.epsilon or min(1.5, 0.1 + 0.015 * setting.dim)

    def forward(self, play: Play) -> Tensor:
        rate = self._epsilon / math.sqrt(play.t)
        direction = play.solve(lambda sigma: torch.linalg.inv_ex(sigma.add_(play.covariance, alpha=rate))[0])
        return direction if play.exact else play.with_own_row(direction)
