"""Small experiments for the tests of the report."""

import numpy as np
import pandas as pd

import pymarray as pm

SWAPS = [("wt", "ko"), ("ko", "wt")] * 2


def hybridized(
    pairs=SWAPS, *, spots=1000, changed=0.1, dye_sd=0.0, noise=0.2, tails=np.inf, seed=0
):
    """An array for each (Cy3, Cy5) pair, with a dye bias that bends with intensity."""
    rng, shape = np.random.default_rng(seed), (len(pairs), spots)
    levels = {
        sample: (rng.random(spots) < changed / 2) * rng.normal(0, 1.5, spots)
        for sample in sorted({sample for pair in pairs for sample in pair})
    }
    intensity = rng.uniform(7, 14, spots) + rng.normal(0, 0.4, shape)
    errors = rng.normal(size=shape) if tails == np.inf else rng.standard_t(tails, shape)
    ratio = np.array([levels[red] - levels[green] for green, red in pairs])
    ratio += rng.normal(0, dye_sd, spots) + np.reshape(noise, (-1, 1)) * errors
    ratio += rng.normal(0, 0.4, (len(pairs), 1)) * np.sin(intensity / 2)
    obs = pd.DataFrame(pairs, [f"array{i + 1}" for i in range(len(pairs))], ["Cy3", "Cy5"])
    var = pd.DataFrame({"id": [f"g{j:04}" for j in range(spots)]})
    return pm.from_log_ratios(ratio, intensity, obs=obs, var=var)


def one_colour(spots=600):
    """Three groups of three arrays."""
    rng, groups = np.random.default_rng(0), np.repeat([0, 1, 2], 3)
    effects = (rng.random((3, spots)) < 0.05) * rng.normal(0, 2, (3, spots))
    values = rng.uniform(6, 13, spots) + effects[groups] + rng.normal(0, 0.2, (9, spots))
    obs = pd.DataFrame({"group": np.array(["a", "b", "c"])[groups]})
    return pm.from_intensities(values, scale="log2", obs=obs)


def mislabel(adata, *arrays):
    """Exchange the Cy3 and Cy5 labels of these arrays, in place."""
    labels = adata.obs[["Cy3", "Cy5"]].to_numpy(dtype=object, copy=True)
    labels[list(arrays)] = labels[list(arrays), ::-1]
    adata.obs["Cy3"], adata.obs["Cy5"] = labels.T
    return adata


def analyzed(adata, **options):
    pm.analyze(adata, **options)
    return adata
