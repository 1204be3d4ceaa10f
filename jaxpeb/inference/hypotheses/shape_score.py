"""Does the baseline fit? The score test of a free factor in each of a few bins of age."""

import numpy as np

from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.hypotheses.binned_score import FAILURES_PER_BIN, Scores
from jaxpeb.models.interface.fleet_model import common_baseline_of
from jaxpeb.numerics.groups import sum_by

_USUAL_BINS = 6  # More bins see finer bends, and have less power against broad ones.


class _AgeBins:
    """Bins of age, or of virtual age, that hold about equally many of one fleet's failures."""

    def __init__(self, fitted: Fitted) -> None:
        fleet = fitted.records
        self._fleet = fleet
        self._baseline = common_baseline_of(fitted.model)
        stretches = self._baseline.at_risk(fleet, fitted.linked)
        self._owner = fleet.owner[stretches.window]
        self._matrix = fitted.spec.coding.matrix(fleet).take(stretches.window)

        ages = stretches.stop
        if fleet.times is None:  # A grouped count stands at the middle of its window.
            ages = (stretches.start + stretches.stop) / 2
        curve_parameters = len(fitted.parameters.named("level", "shape", "repair"))
        wanted = max(_USUAL_BINS, 2 * curve_parameters)
        count = min(wanted, stretches.failures.sum() // FAILURES_PER_BIN)
        failure_ages = np.repeat(ages, stretches.failures)
        cuts = np.unique(np.quantile(failure_ages, np.arange(1, count) / count))

        self.count = len(cuts) + 1
        self._edges = np.concatenate([[0], cuts, [np.inf]])
        self._bin_of_stretch = np.searchsorted(cuts, ages)
        self.observed = np.bincount(self._bin_of_stretch, stretches.failures, self.count)

    def by_system(self, linked: np.ndarray) -> np.ndarray:
        """A `BySystem`. The stretches are found again, since virtual ages depend on q."""
        stretches = self._baseline.at_risk(self._fleet, linked)
        if self._fleet.times is None:  # A window cannot be split, so one bin has all of it.
            whole = self._expected(linked, stretches.start, stretches.stop)
            in_bin = self._bin_of_stretch == np.arange(self.count)[:, None]
            cells = whole * in_bin
        else:
            lower = self._edges[:-1, None]
            upper = self._edges[1:, None]
            start = np.clip(stretches.start, lower, upper)
            stop = np.clip(stretches.stop, lower, upper)
            cells = self._expected(linked, start, stop)
        return sum_by(self._owner, cells)

    def _expected(self, linked: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        expected, _ = self._baseline.expected(linked, start, stop, self._matrix)
        return expected


def shape_p(fitted: Fitted) -> float:
    """The test's p-value."""
    bins = _AgeBins(fitted)
    return Scores.of(fitted, bins.observed, bins.by_system).p_value()
