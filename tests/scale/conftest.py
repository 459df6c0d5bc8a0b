"""Stores to read lazily, and a scratch folder of each test's own."""

import pytest
import scale_data


@pytest.fixture(scope="session")
def stores(tmp_path_factory):
    """A zarr store for each number of colours."""
    folder = tmp_path_factory.mktemp("stores")
    return {colours: scale_data.stored(folder, colours) for colours in (1, 2)}


@pytest.fixture(autouse=True)
def scratch(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("scratch")
    monkeypatch.setenv("PYMARRAY_SCRATCH", str(folder))
    return folder
