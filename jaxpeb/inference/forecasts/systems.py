"""Per-system estimates, by each way of allowing for the uncertainty of the parameters."""

from collections.abc import Iterable
from typing import Literal, get_args

import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import check_choice, check_probability
from jaxpeb.estimation.problem import Fitted
from jaxpeb.inference.forecasts.totals import fleet_totals
from jaxpeb.inference.grids.joint import FEW_NODES, LARGE_FLEET, hyperposterior, joint
from jaxpeb.inference.intervals.methods import normal_quantile
from jaxpeb.models.interface.posterior import Columns, Nodes, SystemPosteriors
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.distributions.mixture import Mixture
from jaxpeb.numerics.execution.threads import in_parallel

PosteriorMethod = Literal["posterior", "hierarchical", "kass-steffey", "plug-in"]
SystemMethod = Literal[PosteriorMethod, "normal"]

ONE = np.array([0])
PLUG_IN: SystemMethod = "plug-in"
_MOST_ZEROS = 500
_SYSTEMS_AT_ONCE = 2**11  # With all their nodes, these take some tens of megabytes.


def choose_method(
    spec: Specification, method: str | None, valid: Iterable[SystemMethod] = get_args(SystemMethod)
) -> SystemMethod:
    """`method` or the default, or else the nearest that the model allows."""
    kind = "method for per-system intervals"
    chosen = "posterior" if method is None else check_choice(kind, method, valid)
    if chosen == "posterior" and not spec.model.offers.common_baseline:
        chosen = "hierarchical"
    return "kass-steffey" if chosen == "hierarchical" and not spec.dispersion else chosen


def posteriors(fitted: Fitted, method: SystemMethod, fleets: np.ndarray = ONE) -> SystemPosteriors:
    """The posteriors of these fleets' systems, by this method."""
    return fitted.model.posteriors(fitted.problem.blocks, fleets, nodes_of(fitted, method, fleets))


def nodes_of(fitted: Fitted, method: SystemMethod, fleets: np.ndarray = ONE) -> Nodes:
    """The values of the parameters over which this method averages."""
    blocks, dispersion = fitted.problem.blocks, fitted.spec.dispersion
    if method == "posterior":
        return joint(fitted, fleets).nodes
    if method == "hierarchical" and dispersion:
        count = dispersion.system_nodes if blocks.sizes.max() <= LARGE_FLEET else FEW_NODES
        return hyperposterior(fitted, fleets, count).nodes
    solution = fitted.solution.take(fleets)
    # Zeros rather than None let all methods share one program, unless they are very many.
    zeros = (
        None
        if len(solution.linked) > _MOST_ZEROS
        else np.zeros_like(solution.linked_cov[:, :, None])
    )
    nodes = Nodes(np.ones((1, len(fleets))), solution.linked[:, None], zeros)
    if method != "kass-steffey":
        return nodes
    covariance = solution.linked_cov
    if not fitted.spec.fixed:
        covariance = fitted.model.posteriors(blocks, fleets, nodes).usual_covariance(covariance)
    return nodes._replace(covariance=covariance[:, :, None])


def rounds(fitted: Fitted) -> list[np.ndarray]:
    """The fleets that have an estimate, in groups whose posteriors fit in memory."""
    valid, each = (
        np.flatnonzero(fitted.valid),
        fitted.problem.blocks.sizes.max() + len(fitted.parameters) ** 2,
    )
    size = max(_SYSTEMS_AT_ONCE // each, 1) if fitted.model.offers.common_baseline else 1
    return [valid[first : first + size] for first in range(0, len(valid), size)]


def system_columns(
    fitted: Fitted, fleets: np.ndarray, stopped: np.ndarray, level: float, method: SystemMethod
) -> Columns:
    """One entry for each system of these fleets, of which those `stopped` end at a failure.

    The estimate is the posterior mean at the fitted parameters.
    """
    tail = (1 - check_probability("level", level)) / 2

    def summarise(mixture: Mixture) -> np.ndarray:
        mean, sd = mixture.moments()
        if method == "normal":
            return np.array([sd, *(mean + sign * normal_quantile(level) * sd for sign in (-1, 1))])
        return np.array([sd, mixture.quantile(tail), mixture.quantile(1 - tail)])

    plain, wide = (posteriors(fitted, each, fleets) for each in (PLUG_IN, method))
    sd, lower, upper = np.concatenate(list(in_parallel(summarise, wide.rates())), axis=1)
    estimate = np.concatenate([mixture.moments()[0] for mixture in plain.rates()])
    if method == "posterior":  # The mean of a very skewed posterior can lie in its tail.
        lower, upper = np.minimum(lower, estimate), np.maximum(upper, estimate)
    columns = {"estimate": estimate, "sd": sd, "lower": lower, "upper": upper}
    return columns | wide.details(plain, stopped, tail)


def system_table(fitted: Fitted, level: float, method: str | None) -> Columns:
    """The columns of `Fit.systems`."""
    fleet, chosen = fitted.records, choose_method(fitted.spec, method)
    named = {"system": fleet.names, "failures": fleet.failures, "exposure": fleet.exposure}
    columns = fitted.keep(
        ("systems", check_probability("level", level), chosen),
        lambda: system_columns(fitted, ONE, fleet.failure_truncated, level, chosen),
    )
    return named | columns | {"method": np.full(len(fleet), chosen, object)} | as_mtbf(columns)


def as_mtbf(rates: Columns) -> Columns:
    """One over a rate and its limits. A lower limit of 0 or less leaves the MTBF unbounded."""
    names = {"mtbf": "estimate", "mtbf_lower": "upper", "mtbf_upper": "lower"}
    with np.errstate(divide="ignore", over="ignore"):
        return {name: 1 / np.maximum(rates[of], 0) for name, of in names.items()}


def fleet_rate(fitted: Fitted, level: float, method: str | None) -> dict[str, float]:
    """The entries of `Fit.current`."""
    tail = (1 - check_probability("level", level)) / 2
    chosen = choose_method(fitted.spec, method, get_args(PosteriorMethod))
    return dict(fitted.keep(("current", tail, chosen), lambda: _fleet_rate(fitted, tail, chosen)))


def _fleet_rate(fitted: Fitted, tail: float, chosen: SystemMethod) -> dict[str, float]:
    usage = np.array([counted_systems(fitted.records)], float)
    plain, wide = (posteriors(fitted, each).current(usage) for each in (PLUG_IN, chosen))
    estimate = sum(mixture.moments()[0].sum() for mixture in plain.independent)
    total = fleet_totals(wide, fitted.problem.blocks.sizes)
    assert isinstance(total, Mixture)
    lower, upper = (total.quantile(p)[0] for p in (tail, 1 - tail))
    values = np.array([estimate, min(lower, estimate), max(upper, estimate)]) / usage.sum()
    rate = dict(zip(("estimate", "lower", "upper"), values, strict=True))
    return {"systems": int(usage.sum())} | {k: float(x) for k, x in (rate | as_mtbf(rate)).items()}


def counted_systems(fleet: Fleet) -> np.ndarray:
    """Which systems stand for the fleet now: those in service, or all if none is."""
    return ~fleet.retired | fleet.retired.all()
