"""Worlds whose mean loss is linear in the context."""

from typing import Any

import torch
from torch import Tensor

from torchbobw import _checks
from torchbobw._component import RunningSum
from torchbobw.envs.base import Env, Span, as_pool
from torchbobw.problem import check_magnitude


class Linear(Env):
    """ℓ_t(a) = ⟨X_t, θ_t(a)⟩ + level_t + noise, for your own contexts and θ.

    As it stands, θ_t = θ and the level is 0. A subclass, of this or of ``Stochastic``, changes either by
    writing ``theta_at`` or ``level_at``.

    Args:
        contexts: The pool, ``[N, d]``.
        theta: θ, ``[K, d]``.
        noise: The noise is uniform on ±noise.
        loss_range: The lowest and highest loss that can occur, in any round.
        seed: Fixes every replica's contexts and noise. None means 0.

    Example:
        >>> class Fading(Linear):
        ...     def theta_at(self, t):
        ...         return self.theta * (1 - t / self.horizon)[:, None, None]
        >>> Fading([[1.0]], [[0.5], [0.0]], noise=0).start(horizon=4).draw(3).means[0, :, 0].tolist()
        [0.5, 0.375, 0.25]
    """

    theta: Tensor

    def __init__(
        self,
        contexts: Any,
        theta: Any,
        noise: float = 0.25,
        loss_range: tuple[float, float] = (-1.0, 1.0),
        seed: int | None = None,
    ) -> None:
        pool = as_pool(contexts)
        theta = _checks.tensor("theta", theta, pool.dtype).cpu()
        if theta.ndim != 2 or len(theta) < 2 or theta.shape[1] != pool.shape[1]:
            raise ValueError(
                f"theta must have shape [K, {pool.shape[1]}] with K ≥ 2, got {list(theta.shape)}"
            )
        check_magnitude("theta", theta)
        super().__init__(pool, pool.double() @ theta.double().T, loss_range, noise=noise, seed=seed)
        self.register_buffer("theta", theta, persistent=False)

    def theta_at(self, t: Tensor) -> Tensor:
        """θ_t as ``[count, K, d]``, for the integer rounds ``t`` ``[count]``, counted from 0."""
        return self.theta.expand(len(t), -1, -1)

    def level_at(self, t: Tensor) -> Tensor:
        """What is added to every arm's loss, ``[count]``, in the integer rounds ``t`` ``[count]``."""
        return self.theta.new_zeros(len(t))

    @property
    def fixed_comparator(self) -> bool:
        return not self._overrides("theta_at")

    def _overrides(self, hook: str) -> bool:
        return getattr(type(self), hook) is not getattr(Linear, hook)

    def _setup(self) -> None:
        if self._overrides("theta_at"):
            self._theta_sum = RunningSum(self.theta.new_zeros(self.replicas, self.n_arms, self.dim))
        if not self.theta.is_meta and (self._overrides("theta_at") or self._overrides("level_at")):
            self._check_hooks()

    def _check_hooks(self) -> None:
        """Try the hooks on a sample of rounds and contexts: checking every round would stall a GPU."""
        steps = min(self.horizon, 61)
        t = (torch.arange(steps) * (self.horizon - 1) // max(steps - 1, 1)).to(self.theta.device)
        theta, level = self.theta_at(t), self.level_at(t)
        shapes = {"theta_at": (theta, (steps, *self.theta.shape)), "level_at": (level, (steps,))}
        for hook, (value, shape) in shapes.items():
            if not isinstance(value, Tensor) or value.shape != shape:
                got = list(value.shape) if isinstance(value, Tensor) else type(value).__name__
                raise ValueError(f"{hook} must return a tensor {list(shape)} for {steps} rounds, got {got}")
        self._check_range(theta.to(self.theta.dtype) @ self.contexts[:256].T + level[:, None, None])

    def _means(self, span: Span) -> Tensor:
        means = self._linear_part(span)
        return means.add_(self.level_at(span.t)[:, None]) if self._overrides("level_at") else means

    def _linear_part(self, span: Span) -> Tensor:
        if not self._overrides("theta_at"):
            return super()._means(span)
        theta = self.theta_at(span.t).to(self.theta.dtype)
        span._kept["theta"] = theta.sum(0)
        return torch.einsum("rtd,tkd->rtk", span.x, theta).contiguous()

    def _settle(self, span: Span) -> None:
        if self._overrides("theta_at"):
            self._theta_sum.add(span._kept["theta"])

    def _hindsight(self) -> Tensor:
        if not self._overrides("theta_at"):
            return super()._hindsight()
        return self.contexts @ (self._theta_sum.total[:1].mT / max(self._counts["played"], 1))
