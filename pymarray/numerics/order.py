"""Sorting and weighted medians, quick enough to run on every array."""

from __future__ import annotations

import numpy as np

from pymarray.numerics.threads import kernel
from pymarray.numerics.types import Floats, Ints

ROUNDING = 1e-11
"""Sums of weights that agree to this share of their total may differ by rounding alone."""


def stable_order(values: Floats) -> Ints:
    """``np.argsort(values, kind="stable")`` without NaN, by way of NumPy's faster sorts."""
    order = np.argsort(values)
    ordered = values[order]
    rises = ordered[1:] != ordered[:-1]
    if rises.all():
        return order
    order[1:] += np.cumsum(rises) << 32
    order.sort()
    return order & 0xFFFFFFFF


@kernel
def _select(values: Floats, weights: Floats, half: float) -> float:
    """The value at which the running weight passes ``half``; NaN if it is too close to call."""
    values, weights = values.copy(), weights.copy()
    size, below, margin = values.size, 0.0, ROUNDING * half
    while size > 0:
        a, b, c = values[size // 4], values[size // 2], values[3 * size // 4]
        pivot = max(min(a, b), min(max(a, b), c))
        less, equal = _weigh(values[:size], weights[:size], pivot)
        if abs(below + less - half) <= margin or abs(below + less + equal - half) <= margin:
            break
        side = -1.0
        if below + less < half:
            below += less + equal
            if below > half:
                return pivot
            side = 1.0
        kept = 0
        for i in range(size):  # Without a branch, which would be mispredicted half of the time.
            value = values[i]
            values[kept], weights[kept] = value, weights[i]
            kept += side * (value - pivot) > 0
        size = kept
    return np.nan


@kernel(reorder=True)
def _weigh(values: Floats, weights: Floats, pivot: float) -> tuple[float, float]:
    less = equal = 0.0
    for i in range(values.size):
        less += weights[i] * (values[i] < pivot)
        equal += weights[i] * (values[i] == pivot)
    return less, equal


def median(values: Floats, weights: Floats | None = None, total: float | None = None) -> float:
    """The (weighted) median of finite values; NaN if there are none, or they have no weight.

    Where the lower values hold exactly half of the ``total`` weight, it is midway to the next.
    """
    if values.size == 0:
        return np.nan
    if weights is None:
        middle = values.size // 2
        parted = np.partition(values, middle)
        return parted[middle] if values.size % 2 else (parted[:middle].max() + parted[middle]) / 2
    half = (weights.sum() if total is None else total) / 2
    found = _select(values, weights, half)
    if not np.isnan(found) or half == 0:
        return found
    order = stable_order(values)
    running = np.cumsum(weights[order])
    lower, upper = np.searchsorted(running, half), np.searchsorted(running, half, side="right")
    return (values[order[lower]] + values[order[upper]]) / 2
