"""What is said and stored about a semilinear fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymarray.data import slots
from pymarray.design import Design
from pymarray.messages import listing, note, warn
from pymarray.models.semilinear.fit import Fit
from pymarray.models.semilinear.inference import Inference
from pymarray.numerics.multiple_testing import direction_shares

if TYPE_CHECKING:
    from anndata import AnnData

# Below this, most of a trend in the effects could as well be in the curves.
_LEAST_SEPARATION = 0.5
# An array with this many times the usual variance is named.
_NOISY = 3.0


def comment(fit: Fit, adata: AnnData, block_names: list[str]) -> None:
    """Say what was fitted, and warn of what should not be trusted."""
    settings, solution = fit.settings, fit.solution
    each = f"each array and each of {len(block_names)} blocks" if block_names[1:] else "each array"
    loss = "least squares" if settings.loss == "ls" else f"{settings.loss.title()}'s loss"
    note(f"Normalisation: a curve of {fit.df} df for {each}; {loss}; {settings.anchor} anchor.")
    if fallbacks := _fallbacks(fit, adata, block_names):
        note(
            f"{len(fallbacks)} of the curves have too few distinct spots for {fit.df} df, and are "
            f"simpler: {listing(fallbacks, 4)}."
        )
    if not solution.converged:
        warn(
            f"The fit did not converge in {solution.iterations} iterations, so its results may be "
            "off. Raise max_iter, or lower df."
        )
    pinned = fit.held_separation > 2 * fit.separation
    if fit.separation < _LEAST_SEPARATION and fit.shared_intensity is None and not pinned:
        remedy = "Use anchor='core'."
        if settings.anchor == "controls":
            remedy = "The controls are too few to prevent it: check pl.ma for a trend, or lower df."
        warn(
            "These data can hardly tell the gene effects from the curves: a gene has nearly the "
            f"same intensity on every array (separation {fit.separation:.2f}; 1 is best). Noise "
            "decides how the effects trend with intensity, and the gene list may be artefacts. "
            + remedy
        )
    if solution.core is None:
        return
    if not solution.core.prior.narrow:
        warn(
            "No unchanged core of genes stands out, so zero is put at the commonest effect at "
            "each intensity. If most genes moved one way, the fold changes are off; only controls "
            "can fix the level (anchor='controls')."
        )
    relative = solution.core.noise.by_array / np.median(solution.core.noise.by_array)
    if (noisy := relative > _NOISY).any():
        warn(
            f"{listing(adata.obs_names[noisy])}: up to {np.sqrt(relative.max()):.1f} times the "
            "usual noise, and weighted down to match. Check the scan and the sample's label."
        )


def _fallbacks(fit: Fit, adata: AnnData, block_names: list[str]) -> list[str]:
    sizes = fit.problem.splines.sizes.reshape(-1, adata.n_obs)
    return [
        f"{adata.obs_names[array]}, block {block_names[fit.problem.layout.block_codes[block]]}: "
        + (f"{sizes[block, array] - 1} df" if sizes[block, array] else "no spots, no curve")
        for block, array in np.argwhere(sizes <= fit.df)
    ]


def shared_columns(fit: Fit) -> dict[str, Any]:
    """The columns that serve every contrast."""
    order, core = fit.problem.layout.gene_positions, fit.solution.core
    columns = {"mean_intensity": fit.intensity[order]}
    return columns if core is None else columns | {"core": core.posterior[order]}


def details(
    fit: Fit,
    found: Inference,
    tests: dict[str, dict[str, Any]],
    plan: Design,
    adata: AnnData,
    block_names: list[str],
) -> dict[str, Any]:
    """The entries of ``uns[key]``. Says the shares of genes up, down and unchanged."""
    problem, solution, links = fit.problem, fit.solution, found.correlation
    shares = pd.DataFrame(
        [direction_shares(tests[n]["stat"], tests[n]["p_value"]) for n in plan.contrast_names],
        index=plan.contrast_names,
        columns=["up", "down", "unchanged"],
    )
    for name, (up, down, unchanged) in shares.dropna().iterrows():
        note(
            f"Estimated shares for {name}: {up:.0%} up, {down:.0%} down, {unchanged:.0%} unchanged."
        )

    def by_block(per_curve: np.ndarray) -> np.ndarray:
        blocks = per_curve.reshape(-1, adata.n_obs, *per_curve.shape[1:])
        return blocks[np.argsort(problem.layout.block_codes)]

    curves = {
        "blocks": block_names,
        "arrays": adata.obs_names,
        "knots": by_block(problem.splines.knots),
        "degree": by_block(problem.splines.degree),
        "coefficients": by_block(fit.coefficients),
        "covariance": by_block(found.curve_covariance),
    }
    record = {
        slots.CURVES: curves,
        slots.SHARES: shares,
        "fallbacks": _fallbacks(fit, adata, block_names),
        "converged": solution.converged,
        "iterations": solution.iterations,
        "scale": solution.reweighting.scale if solution.reweighting else None,
        "spot_correlation": links.spots if problem.layout.pooled else None,
        "subject_correlation": None if links.subjects is None else links.within_subject,
    }
    if solution.core is None:
        return record | {"separation": fit.separation}
    prior, noise = solution.core.prior, solution.core.noise
    on_tested = fit.contrasts[:, -problem.n_tested :]
    size = np.linalg.norm(on_tested, axis=1)
    shown = np.linspace(0, len(problem.levels) - 1, 128).astype(int)
    return record | {
        # Components × contrasts, in log2 fold changes; the first component is the core.
        "core": {
            "share": prior.share,
            "mean": prior.mean @ on_tested.T,
            "sd": np.outer(np.sqrt(prior.spread), size),
            "typical_se": np.sqrt(prior.typical) * size,
            "narrow": prior.narrow,
        },
        slots.VARIANCE_FUNCTION: {
            "intensity": problem.levels[shown],
            "variance": noise.by_level[shown],
        },
        "array_weights": pd.DataFrame({"weight": 1 / noise.by_array}, adata.obs_names),
    }
