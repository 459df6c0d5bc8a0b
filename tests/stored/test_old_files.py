"""Files of every format version keep opening. Never write one of them again: add another.

Each holds a simulated loop of a, b and c, with 60 genes printed twice, of which g0 is eightfold up
in b. It was analysed by limma for b - a, and then by the default, with pooled spots, for b - a
and c - a.
"""

from pathlib import Path

import pytest

import pymarray as pm
from pymarray.data import slots


@pytest.mark.parametrize("version", range(1, slots.FORMAT_VERSION + 1))
def test_results_can_be_read_reported_and_added_to(version, tmp_path):
    adata = pm.read(Path(__file__).with_name(f"version_{version}.h5ad.xz"))
    pooled, by_spot = pm.get.results(adata, contrast="b - a"), pm.get.results(adata, "limma")
    assert (len(pooled), len(by_spot)) == (60, 120)
    for table in (pooled, by_spot):
        assert table["id"].iloc[0] == "g0"
        assert table["log_fc"].iloc[0] == pytest.approx(3, abs=0.4)
    assert pm.get.results(adata, contrast="c - a")["log_fc"]["g0"] == pytest.approx(0, abs=0.4)
    assert pm.get.results(adata, contrast="any").index[0] == "g0"
    assert pm.get.curves(adata)["curve"].abs().median() < 0.2
    assert (pm.get.variance_function(adata)["variance"] > 0).all()

    pm.report(adata, tmp_path / "report.html")
    assert "b - a" in (tmp_path / "report.html").read_text(encoding="utf-8")
    pm.analyze(adata, contrast="b - c", gene="id", key_added="new")
    assert pm.get.results(adata, "new").index[0] == "g0"
