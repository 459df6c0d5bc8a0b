"""The preprocessing rows of the table of checks, on real and on awkward data."""

import numpy as np
import pytest
from parity_tools import assert_parity

import pymarray as pm

pytestmark = [pytest.mark.r, pytest.mark.filterwarnings("ignore::pymarray.PymarrayWarning")]

ROWS = [
    "smoothers",
    "background_correct",
    "flag_weights",
    "normalize_within",
    "normalize_between",
    "average_replicates",
]


@pytest.mark.real_data
@pytest.mark.parametrize(("name", "arrays"), [("swirl", 4), ("apoai", 3), ("gould", 4)])
def test_real_experiments(name, arrays):
    assert_parity(getattr(pm.datasets, name)()[:arrays], ROWS)


@pytest.mark.real_data
def test_flagged_genepix_files(shared):
    adata = pm.read(shared / "formats" / "experiments" / "snapcgh" / "targets.txt")
    pm.pp.flag_weights(adata)
    table = assert_parity(adata, ROWS)
    assert {"flag_weights", "normalize_within/printtiploess"} <= set(
        table.loc[table["verdict"] == "passed", "check"]
    )


@pytest.mark.parametrize("low_weight", [0.0, 0.1])
def test_missing_values_ties_low_weights_and_odd_blocks(scanned, low_weight):
    adata, rng = scanned(faint=True), np.random.default_rng(1)
    adata.layers["R"][rng.random(adata.shape) < 0.05] = np.nan
    pm.pp.background_correct(adata, method="subtract")
    adata.layers["A"] = adata.layers["A"].round(1)
    adata.var["block"] = np.r_[[9] * 4, rng.integers(1, 5, adata.n_vars - 4)]
    adata.layers["flags"] = np.where(rng.random(adata.shape) < 0.1, -50, 0)
    pm.pp.flag_weights(adata, weight=low_weight)
    table = assert_parity(adata, ROWS)
    assert set(table["verdict"]) == {"passed"}


def test_one_array(scanned):
    assert_parity(scanned()[:1], ROWS)
