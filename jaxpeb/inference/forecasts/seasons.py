"""What the calendar does to a forecast, under a fit with seasons."""

from dataclasses import replace

import numpy as np

from jaxpeb.data.design_matrix import DesignMatrix
from jaxpeb.data.fleet import Fleet
from jaxpeb.data.seasons import SEASON, periods_ahead
from jaxpeb.errors import InputError
from jaxpeb.models.interface.posterior import Future, SeasonsAhead
from jaxpeb.models.packed.padding import bucket
from jaxpeb.models.specification import Specification

_MOST_SEASONS = 2048  # in a horizon, each of which is a pass over the systems: 170 years of months


def through_the_seasons(future: Future, spec: Specification, fleet: Fleet) -> Future:
    """`future` as it runs on from the as-of date of `fleet`, unless it states its season."""
    coding = spec.coding
    if coding.seasons is None:
        return future
    _require_minimal_repair(spec)
    seasonal = np.isin(coding.terms, coding.terms_of(SEASON))
    if not np.isnan(future.terms[seasonal]).any():
        return future

    ahead = periods_ahead(fleet, future.horizon, coding.seasons)
    if len(ahead.season) > _MOST_SEASONS:
        raise InputError(f"The horizon spans over {_MOST_SEASONS:,} seasons. Shorten it.")
    terms = np.array([np.nan_to_num(coding.given_terms({SEASON: name})) for name in ahead.season])
    # Seasons of no length pad them, so that all horizons share a few programs.
    padding = bucket(len(terms)) - len(terms)
    seasons = SeasonsAhead(
        edges=np.pad(ahead.edges, (0, padding), mode="edge"),
        terms=np.pad(terms, [(0, padding), (0, 0)]).T,
    )
    return future._replace(terms=np.where(seasonal, 0, future.terms), seasons=seasons)


def all_year_round(matrix: DesignMatrix, spec: Specification, linked: np.ndarray) -> DesignMatrix:
    """`matrix` with every row in a season whose factor is the mean over the year, at `linked`.

    The logarithm of that mean is a mean of the seasons' effects g. With weights in proportion to
    exp(g / 2), its error is of the third order in their differences.
    """
    coding = spec.coding
    if coding.seasons is None:
        return matrix
    _require_minimal_repair(spec)
    names = coding.terms_of(SEASON)
    weights = np.exp(linked[[spec.parameters.position[name] for name in names]] / 2)
    matrix = matrix.expand()
    numbers = matrix.numbers.copy()
    rows = [matrix.dense.index(coding.terms.index(name)) for name in names]
    numbers[rows] = weights[:, None] / (1 + weights.sum())  # The reference has the weight 1.
    return replace(matrix, numbers=numbers)


def _require_minimal_repair(spec: Specification) -> None:
    if spec.model.offers.repair:
        raise InputError(
            f"{spec.model.name} is simulated at a steady speed, so it cannot look ahead through "
            "the seasons. Fit it without the seasons, or without the repair rule."
        )
