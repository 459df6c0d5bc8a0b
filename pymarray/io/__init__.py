"""Read the files that people have, and write results."""

from pymarray.io.reading import read

__all__ = ["read"]
