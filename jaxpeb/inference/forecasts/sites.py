"""Each site's factor and rate, for the fit of one fleet."""

from typing import get_args

import numpy as np

from jaxpeb.data.sites import SiteIndex, site_index
from jaxpeb.errors import InputError, check_probability
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.forecasts.ranking import at_drawn_parameters, chances
from jaxpeb.inference.forecasts.systems import (
    PLUG_IN,
    PosteriorMethod,
    SystemMethod,
    choose_method,
    posterior_means,
    posteriors,
)
from jaxpeb.models.interface.posterior import Columns, Counts, SiteFactors, SystemPosteriors
from jaxpeb.numerics.distributions.mixture import Mixture


def sites_of(fitted: Fitted) -> SiteIndex:
    """The sites of the fleet, or an `InputError` if the fit has none."""
    column = fitted.spec.coding.sites
    if column is None:
        raise InputError('This fit has no sites. Name their column, as in sites="farm".')
    return site_index(fitted.records, column)


def site_table(fitted: Fitted, level: float, method: str | None) -> Columns:
    """The columns of `Fit.sites`."""
    tail = (1 - check_probability("level", level)) / 2
    chosen = choose_method(fitted.spec, method, get_args(PosteriorMethod))
    return fitted.keep(("sites", tail, chosen), lambda: _site_table(fitted, tail, chosen))


def _site_table(fitted: Fitted, tail: float, method: SystemMethod) -> Columns:
    """Each site's factor and mean rate, at the fitted parameters, with limits by `method`.

    Each limit leaves the probability `tail` beyond it. The chances come from draws of the factors.
    """
    fleet = fitted.records
    names, site = sites_of(fitted)
    systems = np.bincount(site)
    # A site's rate is that of its systems in service, or of all if none is.
    counted = ~fleet.retired | (np.bincount(site, ~fleet.retired) == 0)[site]
    usage = counted[None] * 1.0

    def factors(of: SystemMethod) -> list[Counts]:
        return [_by_site(posteriors(fitted, of)).site_factors()]

    def sums_of_rates(of: SystemMethod) -> list[Counts]:
        return list(posteriors(fitted, of).current(usage).sites or ())

    factor = _estimate_and_limits(factors(PLUG_IN), factors(method), tail)
    sums = _estimate_and_limits(sums_of_rates(PLUG_IN), sums_of_rates(method), tail)
    rate = sums / np.bincount(site, counted)
    at_draws, nodes = at_drawn_parameters(fitted)
    drawn = _by_site(at_draws).draw_sites(nodes, np.random.default_rng(2))
    return {
        "site": names,
        "systems": systems,
        "failures": np.bincount(site, fleet.failures).astype(np.int64),
        "exposure": np.bincount(site, fleet.exposure),
        **dict(zip(("factor", "factor_lower", "factor_upper"), factor, strict=True)),
        **dict(zip(("rate", "rate_lower", "rate_upper"), rate, strict=True)),
        **chances(drawn, weight=systems),
    }


def _by_site(systems: SystemPosteriors) -> SiteFactors:
    assert isinstance(systems, SiteFactors)
    return systems


def _estimate_and_limits(
    at_estimates: list[Counts], averaged: list[Counts], tail: float
) -> np.ndarray:
    """(3, sites): the posterior mean at the fitted parameters, and limits that hold it."""
    estimate = posterior_means(at_estimates)
    runs = [run for run in averaged if isinstance(run, Mixture)]  # Only counts are ever drawn.
    lower, upper = np.hstack([[run.quantile(tail), run.quantile(1 - tail)] for run in runs])
    return np.array([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])
