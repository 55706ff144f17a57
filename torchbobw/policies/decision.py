"""What ``act`` returns and ``update`` takes."""

from typing import Any, Self

import torch
from torch import Tensor

#: Named tensors with the replicas on the first axis and the rounds on the last.
Record = dict[str, Tensor]

_VERSION = 1


class Decision:
    """The arms played in one call of ``act``, with all that ``update`` needs as of that moment.

    ``decision[i]`` and ``decision[indices]`` pick rounds of a batch, for feedback that arrives piecemeal. To
    keep one over a restart, use ``pickle``, ``torch.save`` or, for JSON, ``to_dict``.
    """

    def __init__(
        self, record: Record, owner: int, instance: str | None, shape: tuple[int, ...], replicated: bool
    ) -> None:
        self._record, self._owner, self._instance = record, owner, instance
        self._shape, self._replicated = shape, replicated

    @property
    def action(self) -> Tensor:
        """The arms, from 0, shaped like ``x`` without its last axis."""
        return self._record["action"].reshape(self._shape).clone()

    @property
    def probs(self) -> Tensor:
        """The distribution that the arms were drawn from, with K on the last axis."""
        return self._record["probs"].mT.reshape(*self._shape, -1).clone(memory_format=torch.contiguous_format)

    @property
    def propensity(self) -> Tensor:
        """The probability of each played arm."""
        return self._record["propensity"].reshape(self._shape).clone()

    def __repr__(self) -> str:
        return f"Decision(action={self.action}, propensity={self.propensity})"

    def __getitem__(self, rounds: Any) -> Self:
        if len(self._shape) == self._replicated:
            raise ValueError("this decision is for a single round, so it cannot be indexed")
        index = torch.arange(self._shape[-1])[rounds]
        if index.numel() == 0 or index.ndim > 1:
            raise ValueError("the index must pick at least one round of the decision")
        record = {name: value[..., index.reshape(-1)] for name, value in self._record.items()}
        shape = (*self._shape[:-1], *index.shape)
        return type(self)(record, self._owner, self._instance, shape, self._replicated)

    def __getstate__(self) -> dict[str, Any]:
        # Copies, since a view would take the whole of a larger tensor with it.
        record = {name: value.to("cpu", copy=True) for name, value in self._record.items()}
        head = {"version": _VERSION, "owner": f"{self._owner:x}", "instance": self._instance}
        shapes = {"replicated": self._replicated, "shape": list(self._shape), "layout": self._layout()}
        return {**head, **shapes, "record": record}

    def __setstate__(self, state: dict[str, Any]) -> None:
        try:
            version = state["version"]
            if version == _VERSION:
                self._owner, self._shape = int(state["owner"], 16), tuple(state["shape"])
                self._instance, self._replicated = state["instance"], bool(state["replicated"])
                self._record = {name: _as_tensor(name, value) for name, value in state["record"].items()}
                self._check_record(state["layout"])
        except (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError) as error:
            raise ValueError("decision is damaged, or is not a stored Decision") from error
        if version != _VERSION:
            raise ValueError(f"decision has format version {version}, not {_VERSION}: upgrade torchbobw")

    def _layout(self) -> dict[str, list[int]]:
        return {name: list(value.shape) for name, value in self._record.items()}

    def _check_record(self, layout: dict[str, list[int]]) -> None:
        record = self._record
        whole = layout == self._layout() and all(value.isfinite().all() for value in record.values())
        arms = self.action.min() >= 0 and self.action.max() < record["probs"].shape[1]
        if not (whole and arms):
            raise ValueError

    def to_dict(self) -> dict[str, Any]:
        """Plain data, fit for JSON. ``from_dict`` reverses it exactly."""
        state = self.__getstate__()
        return {**state, "record": {name: value.tolist() for name, value in state["record"].items()}}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """Rebuild a decision from ``to_dict``'s output."""
        decision = cls.__new__(cls)
        decision.__setstate__(data)
        return decision


def _as_tensor(name: str, value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value
    return torch.tensor(value, dtype=torch.long if name == "action" else torch.float64)


# Stored under its public name, which outlives a move between modules.
Decision.__module__ = "torchbobw"
torch.serialization.add_safe_globals([Decision])
