"""Tsallis entropy and its solver."""

import math

import torch
from torch import Tensor

from torchbobw import _checks
from torchbobw.regularizers.base import Regularizer


class Tsallis(Regularizer):
    """Negative Tsallis entropy, ψ(q) = −(Σ q^α − 1) / (α(1 − α)).

    The minimiser is q_a = ((1 − α)(s_a + μ))^(−1/(1−α)). It tends to Shannon's as α → 1 and to the log
    barrier's as α → 0. α = ½ is the regulariser of Tsallis-INF (Zimmert and Seldin, 2021).

    Args:
        alpha: α, strictly between 0 and 1.

    Example:
        >>> Tsallis(0.5)([0.0, 3.0])
        tensor([0.8498, 0.1502])
    """

    def __init__(self, alpha: float = 0.5) -> None:
        super().__init__()
        self.alpha = _checks.number("alpha", alpha, 0, 1)

    def extra_repr(self) -> str:
        return f"alpha={self.alpha}"

    def potential(self, q: Tensor) -> Tensor:
        # Both forms sum to ψ up to a constant. Each avoids the cancellation at its own end of α.
        alpha, log = self.alpha, q.clamp(min=torch.finfo(q.dtype).tiny).log()
        drop = (alpha * log).expm1() if alpha < 0.5 else q * ((alpha - 1) * log).expm1()
        return -drop / (alpha * (1 - alpha))

    def derivatives(self, q: Tensor) -> tuple[Tensor, Tensor]:
        return ((self.alpha - 1) * q.log()).expm1() / (self.alpha - 1), q.pow(self.alpha - 2)

    def solve(self, scores: Tensor, dim: int) -> Tensor:
        return solve_tsallis(scores, dim, self.alpha)


def solve_tsallis(scores: Tensor, dim: int, alpha: float) -> Tensor:
    """Newton's method on (Σq)^(α−1), from where the best arm has q = 1, for 0 ≤ α < 1.

    That function of μ is concave and nearly linear, so the steps rise to the root without overshooting.
    Their number is fixed in advance: testing for convergence would make a GPU wait for the host.
    """
    power = 1 - alpha
    steps = math.ceil(1.4 + 0.7 * power * math.log(scores.shape[dim])) + 2 * (scores.dtype == torch.float64)
    if alpha == 0.5:
        return _solve_half(scores, dim, steps)
    excess = scores.mul_(power)  # (1 − α)(s + μ) − 1, kept apart from the 1 for α near 1
    for _ in range(steps):
        q = excess.log1p().mul_(-1 / power).exp_()
        total = q.sum(dim, keepdim=True)
        slope = q.div_(excess + 1).sum(dim, keepdim=True)
        excess.addcdiv_(total.log().mul_(power).expm1_().mul_(total), slope)
    return excess.log1p_().mul_(-1 / power).softmax(dim)


def _solve_half(scores: Tensor, dim: int, steps: int) -> Tensor:
    """The same steps for α = ½, where q = 1/z² needs no logarithm."""
    z = torch.ones_like(scores).add_(scores, alpha=0.5)
    for _ in range(steps):
        root = z.reciprocal()
        q = root * root
        total = q.sum(dim, keepdim=True)
        z.addcdiv_(total.sqrt().mul_(total).sub_(total), q.mul_(root).sum(dim, keepdim=True))
    q = z.mul_(z).reciprocal_()
    return q.div_(q.sum(dim, keepdim=True))
