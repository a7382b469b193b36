"""Estimates in the terms of the readings, for those who do not know the model: a value is H x, one for each channel."""

import math
from collections.abc import Sequence

import numpy as np

from streamkf.core.arrays import Array
from streamkf.filter import AdaptiveFilter

Terms = list[list[tuple[int, float]]]


def terms(H: Array) -> Terms:
    """Return the states that each channel reads, with their factors. For one sample, these are quicker than arrays."""
    return [[(state, factor) for state, factor in enumerate(row) if factor] for row in H.tolist()]


def value(H: Terms, x: Sequence[float], known: Sequence[bool] | None) -> list[float]:
    """Return H x. A state that is not known spoils only the channels that read it.

    >>> value(terms(np.eye(2)), [1.0, 0.0], [True, False])
    [1.0, nan]
    """
    if known:
        x = [each if seen else math.nan for each, seen in zip(x, known, strict=True)]
    return [sum([factor * x[state] for state, factor in row], 0.0) for row in H]


def value_std(H: Terms, std: Sequence[float]) -> list[float]:
    """Return the values' error bars. That of a sum of states does not follow from theirs, and is NaN."""
    return [abs(row[0][1]) * std[row[0][0]] if len(row) == 1 else math.nan for row in H]


def steady_value_std(filter: AdaptiveFilter) -> Array:
    """Return the values' error bars on a calm stream: H P H' = H K R, where R = (I - H K) S."""
    M, S = filter.model.H @ filter.filter_gain, filter.innovation_cov
    variance = np.diag(M @ (S - M @ S))
    return np.asarray(np.sqrt(np.where(variance >= 0, variance, np.nan)))
