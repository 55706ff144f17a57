"""A solver for any strictly convex scalar potential."""

import math

import torch
from torch import Tensor

from torchbobw.regularizers.base import Regularizer, floor, interior

_GRID = 4096


class SeparableRegularizer(Regularizer):
    """Write ``potential`` and get the solver, its gradient and a calibrated learning rate.

    The potential must be strictly convex and twice differentiable on (0, 1), in torch ops. If its slope is
    finite at 0, poor arms get probability exactly 0.

    Example:
        >>> class Quadratic(SeparableRegularizer):
        ...     def potential(self, q):
        ...         return q * q / 2
        >>> Quadratic()([0.0, 0.5, 2.0])
        tensor([0.7500, 0.2500, 0.0000])
    """

    def solve(self, scores: Tensor, dim: int) -> Tensor:
        """Solve slope(q_a) = level − s_a with Σq = 1: bisect on a table of the slope, then Newton."""
        if scores.shape[dim] == 1:
            return torch.ones_like(scores)
        scores = scores.clamp_(max=torch.finfo(scores.dtype).max ** 0.5).contiguous()
        q, level = self._bisect(scores, dim)
        least = floor(q.dtype)
        for _ in range(6 if q.dtype == torch.float64 else 3):
            slope, curvature = self.derivatives(q)
            pull = level - scores - slope
            free = (q > least) | (pull > 0)
            weight = torch.where(free, 1 / curvature.clamp(min=least), 0.0)
            # The shift of the level at which the linearised probabilities sum to 1.
            shift = (1 - (q + weight * pull).sum(dim, keepdim=True)) / weight.sum(dim, keepdim=True)
            level = level + shift
            q = interior(q + weight * (pull + shift))
        q = torch.where(q > least, q, 0.0)
        return q / q.sum(dim, keepdim=True)

    def _bisect(self, scores: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        # The grid is even in log-odds, so it is fine near both ends, where slopes may diverge. It is made
        # anew at each call because a potential may have parameters.
        ends = math.log(floor(scores.dtype)), -math.log(torch.finfo(scores.dtype).eps)
        grid = interior(torch.linspace(*ends, _GRID, dtype=scores.dtype, device=scores.device).sigmoid())
        slopes = self.derivatives(grid)[0].cummax(0).values

        def invert(slope: Tensor) -> Tensor:
            left = (torch.searchsorted(slopes, slope) - 1).clamp_(0, _GRID - 2)
            start, end = slopes.take(left), slopes.take(left + 1)
            share = ((slope - start) / (end - start)).nan_to_num_(0.0).clamp_(0, 1)
            return torch.lerp(grid.take(left), grid.take(left + 1), share)

        # Find the last grid point that the best arm can take with Σq ≤ 1.
        best = torch.zeros_like(scores.narrow(dim, 0, 1), dtype=torch.long)
        for bit in reversed(range(_GRID.bit_length() - 1)):
            trial = best + 2**bit
            fits = invert(slopes.take(trial) - scores).sum(dim, keepdim=True) <= 1
            best = torch.where(fits, trial, best)
        level = slopes.take(best)
        return invert(level - scores), level
