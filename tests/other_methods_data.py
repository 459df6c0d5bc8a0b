"""Small experiments with a known truth, for the tests of the other methods."""

import numpy as np
import pandas as pd

import pymarray as pm

LAYOUTS = {
    "one slide": (["wt"], ["ko"]),
    "replicates": (["wt"] * 4, ["ko"] * 4),
    "dye swap": (["wt", "wt", "ko", "ko"], ["ko", "ko", "wt", "wt"]),
    "uneven swap": (["wt", "wt", "wt", "ko"], ["ko", "ko", "ko", "wt"]),
    "two groups": (["ref"] * 6, ["wt"] * 3 + ["ko"] * 3),
    "one against three": (["ref"] * 4, ["wt"] * 3 + ["ko"]),
    "loop": (["wt", "ko", "het"] * 2, ["ko", "het", "wt"] * 2),
}
CHANGED = 20


def two_colour(layout, *, n_spots=800, missing=0.0, seed=0):
    """A curved dye bias and noise of 0.2; the first genes are 8 times up or down in ``ko``."""
    rng = np.random.default_rng(seed)
    cy3, cy5 = map(np.array, LAYOUTS[layout])
    shape = (len(cy3), n_spots)
    truth = np.zeros(n_spots)
    truth[:CHANGED] = np.resize([3, -3], CHANGED)
    mean = rng.uniform(7, 14, n_spots) + rng.normal(0, 0.1, shape)
    ratio = np.outer((cy5 == "ko") * 1.0 - (cy3 == "ko"), truth) + rng.normal(0, 0.2, shape)
    ratio += 0.3 + 0.4 * np.sin(mean / 2)
    ratio[rng.random(shape) < missing] = np.nan
    obs, var = pd.DataFrame({"Cy3": cy3, "Cy5": cy5}), pd.DataFrame({"true_log_fc": truth})
    return pm.from_log_ratios(ratio, mean, obs=obs, var=var)


def run(method, adata, **options):
    """The method's table for ``ko - wt``, in the order of the spots."""
    if "Cy5" in adata.obs:
        options.setdefault("contrast", "ko - wt")
    method(adata, **options)
    return pm.get.results(adata, sort=False)
