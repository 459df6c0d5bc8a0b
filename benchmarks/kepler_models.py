"""The three simulations of Kepler, Crosby and Morgan (2002): naive, local and the default."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import pymarray as pm
from benchmarks import common

RUNS = 100
HEADINGS = ("False positives at 0.05", "False positives at 0.01", "Power at 0.05")
METHODS = {
    "naive": partial(pm.tl.nosecolor, local=False),
    "local": pm.tl.nosecolor,
    "default": pm.tl.twslm,
}
BIASES = {"homoscedastic": (0, 1, 2), "heteroscedastic": (0, 1, 2), "compound": (0, 1, 2)}
CHANGES = [(0.1, 2), (0.2, 4)]


def rates(model, changed, fold, bias):
    """Each method's mean false-positive rates and power."""
    found = {name: [] for name in METHODS}
    for seed in range(RUNS):
        adata = pm.simulate.kepler(model, bias=bias, changed=changed, fold=fold, rng=seed)
        truth = adata.var["true_log_fc"].to_numpy() != 0
        for name, method in METHODS.items():
            method(adata, key_added=name, n_jobs=1)
            p = adata.varm[name]["p_value"].to_numpy()
            shares = (p[~truth] < 0.05, p[~truth] < 0.01, p[truth] < 0.05)
            found[name].append([each.mean() for each in shares])
    means = np.mean(list(found.values()), axis=1)
    return {"Changed": f"{changed:.0%}, {fold}-fold", "Bias q": f"{bias:g}"} | {
        heading: " / ".join(f"{rate:.3f}" for rate in column)
        for heading, column in zip(HEADINGS, means.T, strict=True)
    }


def main():
    parts = []
    for model, biases in BIASES.items():
        table = [rates(model, *change, bias) for change, bias in product(CHANGES, biases)]
        parts += [f"## The {model} model", pd.DataFrame(table)]
    common.publish(
        "kepler_models",
        "NoSeCoLoR on the paper's three error models",
        f"`pm.simulate.kepler` draws 596 genes on two control and two treated arrays, {RUNS} times "
        "a row. The rates are the mean shares of the unchanged and of the changed genes whose "
        "p-value is under the level. Each cell is **naive / local / default**. *Naive* and "
        "*local* are the two forms of `tl.nosecolor`, with a core of 90%; *default* is `tl.twslm`. "
        "The paper's own data are not public, so its models are rebuilt from its description, "
        "and only the pattern of its results can be compared.",
        *parts,
    )


if __name__ == "__main__":
    main()
