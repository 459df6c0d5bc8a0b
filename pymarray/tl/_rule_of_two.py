"""The rule of two."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pymarray import messages
from pymarray.data import access, build, results, slots
from pymarray.design import ContrastSpec, DesignSpec
from pymarray.options import check_number
from pymarray.tl import _groups
from pymarray.tl._ratios import Normalization, normalized_ratios

if TYPE_CHECKING:
    from anndata import AnnData


def rule_of_two(
    adata: AnnData,
    *,
    design: DesignSpec = None,
    contrast: ContrastSpec = None,
    gene: str | None = None,
    fold: float = 2.0,
    normalize: str = "none",
    span: float | None = None,
    spread_span: float = 0.2,
    quantile: float = 0.99,
    layer: str | None = None,
    key_added: str = "rule_of_two",
    copy: bool = False,
) -> AnnData | None:
    """Call the genes whose mean ratio is above ``fold`` or below its inverse.

    The rule controls no error rate. It also gives NUDGE's normalisations without its mixture.

    Parameters
    ----------
    normalize
        ``"none"``, ``"mean"``, ``"variance"`` or ``"both"``. This and the other options are those
        of :func:`~pymarray.tl.nudge`.

    Returns
    -------
    ``None``, or a copy with ``copy=True``. Writes

    ``varm[key_added]``
        ``raw_log_fc``; ``log_fc``, less the mean curve; ``stat``, that divided by ``spread``;
        ``called``, where ``stat`` exceeds log2(``fold``) in size; ``mean_intensity``, ``n``
        and ``note``.
    ``uns[key_added]["fit"]``
        A row a contrast: ``layout``, ``span``, ``constant`` and the number ``called``.
    ``layers[key_added]``
        The values less the mean curve.
    """
    adata = build.editable(adata, copy)
    options = Normalization(normalize, span, spread_span, quantile)
    check_number("fold", fold, least=1)
    with messages.recording() as said:
        plan = access.design(adata, design, contrast, need_replicates=False)
        data = _groups.measurements(adata, layer, gene)
        ratios = normalized_ratios(adata, data, plan, options, "The rule of two")
    for name, columns in ratios.tests.items():
        called = np.abs(columns["stat"]) > np.log2(fold)
        ratios.tests[name] = {"called": called} | columns
        ratios.summary[name]["called"] = int(called.sum())
    results.store(
        adata,
        key_added,
        method="rule_of_two",
        tests=ratios.tests,
        params=vars(options) | {"fold": fold, "gene": gene, "layer": layer},
        said=said,
        genes=data.genes,
        details={slots.DESIGN: plan.record(), "fit": _groups.by_contrast(ratios.summary)},
        normalized=ratios.layer,
    )
    return adata if copy else None
