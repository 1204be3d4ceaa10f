"""Per-system estimates, by each way of allowing for the uncertainty of the parameters.

A method is a choice of `Nodes`, the values of the parameters over which a posterior is averaged:

    posterior       a grid over the posterior of all the parameters
    hierarchical    a grid over delta, with a normal for the others at each node
    kass-steffey    the estimates, with their covariance
    plug-in         the estimates alone
    normal          the same, and limits at the mean plus and minus z SD

A function that takes `fleets` serves one fit and a batch alike, and lists systems fleet by fleet.
"""

from collections.abc import Iterable
from typing import Literal, get_args

import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import check_choice, check_probability
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.forecasts.totals import fleet_totals
from jaxpeb.inference.grids.joint import COARSE_GRID_SYSTEMS, FEW_NODES, hyperposterior, joint
from jaxpeb.inference.intervals.methods import normal_quantile
from jaxpeb.models.interface.posterior import Columns, Counts, Nodes, SystemPosteriors
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.distributions.mixture import Mixture
from jaxpeb.numerics.execution.threads import in_parallel

PosteriorMethod = Literal["posterior", "hierarchical", "kass-steffey", "plug-in"]
SystemMethod = Literal[PosteriorMethod, "normal"]

#: The `fleets` of a single fit.
ONE = np.array([0])
PLUG_IN: SystemMethod = "plug-in"
#: What `system_columns` gives under every model.
RATE_COLUMNS = ("estimate", "sd", "lower", "upper")

# A covariance of zeros, in place of None, lets all methods share one program. Its arithmetic grows
# with the square of the parameters, so beyond this round number it is not worth that.
_MOST_PARAMETERS_FOR_ZEROS = 500
_SYSTEMS_AT_ONCE = 2**11  # With all their nodes, these take some tens of megabytes.


def choose_method(
    spec: Specification, method: str | None, valid: Iterable[SystemMethod] = get_args(SystemMethod)
) -> SystemMethod:
    """`method` or the default, or else the nearest that the model allows."""
    chosen: SystemMethod = "posterior"
    if method is not None:
        chosen = check_choice("method for per-system intervals", method, valid)
    if chosen == "posterior" and not spec.model.offers.common_baseline:
        chosen = "hierarchical"
    if chosen == "hierarchical" and spec.coding.sites:  # It has no grid for site_delta.
        chosen = "posterior"
    if chosen == "hierarchical" and not spec.dispersion:
        chosen = "kass-steffey"
    return chosen


def posteriors(fitted: Fitted, method: SystemMethod, fleets: np.ndarray = ONE) -> SystemPosteriors:
    """The posteriors of these fleets' systems, by this method."""

    def build() -> SystemPosteriors:
        nodes = nodes_of(fitted, method, fleets)
        return fitted.model.posteriors(fitted.problem.blocks, fleets, nodes)

    # With sites they are costly, and one fit's tables ask for the same ones several times.
    if fitted.fleet is not None and fitted.spec.coding.sites:
        return fitted.keep(("posteriors", method), build)
    return build()


def posterior_means(runs: Iterable[Counts]) -> np.ndarray:
    """The (systems,) means of posteriors that come in runs of systems."""
    moments = (run.moments() for run in runs)
    return np.concatenate([mean for mean, _ in moments])


def nodes_of(fitted: Fitted, method: SystemMethod, fleets: np.ndarray = ONE) -> Nodes:
    """The values of the parameters over which this method averages."""
    blocks = fitted.problem.blocks
    dispersion = fitted.spec.dispersion
    if method == "posterior":
        return joint(fitted, fleets).nodes
    if method == "hierarchical" and dispersion:
        count = dispersion.system_nodes if blocks.sizes.max() <= COARSE_GRID_SYSTEMS else FEW_NODES
        return hyperposterior(fitted, fleets, count).nodes

    solution = fitted.solution.take(fleets)
    covariance = solution.linked_cov
    no_uncertainty = None
    if len(solution.linked) <= _MOST_PARAMETERS_FOR_ZEROS:
        no_uncertainty = np.zeros_like(covariance[:, :, None])
    estimates = Nodes(np.ones((1, len(fleets))), solution.linked[:, None], no_uncertainty)
    if method != "kass-steffey":
        return estimates
    factors = fitted.model.offers.factors
    if factors and not fitted.spec.fixed:
        covariance = factors(blocks, fleets, estimates).usual_covariance(covariance)
    return estimates._replace(covariance=covariance[:, :, None])


