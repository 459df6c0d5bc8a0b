"""AnnData to limma's objects and back."""

import anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymarray as pm
from pymarray.parity import from_r, session, to_r

pytestmark = pytest.mark.r


@pytest.fixture
def r():
    """Evaluates a test's own R code as a user of rpy2 would, with ``x`` bound."""
    session.versions()
    from rpy2 import robjects

    return lambda code, x=robjects.NULL: robjects.r(f"function(x) {{ {code} }}")(x)


@pytest.fixture
def adata():
    rng = np.random.default_rng(0)
    spot = np.arange(120)
    var = pd.DataFrame(
        {
            "block": spot // 60 + 1,
            "row": spot % 60 // 10 + 1,
            "column": spot % 10 + 1,
            "id": ["NA", "00123", 'µ"); q("', *(f"g{j}" for j in spot[3:])],
        }
    )
    group = pd.Categorical(["wt", "ko", "het"] * 2, ["wt", "ko", "het"])
    obs = pd.DataFrame({"Cy3": "ref", "Cy5": group}, index=list("abcdef"))
    red, green = 2 ** (rng.uniform(8, 14, 120) + rng.normal(0, 0.3, (2, 6, 120)))
    red[1, 2] = np.nan
    background = rng.uniform(10, 20, red.shape)
    made = pm.from_channels(
        red, green, Rb=background, Gb=background + 1, obs=obs, var=var.set_axis(var["id"])
    )
    made.layers["weights"] = rng.uniform(0.5, 1, red.shape)
    made.layers["flags"] = np.where(rng.random(red.shape) < 0.02, -50, 0).astype(np.int16)
    return made


def test_named_cells_and_factors_are_right_inside_r(adata, r):
    raw = to_r(adata, kind="RGList")
    assert r('isS4(x) && is(x, "RGList") && is.na(x$R[3, "b"])', raw)[0]
    found = r('c(x$R["00123", "d"], x$Gb["NA", "f"], x$weights["g7", "a"])', raw)
    layers = adata.layers
    assert list(found) == [layers["R"][3, 1], layers["Gb"][5, 0], layers["weights"][0, 7]]
    assert list(r("levels(x$targets$Cy5)", raw)) == ["wt", "ko", "het"]
    assert list(r("x$genes$ID", raw)) == list(adata.var["id"])


def test_limma_normalises_the_object_by_its_blocks_as_we_do(adata, r):
    code = 'limma::normalizeWithinArrays(x, method = "printtiploess")'
    back = from_r(r(code, to_r(adata, kind="RGList")))
    pm.pp.normalize_within(adata, method="printtiploess")
    assert_allclose(back.X, adata.X, atol=1e-8)


def test_spots_out_of_printing_order_get_no_layout(adata, r):
    assert list(r("unlist(x$printer)", to_r(adata))) == [1, 2, 6, 10]
    for odd in (adata[:, 1:], adata[:, np.roll(np.arange(120), 1)]):
        assert r("is.null(x$printer)", to_r(odd))[0]


@pytest.mark.parametrize("kind", ["RGList", "MAList", "EListRaw", "EList"])
def test_round_trip(adata, kind):
    if kind.startswith("E"):
        weights = adata.layers["weights"]
        adata = pm.from_intensities(
            adata.layers["R"], scale="linear", obs=adata.obs[[]], var=adata.var
        )
        adata.layers["weights"] = weights
    back = from_r(to_r(adata, kind=kind))
    assert_allclose(back.X, adata.X, rtol=1e-14)
    raw = {"R", "G", "Rb", "Gb", "E"} if kind in ("MAList", "EList") else set()
    for name in set(adata.layers) - raw:
        assert_array_equal(back.layers[name], adata.layers[name], name)
    pd.testing.assert_frame_equal(back.var, adata.var)
    pd.testing.assert_frame_equal(back.obs, adata.obs)


def test_spot_names_that_are_not_ids_come_back(adata):
    adata.var_names = [f"spot{j}" for j in range(120)]
    assert list(from_r(to_r(adata[:, 5:])).var_names) == list(adata.var_names[5:])


FIT = "limma::lmFit(x, model.matrix(~ Cy5, x$targets))[, 2:3]"


def test_a_fit_comes_back_as_limmas_own_table(adata, r, tmp_path):
    fit = r(f"x <- x[120:11, ]; limma::eBayes({FIT})", to_r(adata))
    assert from_r(fit, into=adata) is adata
    adata.write_h5ad(tmp_path / "a.h5ad")
    saved = anndata.read_h5ad(tmp_path / "a.h5ad")
    ours = pm.get.results(saved, contrast="Cy5het")
    theirs = session.call("limma::topTable", fit, coef="Cy5het", number=np.inf)
    names = {"log_fc": "logFC", "stat": "t", "q_value": "adj.P.Val", "mean_intensity": "AveExpr"}
    assert_allclose(ours.loc[theirs.index, list(names)], theirs[list(names.values())])
    assert_allclose(ours["log_fc"] / ours["se"], ours["stat"])
    assert list(ours["note"][-11:]) == [""] + ["not in the fit"] * 10
    overall = session.call("limma::topTable", fit, number=np.inf)
    assert_allclose(pm.get.results(saved, contrast="any")["stat"][overall.index], overall["F"])


def test_a_fit_without_names_is_matched_by_position(adata, r):
    from_r(r("limma::treat(limma::lmFit(unname(x$M)))", to_r(adata)), into=adata, key_added="treat")
    assert_allclose(
        pm.get.results(adata, "treat", sort=False)["log_fc"], np.nanmean(adata.X, axis=0)
    )


def test_what_cannot_be_carried_is_explained(adata, r):
    logs = to_r(adata)
    fit = r(f"limma::eBayes({FIT})", logs)
    refusals = {
        "Use one of 'RGList', 'MAList'": lambda: to_r(adata, kind="EList"),
        "only log2 values": lambda: to_r(from_r(logs), kind="RGList"),
        "Expected an R object": lambda: from_r(adata),
        "needs the AnnData": lambda: from_r(fit),
        "eBayes or treat": lambda: from_r(r(FIT, logs), into=adata),
        "no spots named 'NA'": lambda: from_r(fit, into=adata[:, 1:]),
        "RGList": lambda: from_r(r("list(a = 'b')")),
    }
    for message, attempt in refusals.items():
        with pytest.raises(pm.PymarrayError, match=message):
            attempt()
    assert not adata.varm
