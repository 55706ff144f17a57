"""Users' contexts and losses, checked and put in the shapes ``[R, B, d]`` and ``[R, B]``."""

from typing import Any

import torch
from torch import Tensor

from torchbobw import _checks
from torchbobw.problem import Problem, check_magnitude


def contexts(
    x: Any, dim: int, replicas: int | None, dtype: torch.dtype, device: torch.device, check: bool
) -> tuple[Tensor, tuple[int, ...]]:
    """Return the contexts and the shape that results should have."""
    x = _tensor("x", x, dtype, check)
    shape = tuple(x.shape)
    lead = () if replicas is None else (replicas,)
    if not 1 <= len(shape) - len(lead) <= 2 or shape[-1] != dim or shape[: len(lead)] != lead or 0 in shape:
        start = "" if replicas is None else f"{replicas}, "
        raise ValueError(f"x must have shape [{start}{dim}] or [{start}B, {dim}], got {list(shape)}")
    if check and not x.is_meta:
        check_magnitude("x", x)
    if len(shape) != 3:
        x = x.reshape(replicas or 1, -1, dim)
    return x if x.device == device else x.to(device), shape[:-1]


def losses(loss: Any, problem: Problem, shape: tuple[int, ...], like: Tensor, check: bool) -> Tensor:
    """Return the losses of a decision whose actions have ``shape``, as a tensor such as ``like``."""
    if isinstance(loss, (float, int)) and like.numel() == 1:
        _check_range(loss, loss, problem)
        return torch.full_like(like, loss)
    loss = _tensor("loss", loss, like.dtype, False)
    if loss.shape != shape and not loss.numel() == like.numel() == 1:
        raise ValueError(
            f"loss must have the shape of decision.action, {list(shape)}, got {list(loss.shape)}"
        )
    if check and not loss.is_meta:
        least, most = (loss.item(),) * 2 if loss.numel() == 1 else torch.stack(loss.aminmax()).tolist()
        _check_range(least, most, problem)
    if loss.ndim != 2 or loss.shape != like.shape:
        loss = loss.reshape(like.shape)
    return loss if loss.device == like.device else loss.to(like.device)


def _tensor(name: str, value: Any, dtype: torch.dtype, copy: bool) -> Tensor:
    if not copy and isinstance(value, Tensor) and value.dtype == dtype and not value.requires_grad:
        return value
    return _checks.tensor(name, value, dtype)


def _check_range(least: float, most: float, problem: Problem) -> None:
    low, high = problem.loss_range
    rounding = 2.5e-7 * max(abs(low), abs(high))
    if not low - rounding <= least <= most <= high + rounding:
        worst = most if least >= low else least
        raise ValueError(f"loss must be a finite number within loss_range {problem.loss_range}, got {worst}")
