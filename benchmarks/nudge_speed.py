"""NUDGE on 44,000 spots, against its R reference."""

from functools import partial

import numpy as np
import pandas as pd

import pymarray as pm
from benchmarks import common
from pymarray.parity import session

N_SPOTS = 44_000


def layouts():
    """Each layout's data, with the arrays' signs and groups as R takes them."""
    groups = common.experiment(8, N_SPOTS, flagged=0, faint=False)
    treated = (groups.obs["Cy5"] == "treated").to_numpy()
    replicates, swap = groups[treated].copy(), groups[treated].copy()
    sign = np.array([1, 1, -1, -1])
    swap.X = swap.X * sign[:, None]
    swap.obs.loc[sign < 0, ["Cy3", "Cy5"]] = ["treated", "ref"]
    return {
        "One slide": (replicates[:1].copy(), np.ones(1), np.ones(1, bool)),
        "Four replicates": (replicates, np.ones(4), np.ones(4, bool)),
        "Two dye-swap pairs": (swap, sign, np.ones(4, bool)),
        "Two groups of four": (groups, np.ones(8), treated),
    }


def main():
    rows = []
    for name, (adata, sign, treated) in layouts().items():
        native = partial(pm.tl.nudge, adata, n_jobs=1)
        in_r = partial(
            session.call, "nudge_reference", adata.X.T, adata.layers["A"].T, sign, treated
        )
        lean = partial(in_r, statistics="none")
        native()
        difference = np.nanmax(np.abs(lean()["posterior"] - adata.varm["nudge"]["posterior"]))
        seconds = common.best_time(native, 5)
        rows.append(
            {
                "Layout": name,
                "pymarray, s": seconds,
                "Times faster than R": common.best_time(in_r, 1) / seconds,
                "Than R with a lean loess": common.best_time(lean) / seconds,
                "Largest difference in posteriors": difference,
            }
        )
    common.publish(
        "nudge_speed",
        "The speed of NUDGE",
        f"`pm.tl.nudge` on {N_SPOTS:,} simulated spots, from the AnnData to the stored result, on "
        "one thread. The peer is `r_reference/R/nudge.R`, a plain reading of the paper on R's "
        "default `loess`, which also computes degrees of freedom that NUDGE never uses. The lean "
        'loess leaves those out (`statistics = "none"`).',
        pd.DataFrame(rows),
        timed=True,
    )


if __name__ == "__main__":
    main()
