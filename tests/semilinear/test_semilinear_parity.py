"""The semilinear model's rows of the table of checks."""

import pytest
from parity_tools import assert_parity
from semilinear_dense import simulate

import pymarray as pm

pytestmark = pytest.mark.r


@pytest.mark.real_data
def test_a_real_block():
    table = assert_parity(pm.datasets.swirl(), "twslm")
    assert (table["verdict"] == "passed").all()


@pytest.mark.parametrize("colours", [1, 2])
def test_two_groups_with_weights_and_missing_values(colours):
    data = simulate(weights=True, missing=True, colours=colours, spots=70)
    table = assert_parity(data.adata, "twslm", design=data.design, contrast=data.contrast)
    assert (table["verdict"] == "passed").sum() >= 20
