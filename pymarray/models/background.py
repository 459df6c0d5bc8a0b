"""Background correction, an array at a time: from scanned channels to log values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymarray.models.normexp import fit_normexp
from pymarray.numerics.log_values import log2_or_nan, ratio_and_mean
from pymarray.numerics.threads import thread_map
from pymarray.numerics.types import Floats, Ints

METHODS = ("none", "subtract", "half", "minimum", "normexp")


@dataclass(frozen=True)
class Channel:
    """One colour as scanned, arrays × spots, in any numeric type."""

    foreground: np.ndarray
    background: np.ndarray | None = None

    def net(self, array: int) -> Floats:
        """One array's foreground less its background."""
        below = 0.0 if self.background is None else self.background[array]
        with np.errstate(invalid="ignore"):
            return np.subtract(self.foreground[array], below, dtype=np.float64)


@dataclass(frozen=True)
class Corrected:
    """Log values, and what it took to get them."""

    values: Floats
    """M for two channels, the log2 intensity for one."""
    intensities: Floats | None
    """A, for two channels."""
    scanned: Ints
    """For each array, the number of spots with a value in every channel."""
    lost: Ints
    """For each array, how many of those have no log value."""
    normexp: Floats | None
    """Arrays × channels × (μ, σ, α)."""


def correct(
    channels: Sequence[Channel], method: str, offset: float = 0.0, *, n_jobs: int | None = None
) -> Corrected:
    """Correct red and green, or one channel, add ``offset``, and take logs."""
    if method == "none":
        channels = [Channel(channel.foreground) for channel in channels]
    shape = channels[0].foreground.shape
    values = np.empty(shape)
    intensities = np.empty(shape) if len(channels) == 2 else None
    parameters = np.empty((shape[0], len(channels), 3)) if method == "normexp" else None

    def one(array: int) -> tuple[int, int]:
        signals = [channel.net(array) for channel in channels]
        scanned = _count_finite(signals)
        for colour, net in enumerate(signals):
            if parameters is not None:
                fit = fit_normexp(net)
                parameters[array, colour] = fit.mu, fit.sigma, fit.alpha
                net[:] = fit.signal(net)
            elif method == "half":
                np.maximum(net, 0.5, out=net)
            elif method == "minimum" and (net > 0).any():
                net[net <= 0] = net[net > 0].min() / 2
            if offset:
                net += offset
        if intensities is None:
            values[array] = log2_or_nan(signals[0])
        else:
            values[array], intensities[array] = ratio_and_mean(*signals)
        return scanned, scanned - _count_finite([values[array]])

    scanned, lost = np.array(thread_map(one, range(shape[0]), n_jobs)).T
    return Corrected(values, intensities, scanned, lost, parameters)


def subtraction_losses(channels: Sequence[Channel], offset: float = 0.0) -> tuple[Ints, Ints]:
    """For each array, the spots scanned and the spots that subtraction would lose."""
    counts = []
    for array in range(len(channels[0].foreground)):
        signals = [channel.net(array) for channel in channels]
        scanned = np.isfinite(signals[0]) & np.isfinite(signals[-1])
        lost = scanned & ((signals[0] <= -offset) | (signals[-1] <= -offset))
        counts.append((np.count_nonzero(scanned), np.count_nonzero(lost)))
    return tuple(np.array(counts).T)


def _count_finite(signals: Sequence[Floats]) -> int:
    return int(np.count_nonzero(np.isfinite(signals[0]) & np.isfinite(signals[-1])))
