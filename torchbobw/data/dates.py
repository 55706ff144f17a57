"""Dates as a number of days."""

import re

import numpy as np
import pandas as pd

_TIME = r"(?:[T ]\d\d?:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"\d{{4}}([-/.])\d\d?\1\d\d?{_TIME}")
_MONTH = r"(?i:(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?)"
_NAMED_MONTH = re.compile(rf"(?:\d\d?[ -]{_MONTH}|{_MONTH} \d\d?,?)[ -]\d{{4}}{_TIME}")
_YEAR_LAST = re.compile(rf"(\d\d?)(?:([-/.])(\d\d?)\2\d{{4}}|/(\d\d?)/\d\d){_TIME}")


def are_dates(texts: list[str]) -> bool:
    return all(
        any(form.fullmatch(text) for form in (_YEAR_FIRST, _NAMED_MONTH, _YEAR_LAST)) for text in texts
    )


def to_days(texts: list[str]) -> np.ndarray | None:
    """Days since the earliest date, NaN for an impossible one; None if day and month cannot be told apart."""
    pairs = [(int(m[1]), int(m[3] or m[4])) for text in texts if (m := _YEAR_LAST.fullmatch(text))]
    day_first, month_first = any(a > 12 for a, _ in pairs), any(b > 12 for _, b in pairs)
    if pairs and day_first == month_first:
        return None
    cells = pd.Series(texts)
    times = pd.to_datetime(cells, format="mixed", utc=True, errors="coerce")
    if day_first:  # only for these cells, or 2024-01-02 would be read as the first of February
        swapped = pd.to_datetime(cells, format="mixed", dayfirst=True, utc=True, errors="coerce")
        times = times.mask([bool(_YEAR_LAST.fullmatch(text)) for text in texts], swapped)
    return ((times - times.min()) / pd.Timedelta(days=1)).to_numpy(dtype=np.float64, na_value=np.nan)
