"""The estimator that resampling approximates."""

import torch
from torch import Tensor

from torchbobw import _linalg
from torchbobw.estimators.base import Estimator, Play


class ExactInverse(Estimator):
    """Σ̂† = Σ_{t,a}⁻¹, summed over the pool: unbiased, and unbounded unless γ_t > 0.

    A ridge the size of the rounding error keeps it finite for an arm that is almost never played.
    """

    def forward(self, play: Play) -> Tensor:
        eps = 4 * torch.finfo(play.x.dtype).eps
        eye = _linalg.identity(play.x.shape[1], play.x)

        def invert(sigma: Tensor) -> Tensor:
            ridge = eps * (sigma.amax((-2, -1), keepdim=True) + eps)
            return torch.linalg.inv_ex(sigma + ridge * eye).inverse

        return play.solve(invert) if play.exact else play.with_own_row(play.solve(invert))
