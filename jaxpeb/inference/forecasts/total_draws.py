"""Draws of a fleet's future failures, from which those of independent modes or groups add up."""

import numpy as np

from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.forecasts.systems import SystemMethod, posteriors
from jaxpeb.inference.forecasts.totals import fleet_totals
from jaxpeb.models.interface.posterior import Future
from jaxpeb.numerics.distributions.draws import Draws

#: A tail of 0.025 then has the standard error sqrt(0.025 x 0.975 / n) = 0.0006.
DRAWS = 2**16
_LARGEST_MEAN = 1e15  # NumPy draws no Poisson count with a mean near 1e19.


def draw_total(
    fitted: Fitted, future: Future, method: SystemMethod, generator: np.random.Generator
) -> np.ndarray:
    """`DRAWS` draws, in random order, of the failures of all the systems in the `future`."""
    total = fleet_totals(posteriors(fitted, method).counts(future), fitted.problem.blocks.sizes)
    if isinstance(total, Draws):
        return generator.choice(total.counts[:, 0], DRAWS)
    weight = np.broadcast_to(total.weight, total.mean.shape).sum(axis=(1, 2))
    evenly = (np.arange(DRAWS) + 0.5) / DRAWS
    nodes = np.searchsorted(np.cumsum(weight), evenly * weight.sum())
    means = np.fmin(total.sample(generator, nodes)[:, 0], _LARGEST_MEAN)
    return generator.permutation(generator.poisson(means)).astype(float)
