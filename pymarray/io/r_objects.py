"""The objects in an R data file, as plain Python values. Nothing in the file is run."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

from pymarray.messages import PymarrayError


def load_objects(path: Path) -> dict[str, Any]:
    """The objects of a file from ``save`` by name, or the one object of ``saveRDS``."""
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return rdata.read_rda(path)
        except Exception as error:
            raise PymarrayError(f"{path.name} cannot be read as an R data file: {error}") from None
