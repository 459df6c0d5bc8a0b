import numpy as np
import pandas as pd
import pytest
from other_methods_data import CHANGED, run, two_colour
from typer.testing import CliRunner

import pymarray as pm
from pymarray.cli import app

pytestmark = pytest.mark.filterwarnings("ignore:sam. SAM's FDR")


@pytest.mark.real_data
def test_hiv_gives_the_papers_controls_and_halves():
    adata = pm.tl.compare(pm.datasets.hiv(), copy=True)
    summary = adata.uns["compare"]["summary"]
    columns = ["called", "positive", "negative"]
    assert summary.loc["nudge", [*columns, "half_1", "half_2"]].tolist() == [16, 13, 0, 30, 24]
    assert summary.loc["rule_of_two", columns].tolist() == [74, 13, 3]
    assert summary.loc["twslm", ["positive", "negative"]].tolist() == [13, 0]
    assert adata.uns["compare"]["halves"].tolist() == [1, 2, 1, 2]


def test_counts_are_those_of_the_methods_run_alone():
    adata = two_colour("two groups")
    changed = np.arange(adata.n_vars) < CHANGED
    pm.tl.compare(adata, contrast="ko - wt", positive=changed, negative=~changed)
    record, lists = adata.uns["compare"], adata.varm["compare"]
    assert not record["skipped"]
    assert list(adata.varm) == ["compare"]
    assert (record["summary"]["positive"].drop("t_test_bonferroni") >= 18).all()
    assert record["overlap"].loc["sam", "t_test"] == (lists["sam"] & lists["t_test"]).sum()
    whole, first, second = (
        run(pm.tl.nudge, adata[rows].copy())["called"]
        for rows in (slice(None), record["halves"] == 1, record["halves"] == 2)
    )
    counts = [whole, whole[changed], whole[~changed], first, second, first & second, first ^ second]
    assert record["summary"].loc["nudge"].tolist() == [each.sum() for each in counts]


def test_methods_that_do_not_suit_are_left_out_with_the_reason():
    adata = pm.tl.compare(two_colour("one slide"), copy=True)
    assert list(adata.uns["compare"]["summary"].index) == ["nudge", "rule_of_two"]
    assert "no replication" in adata.uns["compare"]["skipped"]["limma"]
    with pytest.raises(pm.PymarrayError, match=r"No method could be run\. SAM .* 'ko - wt'"):
        pm.tl.compare(two_colour("loop"), contrast="ko - wt", methods="sam")


def test_one_colour_halves_too_small_for_a_method_are_nan():
    adata = pm.tl.compare(pm.simulate.kepler(fold=8, rng=0), copy=True)
    summary = adata.uns["compare"]["summary"]
    assert len(summary) == 10
    assert list(summary["both"].dropna().index) == ["nudge", "rule_of_two"]


def test_command_prints_and_writes_the_tables(tmp_path):
    adata = two_colour("dye swap")
    adata.var["status"] = np.where(np.arange(adata.n_vars) < CHANGED, "spike", "gene")
    adata.write_h5ad(tmp_path / "in.h5ad")
    command = ["compare", str(tmp_path / "in.h5ad"), "--out", str(tmp_path / "out")]
    done = CliRunner().invoke(app, [*command, "--positive", "spike", "--method", "nudge"])
    assert done.exit_code == 0, done.output
    assert "positive (of 20)" in done.output
    summary = pd.read_csv(tmp_path / "out" / "summary.tsv", sep="\t", index_col="method")
    calls = pd.read_csv(tmp_path / "out" / "calls.tsv", sep="\t")
    assert calls["nudge"].sum() == summary.loc["nudge", "called"] >= CHANGED
    failed = CliRunner().invoke(app, [*command, "--positive", "spiek"])
    assert failed.exit_code == 1
    assert "Did you mean 'spike'" in failed.output
