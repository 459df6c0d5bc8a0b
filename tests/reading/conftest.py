import pytest
from reading import scanner_files as made

import pymarray as pm


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file in the test's folder."""

    def write(content, name="array.txt"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(save):
    """Read text or bytes as a file."""
    return lambda content, name="array.txt", **options: pm.read(save(content, name), **options)


@pytest.fixture
def experiment(save):
    """The targets file of a dye swap in two GenePix files."""
    save(made.genepix(), "a.gpr")
    save(made.genepix(made.G, made.R), "b.gpr")
    return save(made.TARGETS, "targets.txt")
