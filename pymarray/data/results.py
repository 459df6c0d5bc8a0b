"""Store a method's result, and find it again.

``varm[key]`` is one table with a row a spot, so it follows ``var`` through any subsetting. With
one contrast its columns have plain names (``log_fc``); with several they are numbered from 1
(``log_fc.2``), in the order of ``uns[key]["contrasts"]``. Columns without a number serve them all.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymarray.data import access, slots
from pymarray.data.genes import Genes
from pymarray.data.storable import storable, storable_name
from pymarray.messages import PymarrayError, Transcript, unknown
from pymarray.numerics.multiple_testing import adjust_p

if TYPE_CHECKING:
    from anndata import AnnData

Columns = Mapping[str, Any]

COLUMNS = ("log_fc", "se", "stat", "df", "p_value", "q_value", "posterior", "mean_intensity", "n")
ANY = "any"
"""The name of the test across all contrasts of one call."""

_RAW = (slots.R, slots.G, slots.E)
_RESERVED = frozenset(
    {slots.META, slots.A, slots.FLAGS, slots.SCANNER_FLAGS, slots.WEIGHTS}
    | {slots.PIXELS, slots.BACKGROUND_PIXELS}
    | {
        name
        for raw in _RAW
        for layer in (raw, slots.background(raw))
        for name in (layer, slots.sd(layer))
    }
)


def check_key(key: str) -> None:
    """Refuse a ``key_added`` that would overwrite the data or could not be saved."""
    if not isinstance(key, str) or key in _RESERVED or key != storable_name(key):
        raise PymarrayError(
            f"key_added={key!r} cannot be used: it must be text without a slash, "
            "and not the name of one of the data's own layers. Choose another."
        )


def store(
    adata: AnnData,
    key: str,
    *,
    method: str,
    tests: Mapping[str, Columns],
    params: Mapping[str, Any],
    said: Transcript,
    genes: Genes | None = None,
    shared: Columns | None = None,
    details: Mapping[str, Any] | None = None,
    normalized: Any = None,
) -> None:
    """Write a result to ``varm[key]``, ``uns[key]`` and ``layers[key]``, replacing an earlier one.

    ``tests`` maps each contrast's name to its columns, and is empty for a method that tests
    nothing. ``q_value`` is added where there is a ``p_value``. ``shared`` holds the columns common
    to all contrasts. Columns have a value a gene when ``genes`` is given, else one a spot.
    ``details`` are further entries of ``uns[key]``; nothing in them may be indexed by spot.
    """
    check_key(key)
    columns: dict[str, Any] = {}
    for number, test in enumerate(tests.values(), start=1):
        suffix = f".{number}" if len(tests) > 1 else ""
        columns |= {name + suffix: column for name, column in test.items()}
        if "p_value" in test and "q_value" not in test:
            columns["q_value" + suffix] = adjust_p(np.asarray(test["p_value"], dtype=float))
    columns |= shared or {}
    rows = adata.n_vars if genes is None else len(genes.names)
    table = pd.DataFrame(columns, index=pd.RangeIndex(rows))
    if genes is not None:
        table = table.iloc[genes.codes]
        table.insert(0, slots.GENE, pd.Categorical.from_codes(genes.codes, genes.names))
    record = {
        slots.METHOD: method,
        slots.CONTRASTS: list(tests),
        slots.PARAMS: params,
        slots.NOTES: said.notes,
        slots.WARNINGS: said.warnings,
    }
    adata.uns[key] = storable(record | dict(details or {}))
    adata.varm[key] = table.set_axis(adata.var_names)
    if normalized is not None:
        adata.layers[key] = normalized
    if tests:
        access.update_meta(adata, **{slots.LATEST: key})


def keys(adata: AnnData) -> list[str]:
    """The keys of all stored results."""
    return [
        key
        for key, record in adata.uns.items()
        if isinstance(record, Mapping) and slots.CONTRASTS in record and key in adata.varm
    ]


def find(adata: AnnData, key: str | None) -> str:
    """``key`` if a result is stored under it; for ``None``, the key of the latest test."""
    stored = keys(adata)
    if key is None:
        key = access.meta(adata).get(slots.LATEST)
    if key is None or not stored:
        raise PymarrayError("No test has been run on these data. Run pymarray.analyze first.")
    if key not in stored:
        raise unknown("result", key, stored)
    return key


def contrasts(adata: AnnData, key: str) -> list[str]:
    """The names of a result's contrasts."""
    return [str(name) for name in adata.uns[key][slots.CONTRASTS]]


def table(adata: AnnData, key: str, position: int = 0) -> pd.DataFrame:
    """The columns of one contrast, under their plain names, with a row a spot."""
    stored, suffix = adata.varm[key], f".{position + 1}"
    names = {
        name: name.removesuffix(suffix)
        for name in stored.columns
        if name.endswith(suffix) or not name.rpartition(".")[2].isdigit()
    }
    return stored[list(names)].rename(columns=names)


def find_with(adata: AnnData, key: str | None, entry: str, method: str) -> str:
    """The key of a result that has ``entry``: by default one of ``method``, the latest if it is."""
    what = entry.replace("_", " ")
    having = [name for name in keys(adata) if entry in adata.uns[name]]
    if not having:
        raise PymarrayError(f"No result has its {what} stored. Run tl.{method} first.")
    if key is None:
        made = [name for name in having if adata.uns[name][slots.METHOD] == method] or having
        latest = access.meta(adata).get(slots.LATEST)
        return latest if latest in made else made[-1]
    if key not in having:
        raise unknown(f"result with {what}:", key, having)
    return key


def ranking(table: pd.DataFrame) -> np.ndarray:
    """Rows by p-value or posterior, then by the size of the statistic; NaN last."""
    criteria = []
    for name, sign in (("p_value", 1), ("posterior", -1), ("stat", -1), ("log_fc", -1)):
        if name in table.columns:
            criteria.append(sign * np.abs(table[name].to_numpy(dtype=float)))
    return np.lexsort(criteria[::-1]) if criteria else np.arange(len(table))


def calls(table: pd.DataFrame, fdr: float, *, own_rule: bool = True) -> np.ndarray:
    """The rows that are called: by the method's own rule where it has one, else at ``fdr``."""
    if own_rule and "called" in table.columns:
        return table["called"].to_numpy(dtype=bool)
    rate = "q_value" if "q_value" in table.columns else "expected_fdr"
    return (table[rate] <= fdr).to_numpy()
