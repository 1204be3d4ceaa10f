"""Per-system estimates, by each way of allowing for the uncertainty of the parameters."""

from collections.abc import Iterable
from typing import Literal, get_args

import numpy as np

from jaxpeb.errors import check_choice, check_probability
from jaxpeb.estimation.problem import Fitted
from jaxpeb.inference.hyperposterior import FEW_NODES, LARGE_FLEET, hyperposterior
from jaxpeb.inference.intervals import normal_quantile
from jaxpeb.inference.joint import joint
from jaxpeb.models.posterior import Columns, Nodes, SystemPosteriors
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.mixture import Mixture
from jaxpeb.numerics.threads import in_parallel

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
    if chosen == "posterior" and not spec.model.common_shape:
        chosen = "hierarchical"
    return "kass-steffey" if chosen == "hierarchical" and not spec.dispersion else chosen


def posteriors(fitted: Fitted, method: SystemMethod, fleets: np.ndarray = ONE) -> SystemPosteriors:
    """The posteriors of these fleets' systems, by this method."""
    blocks, dispersion = fitted.problem.blocks, fitted.spec.dispersion
    if method == "posterior":
        return fitted.model.posteriors(blocks, fleets, joint(fitted, fleets).nodes)
    if method == "hierarchical" and dispersion:
        count = dispersion.system_nodes if blocks.sizes.max() <= LARGE_FLEET else FEW_NODES
        return fitted.model.posteriors(blocks, fleets, hyperposterior(fitted, fleets, count).nodes)
    solution = fitted.solution.take(fleets)
    # Zeros rather than None let all methods share one program, unless they are very many.
    zeros = (
        None
        if len(solution.linked) > _MOST_ZEROS
        else np.zeros_like(solution.linked_cov[:, :, None])
    )
    nodes = Nodes(np.ones((1, len(fleets))), solution.linked[:, None], zeros)
    plain = fitted.model.posteriors(blocks, fleets, nodes)
    if method != "kass-steffey":
        return plain
    covariance = (
        solution.linked_cov if fitted.spec.fixed else plain.usual_covariance(solution.linked_cov)
    )
    return fitted.model.posteriors(
        blocks, fleets, nodes._replace(covariance=covariance[:, :, None])
    )


def rounds(fitted: Fitted) -> list[np.ndarray]:
    """The fleets that have an estimate, in groups whose posteriors fit in memory."""
    valid, each = (
        np.flatnonzero(fitted.valid),
        fitted.problem.blocks.sizes.max() + len(fitted.parameters) ** 2,
    )
    size = max(_SYSTEMS_AT_ONCE // each, 1) if fitted.model.common_shape else 1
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
    columns = system_columns(fitted, ONE, fleet.failure_truncated, level, chosen)
    return named | columns | {"method": np.full(len(fleet), chosen, object)}
