"""Say why a fleet has no estimate: from its data before a fit, or from where the fit ended."""

import math

import numpy as np

from jaxpeb.data.design_matrix import DesignMatrix
from jaxpeb.data.fleet import Fleet
from jaxpeb.data.rounding import has_exact_ties
from jaxpeb.errors import NoEstimateError
from jaxpeb.estimation.solution import Solution
from jaxpeb.estimation.status import Status
from jaxpeb.models.specification import Specification

_COLLINEAR = 1e-11  # An eigenvalue of the correlations that only rounding keeps from 0.
_LEAST_LOADING = 1e-4  # A round limit: a term with less of that unit eigenvector is not named.
_MOST_NAMED = 12  # so that a message stays a few lines long


def check_identified(fleet: Fleet, spec: Specification) -> None:
    """Raise a `NoEstimateError` where the data plainly cannot determine the free parameters."""
    observed = fleet.stop > fleet.start
    _check_any_failures(fleet)
    _check_knots(fleet, spec)
    _check_trend(fleet, spec, observed)

    # With the level fixed, an effect can stand in for it, and only the solver can tell.
    level_is_fixed = any(name in spec.fixed for name in spec.parameters.named("level"))
    if not spec.coding.terms or level_is_fixed:
        return
    _check_factors(fleet, spec)
    matrix = spec.coding.matrix(fleet)
    if not observed.all():
        matrix = matrix.take(observed)
    _check_terms(spec, matrix, fleet.counts[observed])


def needs_ages(spec: Specification) -> bool:
    """Whether the rate has more free parameters than one total at one age can determine."""
    free = set(spec.parameters.named("level", "shape")) - set(spec.fixed)
    return len(free) > 1


def _check_any_failures(fleet: Fleet) -> None:
    if fleet.counts.any():
        return
    exposure = fleet.exposure.sum()
    upper_bound = -math.log(0.05) / exposure  # the rate at which P(no failures) = 0.05
    raise NoEstimateError(
        f"There are no failures in an exposure of {exposure:.6g}, so no rate can be estimated. "
        f"A constant rate is below {upper_bound:.4g} with 95% confidence (the "
        "exact one-sided upper bound).",
        "no_failures",
    )


def _check_knots(fleet: Fleet, spec: Specification) -> None:
    knots = spec.model.offers.knots
    if not knots:
        return
    for name, reason in knots.unobserved(fleet).items():
        if name not in spec.fixed:
            raise NoEstimateError(f"{reason}, so {name} cannot be identified. Move the knots.")


def _check_trend(fleet: Fleet, spec: Specification, observed: np.ndarray) -> None:
    """Without failure times, a trend needs `observed` windows that cover different ages."""
    if fleet.times is not None or not needs_ages(spec):
        return
    start = fleet.start[observed]
    stop = fleet.stop[observed]
    if np.ptp(start) == 0 and np.ptp(stop) == 0:
        raise NoEstimateError(
            f"A trend cannot be identified from totals that all cover the same exposure "
            f"({start[0]:g} to {stop[0]:g}). Fit constant, or give failure times or intervals."
        )


def _check_factors(fleet: Fleet, spec: Specification) -> None:
    """Each level of a factor needs a failure, unless its effect is fixed."""
    coding = spec.coding
    for name, levels in coding.levels.items():
        level_of_window = coding.level_of(name, fleet.columns[name])
        failures = np.bincount(level_of_window, fleet.counts, len(levels))
        fixed = [term in spec.fixed for term in coding.terms_of(name)]
        # The reference level comes first. It has no term, and any fixed effect determines it.
        determined = np.array([any(fixed), *fixed])
        empty = np.flatnonzero((failures == 0) & ~determined)
        if len(empty):
            raise NoEstimateError(
                f"The level {levels[empty[0]]!r} of {name} has no failures, so its effect cannot "
                "be identified: it runs to infinity. Merge that level with another."
            )


def _check_terms(spec: Specification, matrix: DesignMatrix, counts: np.ndarray) -> None:
    """Each free term must vary, not have all the failures at one extreme, and not be collinear."""
    free = np.flatnonzero([term not in spec.fixed for term in spec.coding.terms])
    terms = [spec.coding.terms[i] for i in free]
    ranges = matrix.ranges()[free]
    ranges_of_failures = matrix.take(counts > 0).ranges()[free]
    for term, (least, most), (low, high) in zip(terms, ranges, ranges_of_failures, strict=True):
        if least == most:
            raise NoEstimateError(
                f"The covariate {term} is {least:g} everywhere, so it is collinear with the level "
                "of the rate and its effect cannot be identified. Leave it out."
            )
        if counts.any() and (low == most or high == least):
            raise NoEstimateError(
                f"Every failure has {term} = {low:g} and its other values have no failures, "
                "so its effect cannot be identified: it runs to infinity. Leave it out."
            )
    if terms:
        _check_not_collinear(terms, matrix.scatter()[np.ix_(free, free)])


