"""An adversary that reads the learner's past play."""

from typing import Any

import torch
from torch import Tensor

from torchbobw import _checks, _linalg
from torchbobw._component import RunningSum
from torchbobw.envs.base import Span, lookup
from torchbobw.envs.stochastic import Stochastic


class Adaptive(Stochastic):
    """Each replica meets an adversary that punishes its habits and its successes.

        ℓ_t(a) = ⟨X_t, θ(a)⟩ + penalty · (p_t(a) − ½) + amplitude · (2 s_t − 1) + noise

    p_t(a) is an exponential mean of how often arm a was played before round t, and s_t of how often θ's best
    arm was. The first makes a favourite arm worse. The second raises all losses while the learner plays well,
    so that good arms look bad to one that compares averages from different times.

    Args:
        penalty: How much worse an arm that is always played is than one that never is.
        amplitude: The largest shift of all losses, either way.
        memory: About how many rounds the adversary remembers: the means' rate is 1/memory.
        scale: The factor on θ, and so on the gaps, which leaves room for the adversary.
        seed: Fixes the instance, and every replica's contexts and noise. None means 0.
        **kwargs: The arguments of ``Stochastic``.
    """

    _habits: Tensor

    def __init__(
        self,
        *,
        penalty: float = 0.2,
        amplitude: float = 0.3,
        memory: float = 50.0,
        scale: float = 0.55,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(seed=seed, **kwargs)
        self.penalty = _checks.number("penalty", penalty, closed=True)
        self.amplitude = _checks.number("amplitude", amplitude, closed=True)
        self.memory = _checks.number("memory", memory, 1, closed=True)
        self._make_room(scale, self.penalty / 2 + self.amplitude)

    @property
    def fixed_comparator(self) -> bool:
        return False

    def _setup(self) -> None:
        super()._setup()
        # The shift of each arm's loss is linear in p and s, so it is itself an exponential mean.
        first = self.penalty / self.n_arms + 2 * self.amplitude / self.n_arms + self._floor()
        self.register_buffer("_habits", self.losses.new_full((self.replicas, self.n_arms), first))
        self._shifts = RunningSum(torch.zeros_like(self._habits))

    def _floor(self) -> float:
        return -self.penalty / 2 - self.amplitude

    def _means(self, span: Span) -> Tensor:
        means = super()._means(span)
        span._kept["best"] = lookup(self._best, span.rows)
        span._kept["shifts"] = torch.zeros_like(self._habits)
        return means

    def _react(self, span: Span, offset: int, action: Tensor) -> None:
        size, dtype = action.shape[1], self._habits.dtype
        success = (action == span._kept["best"].narrow(1, offset, size)).to(dtype)
        level = success.mul_(2 * self.amplitude).add_(self._floor())
        target = torch.add(level[:, None], _linalg.one_hot(action, self.n_arms, dtype), alpha=self.penalty)
        habits = _linalg.trailing_means(self._habits, target, 1 / self.memory)
        shifts = habits[..., :-1]
        span.means.narrow(1, offset, size).add_(shifts.mT)
        span._kept["shifts"].add_(shifts.sum(2))
        self._habits.copy_(habits[..., -1])

    def _settle(self, span: Span) -> None:
        super()._settle(span)
        self._shifts.add(span._kept["shifts"])

    def _hindsight(self) -> Tensor:
        return super()._hindsight() + self._shifts.total[:, None] / max(self._counts["played"], 1)
