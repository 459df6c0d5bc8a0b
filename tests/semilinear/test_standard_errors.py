"""The variance models and covariances against dense formulas, and their error rates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from semilinear_dense import Dense, simulate

import pymarray as pm
from benchmarks.semilinear_calibration import coverage, null_experiment, rejected

pytestmark = pytest.mark.filterwarnings("ignore::pymarray.PymarrayWarning")

CASES = {
    "plain": {"design": "direct"},
    "awkward": {"weights": True, "missing": True, "blocks": 2},
    "slope": {"design": "slope", "weights": True},
    "one colour": {"colours": 1, "missing": True},
}


def genewise(dense, published):
    """Equation 23 at every value, and its degrees of freedom for each gene."""
    df = dense.by_gene(None) - (1 if published else dense.rank)
    squares = dense.by_gene(dense.w * dense.residuals**2)
    sigma2 = squares / np.where(df > 0, df, np.inf) / (1 if published else 1 - dense.curve_share)
    return sigma2[dense.gene], df


def smooth(dense, published):
    """Equation 24, likewise."""
    squares, used = dense.w * dense.residuals**2, np.ones(len(dense.y))
    if not published:
        used = dense.room > 1e-9
        squares = squares / np.where(used, dense.room, np.inf) / (1 - dense.curve_share)
    sigma2 = dense.curves @ (dense.projection(dense.curves, used * 1.0) @ squares)
    if published:
        return sigma2, dense.by_gene(None) - 1
    means = np.bincount(dense.curve, squares) / np.bincount(dense.curve, used)
    return np.maximum(sigma2, 0.1 * means[dense.curve]), np.full(len(dense.rank), np.inf)


@pytest.mark.parametrize("published", [True, False])
@pytest.mark.parametrize("model", [genewise, smooth])
@pytest.mark.parametrize("case", CASES)
def test_equations_20_to_24(case, model, published):
    data = simulate(**CASES[case])
    dense = Dense(data, 6)
    sigma2, df = model(dense, published)
    for kind in ("exact", "approximate"):
        table = data.run(df=6, variance=model.__name__, covariance=kind, published=published)
        se = dense.standard_errors(kind, sigma2)
        assert_allclose(table["se"], se, atol=1e-8, rtol=0)
        assert_allclose(table["p_value"], 2 * stats.t.sf(abs(dense.effects / se), df), atol=1e-8)


def test_the_exact_covariance_under_controls():
    data, controls = simulate(weights=True, blocks=2), np.arange(160) % 4 == 0
    dense = Dense(data, 5, controls, data.truth[controls])
    options = {"anchor": "controls", "controls": controls, "known": data.truth, "df": 5}
    table = data.run(variance="genewise", covariance="exact", published=True, **options)
    # The variances come from each gene's free regression on the fitted curves.
    left = dense.y - dense.fitted_curves
    dense.residuals = left - dense.genes @ (dense.projection(dense.genes) @ left)
    se = dense.standard_errors("exact", genewise(dense, True)[0])
    assert_allclose(table["se"][~controls], se[~controls], atol=1e-8, rtol=0)


@pytest.mark.parametrize("copies", ["within", "across"])
def test_the_exact_covariance_with_replicate_spots(copies):
    data = simulate(weights=True, blocks=2, copies=copies)
    dense = Dense(data, 5)
    table = data.run(df=5, variance="smooth", covariance="exact", published=True)
    plain = data.run(df=5, variance="smooth", covariance="none", published=True)
    sigma2 = smooth(dense, True)[0]
    ratio = dense.standard_errors("exact", sigma2) / dense.standard_errors("none", sigma2)
    assert_allclose(table["se"] / plain["se"], ratio, atol=1e-8, rtol=0)


def test_the_published_variance_spline_can_go_negative_and_the_corrected_one_cannot():
    data = simulate("direct")
    data.adata.layers["A"][:] = data.adata.layers["A"][0] + np.arange(6)[:, None] / 100
    data.adata.X[:, 20] += 5 * np.array([1, 1, -1, 1, -1, -1])
    assert data.run(variance="smooth", published=True)["se"].isna().any()
    assert (data.run(variance="smooth")["se"] > 0).all()


def test_the_variance_function_gives_the_true_standard_errors():
    adata = null_experiment(np.random.default_rng(0))
    pm.tl.twslm(adata, anchor="sum", variance="function", covariance="none")
    table = pm.get.results(adata, sort=False)
    true = np.sqrt(np.sum((0.15 + 0.3 * np.exp((6 - adata.layers["A"]) / 3)) ** 2, axis=0)) / 10
    assert_allclose(table["se"], true, rtol=0.08)
    assert np.isinf(table["df"]).all()


def test_an_array_alone_in_its_group_is_not_taken_as_free_of_noise():
    data = simulate(spots=300)
    data.design = np.repeat(np.eye(2), [1, 5], axis=0)
    data.adata.X = np.random.default_rng(0).normal(0, 0.2, data.adata.shape)
    assert data.run(variance="smooth", df=4)["se"].median() == pytest.approx(0.22, rel=0.1)


@pytest.mark.parametrize("variance", ["moderated", "genewise", "smooth"])
def test_exact_intervals_cover(variance):
    adata = null_experiment(np.random.default_rng(0), n_genes=10_000)
    adata.var["true_log_fc"] = np.random.default_rng(1).normal(0.3, 1, adata.n_vars)
    adata.X += adata.var["true_log_fc"].to_numpy()
    assert 0.94 <= coverage(adata, variance=variance, covariance="exact") <= 0.96


@pytest.mark.parametrize(
    ("layout", "options"),
    [
        ({}, {"variance": "genewise"}),
        ({}, {"loss": "tukey", "variance": "smooth"}),
        ({"copies": 2}, {"variance": "smooth"}),
        ({"copies": 2}, {"variance": "function"}),
        ({"copies": 2}, {"variance": "function", "anchor": "core"}),
        ({"copies": 2}, {"loss": "huber"}),
        ({"subjects": True}, {"subject": "mouse"}),
    ],
)
def test_null_rates(layout, options):
    adata = null_experiment(np.random.default_rng(0), n_genes=10_000, **layout)
    assert 0.04 <= rejected(adata, **{"anchor": "sum"} | options) <= 0.06
