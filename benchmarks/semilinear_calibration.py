"""Do the semilinear model's intervals cover, and do its tests hold their level?"""

from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

import pymarray as pm

CORRELATION = 0.7
GENES = 16_000
LAYOUTS = {
    "direct": {},
    "two groups": {"groups": True},
    "replicate spots": {"copies": 2},
    "technical replicates": {"subjects": True},
    "genes' own variances": {"own": True},
}
VARIANCES = ("moderated", "genewise", "smooth", "function")
LOSSES = ("ls", "huber", "tukey")


def null_experiment(rng, *, n_genes=2000, copies=1, groups=False, subjects=False, own=False):
    """Ten arrays on which no gene changes, with a dye bias and noise that falls with intensity.

    Each gene has ``copies`` spots. With ``subjects`` the arrays come in five pairs. With ``own``
    each gene's variance has a factor of its own.
    """
    shape, gene = (10, n_genes * copies), np.tile(np.arange(n_genes), copies)
    x = rng.uniform(6, 15, shape)
    noise, rest = rng.normal(size=shape), np.sqrt(1 - CORRELATION)
    if copies > 1:
        x = np.clip(x[:, gene] + rng.normal(0, 0.2, shape), 5.5, 15.5)
        noise = np.sqrt(CORRELATION) * rng.normal(size=shape)[:, gene] + noise * rest
    pair = np.arange(10) // 2
    if subjects:
        noise = np.sqrt(CORRELATION) * rng.normal(size=shape)[pair] + noise * rest
    if own:
        noise *= np.sqrt(4 / rng.chisquare(4, n_genes))[gene]
    bias = rng.normal(0, 0.3, (10, 1)) + rng.normal(0, 0.5, (10, 1)) * np.sin(x / 3)
    ratios = bias + noise * (0.15 + 0.3 * np.exp((6 - x) / 3))
    obs = pd.DataFrame({"Cy3": "control", "Cy5": "treated", "mouse": pair})
    if groups:
        treated = pair >= 3 if subjects else np.arange(10) >= 5
        obs = obs.assign(Cy3="reference", Cy5=np.where(treated, "treated", "control"))
        ratios += rng.normal(0, 0.5, n_genes)[gene]
    var = pd.DataFrame({"id": gene.astype(str), "block": np.arange(shape[1]) % n_genes // 500})
    return pm.from_log_ratios(ratios, x, obs=obs, var=var)


def rejected(adata, **options):
    """The share of p-values at or under 0.05."""
    pooled = "id" if adata.var["id"].duplicated().any() else None
    pm.tl.twslm(adata, contrast="treated - control", gene=pooled, **options)
    return float(np.mean(pm.get.results(adata, sort=False)["p_value"].dropna() <= 0.05))


def coverage(adata, **options):
    """The share of 95% intervals that hold the truth, centred in each block as the anchor does."""
    pm.tl.twslm(adata, contrast="treated - control", anchor="sum", **options)
    table = pm.get.results(adata, sort=False)
    truth = table["true_log_fc"] - table.groupby("block")["true_log_fc"].transform("mean")
    reach = stats.t.isf(0.025, table["df"]) * table["se"]
    return float(np.mean(np.abs(table["log_fc"] - truth) <= reach))


def rejection_table():
    rng = np.random.default_rng(0)
    data = {name: null_experiment(rng, n_genes=GENES, **layout) for name, layout in LAYOUTS.items()}
    settings = [
        *(("core", loss, "moderated", "t") for loss in LOSSES),
        *(("core", "ls", variance, "t") for variance in VARIANCES[1:]),
        *(("sum", loss, variance, "t") for loss in LOSSES for variance in VARIANCES),
        *(
            (anchor, loss, "moderated", test)
            for test in ("permutation", "bootstrap")
            for anchor, loss in (("core", "ls"), ("sum", "huber"))
        ),
    ]
    rows = []
    for setting in settings:
        options = dict(zip(("anchor", "loss", "variance", "test"), setting, strict=True))
        rates = dict.fromkeys(data, "")
        for name, adata in data.items():
            subject = "mouse" if "subjects" in LAYOUTS[name] else None
            pooled = options["variance"] in ("smooth", "function")
            if not ((subject and options["test"] != "t") or (pooled and "own" in LAYOUTS[name])):
                rates[name] = f"{rejected(adata, subject=subject, **options):.1%}"
        rows.append(options | rates)
    return pd.DataFrame(rows)


def coverage_table():
    changed = null_experiment(np.random.default_rng(1), n_genes=2 * GENES, groups=True)
    changed.var["true_log_fc"] = np.random.default_rng(2).normal(0.3, 1, changed.n_vars)
    changed.X[5:] += changed.var["true_log_fc"].to_numpy()
    huang = pm.simulate.huang(n_blocks=2 * GENES // 400, rng=0)
    rows = [
        {"experiment": name, "covariance": kind}
        | {each: f"{coverage(adata, variance=each, covariance=kind):.1%}" for each in VARIANCES}
        for name, adata in (("two groups", changed), ("Huang's model 4", huang))
        for kind in ("exact", "approximate")
    ]
    noise = huang.X - huang.layers["true_curves"] - huang.var["true_log_fc"].to_numpy()
    return pd.DataFrame(rows), np.mean(stats.ttest_1samp(noise, 0).pvalue > 0.05)


def scale_table():
    rng, rows = np.random.default_rng(3), []
    for n_arrays, loss in product((4, 10), LOSSES[1:]):
        shape, row = (n_arrays, GENES), {"arrays": n_arrays, "loss": loss}
        adata = pm.from_log_ratios(rng.normal(size=shape), rng.uniform(6, 15, shape))
        for name, published in ("published", True), ("corrected", False):
            options = {"anchor": "sum", "loss": loss, "published": published}
            pm.tl.twslm(adata, design=np.ones((n_arrays, 1)), **options)
            row[name] = f"{adata.uns['twslm']['scale']:.3f}"
        rows.append(row)
    return pd.DataFrame(rows)


def main():
    from benchmarks import common  # It quietens the logs, which tests of this module must not do.

    covered, ideal = coverage_table()
    common.publish(
        "semilinear_calibration",
        "Error rates of the semilinear model",
        "## Share of unchanged genes with p ≤ 0.05",
        f"Ten arrays of {GENES:,} genes in blocks of 500, so a rate has a standard error of about "
        "0.2 points. There is a dye bias, and the noise's SD falls from 0.45 to 0.17 with "
        "intensity. Two groups are five against five. Replicate spots (two a gene) and technical "
        f"replicates (five pairs of arrays) are correlated at {CORRELATION}. In the last column "
        "each gene's variance is multiplied by 4/χ²₄. The first row is the default; resampling "
        "has its default of 1,000 draws, or all there are. A blank is a test that does not apply.",
        rejection_table(),
        "## Coverage of 95% intervals",
        f"Least squares under the sum anchor, on {2 * GENES:,} genes, by variance model. The truth "
        "is centred in each block, as the anchor centres.",
        covered,
        "In Huang's model a gene's values have very unequal variances, which makes Student's t "
        f"cautious: applied to the true errors, with no curves to fit, it covers {ideal:.1%}.",
        "## The robust scale of standard normal noise",
        scale_table(),
    )


if __name__ == "__main__":
    main()
