"""The core anchor: the curves are held by the genes that did not change.

A mixture on the tested effects says how far each gene belongs to the unchanged core (Dean and
Raftery 2005); the curves are refitted with each effect shrunk as its posterior is; and the two
alternate until they agree (Kepler et al. 2002). Values are weighted by their precision (Fan, Feng
and Niu 2010). Only the curves see the shrinkage: the effects that are reported are not shrunk.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pymarray.messages import PymarrayError, progress
from pymarray.models.moderation import moderate
from pymarray.models.semilinear import genes, mixture, robust
from pymarray.models.semilinear.fitted import Core, Solution
from pymarray.models.semilinear.noise import update_arrays, update_levels
from pymarray.models.semilinear.problem import Problem
from pymarray.models.semilinear.solver import Pull, System, effects
from pymarray.numerics.types import Floats

_FIRST_HOLD = 0.3
# The untested effects of the core's genes are held at zero this lightly. Left free, the part of the
# curves that all arrays share is decided by each gene's noise, which M and A have in common; it
# then takes a share of every true change for dye bias.
_SLACK = 0.1
# Under the first separation, a gene's own differences in intensity count as noise; from the second
# on, they count in full.
_SEPARATIONS = (0.2, 0.7)
# How far a round solves its equations; the next round moves them anyway.
_REDUCTION = 0.1
_EM_STEPS = 5
# The weights are updated in the first rounds only, so that the later ones settle.
_WEIGHING_ROUNDS = 3
# The fit has settled when a round moves the effects by this share of a standard error.
_TOLERANCE = 0.01


@dataclass(frozen=True)
class _Round:
    """The mixture after a round, with its core moved to zero."""

    prior: mixture.Mixture
    coefficients: Floats
    pull: Pull
    posterior: Floats
    effects: Floats


def solve(problem: Problem, intensity: Floats, loss: str, max_iter: int) -> Solution:
    """Fit the curves, the noise and the mixture. ``intensity`` is each gene's mean."""
    first = Pull.uniform(problem, _FIRST_HOLD, _SLACK)
    coefficients = System(problem).solve(problem.flat, first, reduction=_REDUCTION**2)[0]
    noise = update_levels(problem, coefficients, None)
    system = System(weighted := problem.derive(noise.weigh))
    coefficients = system.solve(coefficients, first, reduction=_REDUCTION)[0]
    variance = _variances(weighted, coefficients, intensity)
    separation = np.nan_to_num(system.separation(Pull.uniform(problem)))
    state = _round(weighted, coefficients, variance, None)
    if np.sum(np.nanmean(state.effects, axis=0) ** 2) > state.prior.typical:
        state = _round(weighted, _level_ends(problem, state.coefficients), variance, state.prior)

    reweighting, converged, count = None, False, 0
    while count < max_iter and not converged:
        count += 1
        progress(f"Fitting the curves and the unchanged core: round {count}")
        coefficients = state.coefficients
        if 1 < count <= 1 + _WEIGHING_ROUNDS:
            hold = np.nan_to_num(variance / (variance + state.prior.spread[0]))
            noise = update_arrays(
                weighted, coefficients, noise, np.nan_to_num(state.posterior), hold
            )
            del system, weighted  # Frees the old weights before the new ones are made.
            system = System(weighted := problem.derive(noise.weigh))
        if count in (1, 1 + _WEIGHING_ROUNDS):
            noise = update_levels(weighted, coefficients, noise)
            del system, weighted
            system = System(weighted := problem.derive(noise.weigh))
        if loss != "ls" and count > _WEIGHING_ROUNDS:
            reweighting = reweighting or robust.begin(weighted, coefficients)
            if reweighting.moved < _TOLERANCE and reweighting.loss != loss:
                reweighting = replace(reweighting, loss=loss)
            reweighting = robust.advance(reweighting, weighted, coefficients)
            system = System(reweighting.weigh(weighted, coefficients))
        pull = _firmer(state, separation)
        coefficients = system.solve(coefficients, pull, reduction=_REDUCTION)[0]
        if count == 1 + _WEIGHING_ROUNDS:
            tested = reweighting.cleaned(weighted, coefficients) if reweighting else weighted
            variance = _variances(tested, coefficients, intensity)
            del tested
        before, state = state.effects, _round(system.problem, coefficients, variance, state.prior)
        moved = np.sqrt(np.nanmean((state.effects - before) ** 2) / state.prior.typical)
        settled = reweighting is None or (
            reweighting.loss == loss and reweighting.moved < _TOLERANCE
        )
        converged = bool(count > 1 + _WEIGHING_ROUNDS and moved < _TOLERANCE and settled)

    return Solution(
        problem=weighted,
        coefficients=state.coefficients,
        pull=pull,
        reweighting=reweighting,
        converged=converged,
        iterations=count,
        core=Core(state.prior, state.posterior, noise),
    )


