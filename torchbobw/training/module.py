"""The bandit loop as a LightningModule, and the stream of rounds that drives it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from torchbobw import _checks
from torchbobw.envs import Env
from torchbobw.policies import Decision, Policy
from torchbobw.training import settings, sharding
from torchbobw.training.batching import Plan, Step
from torchbobw.training.history import History, Tally
from torchbobw.training.regret import RegretMeter
from torchbobw.training.result import Result


class BanditModule(LightningModule):
    """A policy playing against a world. One epoch is the whole run, and one step holds many rounds.

    Loggers get each log point with the round as the step. Callbacks can monitor the same tags, such as
    ``regret/cumulative`` and ``loss/mean``. With several devices, each plays a share of the replicas.

    Args:
        policy: The learner. It is trained in place.
        env: The world. It is left as it is.
        rounds: T. By default the horizon of the policy's problem.
        batch_size: How many rounds share one policy. 1 is the paper's protocol. By default
            ``min(64, max(1, t // 20))`` after t rounds.
        log_points: How many points the curves have. By default one per 8 batches, from 50 to 500.

    Example:
        >>> import torchbobw as tb
        >>> from lightning.pytorch import Trainer
        >>> env = tb.envs.Stochastic()
        >>> module = BanditModule(tb.LinearFTRL(env.problem(), seed=0), env, rounds=100)
        >>> Trainer(max_epochs=-1, accelerator="cpu", barebones=True).fit(module)
        >>> module.result().rounds
        100
    """

    def __init__(
        self,
        policy: Policy,
        env: Env,
        rounds: int | None = None,
        *,
        batch_size: int | None = None,
        log_points: int | None = None,
    ) -> None:
        super().__init__()
        _check_match(_checks.instance("policy", policy, Policy), _checks.instance("env", env, Env))
        rounds = policy.problem.horizon if rounds is None else rounds
        if rounds is None:
            raise ValueError("rounds is needed when the policy's problem has no horizon")
        self.replicas = policy.replicas or 1
        self._plan = Plan(rounds, batch_size, log_points, self.replicas * (env.dim + env.n_arms))
        self.rounds, self.batch_size = self._plan.rounds, self._plan.batch_size

        self.policy = policy
        self.env = env.start(self.rounds, self.replicas)
        self._meter = RegretMeter(self.env.to(policy.dtype))
        self._tally = Tally(self.replicas, list(env.arm_names))
        self._history = History()
        for part in (self.env, self._meter, self._tally):
            part.to(policy.device, policy.dtype)
        self._sharded = False
        self._data = ""

        # Nothing is learnt by gradient, but Lightning counts optimiser steps and DDP wants a parameter.
        # Manual optimisation would not do: under it, ModelCheckpoint warns and ignores train_time_interval.
        self._tick = nn.Parameter(torch.zeros((), device=policy.device))

    @property
    def played(self) -> int:
        """The number of rounds played so far."""
        return self._history.played

    @property
    def _ddp_params_and_buffers_to_ignore(self) -> list[str]:
        """Keeps DDP from copying the first process's replicas over the others'."""
        return [name for name, _ in self.named_buffers(remove_duplicate=False)]

    def result(self) -> Result:
        """The outcome so far. With several devices, every process must call it during training."""
        with self._whole():
            regret, mean_loss = self._meter.regret().cpu().clone(), self._meter.mean_loss().cpu().clone()
            notes = [*self.policy.notes(), *self.env.notes()]
            summary = {
                "policy": settings.label(self.policy),
                "env": settings.label(self.env),
                "rounds": self.played,
                "replicas": self.replicas,
                "batch_size": self.batch_size or "min(64, max(1, t // 20))",
                "n_arms": self.env.n_arms,
                "dim": self.env.dim,
                "regret": regret.tolist(),
                "mean_loss": mean_loss.tolist(),
                "arm_names": list(self.env.arm_names),
                "arm_shares": (
                    self._tally.total().cpu().sum(0) / max(1, self.played * self.replicas)
                ).tolist(),
                **self.env.summary(),
                "notes": notes,
            }
        steps = torch.tensor(self._history.steps, dtype=torch.long)
        return Result(regret, mean_loss, self.played, steps, self._history.curves(), notes, summary)

    def train_dataloader(self) -> "RoundStream":
        return RoundStream(self)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return _Counter([self._tick], {})

    def on_train_start(self) -> None:
        for logger in self.loggers:
            logger.log_hyperparams(settings.hyperparameters(self.policy, self.env, self._plan))
        self.trainer.callback_metrics.update(self._history.means())
        if self.played >= self.rounds:
            self.trainer.should_stop = True
        if self.trainer.world_size > 1:
            sharding.check(self.policy, self.replicas, self.trainer.world_size)
            self._scatter()

    def training_step(self, step: Step) -> Tensor:
        if not isinstance(step, Step) or step.start != self.played:
            raise ValueError("a BanditModule must be fitted on its own RoundStream, which is the default")
        self._play(step)
        if step.logged:
            self._publish()
        if self.played == self.rounds:
            self.trainer.should_stop = True
        return self._tick * 0

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        if self.trainer.model is not self:  # DDP's wrapper insists on a gradient at every step
            loss.backward()

    def optimizer_zero_grad(self, *args: Any, **kwargs: Any) -> None:
        """The only gradient is zero already."""

    def on_train_end(self) -> None:
        if self._sharded:
            self._gather()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchbobw"] = self._identity()
        if self._sharded:
            checkpoint["state_dict"].update(sharding.gathered(self))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._check_same(checkpoint.get("torchbobw"), "the checkpoint")

    def _identity(self) -> dict[str, str]:
        self._data = self._data or settings.fingerprint(self.policy, self.env)
        shared = {"replicas": str(self.policy.replicas and self.replicas), "data": self._data}
        return settings.identity(self.policy, self.env, self._plan) | shared

    def _check_same(self, stored: Any, source: str) -> None:
        any_seed = self.policy._arguments().get("seed") is None  # then the stored one takes over
        settings.check_same(stored, self._identity(), source, any_seed)

    def _play(self, step: Step) -> None:
        """Play a step's rounds. The host waits for the device once, at the end."""
        tags, values = self._advance(step)
        values = values.cpu()
        if self._sharded:
            values = torch.cat(sharding.exchange(values), 1)
        if not values[0].numpy().all():
            raise ValueError(
                f"by round {step.stop:,}, {type(self.policy).__name__} gave probabilities that are NaN, "
                f"negative or do not sum to 1, or {type(self.env).__name__} gave a loss that is not finite"
            )
        self._history.played = step.stop
        if step.logged:
            self._history.append(tags, values[1:])

    def _advance(self, step: Step) -> tuple[list[str], Tensor]:
        """The work on the device. It returns a row that says which replicas are sound, and one per tag."""
        policy, respond = self.policy, self.env.respond
        single, checking = policy.replicas is None, policy.check_inputs
        span = self.env.draw(step.stop - step.start)
        contexts = (span.x[0] if single else span.x).split(step.batches, -2)
        actions, losses, offset = [], [], 0
        curves: dict[str, Tensor] = {}
        policy.check_inputs = False
        try:
            for x, size in zip(contexts, step.batches, strict=True):
                decision = policy.act(x)
                actions.append(decision.action[None] if single else decision.action)
                losses.append(respond(span, offset, actions[-1]))
                offset += size
                if step.logged and step.start + offset == step.stop:
                    curves = _diagnostics(policy, decision)
                policy.update(decision, losses[-1][0] if single else losses[-1])
        finally:
            policy.check_inputs = checking

        action, loss = torch.cat(actions, 1), torch.cat(losses, 1)
        self._meter.add(span, action, loss)
        self._tally.add(action, self._meter.optimal_share(span, action))
        probs = decision.probs.detach().reshape(len(loss), size, -1)
        fault = (probs.abs().sum(2) - 1).abs_().amax(1) - probs.amin((1, 2)).clamp_(max=0) * 1e4
        sound = (fault.add_(loss.sum(1), alpha=0) < 1e-2).to(loss.dtype)  # NaN compares false, and 0·∞ is NaN
        if not step.logged:
            return [], sound[None]
        curves = {"regret/cumulative": self._meter.regret(), "loss/mean": self._meter.mean_loss(), **curves}
        shares = self._tally.collect(step.stop - (self._history.steps or [0])[-1])
        return [*curves, *self._tally.tags], torch.cat([torch.stack([sound, *curves.values()]), shares])

    def _publish(self) -> None:
        """What ``self.log`` does, at a fraction of its cost, and with the round as the step."""
        means, trainer = self._history.means(), self.trainer
        trainer.callback_metrics.update(means)
        trainer.logged_metrics.update(means)
        trainer.progress_bar_metrics.update(round=self.played, regret=means["regret/cumulative"].item())
        if trainer.loggers and trainer.is_global_zero:
            scalars = self._history.scalars(-1)
            for logger in trainer.loggers:
                logger.log_metrics(dict(scalars), step=self.played)
                logger.save()

    def _scatter(self) -> None:
        sharding.scatter(self, self.trainer.global_rank, self.trainer.world_size)
        self._sharded = True

    def _gather(self) -> None:
        sharding.gather(self)
        self._sharded = False

    @contextmanager
    def _whole(self) -> Iterator[None]:
        """Hold all replicas for a while. Every process must enter."""
        sharded = self._sharded
        if sharded:
            self._gather()
        yield
        if sharded:
            self._scatter()


class RoundStream:
    """The steps that a ``BanditModule`` has yet to play: its training data.

    A step names rounds and carries no tensors, since the world draws them on the device. Each has ``start``
    and ``stop``, the rounds played before and after it. The stream has no length, because it begins
    wherever the module stands, be it after a checkpoint or an epoch that was cut short.
    """

    def __init__(self, module: BanditModule) -> None:
        self._module = _checks.instance("module", module, BanditModule)

    def __iter__(self) -> Iterator[Step]:
        yield from self._module._plan.steps(self._module.played)


class _Counter(torch.optim.Optimizer):
    """An optimiser that does nothing, so that ``global_step`` counts steps."""

    def step(self, closure: Any = None) -> Any:
        return None if closure is None else closure()


def _diagnostics(policy: Policy, decision: Decision) -> dict[str, Tensor]:
    """Copies, since the update may change β and the like in place."""
    values = policy.diagnostics(decision)
    for tag, value in values.items():
        if getattr(value, "shape", None) != (policy.replicas or 1,):
            raise ValueError(f"diagnostics must give a tensor with one value per replica, and {tag!r} is not")
    return {tag: value.detach().clone() for tag, value in values.items()}


def _check_match(policy: Policy, env: Env) -> None:
    problem, remedy = policy.problem, "build the policy from env.problem()"
    if problem.n_arms != env.n_arms:
        raise ValueError(f"policy has {problem.n_arms} arms but env has {env.n_arms}: {remedy}")
    if problem.dim != env.dim:
        raise ValueError(
            f"policy takes contexts of dimension {problem.dim} but env gives {env.dim}: {remedy}"
        )
    (low, high), (least, most) = problem.loss_range, env.loss_range
    if least < low or most > high:
        raise ValueError(
            f"policy takes losses in [{low:g}, {high:g}] but env gives [{least:g}, {most:g}]: {remedy}"
        )
