"""The bootstrap tests of a block of replicates, whose refits share blocks on the device.

They decide as the tests of one fleet would on the same bootstrap fleets. Those tests remain the
general path, for what `can_share_refits` leaves out.
"""

from collections.abc import Callable

import numpy as np

from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.problem import Problem
from jaxpeb.inference.hypotheses import block_goodness
from jaxpeb.inference.hypotheses.heterogeneity import SystemsAlike, with_dispersion
from jaxpeb.inference.hypotheses.sequential import Simulate, decide
from jaxpeb.simulation.drawn import DrawnFleets
from jaxpeb.simulation.redrawing import Parents, Redrawn
from jaxpeb.simulation.room import Room
from jaxpeb.simulation.times import FailureTimes
from jaxpeb.studies.estimating.block_fit import BlockFit

REFITS = 199  # (199 + 1) x 5% is whole, so that the test's size is exact.


def can_share_refits(fit: BlockFit, test: str) -> bool:
    """Whether `test` is one of these, and they can take this model and these fleets."""
    offers = fit.spec.model.offers
    if offers.repair or not offers.common_baseline or fit.fleets.late_failures:
        return False
    if test == "fit":
        return fit.fleets.plain or fit.arrays.times is None
    return test == "heterogeneity-bootstrap"


def rejects_alike_systems(fit: BlockFit, size: float) -> np.ndarray:
    """`decide` for the likelihood-ratio test of delta = 0."""
    null = SystemsAlike()
    ((_, fitted),) = fit.batch.under(with_dispersion(fit.spec)).groups

    def deviances(fits: Fitted, _: Redrawn | None = None) -> np.ndarray:
        return np.where(fits.valid, null.deviance(fits), np.nan)

    observed = deviances(fitted)
    tested = np.flatnonzero(observed > 0)
    under_null = np.zeros_like(fitted.solution.linked)
    if len(tested):
        under_null[:, tested] = null.maxima(fitted, tested).linked
    simulate = _simulator(fit.fleets, fitted, under_null, deviances)
    decisions = decide(np.where(observed > 0, observed, np.nan), simulate, REFITS, size)
    return np.where(observed == 0, 0, decisions)  # No bootstrap fleet could have less.


def rejects_fit(fit: BlockFit, size: float) -> np.ndarray:
    """`decide` for the test of fit."""
    fleets = fit.fleets
    draw = fleets.block
    numbers = np.arange(fleets.first, fleets.first + fleets.width, dtype=np.uint32)
    times = FailureTimes(
        fleets.true_model, fleets.setting.key, numbers, draw.arrays, draw.known_truth
    )
    observed = block_goodness.statistics(fit.fitted, times, fleets.room)

    def statistics(fits: Fitted, redrawn: Redrawn) -> np.ndarray:
        needed = Room.needed(np.asarray(redrawn.times.arrays.failures)[:, : redrawn.blocks.count])
        return block_goodness.statistics(fits, redrawn.times, Room.largest([fleets.room, needed]))

    simulate = _simulator(fleets, fit.fitted, fit.fitted.solution.linked, statistics)
    return decide(observed, simulate, REFITS, size)


def _simulator(
    fleets: DrawnFleets,
    fitted: Fitted,
    linked: np.ndarray,
    statistics: Callable[[Fitted, Redrawn], np.ndarray],
) -> Simulate:
    """Draws bootstrap fleets at the (p, fleets) `linked`, and takes their refits' statistics."""
    parents = Parents(fleets, fitted.model, fitted.problem.blocks, linked)

    def simulate(parent: np.ndarray, refit: np.ndarray) -> np.ndarray:
        parts = []
        for first in range(0, len(parent), parents.width):
            block = slice(first, first + parents.width)
            redrawn = parents.redraw(parent[block], refit[block])
            parts.append(statistics(Problem(fitted.spec, redrawn.blocks).solve(), redrawn))
        return np.concatenate(parts)

    return simulate
