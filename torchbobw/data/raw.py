"""What every reader returns: named columns whose cells have not been interpreted yet."""

from dataclasses import dataclass, field

import numpy as np

from .cells import clean
from .messages import listing, quote, setting

ColumnRef = str | int


@dataclass
class RawTable:
    names: list[str]
    columns: list[np.ndarray]  # each float64, or object holding str
    positions: np.ndarray  # of each row in the source, for messages
    unit: str = "line"  # what a position counts
    declared: set[int] = field(default_factory=set)  # columns that the source says are categorical
    default_label: int = -1
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not self.columns or not len(self.positions):
            raise ValueError("the table has no data rows")
        self.names = [clean(name) or f"column {i}" for i, name in enumerate(self.names)]

    def where(self, row: int) -> str:
        return f"{self.unit} {self.positions[row]}"

    def unique_names(self) -> list[str]:
        """The names, with the index added to any that is repeated."""
        return [
            name if self.names.count(name) == 1 else f"{name} (column {i})"
            for i, name in enumerate(self.names)
        ]

    def find(self, ref: ColumnRef, option: str) -> int:
        """The index of a column given by name, by index, or as "first" or "last"."""
        if isinstance(ref, bool) or not isinstance(ref, str | int | np.integer):
            raise ValueError(f"{option} takes a column's name or index, not {quote(str(ref))}")
        width = len(self.names)
        if not isinstance(ref, str) and -width <= ref < width:
            return int(ref) % width
        text = clean(str(ref))
        matches = [i for i, name in enumerate(self.names) if name == text]
        matches = matches or [i for i, name in enumerate(self.names) if name.casefold() == text.casefold()]
        if len(matches) > 1:
            raise ValueError(
                f"{len(matches)} columns are named {quote(text)}; "
                f"to choose by index, {setting(option, matches[0])}"
            )
        if matches:
            return matches[0]
        index = {"first": "0", "last": "-1"}.get(text.casefold(), text)
        if index.removeprefix("-").isdecimal() and -width <= int(index) < width:
            return int(index) % width
        raise ValueError(
            f"there is no column {quote(text)} for {option} (--env.{option}); "
            f"give an index from 0 to {width - 1} or one of: {listing(self.names, 30)}"
        )
