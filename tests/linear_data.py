"""Small experiments for the tests of the linear models."""

import numpy as np
import pandas as pd

import pymarray as pm


def one_colour(values, groups, weights=None, var=None, **obs):
    """Log intensities, arrays × spots, with a label for each array."""
    table = pd.DataFrame({"group": list(groups), **obs})
    var = None if var is None else pd.DataFrame(var)
    adata = pm.from_intensities(values, scale="log2", obs=table, var=var)
    if weights is not None:
        adata.layers["weights"] = weights
    return adata


def noise(n_arrays, n_spots, seed=0, subjects=None, correlation=0.0):
    """Unchanged genes whose variances come from a prior on five degrees of freedom."""
    rng = np.random.default_rng(seed)
    errors = np.sqrt(1 - correlation) * rng.normal(size=(n_arrays, n_spots))
    if subjects is not None:
        errors += np.sqrt(correlation) * rng.normal(size=(n_arrays, n_spots))[subjects]
    return rng.normal(8, 2, n_spots) + 0.3 * errors * np.sqrt(5 / rng.chisquare(5, n_spots))


def awkward(groups, flaws, seed=0, n_spots=240):
    """An experiment with the named flaws, in which a few genes change and a few are wild."""
    rng = np.random.default_rng(seed)
    values, weights = noise(len(groups), n_spots, seed), None
    values[np.array(list(groups)) == "b", :12] += rng.normal(0, 2, 12)
    values[:, 12:16] += rng.normal(0, 3, (len(groups), 4))
    if "ties" in flaws:
        values = np.round(values, 1)
    if "constant" in flaws:
        values[:, 20:26] = [0, 0, 7, 7, 8.1, 9.3]
    if "missing" in flaws:
        values[rng.random(values.shape) < 0.15] = np.nan
        values[:, 30], values[1:, 31] = np.nan, np.nan
    if "weights" in flaws:
        weights = np.where(rng.random(values.shape) < 0.1, 0, rng.uniform(0.1, 1, values.shape))
        weights[:, 32] = 0
    return one_colour(values, groups, weights)
