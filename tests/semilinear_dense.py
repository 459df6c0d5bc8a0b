"""The semilinear model as one dense regression, in NumPy and SciPy alone, and data for it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from scipy.linalg import block_diag, null_space

import pymarray as pm

DESIGNS = {
    "direct": (np.array([[1.0], [-1], [1], [1], [-1], [1]]), [1.0]),
    "groups": (np.repeat(np.eye(2), 3, axis=0), [1.0, -1]),
    "slope": (np.c_[np.ones(6), [0, 1, 3, 4, 7, 12]], [0.0, 1]),
}


def basis(knots_from, x, df):
    """An intercept and R's bs(knots_from, df), at x."""
    knots = np.pad(np.quantile(knots_from, np.linspace(0, 1, df - 1)), 3, "edge")
    return BSpline.design_matrix(x, knots, 3).toarray()


@dataclass
class Data:
    adata: object
    design: np.ndarray
    contrast: np.ndarray
    truth: np.ndarray

    def run(self, **options):
        """The gene table of the published anchor, unless the options say otherwise."""
        pooled = "id" if self.adata.var["id"].duplicated().any() else None
        options = {"anchor": "sum", "gene": pooled} | options
        pm.tl.twslm(self.adata, design=self.design, contrast=self.contrast, **options)
        return pm.get.results(self.adata, sort=False)


