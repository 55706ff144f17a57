"""Tsallis entropy and its solver."""

import math
from bisect import bisect_left
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbobw import _checks
from torchbobw.regularizers.base import Regularizer

_NUMPY = {torch.float32: np.float32, torch.float64: np.float64}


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

    def forward(self, scores: Any, dim: int = -1) -> Tensor:
        if type(self) is Tsallis and self.alpha == 0.5 and dim == 1 and _is_lone_round(scores):
            solution = _solve_half_alone([score for (score,) in scores.tolist()[0]], scores.dtype)
            return torch.from_numpy(np.array(solution, _NUMPY[scores.dtype]).reshape(1, -1, 1))
        return super().forward(scores, dim)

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
    first, steps = _start_and_steps(scores.shape[dim], scores.dtype)
    start, one = _constants(first, scores.dtype, scores.device)
    z = torch.add(start, scores, alpha=0.5)
    while True:
        q = z.pow(-2)
        total = q.sum(dim, True)
        cubes = q / z
        slope = cubes.sum(dim, True)
        if not steps:
            return q.addcmul_(cubes, total.sub_(one).div_(slope), value=-1)
        z.addcdiv_(total.addcmul_(total, total.sqrt(), value=-1), slope, value=-1)
        steps -= 1


def _is_lone_round(scores: Any) -> bool:
    """Whether these are the scores ``[1, K, 1]`` of a policy's single round, for a few arms on the CPU."""
    if not (isinstance(scores, Tensor) and scores.ndim == 3 and 0 < scores.numel() == scores.shape[1] <= 32):
        return False
    return scores.is_cpu and scores.is_inference() and scores.dtype in _NUMPY


def _solve_half_alone(scores: list[float], dtype: torch.dtype) -> list[float]:
    """``_solve_half`` for a lone round, where Python's floats are several times faster than tensors."""
    (shift, steps), least = _start_and_steps(len(scores), dtype), min(scores)
    while True:
        roots = [1 / ((score - least) / 2 + shift) for score in scores]
        total = slope = 0.0
        for root in roots:
            total += root * root
            slope += root * root * root
        if not steps:
            return [root * root * (1 - root * (total - 1) / slope) for root in roots]
        shift += total * (math.sqrt(total) - 1) / slope
        steps -= 1


@lru_cache(maxsize=64)
def _start_and_steps(n_arms: int, dtype: torch.dtype) -> tuple[float, int]:
    return min(n_arms, 16) ** 0.15, 1 + bisect_left((6, 128, 10_000), n_arms) + (dtype == torch.float64)


@lru_cache(maxsize=64)
def _constants(start: float, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    # On small tensors an op with a Python number costs twice as much as one with a tensor.
    with torch.inference_mode(False):
        one = torch.ones((), dtype=dtype, device=device)
        return one * start, one
