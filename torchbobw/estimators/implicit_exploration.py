"""The practical policies' estimator."""

import math

import torch
from torch import Tensor

from torchbobw import _checks, _linalg
from torchbobw._component import Counting
from torchbobw.estimators.base import Estimator, Play
from torchbobw.setting import Setting


class ImplicitExploration(Estimator, Counting):
    """Σ̂† = (Σ_{t,a} + ε_t Σ)⁻¹ with ε_t = ε/√t: a matrix form of Exp3-IX (Neu, 2015). It has no theorem.

    The estimate stays bounded without forced exploration. Where an arm is rarely played it shrinks to zero,
    which for centred losses means "as good as what is being played", so the arm is tried again.

    Args:
        epsilon: ε. By default 0.1 + 0.015d, up to 1.5.
        max_rows: Σ_{t,a} is summed over at most this many contexts, new ones each time.
        refresh: Σ̂† is used for t/32 rounds before it is computed anew, and for at most this many. That sum is
            most of the cost of an unbatched round. 1 computes it in every round.
    """

    inverse: Tensor

    def __init__(self, epsilon: float | None = None, max_rows: int = 1024, refresh: int = 256) -> None:
        super().__init__(expires=0, sampled_rows=0)
        self.epsilon = _checks.optional_number("epsilon", epsilon)
        self.max_rows = _checks.integer("max_rows", max_rows)
        self.refresh = _checks.integer("refresh", refresh)

    def setup(self, setting: Setting) -> None:
        super().setup(setting)
        self._epsilon = self.epsilon or min(1.5, 0.1 + 0.015 * setting.dim)
        self._counts["expires"] = 0
        shape = (setting.replicas, setting.n_arms, setting.dim, setting.dim)
        self.register_buffer("inverse", torch.zeros(shape, dtype=setting.dtype))

    def needs_rows(self, t: int) -> bool:
        return t >= self._counts["expires"]

    def forward(self, play: Play) -> Tensor:
        counts, t = self._counts, play.t
        if t < counts["expires"]:
            direction = play.apply(self.inverse)
        else:

            def invert(sigma: Tensor) -> Tensor:
                sigma.add_(play.covariance, alpha=self._epsilon / math.sqrt(t))
                # Contexts that are not whitened can leave Σ itself singular to within rounding.
                sigma.diagonal(dim1=2, dim2=3).mul_(1 + 8 * torch.finfo(sigma.dtype).eps)
                return _linalg.inverse(sigma)

            counts["sampled_rows"] = 0 if play.exact else play.rows.shape[2]
            if (life := min(self.refresh, t // 32)) > 1:
                direction = play.apply(self.inverse.copy_(invert(play.moments())))
                counts["expires"] = t + life
            else:
                direction = play.solve(invert)
        return play.with_own_row(direction, counts["sampled_rows"]) if counts["sampled_rows"] else direction
