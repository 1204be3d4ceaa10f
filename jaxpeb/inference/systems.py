"""Per-system estimates, by each way of allowing for the uncertainty of the parameters."""

from collections.abc import Iterable
from typing import Literal, get_args

import numpy as np

from jaxpeb.errors import check_choice, check_probability
from jaxpeb.estimation.problem import Fitted
from jaxpeb.inference.hyperposterior import FEW_NODES, LARGE_FLEET, hyperposterior
from jaxpeb.inference.intervals import normal_quantile
from jaxpeb.models.posterior import Columns, Nodes, SystemPosteriors
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.mixture import Mixture
from jaxpeb.numerics.threads import in_parallel

PosteriorMethod = Literal["hierarchical", "kass-steffey", "plug-in"]
SystemMethod = Literal[PosteriorMethod, "normal"]

_MOST_ZEROS = 500


def choose_method(
    spec: Specification, method: str | None, valid: Iterable[SystemMethod] = get_args(SystemMethod)
) -> SystemMethod:
    """`method`, or the default. With no dispersion to estimate, that is Kass and Steffey's."""
    kind = "method for per-system intervals"
    chosen = "hierarchical" if method is None else check_choice(kind, method, valid)
    return "kass-steffey" if chosen == "hierarchical" and not spec.dispersion else chosen


def posteriors(fitted: Fitted, method: SystemMethod) -> SystemPosteriors:
    """The posteriors of one fleet's systems, by this method."""
    one, linked, dispersion = np.array([0]), fitted.linked, fitted.spec.dispersion
    covariance = fitted.solution.linked_cov[..., 0]
    if method == "hierarchical" and dispersion:
        count = dispersion.system_nodes if len(fitted.records) <= LARGE_FLEET else FEW_NODES
        nodes = hyperposterior(fitted, one, count).nodes
    else:
        if method == "kass-steffey" and not fitted.spec.fixed:
            covariance = fitted.model.kass_steffey_covariance(fitted.records, linked, covariance)
        # Zeros rather than None let all methods share one program, unless they are very many.
        spared = method != "kass-steffey" and len(linked) > _MOST_ZEROS
        left = None if spared else covariance[..., None, None] * (method == "kass-steffey")
        nodes = Nodes(np.ones((1, 1)), linked[:, None, None], left)
    return fitted.model.posteriors(fitted.problem.blocks, one, nodes)


def system_table(fitted: Fitted, level: float, method: str | None) -> Columns:
    """One entry for each system. The estimate is the posterior mean at the fitted parameters."""
    chosen = choose_method(fitted.spec, method)
    fleet, tail = fitted.records, (1 - check_probability("level", level)) / 2

    def summarise(mixture: Mixture) -> np.ndarray:
        mean, sd = mixture.moments()
        if chosen == "normal":
            return np.array([sd, *(mean + sign * normal_quantile(level) * sd for sign in (-1, 1))])
        return np.array([sd, mixture.quantile(tail), mixture.quantile(1 - tail)])

    plain, wide = posteriors(fitted, "plug-in"), posteriors(fitted, chosen)
    sd, lower, upper = np.concatenate(list(in_parallel(summarise, wide.rates())), axis=1)
    return {
        "system": fleet.names,
        "failures": fleet.failures,
        "exposure": fleet.exposure,
        "estimate": np.concatenate([mixture.moments()[0] for mixture in plain.rates()]),
        "sd": sd,
        "lower": lower,
        "upper": upper,
        **wide.details(plain, fleet.failure_truncated, tail),
        "method": np.full(len(fleet), chosen, object),
    }
