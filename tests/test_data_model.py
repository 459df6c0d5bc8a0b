import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, stats

import pymarray as pm
from pymarray.numerics.multiple_testing import adjust_p, direction_shares
from pymarray.numerics.splines import Splines, quantile_knots


def test_channels_give_m_and_a_with_lost_values_missing(capsys):
    red, green = np.array([[18.0, 2, 1, np.inf]]), np.array([[6.0, 6, 6, 6]])
    adata = pm.from_channels(red, green, Rb=np.full((1, 4), 2), Gb=np.full((1, 4), 2))
    np.testing.assert_array_equal(adata.X, [[2, np.nan, np.nan, np.nan]])
    np.testing.assert_array_equal(adata.layers["A"], [[3, np.nan, np.nan, np.nan]])
    assert "2 of 4 values are at or below background" in capsys.readouterr().err
    red[0, 0] = 0
    assert adata.layers["R"][0, 0] == 18


def test_data_frames_are_aligned_by_label():
    red = pd.DataFrame([[2.0, 4], [8, 16]], ["x", "y"], ["a", "b"])
    obs = pd.DataFrame({"who": ["Y", "X"]}, ["y", "x"])
    adata = pm.from_channels(red, red.iloc[::-1, ::-1] / 2, obs=obs)
    np.testing.assert_array_equal(adata.X, np.ones((2, 2)))
    assert adata.obs["who"].to_dict() == {"x": "X", "y": "Y"}
    with pytest.raises(pm.PymarrayError, match="not in both: 'c', 'b'"):
        pm.from_channels(red, red.rename(columns={"b": "c"}))


def test_wrong_shapes_and_text_are_explained():
    with pytest.raises(pm.PymarrayError, match="transpose"):
        pm.from_intensities(np.ones((5, 2)), scale="log2", obs=pd.DataFrame({"g": ["a", "b"]}))
    with pytest.raises(pm.PymarrayError, match="A is 2 × 2, but M is 2 × 3"):
        pm.from_log_ratios(np.ones((2, 3)), np.ones((2, 2)))
    with pytest.raises(pm.PymarrayError, match="matrix of numbers"):
        pm.from_intensities([["a"]], scale="log2")


def test_a_declared_scale_wins():
    np.testing.assert_array_equal(pm.from_intensities([[2, 8]], scale="linear").X, [[1, 3]])
    np.testing.assert_array_equal(pm.from_intensities([[200, 800]], scale="log2").X, [[200, 800]])


def test_awkward_tables_survive_saving(tmp_path):
    var = pd.DataFrame({"a/b": [1, "x", None], "id": ["NA", None, "007"]}, ["g", "g", "g-1"])
    obs = pd.DataFrame({"when": pd.to_datetime(["2001-09-20"]), "ok": [None]})
    adata = pm.from_intensities(np.ones((1, 3)), scale="log2", obs=obs, var=var)
    assert adata.var_names.tolist() == ["g", "g-2", "g-1"]
    adata.write_h5ad(tmp_path / "a.h5ad")
    loaded = anndata.read_h5ad(tmp_path / "a.h5ad")
    pd.testing.assert_frame_equal(loaded.var, adata.var)
    assert loaded.var["id"].isna().tolist() == [False, True, False]


def test_a_newer_format_is_refused():
    adata = pm.from_intensities(np.ones((1, 3)), scale="log2")
    adata.uns["pymarray"]["format_version"] = 99
    with pytest.raises(pm.PymarrayError, match="Upgrade pymarray"):
        pm.analyze(adata)


def test_results_before_any_test():
    with pytest.raises(pm.PymarrayError, match="No test has been run"):
        pm.get.results(pm.from_intensities(np.ones((1, 3)), scale="log2"))


def test_missing_p_values_are_outside_the_count():
    p_values = np.random.default_rng(0).random(50) ** 3
    adjusted = adjust_p(np.append(p_values, np.nan))
    np.testing.assert_allclose(adjusted[:-1], stats.false_discovery_control(p_values))
    assert np.isnan(adjusted[-1])


def test_called_genes_count_as_changed_though_the_other_p_values_are_large():
    p_values = np.append(np.full(40, 1e-9), np.linspace(0.2, 1, 960))
    assert direction_shares(np.ones(1000), p_values) == pytest.approx((0.038, 0, 0.962))


@pytest.mark.parametrize("df", [3, 4, 12])
def test_splines_equal_scipys(df):
    x = np.sort(np.random.default_rng(df).gamma(3, size=101))
    splines = Splines(*quantile_knots(x[None], np.array([df]), df - 1))
    knots = np.pad(np.quantile(x, np.linspace(0, 1, df - 1)), 3, "edge")
    expected = interpolate.BSpline.design_matrix(x, knots, 3).toarray()
    np.testing.assert_allclose(splines.basis(np.zeros(1, int), x), expected, atol=1e-12)
