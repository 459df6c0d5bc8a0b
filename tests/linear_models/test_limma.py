"""tl.limma as users meet it, without R."""

import anndata
import numpy as np
import pandas as pd
import pytest
from linear_data import awkward, noise, one_colour

import pymarray as pm

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

STATISTICS = ["log_fc", "se", "stat", "df", "p_value", "q_value", "log_odds"]


def table(adata, **options):
    return pm.get.results(pm.tl.limma(adata, copy=True, **options), sort=False)


def two_colour(log_ratios, cy3, cy5):
    """The first spot has these log ratios; the others are noise."""
    values = np.random.default_rng(0).normal(0, 0.2, (len(cy3), 60))
    values[:, 0] = log_ratios
    obs = pd.DataFrame({"Cy3": list(cy3), "Cy5": list(cy5)})
    return pm.from_log_ratios(values, np.full(values.shape, 9.0), obs=obs)


def usual_pipeline(adata, contrast):
    pm.pp.background_correct(adata, method="subtract")
    pm.pp.normalize_within(adata)
    found = table(adata, contrast=contrast).assign(number=np.arange(1, adata.n_vars + 1))
    return found.sort_values("p_value")


@pytest.mark.real_data
def test_known_answer_on_apoai():
    top = usual_pipeline(pm.datasets.apoai(), "ApoAI-/- - C57BL/6")
    assert list(top["number"][:8]) == [2149, 540, 5356, 4139, 1739, 2537, 1496, 4941]
    known = [-3.166, -3.049, -1.848, -1.027, -0.933, -1.010, -0.977, -0.955]
    assert list(top["log_fc"][:8].round(3)) == known
    assert top["q_value"].iloc[8].round(2) == 0.18


@pytest.mark.real_data
def test_known_answer_on_swirl():
    top = usual_pipeline(pm.datasets.swirl(), "swirl - wild type")
    assert list(top["number"][:8]) == [2961, 3723, 1611, 7649, 515, 7491, 4454, 319]
    assert top["log_fc"].iloc[0].round(3) == -2.657
    assert (top["q_value"] < 0.05).sum() == 161


def test_unconnected_pairs():
    adata = two_colour([1, 1, 2, 2], "AACC", "BBDD")
    assert table(adata, contrast="B - A")["log_fc"].iloc[0] == pytest.approx(1)
    assert table(adata, contrast="D - C")["log_fc"].iloc[0] == pytest.approx(2)
    with pytest.raises(pm.PymarrayError, match="no chain of arrays"):
        pm.tl.limma(adata, contrast="C - A")


def test_a_loop():
    adata = two_colour([1, 2, -3], "ABC", "BCA")
    pm.tl.limma(adata, contrast=["B - A", "C - A"])
    found = [pm.get.results(adata, contrast=i, sort=False)["log_fc"].iloc[0] for i in (0, 1)]
    assert found == pytest.approx([1, 3])


def test_a_dye_term():
    adata = two_colour([1.5] * 4 + [-0.5] * 2, "wwwwkk", "kkkkww")
    assert table(adata, contrast="k - w", dye=True)["log_fc"].iloc[0] == pytest.approx(1)
    assert table(adata, contrast="dye", dye=True)["log_fc"].iloc[0] == pytest.approx(0.5)


@pytest.mark.parametrize("design", [None, "~ group", "~ 0 + group"])
@pytest.mark.parametrize("levels", ["ABC", "CBA", "BAC"])
def test_a_missing_group_spoils_only_its_own_contrasts(design, levels):
    values = noise(9, 50)
    values[:, 0] = [np.nan] * 3 + [8, 8.2, 7.8, 5, 5.1, 4.9]
    adata = one_colour(values, "AAABBBCCC")
    adata.obs["group"] = pd.Categorical(adata.obs["group"], list(levels))
    seen = table(adata, design=design, contrast="B - C").iloc[0]
    pm.tl.limma(adata, design=design, contrast=["B - A", "C - A"])
    lost, joint = (pm.get.results(adata, contrast=c, sort=False).iloc[0] for c in (0, "any"))
    assert seen["log_fc"] == pytest.approx(3) and seen["note"] == ""
    assert lost[STATISTICS].isna().all() and "not estimable" in lost["note"]
    assert joint["df_numerator"] == 1 and joint["stat"] == pytest.approx(seen["stat"] ** 2)


