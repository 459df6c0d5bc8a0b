import pytest

import pymarray as pm
from pymarray.messages import recording
from pymarray.simulate import scans


@pytest.fixture(autouse=True)
def _quiet():
    with recording(quiet=True):
        yield


@pytest.fixture(scope="session")
def demo_scans(tmp_path_factory):
    return scans.write_scans(tmp_path_factory.mktemp("scans"), 0)


@pytest.fixture
def demo(demo_scans):
    """The demo's experiment, not yet analysed."""
    targets, truth = demo_scans
    adata = pm.read(targets)
    adata.var["true_log_fc"] = truth
    return adata
