"""Decide what a feature column is: numeric, categorical, or of no use to a learner."""

import re
from dataclasses import dataclass

import numpy as np

from . import limits
from .columns import Column
from .dates import are_dates, to_days
from .messages import quote, setting
from .raw import RawTable

_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|uuid|guid)($|[\W_]))|[a-z](Id|ID)$")
_ROW_NAME = re.compile(
    r"index|idx|key|row|no\.?|nr\.?|#|column 0|unnamed: 0|.*[ _](no|number)"
    r"|(row|user|item|customer|client|record|sample|patient|order)id",
    re.IGNORECASE,
)
_ENOUGH_ROWS = 10  # in fewer, all-distinct values may well be chance


@dataclass(frozen=True)
class Numeric:
    name: str
    values: np.ndarray  # NaN where missing

    @property
    def missing(self) -> int:
        return int(np.isnan(self.values).sum())

    @property
    def width(self) -> int:
        return 1 + bool(self.missing)


@dataclass(frozen=True)
class Categorical:
    name: str
    codes: np.ndarray  # -1 where missing
    count: int

    @property
    def missing(self) -> int:
        return int((self.codes < 0).sum())

    @property
    def width(self) -> int:
        return self.count + bool(self.missing)


Feature = Numeric | Categorical


def classify(column: Column, table: RawTable) -> Feature | str:
    """The column as a feature, or the reason to drop it."""
    if column.is_numeric:
        return _numeric(column.name, column.numbers)
    notes: list[str] = []
    codes, names = column.categories(notes)
    feature = Categorical(column.name, codes, len(names))
    if feature.width == 1:
        return "constant" if names else "no values"
    if not column.verbatim:
        if are_dates(names):
            return _dates(feature, names, table)
        if not _ID_NAME.search(column.name):
            _refuse_stray_words(column, table)
        if _is_text_id(feature):
            return "ID or free text"
    limits.check_limit(
        len(names),
        limits.MAX_CATEGORIES,
        f"categories in {quote(column.name)}",
        f"group them, or {setting('drop', '[COLUMN]')}",
    )
    table.notes += notes
    return feature


def _refuse_stray_words(column: Column, table: RawTable) -> None:
    """A slip of the keyboard must not turn a column of measurements into categories."""
    if not column.words.any():
        return
    words = column.words[column.codes]
    numbers = np.count_nonzero(~np.isnan(column.numbers))
    many_values = np.count_nonzero(~np.isnan(column.values)) > 10
    if numbers >= 9 * words.sum() and (many_values or words.sum() == 1):
        row = int(np.argmax(words))
        raise ValueError(
            f"{table.where(row)} has {quote(column.text(row))} among the numbers of {quote(column.name)}; "
            f"mend or empty the cell, {setting('categorical', '[COLUMN]')} or {setting('drop', '[COLUMN]')}"
        )


def _numeric(name: str, values: np.ndarray) -> Feature | str:
    missing = np.isnan(values)
    distinct = np.unique(values[~missing])
    if len(distinct) == 1:  # a tick or nothing: only its presence can matter
        return Categorical(name, -missing.astype(int), 1) if missing.any() else "constant"
    return "ID" if _is_numeric_id(name, distinct, int((~missing).sum())) else Numeric(name, values)


def _is_numeric_id(name: str, distinct: np.ndarray, rows: int) -> bool:
    """Whole numbers that are named like an ID, or that count the rows."""
    if (distinct != np.floor(distinct)).any():
        return False
    if _ID_NAME.search(name) and len(distinct) > rows / 2:
        return True
    if len(distinct) < rows:
        return False
    consecutive = float(distinct[-1]) - float(distinct[0]) == rows - 1
    return rows >= _ENOUGH_ROWS and (consecutive or bool(_ROW_NAME.fullmatch(name)))


def _is_text_id(feature: Categorical) -> bool:
    present = len(feature.codes) - feature.missing
    if feature.count == present >= _ENOUGH_ROWS:
        return True
    return feature.count > present / 2 and (feature.count > 50 or bool(_ID_NAME.search(feature.name)))


def _dates(feature: Categorical, dates: list[str], table: RawTable) -> Feature | str:
    days = to_days(dates)
    if days is None:
        return "unclear order of day and month"
    values = np.append(days, np.nan)[feature.codes]
    if (impossible := np.isnan(values) & (feature.codes >= 0)).any():
        row = int(np.argmax(impossible))
        raise ValueError(
            f"{table.where(row)} has the impossible date {quote(dates[feature.codes[row]])} in "
            f"{quote(feature.name)}; mend it, or {setting('drop', '[COLUMN]')}"
        )
    return Numeric(feature.name, values) if days.max() > 0 else "constant"
