"""An expert, guarded by FTRL."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbobw import _checks
from torchbobw.estimators import Estimator
from torchbobw.policies.base import Policy
from torchbobw.policies.decision import Decision, Record
from torchbobw.policies.ftrl import LinearFTRL
from torchbobw.policies.tracking_ucb import TrackingUCB
from torchbobw.problem import Problem
from torchbobw.regularizers import Regularizer
from torchbobw.schedules import Schedule

_PREFIX = "expert."


class Guarded(LinearFTRL):
    """Plays w · expert + (1 − w) · ``LinearFTRL``, and moves w to whichever loses less. It has no theorem.

    Both learn from every round, and FTRL's estimator is told the mixture. With g the estimate of the expert's
    loss less FTRL's, (expert(A|x) − ftrl(A|x)) (ℓ − b) / (π(A|x) + 0.1/√t), the evidence against the expert
    is z = Σg / sqrt(1 + Σg²), and w = sigmoid(3 − 4z).

    Up to 2Kd/t of a positive z is forgiven. An expert that lost its weight by chance before it had learnt
    would rarely see its own arms played, and so would never catch up.

    Args:
        problem: What the learner may know.
        replicas: How many independent learners, or None for one without a replica axis.
        seed: Seeds the draws.
        expert: Any policy for the same problem and replicas, or a class or function that is called as
            ``expert(problem, replicas=, seed=)``. By default ``TrackingUCB``.
        regularizer: FTRL's ψ. By default Tsallis ½.
        estimator: FTRL's estimator. By default ``ImplicitExploration``.
        schedule: FTRL's schedule. By default ``VarianceAdaptive``.

    Example:
        >>> from torchbobw import LinUCB
        >>> policy = Guarded(Problem(n_arms=3, dim=2), expert=LinUCB, seed=0)
        >>> decision = policy.act([0.5, 1.0])
        >>> policy.update(decision, -0.2)
    """

    deficit: Tensor
    spread: Tensor

    def __init__(
        self,
        problem: Problem,
        *,
        replicas: int | None = None,
        seed: int | None = None,
        expert: Policy | type[Policy] | Callable[..., Policy] | None = None,
        regularizer: Regularizer | None = None,
        estimator: Estimator | None = None,
        schedule: Schedule | None = None,
    ) -> None:
        super().__init__(
            problem,
            replicas=replicas,
            seed=seed,
            regularizer=regularizer,
            estimator=estimator,
            schedule=schedule,
        )
        expert = TrackingUCB if expert is None else expert
        if callable(expert) and not isinstance(expert, torch.nn.Module):
            expert = expert(problem, replicas=replicas, seed=self.seed)
        self.expert: Policy = _checks.instance("expert", expert, Policy)
        if not self.expert.problem._is_like(problem) or self.expert.dtype != self.dtype:
            raise ValueError(f"expert must be built for the same problem and dtype, {problem}")
        if len(self.expert.keys) != len(self.keys):
            raise ValueError(f"expert has replicas={self.expert.replicas}, but this policy has {replicas}")
        self._counts["owner"] ^= self.expert._counts["owner"]
        self.register_buffer("deficit", self.zeros())
        self.register_buffer("spread", self.zeros() + 1)

    @property
    def expert_weight(self) -> Tensor:
        """w, ``[R]``."""
        evidence = self.deficit * self.spread.rsqrt()
        forgiven = evidence.clamp(0, 2 * self.setting.n_arms * self.setting.dim / (self.rounds + 1))
        return (3 - 4 * (evidence - forgiven)).sigmoid()

    def _arguments(self) -> dict[str, Any]:
        return {**super()._arguments(), "expert": self.expert}

    def _evaluate(self, x: Tensor) -> Record:
        own, theirs = super()._evaluate(x), self.expert._evaluate(x)
        mixed = torch.lerp(own["probs"], theirs["probs"], self.expert_weight.view(-1, 1, 1))
        return {"q": own["probs"], **own, "ftrl": own["probs"], "probs": mixed, **_prefixed(theirs)}

    def _support(self) -> Tensor | None:
        support = super()._support()
        return self.expert._support() if support is None else support

    def _remember(self, here: Record, there: Record | None, played: Record, position: int) -> Record:
        lean = (here[_PREFIX + "probs"] - here["ftrl"]).gather(1, played["action"].unsqueeze(1)).squeeze(1)
        theirs = self.expert._remember(_as_expert(here), there and _as_expert(there), played, position)
        return {
            **super()._remember(here, there, played, position),
            "lean": lean / (played["propensity"] + 0.1 / math.sqrt(self.rounds + 1)),
            **_prefixed(theirs),
        }

    def _learn(self, record: Record, loss: Tensor) -> None:
        played = {name: record[name] for name in ("x", "action", "probs", "propensity")}
        self.expert._learn({**played, **_unprefixed(record)}, loss)
        self.expert._counts["rounds"] += loss.shape[1]
        difference = record["lean"] * self._scaled(record, loss)
        self.deficit.add_(difference.sum(1))
        self.spread.add_((difference * difference).sum(1))
        super()._learn(record, loss)

    def diagnostics(self, decision: Decision) -> dict[str, Tensor]:
        return {**super().diagnostics(decision), "policy/expert_weight": self.expert_weight}

    def notes(self) -> list[str]:
        return super().notes() + [f"Expert: {note}" for note in self.expert.notes()]


def _prefixed(record: Record) -> Record:
    return {_PREFIX + name: value for name, value in record.items()}


def _unprefixed(record: Record) -> Record:
    return {name.removeprefix(_PREFIX): value for name, value in record.items() if name.startswith(_PREFIX)}


def _as_expert(evaluation: Record) -> Record:
    """The expert's own evaluation, with the mixture as the distribution that acted."""
    theirs = _unprefixed(evaluation)
    return {"q": theirs["probs"], **theirs, "probs": evaluation["probs"]}
