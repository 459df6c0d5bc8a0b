"""The data as stripes of whole genes, over which the linear models make their passes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from pymarray.numerics.least_squares import stripes
from pymarray.numerics.threads import thread_map
from pymarray.numerics.types import Floats, Ints

T = TypeVar("T")


@dataclass(frozen=True)
class Stripe:
    """Some genes that have the same number of spots.

    Rows are the arrays for each gene's first spot, then for its second, and so on.
    """

    values: Floats
    weights: Floats | None
    copies: int
    """The number of spots that each gene has."""

    def repeated(self, per_array: np.ndarray) -> np.ndarray:
        """What is given for each array, for each row."""
        return np.concatenate([per_array] * self.copies)

    def weights_times(self, array_weights: Floats | None) -> Floats | None:
        """The product of spot and array weights, in a shape that broadcasts against the values."""
        if array_weights is None:
            return self.weights
        column = self.repeated(array_weights)[:, None]
        return column if self.weights is None else self.weights * column


@dataclass(frozen=True)
class GeneStripes:
    """Values and weights, arrays × spots. Every pass over them goes through :meth:`map`."""

    values: Floats
    weights: Floats | None = None
    genes: Ints | None = None
    """Each spot's gene, counted from 0; by default every spot is its own."""
    n_jobs: int | None = None

    @cached_property
    def spots(self) -> list[Ints]:
        """The spots of each stripe, as copies × genes."""
        n_arrays, n_spots = self.values.shape
        genes = np.arange(n_spots) if self.genes is None else self.genes
        sizes, by_gene = np.bincount(genes), np.argsort(genes, kind="stable")
        starts = np.cumsum(sizes) - sizes
        alike = [by_gene[starts[sizes == k] + np.arange(k)[:, None]] for k in np.unique(sizes)]
        return [
            spots[:, stripe]
            for spots in alike
            for stripe in stripes(n_arrays * len(spots), spots.shape[1])
        ]

    @property
    def positions(self) -> Ints:
        """Where each gene stands when the stripes' results are put end to end."""
        if self.genes is None:
            return np.arange(self.values.shape[1])
        return np.argsort(np.concatenate([self.genes[spots[0]] for spots in self.spots]))

    def map(self, function: Callable[[Stripe], T]) -> list[T]:
        """Apply a pure function to every stripe, in order."""

        def cut(matrix: Floats, spots: Ints) -> Floats:
            if self.genes is None:
                return matrix[:, spots[0, 0] : spots[0, -1] + 1]
            return matrix[:, spots].swapaxes(0, 1).reshape(-1, spots.shape[1])

        def apply(spots: Ints) -> T:
            weights = None if self.weights is None else cut(self.weights, spots)
            return function(Stripe(cut(self.values, spots), weights, len(spots)))

        return thread_map(apply, self.spots, self.n_jobs)
