"""Tsallis entropy and its solver."""

import math
from bisect import bisect_left
from functools import lru_cache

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
        tensor([0.8503, 0.1497])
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
        """Newton's method on (Σq)^(α−1), from where the best arm has q = 1.

        That function of μ is concave and nearly linear, so the steps rise to the root without overshooting.
        """
        if self.alpha == 0.5:
            return _solve_half(scores, dim)
        power = 1 - self.alpha
        excess = scores.mul_(power)  # (1 − α)(s + μ) − 1, kept apart from the 1 for α near 1
        for _ in range(newton_steps(scores, dim, power)):
            q = excess.log1p().mul_(-1 / power).exp_()
            total = q.sum(dim, keepdim=True)
            slope = q.div_(excess + 1).sum(dim, keepdim=True)
            excess.addcdiv_(total.log().mul_(power).expm1_().mul_(total), slope)
        return excess.log1p_().mul_(-1 / power).softmax(dim)


def newton_steps(scores: Tensor, dim: int, power: float) -> int:
    """Steps that reach 10⁻⁵ in float32 and rounding error in float64, for ``power`` = 1 − α.

    Their number is fixed in advance: testing for convergence would make the host wait for a GPU.
    """
    return math.ceil(1.6 + 0.75 * power * math.log(scores.shape[dim])) + 2 * (scores.dtype == torch.float64)


def _solve_half(scores: Tensor, dim: int) -> Tensor:
    """The same steps for α = ½, where q = 1/z² needs no logarithm. It runs in every round of the defaults.

    Starting amid the possible roots saves a step, and the last step is taken in q, which also normalises it.
    """
    n_arms = scores.shape[dim]
    start, one = _constants(min(n_arms, 16) ** 0.15, scores.dtype, scores.device)
    z = torch.add(start, scores, alpha=0.5)
    steps = 1 + bisect_left((6, 128, 10_000), n_arms) + (scores.dtype == torch.float64)
    while True:
        q = z.pow(-2)
        total = q.sum(dim, True)
        cubes = q / z
        slope = cubes.sum(dim, True)
        if not steps:
            return q.addcmul_(cubes, total.sub_(one).div_(slope), value=-1)
        z.addcdiv_(total.addcmul_(total, total.sqrt(), value=-1), slope, value=-1)
        steps -= 1


@lru_cache(maxsize=64)
def _constants(start: float, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    # On small tensors an op with a Python number costs twice as much as one with a tensor.
    with torch.inference_mode(False):
        one = torch.ones((), dtype=dtype, device=device)
        return one * start, one
