"""Components to plain data and back: ``{"class_path": name, "init_args": {...}}``."""

import json
import numbers
from collections.abc import Callable, Iterator
from pathlib import PurePath
from typing import Any, TypeVar

from torch import Tensor

from torchbobw._component import Component

T = TypeVar("T")


def subclasses(base: type[T]) -> Iterator[type[T]]:
    """``base`` and every subclass defined so far, newest first among siblings."""
    yield base
    for child in reversed(base.__subclasses__()):
        yield from subclasses(child)


def is_builtin(cls: type) -> bool:
    return cls.__module__.startswith("torchbobw.")


def class_path(cls: type) -> str:
    """Built-in classes go by their bare name, so stored files outlive a move between modules."""
    return cls.__name__ if is_builtin(cls) else f"{cls.__module__}.{cls.__qualname__}"


def describe(value: Any) -> Any:
    """Plain data for a component or an argument. What has no plain form becomes ``{"opaque": type}``."""
    if isinstance(value, Component):
        arguments = {k: describe(v) for k, v in value._arguments().items() if k != "problem"}
        return {"class_path": class_path(type(value)), "init_args": arguments}
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str | PurePath):
        return str(value)
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, Tensor):
        return value.detach().cpu()
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, dict):
        return {str(key): describe(item) for key, item in value.items()}
    return {"opaque": type(value).__name__}


def canonical(value: Any) -> str:
    """Text that is equal for equal descriptions."""
    return json.dumps(describe(value), sort_keys=True, default=Tensor.tolist)


def build(spec: Any, construct: Callable[[str, dict[str, Any]], Any]) -> Any:
    """Rebuild a description from the inside out; ``construct(class_path, arguments)`` makes each object."""
    if isinstance(spec, list):
        return [build(item, construct) for item in spec]
    if not isinstance(spec, dict):
        return spec
    if set(spec) == {"opaque"}:
        raise ValueError(f"an argument of type {spec['opaque']} could not be stored")
    if "class_path" in spec:
        return construct(spec["class_path"], build(spec.get("init_args", {}), construct))
    return {key: build(item, construct) for key, item in spec.items()}