def rounds(fitted: Fitted, fleets: np.ndarray) -> list[np.ndarray]:
    """These fleets, in groups whose posteriors fit in memory."""
    size = 1
    if fitted.model.offers.common_baseline and not fitted.spec.coding.seasons:
        # An entry of a node's covariance counts like a system.
        cost_of_a_fleet = fitted.problem.blocks.sizes.max() + len(fitted.parameters) ** 2
        size = max(_SYSTEMS_AT_ONCE // cost_of_a_fleet, 1)
    return [fleets[first : first + size] for first in range(0, len(fleets), size)]


def system_columns(
    fitted: Fitted, fleets: np.ndarray, stopped: np.ndarray, level: float, method: SystemMethod
) -> Columns:
    """The rate at the end of each system of these fleets, with its limits and the model's details.

    The estimate is the posterior mean at the fitted parameters, whatever the method.

    Args:
        stopped: (systems,): whose observation ended at a failure.
    """
    tail = (1 - check_probability("level", level)) / 2

    def sd_and_limits(rates: Mixture) -> np.ndarray:
        mean, sd = rates.moments()
        if method == "normal":
            half_width = normal_quantile(level) * sd
            return np.array([sd, mean - half_width, mean + half_width])
        return np.array([sd, rates.quantile(tail), rates.quantile(1 - tail)])

    at_estimates = posteriors(fitted, PLUG_IN, fleets)
    averaged = posteriors(fitted, method, fleets)
    sd, lower, upper = np.hstack(list(in_parallel(sd_and_limits, averaged.rates())))
    estimate = posterior_means(at_estimates.rates())
    if method == "posterior":  # The mean of a very skewed posterior can lie in its tail.
        lower = np.minimum(lower, estimate)
        upper = np.maximum(upper, estimate)
    columns = {"estimate": estimate, "sd": sd, "lower": lower, "upper": upper}
    return columns | averaged.details(at_estimates, stopped, tail)


def system_table(fitted: Fitted, level: float, method: str | None) -> Columns:
    """The columns of `Fit.systems`."""
    fleet = fitted.records
    chosen = choose_method(fitted.spec, method)
    rates = fitted.keep(
        ("systems", check_probability("level", level), chosen),
        lambda: system_columns(fitted, ONE, fleet.failure_truncated, level, chosen),
    )
    return {
        "system": fleet.names,
        "failures": fleet.failures,
        "exposure": fleet.exposure,
        **rates,
        "method": np.full(len(fleet), chosen, object),
        **as_mtbf(rates),
    }


def as_mtbf(rates: Columns) -> Columns:
    """One over a rate and its limits. A lower limit of 0 or less leaves the MTBF unbounded."""
    with np.errstate(divide="ignore", over="ignore"):
        return {
            "mtbf": 1 / np.maximum(rates["estimate"], 0),
            "mtbf_lower": 1 / np.maximum(rates["upper"], 0),
            "mtbf_upper": 1 / np.maximum(rates["lower"], 0),
        }


def fleet_rate(fitted: Fitted, level: float, method: str | None) -> dict[str, float]:
    """The entries of `Fit.current`: the mean rate of the `counted_systems`, and its MTBF."""
    tail = (1 - check_probability("level", level)) / 2
    chosen = choose_method(fitted.spec, method, get_args(PosteriorMethod))
    return dict(fitted.keep(("current", tail, chosen), lambda: _fleet_rate(fitted, tail, chosen)))


def _fleet_rate(fitted: Fitted, tail: float, method: SystemMethod) -> dict[str, float]:
    usage = np.array([counted_systems(fitted.records)], float)
    at_estimates = posteriors(fitted, PLUG_IN).current(usage)
    averaged = posteriors(fitted, method).current(usage)
    estimate = posterior_means(at_estimates.independent).sum()
    total = fleet_totals(averaged, fitted.problem.blocks.sizes)
    assert isinstance(total, Mixture)  # Only counts are ever drawn, never rates.
    lower = min(total.quantile(tail)[0], estimate)
    upper = max(total.quantile(1 - tail)[0], estimate)

    count = int(usage.sum())
    rate = {"estimate": estimate / count, "lower": lower / count, "upper": upper / count}
    entries = {name: float(value) for name, value in (rate | as_mtbf(rate)).items()}
    return {"systems": count} | entries


def counted_systems(fleet: Fleet) -> np.ndarray:
    """Which systems stand for the fleet at present: those in service, or all if none is."""
    if fleet.retired.all():
        return np.ones(len(fleet), bool)
    return ~fleet.retired
