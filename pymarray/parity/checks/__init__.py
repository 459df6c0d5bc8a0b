"""The table of checks: every public estimator beside its R reference.

To add a row, write the reference in ``r_reference/R/METHOD.R`` and put a :class:`Check` in the
list ``CHECKS`` of a module in this folder, one module an area. Both are found by themselves.

All R files share one environment, so give their functions distinct names. They see base, stats,
splines, methods and utils; write other packages' functions as ``limma::lmFit``. Call limma's
``eBayes``, ``treat`` and ``squeezeVar`` through ``with_legacy_prior``. For example::

    # r_reference/R/median.R
    median_normalize <- function(M) {
      limma::normalizeWithinArrays(list(M = M, A = M), method = "median")$M
    }

    # pymarray/parity/checks/medians.py
    from pymarray import pp
    from pymarray.data import access
    from pymarray.parity import session
    from pymarray.parity.checks import EXACT, Case, Check

    def _prepare(case: Case) -> AnnData:
        case.require(access.colours(case.adata) == 2, "two colours")
        case.adata.layers.pop("weights", None)
        return case.spots(5000)  # Only where R is slow; also case.blocks(1), case.design().

    def _native(adata: AnnData) -> dict[str, Any]:
        pp.normalize_within(adata, method="median")
        return {"M": adata.X}

    def _reference(adata: AnnData) -> dict[str, Any]:
        return {"M": session.call("median_normalize", adata.X.T).T}  # R has a row a spot.

    CHECKS = [
        Check(
            name="normalize_within/median",
            covers=("pp.normalize_within",),
            packages=("limma",),
            prepare=_prepare,
            native=_native,
            reference=_reference,
            tolerances={"M": EXACT},  # Or Tolerance(1e-3, "R stops when ...", "relative").
        )
    ]

In a test, ``parity_tools.assert_parity(adata, "normalize_within")`` runs the rows of that name.
A row should also meet any data that a user has: one colour or two, one array, no design, missing
values, zero weights. Where it has no meaning, ``prepare`` declines with ``case.require``.
"""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from pymarray.parity.case import Case, DoesNotApply
from pymarray.parity.tolerance import EQUAL, EXACT, Tolerance

__all__ = ["EQUAL", "EXACT", "Case", "Check", "DoesNotApply", "Tolerance", "discover"]


@dataclass(frozen=True, kw_only=True)
class Check:
    """One comparison of native code with R, on identical input."""

    name: str
    """Unique, as ``function`` or ``function/variant``. Users can select by the first part."""
    covers: tuple[str, ...]
    """The public estimators that it proves, such as ``"tl.limma"``."""
    packages: tuple[str, ...] = ()
    """The R packages that it needs, beyond those that are part of R itself."""
    prepare: Callable[[Case], Any]
    """Declines, or returns the input: anything. Each side gets its own deep copy. Not timed."""
    native: Callable[[Any], Mapping[str, Any]]
    """From the input to numbers or arrays, by the name of each quantity."""
    reference: Callable[[Any], Mapping[str, Any]]
    """The same through ``session.call``, in the same shapes."""
    tolerances: Mapping[str, Tolerance]
    """The quantities to compare. One that both sides leave out does not apply to these data."""


def discover() -> tuple[list[Check], dict[str, str]]:
    """Every row, and the error of each area whose module cannot be imported."""
    checks: list[Check] = []
    broken: dict[str, str] = {}
    for module in pkgutil.iter_modules(__path__):
        if not module.name.startswith("_"):
            try:
                checks += importlib.import_module(f"{__name__}.{module.name}").CHECKS
            except Exception as error:  # The table shows it as not run; other areas still run.
                broken[module.name] = f"{type(error).__name__}: {error}"
    return checks, broken
