"""Small experiments with a known truth."""

import numpy as np
import pandas as pd

import pymarray as pm


def two_colour(cy3, cy5, effects, *, noise=0.2, n_blocks=1, seed=0, **obs):
    """``effects`` maps a sample to its log2 level of each gene; the others are at zero."""
    rng = np.random.default_rng(seed)
    n_genes = len(next(iter(effects.values())))
    red, green = (np.array([effects.get(s, np.zeros(n_genes)) for s in dye]) for dye in (cy5, cy3))
    x = rng.uniform(6, 14, n_genes) + rng.normal(0, 0.4, red.shape) + (red + green) / 2
    bias = rng.normal(0, 0.5, (len(x), 1)) + rng.normal(0, 0.4, (len(x), 1)) * np.sin(x / 3)
    spread = noise * np.sqrt(10 / rng.chisquare(10, n_genes))
    y = red - green + bias + spread * rng.normal(size=red.shape)
    var = pd.DataFrame({"block": np.arange(n_genes) % n_blocks})
    table = pd.DataFrame({"Cy3": list(cy3), "Cy5": list(cy5), **obs})
    return pm.from_log_ratios(y, x, obs=table, var=var)


def one_colour(groups, effects, *, noise=0.2, seed=0, **obs):
    rng = np.random.default_rng(seed)
    n_genes = len(next(iter(effects.values())))
    level = rng.uniform(6, 14, n_genes)
    values = level + np.array([effects.get(g, np.zeros(n_genes)) for g in groups])
    values += rng.normal(0, 0.5, (len(groups), 1)) * np.sin(level / 3)
    values += noise * np.sqrt(10 / rng.chisquare(10, n_genes)) * rng.normal(size=values.shape)
    return pm.from_intensities(
        values, scale="log2", obs=pd.DataFrame({"group": list(groups), **obs})
    )


def changes(n_genes, share, up=0.5, seed=0):
    rng = np.random.default_rng([seed, 1])
    size = rng.uniform(0.7, 2.5, n_genes) * np.where(rng.random(n_genes) < up, 1, -1)
    return size * (rng.random(n_genes) < share)


def table(adata, **options):
    """The default analysis of a copy, in the order of the spots."""
    return pm.get.results(pm.analyze(adata, copy=True, **options), sort=False)


def assert_same(left, right, tolerance=1e-8, sign=1):
    np.testing.assert_allclose(left["log_fc"], sign * right["log_fc"], rtol=0, atol=tolerance)
    for column in ("se", "p_value"):
        np.testing.assert_allclose(left[column], right[column], rtol=0, atol=tolerance)
