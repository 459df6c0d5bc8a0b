"""Control spots, and whether a normalisation has moved them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymarray.data import access, slots
from pymarray.messages import PymarrayError, listing, unknown, warn
from pymarray.models.within import control_levels
from pymarray.numerics.types import Bools, Floats

if TYPE_CHECKING:
    from anndata import AnnData

_UNCHANGED = ("control", "controls", "housekeeping")
_FEWEST = 5
_NOTABLE_SHIFT = 0.25  # log2
_STANDARD_ERRORS = 4.0
_MEDIAN_ERROR = 1.4826 * 1.2533  # The standard error of a median, in units of MAD/√n.


def find(adata: AnnData, controls: Any, *, required: bool) -> Bools:
    """The spots that ``controls`` names; by default those whose status says that they are."""
    if controls is not None:
        return _named(adata, controls)
    mask = np.zeros(adata.n_vars, dtype=bool)
    if slots.STATUS in adata.var.columns:
        status = adata.var[slots.STATUS]
        names = [name for name in status.unique() if str(name).strip().casefold() in _UNCHANGED]
        mask = status.isin(names).to_numpy()
    if required and not mask.any():
        raise PymarrayError(
            "The method 'control' needs control spots. Give controls= as a mask over the spots, "
            f"or as values of var[{slots.STATUS!r}]."
        )
    return mask


def _named(adata: AnnData, controls: Any) -> Bools:
    given = np.atleast_1d(np.asarray(controls))
    if given.dtype == bool:
        if given.shape != (adata.n_vars,) or not given.any():
            raise PymarrayError(
                f"A mask of controls needs a value for each of the {adata.n_vars:,} spots, some "
                f"of them true; this one has {given.size:,}, of which {given.sum():,} are true."
            )
        return given
    status = access.column(adata.var, slots.STATUS, "var").astype(str)
    for name in given.astype(str).tolist():
        if not (status == name).any():
            raise unknown("status", name, pd.unique(status))
    return status.isin(given.astype(str)).to_numpy()


def warn_if_moved(
    adata: AnnData,
    controls: Bools,
    after: Floats,
    weights: Floats | None,
    method: str,
) -> None:
    """Warn of arrays whose controls lie clearly off zero after normalisation."""
    if np.count_nonzero(controls) < _FEWEST:
        return
    found = zip(adata.obs_names, control_levels(after, weights, controls), strict=True)
    levels = {
        name: level
        for name, (count, level, spread) in found
        if count >= _FEWEST
        and abs(level)
        > max(_NOTABLE_SHIFT, _STANDARD_ERRORS * _MEDIAN_ERROR * spread / np.sqrt(count))
    }
    if levels:
        warn(
            f"Normalising by {method} moved the control spots off zero, to a median log ratio of "
            f"up to {max(levels.values(), key=abs):+.2f}, on {listing(levels, 6)}. It assumes that "
            "most genes are unchanged. If the controls are right, use "
            "normalize_within(method='control') or tl.twslm(anchor='controls')."
        )