def _firmer(state: _Round, separation: float) -> Pull:
    """Raise the holds towards 1 when the core is wide and the separation low.

    A wide core holds the curves so lightly that their trend would be left to the differences in a
    gene's intensity between arrays. Where those are small they are mostly noise that M shares, and
    would put a false trend into the effects, as they do under the sum anchor.
    """
    width = state.prior.spread[0] / state.prior.typical / mixture.NARROW
    share = np.interp(width, (0.5, 1.5), (0, 1)) * np.interp(separation, _SEPARATIONS, (1, 0))
    hold = state.pull.hold
    return replace(state.pull, hold=hold + share * (1 - hold) * (hold > 0))


def _level_ends(problem: Problem, coefficients: Floats) -> Floats:
    """Straighten both ends of the curves, in the directions that the tested effects share.

    The first curves follow the mean effect. When most genes move one way they leave one end of the
    intensities to the unchanged genes, where the curves then bend to take those for changed ones;
    and the rounds would keep that bend. From level ends, they find any bend that is real.
    """
    sizes = problem.splines.sizes[:, None]
    reach = np.clip(sizes // 2 - 1, 0, 2)
    inner = np.clip(np.arange(coefficients.shape[1]), reach, np.maximum(sizes - 1 - reach, 0))
    change = np.take_along_axis(coefficients, inner, axis=1) - coefficients
    by_block = change.reshape(-1, problem.design.shape[1], change.shape[1])
    shift = np.einsum("ai,bik->bak", problem.design, by_block)
    shift[:, : -problem.n_tested] = 0
    return coefficients + problem.along_design(shift)


def _variances(problem: Problem, coefficients: Floats, intensity: Floats) -> Floats:
    """Each gene's moderated squared standard error, for one coordinate of its effect."""
    tested = np.eye(len(problem.design))[-problem.n_tested :]
    fits = genes.regress(problem, coefficients, tested, genes.Correlation())
    moderated = moderate(fits.variance, fits.df, covariate=intensity).variance
    return np.maximum(moderated * np.mean(fits.unscaled_se**2, axis=0), 1e-20)


def _round(
    problem: Problem, coefficients: Floats, variance: Floats, prior: mixture.Mixture | None
) -> _Round:
    """Improve the mixture, move its zero into the curves, and hold each gene where it belongs."""
    found = effects(problem, coefficients)[:, -problem.n_tested :]
    usable = ~np.isnan(found.sum(axis=1) + variance)
    if not usable.any():
        raise PymarrayError(
            "No gene has the values that every contrast needs. Check the missing values, the flags "
            "and the weights."
        )
    data = np.ascontiguousarray(found[usable]), variance[usable]
    prior = mixture.improve(
        prior or mixture.start(*data, problem.n_jobs), *data, _EM_STEPS, problem.n_jobs
    )
    belongs, zero = mixture.membership(prior, *data, problem.n_jobs), prior.zero
    pull, posterior = Pull.uniform(problem), np.full(problem.n_genes, np.nan)
    pull.hold[usable], pull.target[usable] = belongs.hold, belongs.target - zero
    posterior[usable], pull.slack[usable] = belongs.core, _SLACK * belongs.core
    shift = np.zeros((len(problem.layout.block_codes), len(problem.design), 1))
    shift[:, -problem.n_tested :, 0] = zero
    moved = coefficients + problem.along_design(shift)
    return _Round(replace(prior, mean=prior.mean - zero), moved, pull, posterior, found - zero)
