"""What the benchmarks share: Vowpal Wabbit as a policy, a plain loop, and Markdown."""

import os
import platform
from functools import lru_cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import numpy as np
import torch
from scipy import stats

from torchbobw.policies import Policy
from torchbobw.training.batching import default_batch_size
from torchbobw.training.regret import RegretMeter


class Wabbit:
    """One learner of Vowpal Wabbit's SquareCB, with a linear model for each arm. Contexts are tuples.

    With ``reuse``, the arms and recent contexts are parsed once and kept. The results are the same as with
    the usual loop, which hands over text in every call.
    """

    def __init__(self, n_arms, options="", reuse=True):
        from vowpalwabbit import Workspace

        self.workspace = Workspace(f"--cb_explore_adf --squarecb -q sa --quiet {options}")
        self.read = read = self.workspace.example if reuse else str
        self.arms = [read(f"|a arm{arm}") for arm in range(n_arms)]
        self.shared = lru_cache(maxsize=256)(lambda x: read(_shared(x)))

    def predict(self, x):
        return self.workspace.predict([self.shared(x), *self.arms])

    def learn(self, x, arm, loss, propensity):
        lines = [self.shared(x), *self.arms]
        lines[arm + 1] = self.read(f"0:{loss:.7g}:{propensity:.7g} |a arm{arm}")
        self.workspace.learn(lines)


def _shared(x):
    return "shared |s " + " ".join(f"{j}:{value:.7g}" for j, value in enumerate(x) if value)


class VowpalWabbit(Policy):
    """A ``Wabbit`` for each replica. It is played one round at a time, and cannot be saved."""

    def __init__(self, problem, *, replicas=None, seed=None, options: str = ""):
        super().__init__(problem, replicas=replicas, seed=seed)
        self.learners = [Wabbit(problem.n_arms, options) for _ in range(replicas or 1)]

    def distribution(self, x):
        pairs = zip(self.learners, x.squeeze(1).tolist(), strict=True)
        return torch.tensor([[learner.predict(tuple(row))] for learner, row in pairs])

    def learn(self, x, action, loss, propensity):
        columns = (part.squeeze(1).tolist() for part in (x, action, loss, propensity))
        for learner, row, *feedback in zip(self.learners, *columns, strict=True):
            learner.learn(tuple(row), *feedback)


def play(policy, envs, rounds, batch_size=None):
    """Play worlds that share a problem, side by side along the policy's replica axis, without Lightning.

    Returns arrays [worlds, replicas]: regret, mean loss, and the share of optimal play in the last span.
    """
    replicas, policy.check_inputs = policy.replicas // len(envs), False
    worlds = [env.start(rounds, replicas).to(policy.device) for env in envs]
    meters = [RegretMeter(world) for world in worlds]
    for sizes in _spans(rounds, batch_size):
        spans = [world.draw(sum(sizes)) for world in worlds]
        actions, losses, offset = [], [], 0
        for x in torch.cat([span.x for span in spans]).split(sizes, 1):
            decision = policy.act(x)
            actions.append(decision.action)
            parts = zip(worlds, spans, actions[-1].split(replicas), strict=True)
            losses.append(torch.cat([world.respond(span, offset, action) for world, span, action in parts]))
            policy.update(decision, losses[-1])
            offset += x.shape[1]
        actions, losses = (torch.cat(batches, 1).split(replicas) for batches in (actions, losses))
        for meter, *played in zip(meters, spans, actions, losses, strict=True):
            meter.add(*played)
    last = zip(meters, spans, actions, strict=True)
    return {
        "regret": np.array([meter.regret().tolist() for meter in meters]),
        "loss": np.array([meter.mean_loss().tolist() for meter in meters]),
        "optimal": np.array([meter.optimal_share(span, action).tolist() for meter, span, action in last]),
    }


def _spans(rounds, batch_size):
    """Lists of batch sizes, of about 1,000 rounds each, counted from the end so that the last is whole."""
    spans, t = {}, 0
    while t < rounds:
        size = min(batch_size or default_batch_size(t), rounds - t)
        spans.setdefault((rounds - 1 - t) // 1000, []).append(size)
        t += size
    return spans.values()


def interval(values, form=",.0f"):
    """The mean and the half-width of its 95% t interval."""
    if len(values) < 2:
        return f"{np.mean(values):{form}}"
    return f"{np.mean(values):{form}} ± {stats.t.ppf(0.975, len(values) - 1) * stats.sem(values):{form}}"


def print_table(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def hardware():
    name, info = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else ():
        if line.startswith("model name"):
            name = line.partition(":")[2].strip()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    packages = ", ".join(f"{each} {_version(each)}" for each in ("torch", "vowpalwabbit", "mabwiser"))
    return f"{cores} cores of {name}, one thread; Python {platform.python_version()}, {packages}"


def _version(package):
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"
