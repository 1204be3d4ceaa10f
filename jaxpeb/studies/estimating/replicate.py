"""What a researcher's own statistic or estimator sees of one replicate."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.types import Array, namespace
from jaxpeb.studies.own_code.randomness import OwnRandomness


class ReplicateArrays(NamedTuple):
    """The arrays behind a block of `Replicate`s, or behind one: then there is one lane.

    Attributes:
        drawn, fitted: The fleets as they were drawn, and as the fitted model reads them.
        factor: (rows, lanes): the true frailties.
        estimates, loglik: The `values` and `loglik` of the fit's `Estimates`.
        by_estimator: The `values` of each estimator that has run.
        truth: (p, 1): the natural true values.
        key: (2, 1): the scenario's random key.
        number: (lanes,): the numbers of the replicates.
    """

    drawn: FleetArrays
    factor: Array
    fitted: FleetArrays
    estimates: Array
    loglik: Array
    by_estimator: tuple[Array, ...]
    truth: Array
    key: Array
    number: Array


class ReplicateLabels(NamedTuple):
    """What gives those arrays their meaning.

    Attributes:
        systems: How many rows are systems; the others are padding.
        terms, truth: The names of the design's covariate terms, and of the true parameters.
        spec: What was fitted.
        estimators: The label of each that has run, with the names of its quantities.
    """

    systems: int
    terms: tuple[str, ...]
    truth: tuple[str, ...]
    spec: Specification
    estimators: tuple[tuple[str, tuple[str, ...]], ...]
    knows_frailties: bool


class Replicate(OwnRandomness):
    """One simulated fleet, with its truth and a fit. Arrays have one entry for each system.

    Example:
        >>> import jaxpeb as peb
        >>> truth = {"model": "power-law+gamma", "lambda": 2, "beta": 1.5, "delta": 0.4}
        >>> oldest = {"oldest": lambda replicate: replicate.end.max()}
        >>> study = peb.Study(truth, peb.Design(20, 10.0), replicates=5, statistics=oldest)
        >>> round(float(peb.run_study(study).summary()["mean"].iloc[-1]))
        10
    """

    def __init__(
        self,
        _lane: ReplicateArrays,
        _labels: ReplicateLabels,
        _times: Callable[[], Array],
        _fleet: Callable[[], Fleet],
    ) -> None:
        super().__init__(_lane.key[:, 0], _lane.number[0], _labels.systems)
        self._fleet = _fleet
        self._lane = _lane
        self._labels = _labels
        self._times = _times
        self._xp = namespace(_lane.factor)

    @property
    def failures(self) -> Array:
        """The numbers of failures."""
        return self._by_system(self._lane.drawn.failures)

    @property
    def end(self) -> Array:
        """The ages at the end of observation."""
        drawn = self._lane.drawn
        stop = drawn.windows.stop
        if drawn.windows.active is not None:
            stop = self._xp.where(drawn.windows.active, stop, 0)
        unit = self._xp.exp(drawn.scaling.log_unit)
        return self._by_system(stop.max(axis=0) * unit)

    @property
    def frailty(self) -> Array:
        """The true factors a."""
        if not self._labels.knows_frailties:
            raise InputError("The generator returns no `frailty`")
        return self._by_system(self._lane.factor)

    @cached_property
    def times(self) -> Array:
        """The ages at failure, shaped (systems, most), in order and padded with NaN."""
        return self._times()

    @cached_property
    def fleet(self) -> Fleet:
        """Its records, as `fit` takes them. A function that uses them runs on the host."""
        return self._fleet()

    @cached_property
    def covariates(self) -> dict[str, Array]:
        """Each term's values: by system, or (systems, windows) where systems have several."""
        columns = {}
        for index, term in enumerate(self._labels.terms):
            by_window = self._term(index)
            values = by_window[:, : self._labels.systems, 0].T
            columns[term] = values[:, 0] if len(by_window) == 1 else values
        return columns

    @property
    def params(self) -> dict[str, Array]:
        """The fitted model's estimates, or NaN. An estimator sees those of the first model."""
        return self._by_parameter(self._lane.estimates[0, :, 0])

    @property
    def se(self) -> dict[str, Array]:
        """Their standard errors."""
        return self._by_parameter(self._lane.estimates[1, :, 0])

    @property
    def estimates(self) -> dict[str, dict[str, Array]]:
        """By model or own estimator, its estimates, or NaN. An estimator sees those before it."""
        return {
            label: dict(zip(names, values[0, :, 0], strict=True))
            for (label, names), values in self._by_estimator()
        }

    @property
    def intervals(self) -> dict[str, dict[str, Array]]:
        """The same with the lower and upper limit of each."""
        return {
            label: dict(zip(names, values[2:, :, 0].T, strict=True))
            for (label, names), values in self._by_estimator()
        }

    @property
    def truth(self) -> dict[str, Array]:
        """The true parameters."""
        return dict(zip(self._labels.truth, self._lane.truth[:, 0], strict=True))

    @property
    def loglik(self) -> Array:
        """The fitted model's maximised log-likelihood."""
        return self._lane.loglik[0]

    def loglik_at(self, params: Mapping[str, Array | float]) -> Array:
        """Its log-likelihood at these values, and at its estimates for those left out."""
        spec = self._labels.spec
        links = spec.parameters.links
        for name in params:
            if name not in links:
                spec.parameters.link_value(name, 0)  # Raises, with the nearest spelling.
        natural = {**self.params, **params}
        jax_values = [value for value in natural.values() if isinstance(value, jax.Array)]
        xp = namespace(self._lane.factor, *jax_values)

        values = []
        for name, link in links.items():
            value = xp.log(natural[name]) if link == "log" else natural[name]
            values.append(xp.asarray(value, float))
        linked = xp.stack(values)[:, None]
        if xp is np:
            return np.asarray(_loglik(spec.model, self._lane.fitted, linked))[0]
        # The caller may be tracing or differentiating, which a compiled kernel would not allow.
        return _loglik.function(spec.model, self._lane.fitted, linked)[0]

    def _term(self, index: int) -> Array:
        """A covariate term's (windows, rows, 1) values, in the user's units."""
        regressors = self._lane.drawn.windows.covariates
        scaling = self._lane.drawn.scaling
        if index in regressors.dense:
            scaled = regressors.numbers[regressors.dense.index(index)]
            return scaled * scaling.spread[index] + scaling.centre[index]
        assert regressors.codes is not None  # The term is a level of a large factor.
        has_level = (regressors.codes == index).any(axis=0)
        return self._xp.where(has_level, 1.0, 0.0)

    def _by_estimator(self) -> Iterator[tuple[tuple[str, tuple[str, ...]], Array]]:
        return zip(self._labels.estimators, self._lane.by_estimator, strict=True)

    def _by_parameter(self, values: Array) -> dict[str, Array]:
        """The parameters' values by name, without those of any derived quantities after them."""
        return dict(zip(self._labels.spec.parameters.links, values, strict=False))

    def _by_system(self, values: Array) -> Array:
        """From (rows or 1, 1) to (systems,). Adding 0.0 gives floats that the user may write to."""
        systems = self._labels.systems
        return self._xp.broadcast_to(values[:systems, 0], (systems,)) + 0.0


@Kernel
def _loglik(model: FleetModel, arrays: FleetArrays, linked: Array) -> Array:
    theta = model.to_working(arrays.vector(linked), arrays.scaling)
    return model.likelihood(arrays, any_order=True).value(theta)