def _check_not_collinear(terms: list[str], scatter: np.ndarray) -> None:
    squares = np.diag(scatter)
    correlation = scatter / np.sqrt(np.outer(squares, squares))
    least_eigenvalue = np.linalg.eigvalsh(correlation)[0]
    if least_eigenvalue < _COLLINEAR:
        _, eigenvectors = np.linalg.eigh(correlation)
        involved = np.flatnonzero(abs(eigenvectors[:, 0]) > _LEAST_LOADING)
        raise NoEstimateError(
            f"The covariates {_listed([terms[i] for i in involved])} are collinear, so their "
            "effects cannot be identified. Leave one of them out."
        )


def check_solved(solution: Solution, fleet: Fleet, spec: Specification, solver: str) -> None:
    """Raise a `NoEstimateError` unless the one fleet of `solution` has an estimate."""
    status = solution.status[0]
    if status > Status.BOUNDARY and spec.parameters.named("repair") and has_exact_ties(fleet):
        raise NoEstimateError(
            f"The likelihood of {spec.model.name} has no maximum: two failures of a system at one "
            "time make it unbounded as q goes to 0. Count them as one, fix q, or give the "
            "--resolution to which they were rounded."
        )
    if status == Status.NOT_CONVERGED:
        raise NoEstimateError(_why_not_converged(spec, solver), "not_converged")
    if status == Status.NO_MAXIMUM:
        raise NoEstimateError(_why_no_maximum(solution, fleet, spec))


def _why_not_converged(spec: Specification, solver: str) -> str:
    other = "lbfgs" if solver == "newton" else "newton"
    advice = "Try"
    if spec.fixed:
        advice = f"Check {spec.restrictions} against the data's units, or try"
    return (
        f"The fit of {spec.model.name} did not converge. {advice} the solver {other}, or a "
        "simpler model."
    )


def _why_no_maximum(solution: Solution, fleet: Fleet, spec: Specification) -> str:
    """Blame the dispersion if the model does, or else the parameter that ended farthest from 0."""
    theta = solution.theta[:, 0]
    if spec.dispersions and (reason := spec.model.runaway(theta)):
        return reason

    parameters = spec.parameters
    # The level follows whichever other parameter runs away.
    others = [name for name in parameters.free if name not in parameters.named("level")]
    farthest = max(
        others or parameters.free, key=lambda name: abs(theta[parameters.position[name]])
    )
    rising = bool(theta[parameters.position[farthest]] > 0)
    if rising:
        limit = "infinity"
    elif parameters.links[farthest] == "log":
        limit = "0"
    else:
        limit = "minus infinity"

    advice = "Leave it out, or fix it."
    if farthest in parameters.named("shape"):
        advice = _advice_on_shape(fleet, spec, rising=rising)
    natural = parameters.natural(solution.linked[:, 0])
    stopped_at = _listed([f"{name} = {value:.3g}" for name, value in natural.items()])
    return (
        f"The likelihood of {spec.model.name} has no maximum: {farthest} runs to {limit}, or "
        f"cannot be identified (the search stopped at {stopped_at}). {advice}"
    )


def _advice_on_shape(fleet: Fleet, spec: Specification, *, rising: bool) -> str:
    """What in the data makes a shape run away, where that can be checked, and the model to try."""
    # The earliest and latest that each failure, or each window's failures, can have come.
    if fleet.times is None:
        failed = fleet.counts > 0
        earliest = fleet.start[failed]
        latest = fleet.stop[failed]
        system = fleet.owner[failed]
    else:
        earliest = latest = fleet.times
        system = np.repeat(fleet.owner, fleet.counts)

    simpler = "Fit a simpler model, such as constant."
    if rising and (latest == fleet.end[system]).all():
        return f"Every failure comes at the very end of its system's observation. {simpler}"
    if not rising and (earliest == fleet.start.min()).all():
        return f"Every failure comes at the very start of the observation. {simpler}"
    if not rising and spec.model.offers.crow_exponent and fleet.start.any():
        return "After late entry, the rate falls faster than any power law can. Fit log-linear."
    return simpler


def _listed(names: list[str]) -> str:
    text = ", ".join(names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        text += f" and {len(names) - _MOST_NAMED:,} more"
    return text
