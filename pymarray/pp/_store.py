"""What the preprocessing steps share: reading layers as they are, and recording what was done."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pymarray.data import access

if TYPE_CHECKING:
    from anndata import AnnData


def matrix(adata: AnnData, name: str) -> np.ndarray:
    """A layer in its own numeric type, so that integers are not copied. Never write to it."""
    found = access.layer(adata, name)
    plain = type(found) is np.ndarray and found.dtype.kind in "biuf"
    return found if plain else access.dense(found)


def step_text(function: str, **options: object) -> str:
    """A step as the call that repeats it. Options that are ``None`` are left out."""
    given = ", ".join(f"{name}={value!r}" for name, value in options.items() if value is not None)
    return f"{function}({given})"
