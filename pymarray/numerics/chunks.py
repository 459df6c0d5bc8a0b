"""Run one function over chunks of data: on threads, or on Dask when the data are Dask's.

The functions are pure, so Dask may run them anywhere, and again if a worker is lost.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from pymarray.numerics.threads import spans, thread_map

T = TypeVar("T")

# Values in a chunk of whole arrays that is held in memory: small enough to stay in the cache.
_VALUES_A_CHUNK = 1 << 17


def is_lazy(data: Any) -> bool:
    """Whether ``data`` is a Dask array or a deferred result."""
    return hasattr(data, "dask")


def defer(function: Callable[..., T], tasks: Sequence[tuple], n_jobs: int | None) -> list[T]:
    """``function(*task)`` for each task. With Dask arguments the results are deferred too."""
    if not any(is_lazy(argument) for task in tasks[:1] for argument in task):
        return thread_map(lambda task: function(*task), tasks, n_jobs)
    import dask

    # An argument that several tasks share travels to each worker once.
    wrapped = {
        id(argument): argument if is_lazy(argument) else dask.delayed(argument, traverse=False)
        for task in tasks
        for argument in task
    }
    call = dask.delayed(function, pure=False)
    return [call(*(wrapped[id(argument)] for argument in task)) for task in tasks]


def run(function: Callable[..., T], tasks: Sequence[tuple], n_jobs: int | None) -> list[T]:
    """``function(*task)`` for each task, now. The results must be small."""
    results = defer(function, tasks, n_jobs)
    if not (results and is_lazy(results[0])):
        return results
    import dask

    return list(dask.compute(*results))


def _spans(matrix: Any, axis: int) -> list[slice]:
    if is_lazy(matrix):
        ends = np.cumsum(matrix.chunks[axis]).tolist()
        return [slice(*pair) for pair in pairwise([0, *ends])]
    return spans(matrix.shape[axis], max(_VALUES_A_CHUNK // matrix.shape[1 - axis], 1))


def over_spots(
    function: Callable[..., T], matrices: Sequence[Any], *shared: Any, n_jobs: int | None
) -> list[T]:
    """``function(*columns of each matrix, *shared)`` for each stripe of whole spots."""
    tasks = [
        (*(None if matrix is None else matrix[:, spots] for matrix in matrices), *shared)
        for spots in _spans(matrices[0], 1)
    ]
    return run(function, tasks, n_jobs)


def over_arrays(
    function: Callable[..., T], matrices: Sequence[Any], *shared: Any, n_jobs: int | None
) -> list[T]:
    """``function(*rows of each matrix, *shared)`` for each chunk of whole arrays."""
    tasks = [
        (*(None if matrix is None else matrix[rows] for matrix in matrices), *shared)
        for rows in _spans(matrices[0], 0)
    ]
    return run(function, tasks, n_jobs)


def map_arrays(
    function: Callable[..., Any], matrices: Sequence[Any], *shared: Any, n_jobs: int | None
) -> Any:
    """A new matrix, made by ``function(rows, *rows of each matrix, *shared)`` chunk by chunk.

    ``rows`` is the slice of arrays. For Dask matrices the result is a Dask array.
    """
    like = matrices[0]

    def arguments(rows: slice) -> tuple:
        return (rows, *(None if matrix is None else matrix[rows] for matrix in matrices), *shared)

    if not is_lazy(like):
        made = np.empty(like.shape)

        def fill(rows: slice) -> None:
            made[rows] = function(*arguments(rows))

        thread_map(fill, _spans(like, 0), n_jobs)
        return made
    parts = defer(function, [arguments(rows) for rows in _spans(like, 0)], n_jobs)
    return stack(parts, [(size, like.shape[1]) for size in like.chunks[0]])


def stack(parts: Sequence[Any], shapes: Sequence[tuple[int, int]]) -> Any:
    """Matrices, one under another; a Dask array if they are deferred."""
    if not is_lazy(parts[0]):
        return np.concatenate(parts)
    import dask.array

    blocks = [dask.array.from_delayed(*each, float) for each in zip(parts, shapes, strict=True)]
    return dask.array.concatenate(blocks)
