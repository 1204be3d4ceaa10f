"""Say why a fleet has no estimate."""

import math

import numpy as np

from jaxpeb.data.design_matrix import DesignMatrix
from jaxpeb.data.fleet import Fleet, failure_windows
from jaxpeb.errors import NoEstimateError
from jaxpeb.estimation.solution import Solution
from jaxpeb.estimation.status import Status
from jaxpeb.models.specification import Specification

_COLLINEAR = 1e-11  # An eigenvalue of the correlations that only rounding keeps from 0.
_MOST_NAMED = 12


def check_identified(fleet: Fleet, spec: Specification) -> None:
    """Raise a `NoEstimateError` where the data plainly cannot determine the free parameters."""
    if not fleet.counts.any():
        exposure = fleet.exposure.sum()
        raise NoEstimateError(
            f"There are no failures in an exposure of {exposure:.6g}, so no rate can be estimated. "
            f"A constant rate is below {-math.log(0.05) / exposure:.4g} with 95% confidence (the "
            "exact one-sided upper bound).",
            "no_failures",
        )
    knots = spec.model.offers.knots
    unobserved = knots.unobserved(fleet) if knots else {}
    for name, reason in unobserved.items():
        if name not in spec.fixed:
            raise NoEstimateError(f"{reason}, so {name} cannot be identified. Move the knots.")
    watched, coding = fleet.stop > fleet.start, spec.coding
    if fleet.times is None and needs_ages(spec):
        start, stop = fleet.start[watched], fleet.stop[watched]
        if np.ptp(start) == 0 and np.ptp(stop) == 0:
            raise NoEstimateError(
                f"A trend cannot be identified from totals that all cover the same exposure "
                f"({start[0]:g} to {stop[0]:g}). Fit constant, or give failure times or intervals."
            )
    # With the level fixed, an effect can stand in for it, and only the solver can tell.
    if not coding.terms or spec.fixed.keys() & spec.parameters.named("level"):
        return
    for name, levels in coding.levels.items():
        failures = np.bincount(
            coding.level_of(name, fleet.columns[name]), fleet.counts, len(levels)
        )
        held = [term in spec.fixed for term in coding.terms_of(name)]
        for i in np.flatnonzero((failures == 0) & ~np.array([any(held), *held])):
            raise NoEstimateError(
                f"The level {levels[i]!r} of {name} has no failures, so its effect cannot be "
                "identified: it runs to infinity. Merge that level with another."
            )
    matrix = coding.matrix(fleet)
    _check_terms(spec, matrix if watched.all() else matrix.take(watched), fleet.counts[watched])


def has_ties(fleet: Fleet) -> bool:
    """Whether some system has two failures at one time."""
    if fleet.times is None:
        return False
    return bool(
        ((np.diff(fleet.owner[failure_windows(fleet)]) == 0) & (np.diff(fleet.times) == 0)).any()
    )


def needs_ages(spec: Specification) -> bool:
    """Whether the rate has more free parameters than one total at one age can determine."""
    return len(set(spec.parameters.named("level", "shape")) - set(spec.fixed)) > 1


def _check_terms(spec: Specification, matrix: DesignMatrix, counts: np.ndarray) -> None:
    terms = np.array(spec.coding.terms, object)
    free = np.flatnonzero([term not in spec.fixed for term in terms])
    ranges, failed = matrix.ranges()[free], matrix.take(counts > 0).ranges()[free]
    for term, (least, most), (low, high) in zip(terms[free], ranges, failed, strict=True):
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
    scatter = matrix.scatter()[np.ix_(free, free)]
    correlation = scatter / np.sqrt(np.outer(np.diag(scatter), np.diag(scatter)))
    if len(free) and np.linalg.eigvalsh(correlation)[0] < _COLLINEAR:
        tied = terms[free][abs(np.linalg.eigh(correlation)[1][:, 0]) > 1e-4]
        raise NoEstimateError(
            f"The covariates {_listed(list(tied))} are collinear, so their effects cannot be "
            "identified. Leave one of them out."
        )


def check_solved(solution: Solution, fleet: Fleet, spec: Specification, solver: str) -> None:
    """Raise a `NoEstimateError` unless the one fleet of `solution` has an estimate."""
    status, theta, parameters = solution.status[0], solution.theta[:, 0], spec.parameters
    if status > Status.BOUNDARY and parameters.named("repair") and has_ties(fleet):
        raise NoEstimateError(
            f"The likelihood of {spec.model.name} has no maximum: two failures of a system at one "
            "time make it unbounded as q goes to 0. Count them as one, or fix q."
        )
    if status == Status.NOT_CONVERGED:
        other = "lbfgs" if solver == "newton" else "newton"
        advice = (
            f"Check {spec.restrictions} against the data's units, or try" if spec.fixed else "Try"
        )
        raise NoEstimateError(
            f"The fit of {spec.model.name} did not converge. {advice} the solver {other}, or a "
            "simpler model.",
            "not_converged",
        )
    if status != Status.NO_MAXIMUM:
        return
    if reason := spec.dispersion and spec.model.runaway(theta):
        raise NoEstimateError(reason)
    ends = parameters.natural(solution.linked[:, 0])
    # The level follows whichever other parameter runs away.
    suspects = [k for k in parameters.free if k not in parameters.named("level")] or parameters.free
    farthest = max(suspects, key=lambda name: abs(theta[parameters.position[name]]))
    rising = theta[parameters.position[farthest]] > 0
    limit = (
        "infinity" if rising else "0" if parameters.links[farthest] == "log" else "minus infinity"
    )
    cause = "Leave it out, or fix it."
    if farthest in parameters.named("shape"):
        cause = _runaway_shape(fleet, spec, rising=bool(rising))
    raise NoEstimateError(
        f"The likelihood of {spec.model.name} has no maximum: {farthest} runs to {limit}, or "
        "cannot be identified (the search stopped at "
        f"{_listed([f'{name} = {x:.3g}' for name, x in ends.items()])}). {cause}"
    )


def _runaway_shape(fleet: Fleet, spec: Specification, *, rising: bool) -> str:
    """What in the data explains it, where that can be checked, and the model to try."""
    failed, simpler = fleet.counts > 0, "Fit a simpler model, such as constant."
    latest = fleet.stop[failed] if fleet.times is None else fleet.times
    earliest = fleet.start[failed] if fleet.times is None else fleet.times
    if (
        rising
        and (
            latest
            == fleet.end[np.repeat(fleet.owner, failed if fleet.times is None else fleet.counts)]
        ).all()
    ):
        return f"Every failure comes at the very end of its system's observation. {simpler}"
    if not rising and (earliest == fleet.start.min()).all():
        return f"Every failure comes at the very start of the observation. {simpler}"
    if not rising and spec.model.offers.crow_exponent and fleet.start.any():
        return "After late entry, the rate falls faster than any power law can. Fit log-linear."
    return simpler


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
    return ", ".join(names[:_MOST_NAMED]) + more
