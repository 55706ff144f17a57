"""A run's settings, read off its objects: for ``config.yaml``, the dashboard and checks on resuming."""

import hashlib
import inspect
import json
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbobw import __version__, _spec
from torchbobw._component import Component
from torchbobw.envs import Env, Table
from torchbobw.policies import Policy, TrackingUCB
from torchbobw.training import yaml_file
from torchbobw.training.batching import Plan

HEADER = "# Written by torchbobw"
_MOST_NUMBERS = 1000  # larger arrays stay out of the settings
_ROLES = ("regularizer", "estimator", "schedule")


def of_run(policy: Policy, env: Env, plan: Plan) -> dict[str, Any]:
    """The options of ``torchbobw run`` that repeat this run."""
    problem, pool = policy.problem, policy.problem.contexts
    standard = problem.loss_range == env.loss_range and (pool is None or _same(pool, env.contexts))
    return {
        "policy": _plain(policy, policy.seed),
        "env": _plain(env, policy.seed),
        "rounds": plan.rounds,
        "replicas": policy.replicas,
        "seed": policy.seed,
        "batch_size": plan.batch_size,
        "horizon": None if problem.horizon == plan.rounds else problem.horizon,
        "known_contexts": pool is not None if standard else {"opaque": "Problem"},
        "dtype": str(policy.dtype).removeprefix("torch."),
        "log_points": plan.asked_points,
    }


def to_yaml(options: dict[str, Any]) -> str:
    body = yaml_file.dump(options)
    return f"{HEADER} {__version__}. To repeat the run: torchbobw run --config config.yaml --out DIR\n{body}"


def _plain(value: Any, seed: int) -> Any:
    """Like ``_spec.describe``, without what the run supplies, and with paths that work from anywhere."""
    if isinstance(value, Component):
        arguments = dict(value._arguments())
        if isinstance(value, Policy):
            arguments = {key: item for key, item in list(arguments.items())[1:] if key != "replicas"}
        if isinstance(value, Policy | Env) and "seed" in arguments:
            arguments["seed"] = value.seed
            if value.seed == seed:
                del arguments["seed"]
        if isinstance(value, Table) and isinstance(arguments.get("path"), str):
            arguments["path"] = Path(arguments["path"])
        init_args = {key: _plain(item, seed) for key, item in arguments.items()}
        return {"class_path": _spec.class_path(type(value)), "init_args": init_args}
    if isinstance(value, PurePath):
        return str(Path(value).expanduser().absolute())
    if isinstance(value, Tensor | np.ndarray) and np.prod(value.shape) <= _MOST_NUMBERS:
        value = value.tolist()
    if isinstance(value, list | tuple) and len(value) <= _MOST_NUMBERS:
        items = [_plain(item, seed) for item in value]
        if not any(isinstance(item, dict) and "opaque" in item for item in items):
            return items
    if isinstance(value, dict):
        return {str(key): _plain(item, seed) for key, item in value.items()}
    if isinstance(value, Tensor | list | tuple):
        return {"opaque": type(value).__name__}
    return _spec.describe(value)


def _same(first: Tensor, second: Tensor) -> bool:
    return torch.equal(first.cpu().float(), second.cpu().float())


def fingerprint(policy: Policy, env: Env) -> str:
    """A hash of the world's contexts and losses, and of what the policy knows of them."""
    digest = hashlib.sha256(repr(policy.problem.loss_range).encode())
    pool = policy.problem.contexts
    for table in (env.contexts, env.losses, *([] if pool is None or _same(pool, env.contexts) else [pool])):
        digest.update(table.cpu().float().contiguous().numpy().data)
    return digest.hexdigest()


def identity(policy: Policy, env: Env, plan: Plan) -> dict[str, str]:
    """What must not change when a run is resumed, as text by flag name. A table may move."""
    options = of_run(policy, env, plan)
    if isinstance(env, Table):
        options["env"]["init_args"].pop("path", None)
    options["env"]["init_args"]["seed"] = env.seed
    return {name: text for key, value in options.items() for name, text in _flatten(key, value)}


def _flatten(name: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict) and "class_path" in value:
        yield name, value["class_path"].rpartition(".")[2]
        for key, item in value["init_args"].items():
            yield from _flatten(f"{name}.{key}", item)
    else:
        yield name, json.dumps(value, ensure_ascii=False)


def check_same(stored: Any, current: dict[str, str], source: str, any_seed: bool) -> None:
    """Refuse to resume under other settings. One that only a later version knows is passed over."""
    if not isinstance(stored, dict) or "data" not in stored:
        raise ValueError(f"{source} holds no run of a BanditModule")
    remedy = "resume with the same settings, or start a new run"
    for name in sorted(stored, key=lambda name: (name == "data", name != "seed")):
        old, new = stored[name], current.get(name, "the default")
        if _value(old) == _value(new) or (name == "seed" and any_seed):
            continue
        if name == "data":
            raise ValueError(
                f"{source} was made on other data: the table, world or problem has changed since"
            )
        raise ValueError(f"{source} was made with {name} = {old}, not {new}: {remedy}")


def _value(text: str) -> Any:
    """What a setting's text stands for, so that 1 equals 1.0."""
    try:
        return json.loads(text)
    except ValueError:  # a class's name, or the hash
        return text


def label(part: Any) -> str:
    """A part as it would be typed, without its defaults: ``LinearFTRL(regularizer=Tsallis(alpha=0.7))``."""
    if isinstance(part, list | tuple) and len(part) <= 8:
        return f"[{', '.join(map(label, part))}]"
    if not isinstance(part, Component):
        return str(part) if isinstance(part, str | int | float | PurePath | None) else type(part).__name__
    parameters = inspect.signature(type(part).__init__).parameters
    shown = []
    for key, value in part._arguments().items():
        default = parameters[key].default if key in parameters else None
        if key in ("problem", "replicas", "seed") or (type(value) is type(default) and value == default):
            continue
        if key == "path" and isinstance(value, str | PurePath):
            value = Path(value).name
        if (text := f"{key}={label(value)}") != f"expert={TrackingUCB.__name__}":
            shown.append(text)
    return type(part).__name__ + (f"({', '.join(shown)})" if shown else "")


def hyperparameters(policy: Policy, env: Env, plan: Plan) -> dict[str, Any]:
    """The same columns for every run, since TensorBoard takes them from the first that it reads."""
    parts = {role: getattr(policy, role, None) for role in _ROLES}
    return {
        "policy": label(policy),
        "env": label(env),
        **{role: label(part) if isinstance(part, Component) else "none" for role, part in parts.items()},
        "rounds": plan.rounds,
        "replicas": policy.replicas or 1,
        "batch_size": str(plan.batch_size or "default"),
        "seed": str(policy.seed),  # as a number it would be rounded to a double
    }
