import numpy as np
import pandas as pd
import pytest
from other_methods_data import CHANGED, run, two_colour
from scipy import stats

import pymarray as pm
from pymarray.models.ebarrays import all_patterns


def test_sam_without_s0_is_the_t_statistic_even_with_gaps():
    adata = two_colour("two groups", missing=0.05)
    table = run(pm.tl.sam, adata, s0=0)
    whole = np.isfinite(adata.X[3:]).sum(0) * np.isfinite(adata.X[:3]).sum(0) >= 4
    values = adata.X[:, whole]
    t = stats.ttest_ind(values[3:], values[:3], nan_policy="omit").statistic
    np.testing.assert_allclose(table["stat"][whole], t, rtol=1e-8)


def test_sam_q_values_calls_and_delta_table_agree():
    adata = pm.simulate.kepler(bias=0, replicates=(6, 6), rng=0)
    adata.X = adata.X - adata.X.mean(axis=1, keepdims=True)
    for fdr in (0.05, 0.2):
        table = run(pm.tl.sam, adata, fdr=fdr)
        assert (table["called"] == (table["q_value"] <= fdr)).all()
        assert table["called"].sum() == adata.uns["sam"]["fit"]["called"].item()
        assert (table["true_log_fc"][table["called"]] == 0).mean() < fdr + 0.1
        assert table["called"][table["true_log_fc"] != 0].mean() > 0.95
    row = adata.uns["sam"]["delta_table"].iloc[20]
    assert run(pm.tl.sam, adata, delta=row["delta"])["called"].sum() == row["called"]
    assert adata.uns["sam"]["delta_table"]["called"].is_monotonic_decreasing


def test_sam_warns_of_few_permutations():
    with pytest.warns(pm.PymarrayWarning, match="only 16 permutations"):
        table = run(pm.tl.sam, two_colour("dye swap"))
    assert table["called"][:CHANGED].all()


@pytest.mark.real_data
@pytest.mark.parametrize(("model", "count"), [("gg", 21), ("lnn", 16)])
def test_ebarrays_matches_the_authors_package(shared, model, count):
    expected = pd.read_csv(shared / "expected" / "ebarrays_hiv.tsv.gz", sep="\t")
    table = run(pm.tl.ebarrays, pm.datasets.hiv(), contrast=None, model=model)
    np.testing.assert_allclose(table["posterior"], expected[model.upper()], rtol=0, atol=2e-3)
    assert table["called"].sum() == count


@pytest.mark.parametrize("model", ["gg", "lnn"])
def test_ebarrays_recovers_patterns_drawn_from_its_model(model):
    rng = np.random.default_rng(0)
    n = 6000
    truth = rng.choice(3, n, p=[0.7, 0.2, 0.1])
    which = np.array([[0, 0, 0], [0, 0, 1], [0, 1, 2]])[truth].T.repeat([3, 2, 3], axis=0)
    if model == "gg":
        parameters = {"alpha": 20, "alpha0": 1.5, "nu": 40}
        values = rng.gamma(20, 1 / rng.gamma(1.5, 1 / 40, (3, n))[which, np.arange(n)])
    else:
        parameters = {"mu0": 6, "sigma": 0.2, "tau": 1.2}
        values = rng.lognormal(rng.normal(6, 1.2, (3, n))[which, np.arange(n)], 0.2)
    values[rng.random(values.shape) < 0.03] = np.nan
    obs = pd.DataFrame({"group": list("aaabbccc")})
    adata = pm.from_intensities(values, scale="linear", obs=obs)
    table = run(pm.tl.ebarrays, adata, model=model, patterns="all")
    fit, shares = adata.uns["ebarrays"]["fit"].iloc[0], adata.uns["ebarrays"]["patterns"]
    assert fit[list(parameters)].to_dict() == pytest.approx(parameters, rel=0.06)
    names = np.array(["a = b = c", "a = b | c", "a | b | c"])
    np.testing.assert_allclose(shares.loc[names, "proportion"], [0.7, 0.2, 0.1], atol=0.025)
    assert np.mean(table["pattern"] == names[truth]) > 0.85
    np.testing.assert_allclose(table.filter(like="posterior_").sum(axis=1), 1)


def test_two_patterns_are_a_contrast():
    adata = pm.simulate.kepler(rng=0)
    by_pattern = run(pm.tl.ebarrays, adata, patterns=[[["treated"], ["control"]]])
    np.testing.assert_allclose(
        by_pattern["posterior"], run(pm.tl.ebarrays, adata)["posterior"], atol=1e-5
    )


def test_the_number_of_patterns_is_bells():
    assert [len(all_patterns(n)) for n in range(1, 6)] == [1, 2, 5, 15, 52]


@pytest.mark.parametrize(
    ("patterns", "message"),
    [
        ([[["treated"], ["contrl"]]], "Did you mean 'control'"),
        ([["treated"], ["control"]], "not a pattern"),
        ([[["treated"]]], "names each group once"),
        ([[["treated", "control"]]], "No pattern has groups that differ"),
    ],
)
def test_bad_patterns_are_explained(patterns, message):
    with pytest.raises(pm.PymarrayError, match=message):
        pm.tl.ebarrays(pm.simulate.kepler(rng=0), patterns=patterns)
