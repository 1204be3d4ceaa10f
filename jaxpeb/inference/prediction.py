"""Forecasts of failures: for each system, for a new one and for the whole fleet."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, get_args

import numpy as np

from jaxpeb.errors import InputError, check_positive, check_probability
from jaxpeb.estimation.problem import Fitted
from jaxpeb.inference.systems import (
    PLUG_IN,
    PosteriorMethod,
    SystemMethod,
    choose_method,
    posteriors,
)
from jaxpeb.inference.totals import fleet_totals
from jaxpeb.models.posterior import Columns, Counts, Future, Outlook
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.lattice import log_gamma_quantile
from jaxpeb.numerics.mixture import Mixture
from jaxpeb.numerics.threads import in_parallel

_MOST_EXPECTED = 1e12


class Tables(NamedTuple):
    """Forecasts for each system, for a new one in each fleet (if it is defined), and each fleet."""

    systems: Columns
    new_system: Columns | None
    fleet: Columns


class Request(NamedTuple):
    """The checked arguments of a forecast."""

    future: Future
    level: float
    spares: float
    method: SystemMethod

    @classmethod
    def of(
        cls,
        spec: Specification,
        horizon: float,
        level: float,
        spares: float,
        method: str | None,
        covariates: Mapping[str, object] | None,
    ) -> "Request":
        """From those of `Fit.predict`."""
        terms = spec.coding.given_terms({} if covariates is None else covariates)
        return cls(
            Future(check_positive("horizon", horizon), terms),
            check_probability("level", level),
            check_probability("spares", spares),
            choose_method(spec, method, get_args(PosteriorMethod)),
        )


def forecast(fitted: Fitted, fleets: np.ndarray, request: Request) -> Tables:
    """The forecasts of these fleets, with their systems listed fleet by fleet."""
    future, tail, sizes = (
        request.future,
        (1 - request.level) / 2,
        fitted.problem.blocks.sizes[fleets],
    )
    plain, wide = (posteriors(fitted, each, fleets) for each in (PLUG_IN, request.method))

    def table(mixtures: Iterable[Counts], expected: np.ndarray) -> Columns:
        def summarise(mixture: Counts) -> np.ndarray:
            every = np.arange(mixture.systems)
            counts = mixture.count_quantiles([tail, 1 - tail, request.spares])
            return np.array([*counts, mixture.count_cdf(every * 0.0, every)])

        lower, upper, stock, none = np.concatenate(list(in_parallel(summarise, mixtures)), axis=1)
        return {
            "expected": expected,
            "lower": lower,
            "upper": upper,
            "p_none": none,
            "spares": stock,
        }

    def expected(future: Future) -> np.ndarray:
        return np.concatenate([mixture.moments()[0] for mixture in plain.counts(future).mixtures])

    each = expected(future)
    together = np.add.reduceat(each, np.cumsum(sizes) - sizes)
    if not (together < _MOST_EXPECTED).all():
        what = f"more than {_MOST_EXPECTED:.0e}" if fitted.model.process.minimal else "too many"
        raise InputError(f"The horizon {future.horizon:g} gives {what} failures. Shorten it.")
    outlook, newcomer, new = wide.counts(future), None, future._replace(new=True)
    if wide.has_new_system and not np.isnan(future.terms).any():
        newcomer = table(newcomers(fitted, fleets, wide.counts(new), request.method), expected(new))
    return Tables(
        table(outlook.mixtures, each), newcomer, table([fleet_totals(outlook, sizes)], together)
    )


def newcomers(
    fitted: Fitted, fleets: np.ndarray, outlook: Outlook, method: SystemMethod
) -> list[Counts]:
    """The posterior of a new system's expected failures in each fleet.

    Under gamma frailty it is a ratio of gammas, since the mean factor of the systems seen divides
    the level. One gamma has too short a tail for that, so the default takes three for each node.
    """
    if (
        outlook.totals
        or method != "posterior"
        or not (fitted.model.gamma_posteriors and fitted.model.dispersion)
    ):
        return list(outlook.mixtures)
    runs = [(x.weight, x.mean, x.relative_variance) for x in outlook.independent]
    weight, mean, own = np.concatenate(runs, axis=-1)
    shared = outlook.shared[:, None]
    divisor = np.clip(shared - 1 / fitted.problem.blocks.failures[fleets], 0, own)
    scores, shares = np.array([[-(3**0.5), 0, 3**0.5], [1 / 6, 2 / 3, 1 / 6]])[..., None]
    factor = np.exp(np.minimum(-log_gamma_quantile(divisor, scores), 50))
    return [Mixture(weight * shares, mean * factor, own + shared - divisor + 0 * factor)]
