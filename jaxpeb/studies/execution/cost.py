"""Roughly what one replicate costs, from which its study's pieces get their size.

The figures are microseconds of one core, rounded from the `studies` benchmark. They need be right
only within a factor of five or so, and they decide no replicate.
"""

import math
from collections.abc import Iterable

from jaxpeb.models.specification import Specification
from jaxpeb.studies.estimating.block_fit import BOOTSTRAP_REFITS
from jaxpeb.studies.estimating.bootstrap_tests import REFITS
from jaxpeb.studies.grid import Cell
from jaxpeb.studies.study import Study

_PER_WINDOW = 0.1  # to draw it and fit it
# For each failure, by how a model needs their times: pooled, one by one, or as gaps.
_PER_FAILURE = {"none": 0.1, "gaps": 4.0}
_PER_POOLED_FAILURE = 0.03
_PER_SORTED_FAILURE = 0.1  # in the test of fit
_PER_LISTED_FLEET = 5000  # to build a `Fleet`, and set up a bootstrap of its own
_PER_FORECAST = 15  # of one system's rate or count
# In fits, by the method of the intervals.
_INTERVALS = {"wald": 0, "integrated": 10, "profile": 100, "posterior": 200}
_GRID = 50  # of the posterior, in fits too
# A user's function on the host counts as this much, or as that times a power of four. So the
# noise of its timing seldom moves the pieces, on which the last digits of a summary depend.
_LEAST_ON_HOST = 1000


def replicate_cost(study: Study, cell: Cell, host_seconds: Iterable[float]) -> float:
    """That of one replicate of `cell`, where the user's functions take these `host_seconds`."""
    of_models = sum(_model_cost(study, cell, candidate.spec) for candidate in cell.candidates)
    return of_models + sum(_host_cost(seconds) for seconds in host_seconds if seconds)


def _model_cost(study: Study, cell: Cell, spec: Specification) -> float:
    """That of fitting one model, with its intervals, forecasts and tests."""
    failures = cell.expected_failures
    fit = _PER_WINDOW * cell.windows * spec.model.memory * (1 + len(spec.coding.terms))
    pooling = cell.scenario.pooling_for(spec.model.needs)
    if pooling not in (None, "any"):
        fit += failures * _PER_FAILURE.get(str(pooling), _PER_POOLED_FAILURE)

    of_tests = {
        "heterogeneity-bootstrap": 3 * REFITS * fit,  # a draw, and two fits
        "fit": REFITS * (fit + failures * _PER_SORTED_FAILURE),
        "minimal-repair": failures * _PER_FAILURE["gaps"],
        "perfect-repair": failures * _PER_FAILURE["gaps"],
    }
    cost = fit + sum(of_tests.get(test, fit) for test in study.tests)
    if study.intervals == "bootstrap":
        cost += _PER_LISTED_FLEET + BOOTSTRAP_REFITS * fit
    else:
        cost += _INTERVALS[study.intervals] * fit
    if study.rates or study.horizon:
        each_method = _GRID * fit + _PER_FORECAST * cell.scenario.systems
        cost += each_method * max(len(study.system_intervals), 1)
    return cost


def _host_cost(seconds: float) -> float:
    fourfolds = math.floor(math.log(max(seconds * 1e6 / _LEAST_ON_HOST, 1), 4))
    return _LEAST_ON_HOST * 4**fourfolds
