"""tl.t_test against SciPy."""

import numpy as np
import pandas as pd
import pytest
from linear_data import noise, one_colour
from scipy import stats

import pymarray as pm

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def table(adata, **options):
    return pm.get.results(pm.tl.t_test(adata, copy=True, **options), sort=False)


@pytest.mark.parametrize("variance", ["welch", "pooled"])
def test_two_groups_leave_the_third_out(variance):
    values = noise(9, 100)
    values[3:7, :10] += 2
    found = table(one_colour(values, "aaabbbbcc"), contrast="b - a", variance=variance)
    expected = stats.ttest_ind(values[3:7], values[:3], equal_var=variance == "pooled")
    np.testing.assert_allclose(found[["stat", "p_value", "df"]].T, [*expected, expected.df])
    np.testing.assert_allclose(found["q_value"], stats.false_discovery_control(expected.pvalue))
    np.testing.assert_allclose(found["p_bonferroni"], np.minimum(100 * expected.pvalue, 1))
    assert found["p_holm"].between(found["q_value"], found["p_bonferroni"]).all()


def test_one_sample_turns_dye_swaps_round():
    values, sign = np.random.default_rng(0).normal(1, 1, (4, 30)), np.array([[1], [-1], [1], [-1]])
    obs = pd.DataFrame({"Cy3": list("wkwk"), "Cy5": list("kwkw")})
    found = table(pm.from_log_ratios(values * sign, values + 8, obs=obs), contrast="k - w")
    np.testing.assert_allclose(found[["stat", "p_value"]].T, stats.ttest_1samp(values, 0)[:2])


def test_each_untested_row_says_why():
    values, weights = noise(6, 6), np.ones((6, 6))
    weights[:, 0] = 0
    values[:3, 1] = values[1:3, 2] = np.nan
    values[:, 3] = [8.1] * 3 + [9.3] * 3
    found = table(one_colour(values, "aaabbb", weights))
    assert list(found["n"]) == [0, 3, 4, 6, 6, 6]
    assert found["note"][:4].nunique() == 4
    assert list(found["p_value"].isna()) == list(found["note"] != "") == [True] * 4 + [False] * 2
    np.testing.assert_allclose(found["p_bonferroni"], np.minimum(2 * found["p_value"], 1))


@pytest.mark.parametrize(
    ("groups", "options", "message"),
    [
        ("aaab", {}, "variance='pooled'"),
        ("abcc", {"contrast": "b - a"}, "no replicates"),
        ("aabbcc", {"contrast": "(a + b)/2 - c"}, "is neither"),
        ("aabb", {"variance": "equal"}, "Valid names"),
    ],
)
def test_what_a_t_test_cannot_do_is_explained(groups, options, message):
    with pytest.raises(pm.PymarrayError, match=message):
        pm.tl.t_test(one_colour(noise(len(groups), 10), groups), **options)
