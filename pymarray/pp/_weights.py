"""Spot weights."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pymarray.data import access, build, slots
from pymarray.messages import listing, note, warn
from pymarray.pp._store import check_amount, matrix

if TYPE_CHECKING:
    from anndata import AnnData


def flag_weights(adata: AnnData, *, weight: float = 0.0, copy: bool = False) -> AnnData | None:
    """Give flagged spots a low weight, by default none.

    A spot is flagged where ``layers["flags"]`` is negative. Other spots keep the weight that they
    have, or get 1. Data without flagged spots are left as they are.

    Parameters
    ----------
    adata
        The experiment.
    weight
        The weight of a flagged spot.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    ``None``, or the copy. Sets ``layers["weights"]``.
    """
    check_amount("weight", weight)
    adata = build.editable(adata, copy)
    flagged = matrix(adata, slots.FLAGS) < 0 if slots.FLAGS in adata.layers else np.array(False)
    if count := np.count_nonzero(flagged):
        own = access.weights(adata)
        adata.layers[slots.WEIGHTS] = np.where(flagged, float(weight), 1.0 if own is None else own)
        note(
            f"{count:,} of {flagged.size:,} values ({count / flagged.size:.1%}) are flagged, "
            f"and get weight {weight:g}."
        )
        if (whole := flagged.all(axis=1)).any():
            warn(f"Every spot is flagged on these arrays: {listing(adata.obs_names[whole])}.")
    return adata if copy else None
