"""How sure a ranking is: the chances of being above the fleet's mean, and of being the worst.

They are shares of draws from the posterior. A draw takes the parameters first, and then all the
systems or sites together.
"""

import numpy as np

from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.forecasts.parameter_draws import draw_parameters
from jaxpeb.inference.forecasts.systems import (
    ONE,
    PLUG_IN,
    counted_systems,
    nodes_of,
    posterior_means,
    posteriors,
)
from jaxpeb.models.interface.posterior import Columns, SystemPosteriors

# With 4,096 draws a chance has a standard error of 0.008 at most, and with 256 of 0.03. A large
# fleet gets fewer, to bound the time.
_MOST_DRAWS = 4096
_FEWEST_DRAWS = 256
_VARIATES = 2**21  # draws times systems, between those two
# The parameters cost far more to draw at, and a ranking depends less on them.
_DRAWS_OF_A_NODE = 32
_FEWEST_NODES = 32
# Factors that are equal in theory are drawn with a relative noise of 1e-6.
_TIE = 1e-4


def ranking_table(fitted: Fitted) -> Columns:
    """The columns of `Fit.ranking`."""
    fleet = fitted.records
    estimate = posterior_means(posteriors(fitted, PLUG_IN).rates())
    table = {"system": fleet.names, "estimate": estimate, **system_chances(fitted)}
    order = np.argsort(-estimate, kind="stable")
    order = order[counted_systems(fleet)[order]]
    return {name: column[order] for name, column in table.items()}


def system_chances(fitted: Fitted) -> Columns:
    """For each system's rate at its end. Those that do not count, being retired, get NaN."""

    def simulate() -> Columns:
        systems, nodes = at_drawn_parameters(fitted)
        rates = systems.draw(None, nodes, np.random.default_rng(1))
        return chances(rates, weight=counted_systems(fitted.records) * 1.0)

    return fitted.keep("system chances", simulate)


def at_drawn_parameters(fitted: Fitted) -> tuple[SystemPosteriors, np.ndarray]:
    """The posteriors at equally likely parameters, and which of those each draw is to take."""
    draws = int(np.clip(_VARIATES // len(fitted.records), _FEWEST_DRAWS, _MOST_DRAWS))
    count = max(draws // _DRAWS_OF_A_NODE, _FEWEST_NODES)

    def build() -> SystemPosteriors:
        values = draw_parameters(fitted, count, np.random.default_rng(0))
        if nodes_of(fitted, PLUG_IN).covariance is not None:  # Zeros then share its program.
            values = values._replace(
                covariance=np.zeros((len(values.linked), *values.linked.shape))
            )
        return fitted.model.posteriors(fitted.problem.blocks, ONE, values)

    return fitted.keep("at drawn parameters", build), np.repeat(np.arange(count), draws // count)


def chances(drawn: np.ndarray, weight: np.ndarray) -> Columns:
    """`p_above_mean` and `p_worst` from (draws, entries) values. Those that tie share the second.

    Args:
        weight: (entries,): how much each counts in the mean. One with 0 is not ranked.
    """
    ranked = weight > 0
    above_mean = np.zeros(ranked.sum())
    worst = np.zeros(ranked.sum())
    # In parts, since each copy of a large fleet's draws takes hundreds of megabytes.
    for part in np.array_split(drawn, 1 + drawn.size // _VARIATES):
        values = np.nan_to_num(part[:, ranked])
        mean = np.average(values, axis=1, weights=weight[ranked], keepdims=True)
        above_mean += (values > mean * (1 + _TIE)).sum(axis=0)
        highest = values >= values.max(axis=1, keepdims=True) * (1 - _TIE)
        worst += (highest / highest.sum(axis=1, keepdims=True)).sum(axis=0)
    found = np.full((2, len(weight)), np.nan)
    found[0, ranked] = above_mean / len(drawn)
    found[1, ranked] = worst / len(drawn)
    return {"p_above_mean": found[0], "p_worst": found[1]}