def test_one_value_of_six_is_counted_and_tested_on_the_prior():
    first = table(two_colour([2] + [np.nan] * 5, "w" * 6, "k" * 6), contrast="k - w").iloc[0]
    assert first["n"] == 1 and first["log_fc"] == pytest.approx(2)
    assert first["se"] ** 2 == pytest.approx(first["prior_variance"])


def test_weight_zero_means_absent():
    adata = awkward("aaabbb", "weights")
    before = table(adata)
    adata.X[adata.layers["weights"] == 0] = 1000
    pd.testing.assert_frame_equal(table(adata)[STATISTICS], before[STATISTICS])
    assert before.iloc[32]["note"] == "no values" and before.iloc[32][STATISTICS].isna().all()
    others = np.arange(adata.n_vars) != 32
    np.testing.assert_allclose(table(adata[:, others])["q_value"], before["q_value"][others])


def test_pooling_any_number_of_spots_in_any_place():
    ids = ["a", "b", "a", "c", "b", "a", "EMPTY", "EMPTY"]
    values = noise(6, 8)
    found = table(one_colour(values, "xxxyyy", var={"id": ids}), gene="id", correlation=0.5)
    assert list(found.index[:3]) == ["a", "b", "c"] and list(found["n"]) == [18, 12, 6, 6, 6]
    change = values[3:].mean(axis=0) - values[:3].mean(axis=0)
    expected = [change[[0, 2, 5]].mean(), change[[1, 4]].mean(), *change[[3, 6, 7]]]
    np.testing.assert_allclose(found["log_fc"], expected)
    # The mean of k spots with correlation 1/2 has (k + 1)/2k of the variance of one.
    posterior = (found["prior_variance"] * found["prior_df"]).add(
        found["residual_variance"] * found["residual_df"]
    ) / (found["prior_df"] + found["residual_df"])
    copies = found["n"] / 6
    np.testing.assert_allclose(found["se"] ** 2, posterior * 2 / 3 * (copies + 1) / (2 * copies))


def test_scattered_replicate_spots_keep_the_error_rate():
    rng = np.random.default_rng(0)
    genes = rng.permutation(np.repeat(np.arange(4000), rng.integers(1, 5, 4000)))
    errors = 0.6**0.5 * rng.normal(size=(8, 4000))[:, genes]
    errors += 0.4**0.5 * rng.normal(size=errors.shape)
    scale = np.sqrt(5 / rng.chisquare(5, 4000))[genes]
    adata = one_colour(8 + errors * scale, "aaaabbbb", var={"id": genes})
    pm.tl.limma(adata, gene="id")
    assert adata.uns["limma"]["correlation"] == pytest.approx(0.6, abs=0.04)
    assert (pm.get.results(adata)["p_value"] < 0.05).mean() == pytest.approx(0.05, abs=0.015)


def test_nine_arrays_from_seven_subjects_keep_the_error_rate():
    subjects = np.array([0, 0, 1, 2, 3, 3, 4, 5, 6])
    adata = one_colour(noise(9, 10_000, 0, subjects, 0.7), "aaaabbbbb", mouse=subjects)
    assert (table(adata, design="~ group")["p_value"] < 0.05).mean() > 0.08
    rate = (table(adata, design="~ group", subject="mouse")["p_value"] < 0.05).mean()
    assert rate == pytest.approx(0.05, abs=0.01)


def test_a_correlation_that_cannot_be_estimated_is_explained():
    adata = one_colour(noise(8, 40), "aaaabbbb", own=list("stuvwxyz"), pair=list("ssttuuvv"))
    for subject, reason in (("own", "one array"), ("group", "already has a term")):
        with pytest.warns(pm.PymarrayWarning, match=reason):
            pm.tl.limma(adata, subject=subject)
        assert adata.uns["limma"]["correlation"] == 0
    with pytest.raises(pm.PymarrayError, match="too little replication"):
        pm.tl.limma(adata[[0, 1, 4, 6]], subject="pair")


