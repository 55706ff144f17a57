"""Encode feature columns as a matrix of contexts."""

import numpy as np

from . import limits
from .kinds import Feature, Numeric
from .messages import quote, setting

_LINEAR_SPREADS = 3.0  # values this near the median are only shifted and scaled
_LARGEST_SCORE = 8.0


def encode(features: list[Feature], rows: int) -> np.ndarray:
    """A constant, then each feature's columns, scaled together to a mean squared row norm of 1."""
    dim = 1 + sum(feature.width for feature in features)
    if features:
        widest = max(features, key=lambda feature: feature.width)
        remedy = f"{setting('drop', '[COLUMN]')}: {quote(widest.name)} takes {widest.width:,} columns"
        limits.check_limit(dim, limits.MAX_FEATURES, "features after encoding", remedy)
        limits.check_limit(
            rows * dim, limits.MAX_ENCODED_CELLS, "encoded cells", f"use fewer rows or {remedy}"
        )

    contexts = np.zeros((rows, dim), dtype=np.float32)
    contexts[:, 0] = 1
    start = 1
    for feature in features:
        block = contexts[:, start : start + feature.width]
        start += feature.width
        if isinstance(feature, Numeric):
            block[:, 0] = standardise(feature.values)
            block[:, 1:] = np.isnan(feature.values)[:, None]
        else:
            block[np.arange(rows), feature.codes] = 1  # -1, a missing cell, is the last column
    contexts /= np.sqrt(np.einsum("ij,ij->", contexts, contexts, dtype=np.float64) / rows)
    return contexts


def standardise(values: np.ndarray) -> np.ndarray:
    """Scores with mean 0 and variance at most 1, in the order of the values; NaN takes the median's.

    Outliers are drawn in first. They would otherwise set the variance, and leave all other values
    nearly equal.
    """
    with np.errstate(over="ignore"):
        deviation = np.nan_to_num(values / 2 - np.nanmedian(values / 2))  # halved, so as not to overflow
        if not deviation.any():
            return deviation
        # Zeros are left out so that a column that is mostly one value still has a spread.
        spread = np.quantile(np.abs(deviation[deviation != 0]), 0.75, method="lower")
        size = np.abs(deviation) / spread / _LINEAR_SPREADS
    # Beyond 1 the curve goes on with the same slope, and never reaches 2.
    size = np.where(size <= 1, size, 2 - 1 / (1 + np.log(np.maximum(size, 1))))
    tamed = np.sign(deviation) * size
    centred = tamed - tamed.mean()
    # Unit variance would give a value that is set in one row of n a score of √n.
    return centred / max(centred.std(), np.abs(centred).max() / _LARGEST_SCORE)