def simulate(
    design="groups", *, weights=False, missing=False, blocks=1, copies=None, colours=2, spots=80
):
    """Six arrays. ``copies`` puts replicate spots "within" blocks or "across" them."""
    rng, (matrix, contrast) = np.random.default_rng(0), DESIGNS[design]
    gene = np.arange(spots * blocks)
    if copies == "within":
        gene[3::7], gene[5::21] = gene[:-3:7], gene[:-5:21]
        gene = np.where(gene // spots == np.arange(len(gene)) // spots, gene, np.arange(len(gene)))
    elif copies == "across":
        gene[-30:], gene[-31] = gene[:30], 0
    gene = pd.factorize(gene)[0]
    beta = rng.normal(0, 0.5, (gene.max() + 1, matrix.shape[1]))
    x = rng.uniform(6, 14, (6 if colours == 2 else 1, len(gene)))
    y = rng.normal(size=(6, 1)) * np.sin(x / 3) + matrix @ beta[gene].T
    y += rng.normal(0, 0.2, y.shape)
    if missing:
        y[rng.random(y.shape) < 0.04] = np.nan
        y[:3, 11] = y[:, 12] = np.nan
    var = pd.DataFrame({"id": [f"g{j}" for j in gene], "block": np.arange(len(gene)) // spots})
    if colours == 2:
        adata = pm.from_log_ratios(y, x, var=var)
    else:
        adata = pm.from_intensities(y + x, scale="log2", var=var)
    if weights:
        adata.layers["weights"] = rng.uniform(0.3, 3, y.shape) * (rng.random(y.shape) > 0.03)
    return Data(adata, matrix, np.array(contrast), beta @ contrast)


class Dense:
    """A row for each value that counts. The effects are ``offset + to_effects @ y``."""

    def __init__(self, data, df=12, controls=None, known=0.0):
        adata, z = data.adata, data.design
        y, w = adata.X, adata.layers.get("weights", np.ones(adata.shape))
        self.used = used = np.isfinite(y) & (w > 0)
        block, gene = adata.var["block"].to_numpy(), pd.factorize(adata.var["id"])[0]
        shared = "A" not in adata.layers
        if shared:
            mean = np.ma.array(y, mask=~used).mean(axis=0).filled(np.nan)
            x, y = np.tile(mean, (len(y), 1)), y - mean
        else:
            x = adata.layers["A"]
        array, spot = np.nonzero(used)
        self.y, self.x, self.w, self.gene = y[used], x[used], w[used], gene[spot]
        self.curve, self.contrast = block[spot] * len(y) + array, data.contrast
        n_genes, size = gene.max() + 1, z.shape[1]

        self.curves = np.zeros((len(spot), (self.curve.max() + 1) * (df + 1)))
        for c in np.unique(self.curve):
            rows = self.curve == c
            source = x[0, (block == c // len(y)) & used.any(axis=0)] if shared else self.x[rows]
            self.curves[rows, c * (df + 1) : (c + 1) * (df + 1)] = basis(source, self.x[rows], df)
        self.genes = (np.eye(n_genes)[self.gene, :, None] * z[array, None]).reshape(len(spot), -1)
        own = [z[array[self.gene == g]] for g in range(n_genes)]
        self.rank = np.array([np.linalg.matrix_rank(rows) if len(rows) else 0 for rows in own])
        self.estimable = self.rank == [np.linalg.matrix_rank([*r, data.contrast]) for r in own]
        self.pick = np.kron(np.eye(n_genes), data.contrast)

        start = np.zeros(n_genes * size)
        if controls is not None:
            fixed = self.pick[controls]
            start = np.linalg.pinv(fixed) @ np.broadcast_to(known, len(fixed))
        else:
            first = np.unique(gene, return_index=True)[1]
            crossing = (block[first][gene] != block).any()
            sets = np.eye(1)[0 * first] if crossing else np.eye(block.max() + 1)[block[first]]
            if shared and n_genes == len(gene):
                parts = [x[0, block == b] for b in np.unique(block)]
                filled = [(p[~np.isnan(p)], np.nan_to_num(p, nan=np.nanmean(p))) for p in parts]
                sets = block_diag(*(basis(*each, df) for each in filled))
            fixed = np.kron(sets.T * (self.rank == size), np.eye(size))
        free = null_space(fixed)
        self.columns = np.c_[self.genes @ free, self.curves]
        self._start, self._reported = start, self.pick @ free
        self.own = self.genes if controls is None else self.genes @ free
        self.solve(self.w)

    def solve(self, w):
        """Refit under the weights ``w``."""
        solver = np.linalg.pinv(self.columns * np.sqrt(w)[:, None], 1e-11) * np.sqrt(w)
        response = self.y - self.genes @ self._start
        self.to_effects = self._reported @ solver[: self._reported.shape[1]]
        self.effects = self.masked(self.pick @ self._start + self.to_effects @ response)
        self.residuals = response - self.columns @ (solver @ response)
        self.fitted_curves = self.curves @ (solver[self._reported.shape[1] :] @ response)

    @property
    def left(self):
        """The residual degrees of freedom of the genes' own regressions."""
        return len(self.y) - self.rank.sum()

    def masked(self, per_gene):
        return np.where(self.estimable, per_gene, np.nan)

    def by_gene(self, per_value):
        return np.bincount(self.gene, per_value, len(self.rank))

    def projection(self, columns, w=None):
        """The map from the values to their coefficients on ``columns``."""
        root = np.sqrt(self.w if w is None else w)
        return np.linalg.pinv(columns * root[:, None], 1e-11) * root

    @property
    def room(self):
        """1 − the leverage of each value in its gene's own regression."""
        return 1 - np.einsum("va,av->v", self.own, self.projection(self.own))

    @property
    def curve_share(self):
        """The share of the genes' residual degrees of freedom that the curves take."""
        ranks = [np.linalg.matrix_rank(each, 1e-9) for each in (self.columns, self.own)]
        return (ranks[0] - ranks[1]) / self.left

    def standard_errors(self, kind, sigma2):
        """Equation 20 or 22, for values whose variance is sigma2/w."""
        errors = sigma2 / self.w
        if kind == "exact":
            return self.masked(np.sqrt(self.to_effects**2 @ errors))
        if kind == "approximate":
            errors = errors + (self.curves @ self.projection(self.curves)) ** 2 @ errors
        return self.masked(np.sqrt((self.pick @ self.projection(self.genes)) ** 2 @ errors))
