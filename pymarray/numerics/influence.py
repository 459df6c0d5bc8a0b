"""What each value contributes to its gene's regression: residuals, leverages and loadings."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymarray.numerics.cholesky import factor, forward
from pymarray.numerics.threads import kernel
from pymarray.numerics.types import Floats


@dataclass(frozen=True)
class Influence:
    """Arrays × genes; zero where a value is absent."""

    residual: Floats
    """The residual, times the root of its weight."""
    freedom: Floats
    """One minus the leverage: the value's share of the residual degrees of freedom."""
    loadings: Floats
    """Contrasts × arrays × genes: an estimate is Σ loading × value. NaN if it is not estimable."""


def influence(
    values: Floats, weights: Floats | None, design: Floats, contrasts: Floats | None = None
) -> Influence:
    """Regress each gene on ``design``, by weighted least squares over the values present."""
    # An orthonormal basis keeps the units of a covariate from mattering to the tolerances.
    basis, triangle = np.linalg.qr(design)
    wanted = np.empty((0, len(triangle))) if contrasts is None else contrasts
    rotated = np.ascontiguousarray(np.linalg.solve(triangle.T, wanted.T).T)
    present = np.isfinite(values) & (True if weights is None else weights > 0)
    roots = np.where(present, 1.0 if weights is None else np.sqrt(weights), 0.0).T.copy()
    rows = np.where(present, values, 0.0).T.copy() * roots
    freedom, loadings = np.empty_like(rows), np.empty((len(rotated), *rows.shape))
    _influence(rows, roots, np.ascontiguousarray(basis), rotated, freedom, loadings)
    return Influence(rows.T, freedom.T, loadings.transpose(0, 2, 1))


@kernel
def _influence(
    rows: Floats, roots: Floats, basis: Floats, contrasts: Floats, freedom: Floats, loadings: Floats
) -> None:
    """Overwrites ``rows``, the weighted values, with their residuals."""
    n_arrays, size = basis.shape
    lower, whitened = np.empty((size, size)), np.empty((n_arrays, size))
    effects, solved = np.empty(size), np.empty(size)
    for gene in range(len(rows)):
        for a in range(size):
            effects[a] = 0.0
            for b in range(a + 1):
                lower[a, b] = 0.0
                for i in range(n_arrays):
                    lower[a, b] += basis[i, a] * basis[i, b] * roots[gene, i] ** 2
        factor(lower)
        for i in range(n_arrays):
            for a in range(size):
                whitened[i, a] = basis[i, a] * roots[gene, i]
            forward(lower, whitened[i])
            for a in range(size):
                effects[a] += whitened[i, a] * rows[gene, i]
        for i in range(n_arrays):
            left = 1.0
            for a in range(size):
                left -= whitened[i, a] * whitened[i, a]
                rows[gene, i] -= whitened[i, a] * effects[a]
            freedom[gene, i] = left if roots[gene, i] > 0.0 and left > 1e-9 else 0.0
        for c in range(len(contrasts)):
            for a in range(size):
                solved[a] = contrasts[c, a]
            estimable = forward(lower, solved)
            for i in range(n_arrays):
                total = 0.0
                for a in range(size):
                    total += solved[a] * whitened[i, a]
                loadings[c, gene, i] = total * roots[gene, i] if estimable else np.nan
