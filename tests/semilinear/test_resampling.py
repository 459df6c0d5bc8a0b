"""Permutation and bootstrap p-values against brute force."""

from itertools import combinations, permutations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from semilinear_dense import simulate

import pymarray as pm
from benchmarks.semilinear_calibration import null_experiment, rejected

pytestmark = pytest.mark.filterwarnings("ignore::pymarray.PymarrayWarning")


def brute_force(observed, drawn):
    """Raw and step-down p-values from draws × genes, straight from their definitions."""
    observed, drawn = np.abs(observed) * (1 - 1e-9), np.abs(drawn)
    steps = [np.mean(drawn[:, observed <= t].max(axis=1) >= t) for t in observed]
    adjusted = [np.max(steps, where=observed >= t, initial=0) for t in observed]
    return np.mean(drawn >= observed, axis=0), np.array(adjusted)


def two_sample(values, first):
    return stats.ttest_ind(values[list(first)], np.delete(values, list(first), axis=0)).statistic


def slope(values, z):
    return np.array([(fit := stats.linregress(z, each)).slope / fit.stderr for each in values.T])


@pytest.mark.parametrize("design", ["groups", "direct", "slope"])
def test_all_permutations(design):
    data = simulate(design, spots=12 if design == "slope" else 60)
    if design == "slope":
        data.design[:, 1] = [0, 0, 1, 1, 5, 5]
    table = data.run(test="permutation", df=3)
    values = data.adata.layers["twslm"]
    if design == "groups":
        drawn = [two_sample(values, first) for first in combinations(range(6), 3)]
    elif design == "direct":
        signs = np.array(list(product([1, -1], repeat=6)))[..., None]
        drawn = stats.ttest_1samp(values * data.design * signs, 0, axis=1).statistic
    else:
        drawn = [slope(values, z) for z in sorted(set(permutations(data.design[:, 1])))]
    p_value, adjusted = brute_force(drawn[0], np.array(drawn))
    assert_allclose(table["p_value"], p_value)
    assert_allclose(table["p_westfall_young"], adjusted)


def test_random_permutations_approach_all_of_them():
    adata = null_experiment(np.random.default_rng(0), n_genes=100, groups=True)
    found = []
    for count in (252, 251):
        pm.tl.twslm(adata, contrast="treated - control", test="permutation", n_resamples=count)
        found.append(pm.get.results(adata, sort=False)["p_value"])
    assert 0 < np.abs(found[0] - found[1]).max() < 0.13
    assert found[1].min() >= 1 / 252


@pytest.mark.filterwarnings("ignore:Precision loss")
def test_the_bootstrap_is_that_of_the_residuals():
    data = simulate(spots=40)
    table = data.run(test="bootstrap", n_resamples=200, df=3, rng=5)
    values, rng = data.adata.layers["twslm"], np.random.default_rng(5)
    residuals = values - np.repeat([values[:3].mean(axis=0), values[3:].mean(axis=0)], 3, axis=0)
    drawn = [residuals[rng.integers(6, size=6)] for _ in range(200)]
    t = np.array([two_sample(each, range(3)) for each in (values, *drawn)])
    p_value, adjusted = brute_force(t[0], t)
    assert_allclose(table["p_value"], p_value)
    assert_allclose(table["p_westfall_young"], adjusted)


@pytest.mark.parametrize("test", ["permutation", "bootstrap"])
def test_seeds_and_awkward_data(test):
    data = simulate(weights=True, missing=True, blocks=2, copies="across")
    first, same, other = (data.run(test=test, n_resamples=15, rng=rng) for rng in (1, 1, 2))
    assert first.equals(same) and not first["p_value"].equals(other["p_value"])
    assert (first["p_value"].isna() == (first["note"] != "")).all()
    assert not (first["p_westfall_young"] < first["p_value"]).any()


@pytest.mark.parametrize("test", ["permutation", "bootstrap"])
@pytest.mark.parametrize("groups", [False, True])
def test_null_rates_with_correlated_spots(test, groups):
    adata = null_experiment(np.random.default_rng(0), n_genes=6000, copies=2, groups=groups)
    assert 0.04 <= rejected(adata, anchor="sum", test=test, n_resamples=512) <= 0.06