@pytest.mark.parametrize("gaps", ["none", "some", "in every gene"])
def test_array_weights_recover_the_truth_in_any_order_of_genes(gaps):
    rng = np.random.default_rng(0)
    truth = np.array([0.5, 1, 2, 2, 0.5, 1, 4, 0.25])
    values = rng.normal(size=(8, 20_000)) * rng.uniform(0.1, 1, 20_000) / np.sqrt(truth[:, None])
    holed = {"none": 0, "some": 5000, "in every gene": 20_000}[gaps]
    values[rng.integers(8, size=holed), np.arange(holed)] = np.nan
    adata = one_colour(values, "aaaabbbb")
    found = [
        pm.tl.limma(each, array_weights=True, copy=True).uns["limma"]["array_weights"]["weight"]
        for each in (adata, adata[:, ::-1])
    ]
    np.testing.assert_allclose(found[0], truth, rtol=0.1)
    np.testing.assert_allclose(found[0], found[1], rtol=1e-7)
    given = table(adata, array_weights=found[0][::-1])  # A Series is matched by name.
    adata.layers["weights"] = np.tile(found[0].to_numpy()[:, None], adata.n_vars)
    pd.testing.assert_frame_equal(given, table(adata))


def test_array_weights_need_two_degrees_of_freedom():
    adata = one_colour(noise(3, 40), "aab")
    with pytest.warns(pm.PymarrayWarning, match="left at 1"):
        pm.tl.limma(adata, array_weights=True)
    assert (adata.uns["limma"]["array_weights"]["weight"] == 1).all()


def test_a_threshold_keeps_its_level_at_the_edge_of_the_null():
    values = noise(8, 8000)
    values[4:] += 0.5
    found = table(one_colour(values, "aaaabbbb"), log_fc_threshold=0.5)
    assert (found["p_value"] < 0.05).mean() == pytest.approx(0.05, abs=0.01)
    assert "log_odds" not in found


@pytest.mark.parametrize("write", ["write_h5ad", "write_zarr"])
@pytest.mark.filterwarnings("ignore:.*[Zz]arr")
def test_results_survive_saving(tmp_path, write):
    adata = awkward("aaabbbcc", "missing weights")
    adata.var["id"] = np.arange(adata.n_vars) // 3
    values = adata.X.copy()
    pm.tl.limma(adata, contrast=["b - a", "c - a"], gene="id", array_weights=True, robust=True)
    np.testing.assert_array_equal(adata.X, values)
    getattr(adata, write)(tmp_path / "saved")
    loaded = getattr(anndata, write.replace("write", "read"))(tmp_path / "saved")
    for contrast in ("b - a", "any"):
        pd.testing.assert_frame_equal(
            *(pm.get.results(each, contrast=contrast) for each in (loaded, adata))
        )
    assert loaded.uns["limma"]["correlation"] == adata.uns["limma"]["correlation"]


def test_log_ratios_made_elsewhere_need_intensities_only_for_a_trend():
    own = two_colour([1, -1, 1, -1], "wkwk", "kwkw")
    bare = anndata.AnnData(own.X, own.obs)
    pd.testing.assert_frame_equal(table(bare)[STATISTICS], table(own)[STATISTICS])
    with pytest.raises(pm.PymarrayError, match="mean log intensities"):
        pm.tl.limma(bare, trend=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gene": "id", "subject": "mouse"}, "not both"),
        ({"correlation": 0.3}, "needs gene= or subject="),
        ({"subject": "mouse", "correlation": 1}, "above -1 and below 1"),
        ({"subject": "mouse", "correlation": -0.7}, "impossible within groups of 3"),
        ({"subject": "muose"}, "Did you mean 'mouse'"),
        ({"subject": "cage"}, "is missing for '5'"),
        ({"array_weights": [1, 2]}, "each of the 6 arrays"),
        ({"array_weights": "reml"}, "True, False"),
        ({"log_fc_threshold": -1}, "at least 0"),
        ({"proportion": 1}, "below 1"),
        ({"key_added": "weights"}, "cannot be used"),
    ],
)
def test_bad_options_are_explained_and_change_nothing(options, message):
    obs = {"mouse": [1, 1, 1, 2, 2, 3], "cage": [1, 1, 2, 2, 3, None]}
    adata = one_colour(noise(6, 20), "ababab", var={"id": np.arange(20) // 2}, **obs)
    with pytest.raises(pm.PymarrayError, match=message):
        pm.tl.limma(adata, **options)
    assert not adata.varm and list(adata.uns) == ["pymarray"]
