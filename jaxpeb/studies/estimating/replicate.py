"""What a researcher's own statistic or estimator sees of one replicate."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.sampling.samplers import RandomSource
from jaxpeb.numerics.types import Array, namespace
from jaxpeb.simulation.sampling import OWN_STREAM


class Lane(NamedTuple):
    """One replicate's arrays, each with a last axis of length 1."""

    drawn: FleetArrays
    factor: Array
    fitted: FleetArrays  # as the fitted model reads them
    estimates: Array  # (2, p, 1): the values and standard errors
    loglik: Array
    truth: Array
    key: Array  # (2, 1)
    number: Array


class Labels(NamedTuple):
    """What gives those arrays their meaning."""

    systems: int
    terms: tuple[str, ...]
    truth: tuple[str, ...]
    spec: Specification


class Replicate:
    """One simulated fleet, with its truth and a fit. Arrays have one entry for each system.

    Example:
        >>> import jaxpeb as peb
        >>> truth = {"model": "power-law+gamma", "lambda": 2, "beta": 1.5, "delta": 0.4}
        >>> oldest = {"oldest": lambda replicate: replicate.end.max()}
        >>> study = peb.Study(truth, peb.Design(20, 10.0), replicates=5, statistics=oldest)
        >>> round(float(peb.run_study(study).summary()["mean"].iloc[-1]))
        10
    """

    def __init__(self, _lane: Lane, _labels: Labels, _times: Callable[[], Array]) -> None:
        self._lane, self._labels, self._times = _lane, _labels, _times
        self._xp = namespace(_lane.factor)

    @property
    def failures(self) -> Array:
        """The numbers of failures."""
        return self._by_system(self._lane.drawn.failures)

    @property
    def end(self) -> Array:
        """The ages at the end of observation."""
        _, stop, active, _, _ = self._lane.drawn.windows
        latest = (stop if active is None else stop * active).max(axis=0)
        return self._by_system(latest * self._xp.exp(self._lane.drawn.scaling.log_unit))

    @property
    def frailty(self) -> Array:
        """The true factors a."""
        return self._by_system(self._lane.factor)

    @cached_property
    def times(self) -> Array:
        """The ages at failure, shaped (systems, most), in order and padded with NaN."""
        return self._times()

    @cached_property
    def covariates(self) -> dict[str, Array]:
        """Each term's values: by system, or (systems, windows) where systems have several."""
        regressors, scaling = self._lane.drawn.windows.covariates, self._lane.drawn.scaling
        columns = {}
        for i, term in enumerate(self._labels.terms):
            if i in regressors.dense:
                x = (
                    regressors.numbers[regressors.dense.index(i)] * scaling.spread[i]
                    + scaling.centre[i]
                )
            else:
                x = (regressors.codes == i).any(axis=0) * 1.0  # type: ignore[union-attr]
            values = x[:, : self._labels.systems, 0].T
            columns[term] = values[:, 0] if len(x) == 1 else values
        return columns

    @property
    def params(self) -> dict[str, Array]:
        """The fitted model's estimates, or NaN. An estimator sees those of the first model."""
        return dict(
            zip(self._labels.spec.parameters.links, self._lane.estimates[0, :, 0], strict=False)
        )

    @property
    def se(self) -> dict[str, Array]:
        """Their standard errors."""
        return dict(
            zip(self._labels.spec.parameters.links, self._lane.estimates[1, :, 0], strict=False)
        )

    @property
    def truth(self) -> dict[str, Array]:
        """The true parameters."""
        return dict(zip(self._labels.truth, self._lane.truth[:, 0], strict=True))

    @property
    def loglik(self) -> Array:
        """The fitted model's maximised log-likelihood."""
        return self._lane.loglik[0]

    def loglik_at(self, params: Mapping[str, Any]) -> Array:
        """Its log-likelihood at these values, and at its estimates for those left out."""
        spec = self._labels.spec
        for name in set(params) - set(spec.parameters.links):
            spec.parameters.link_value(name, 0)  # Raises, with the nearest spelling.
        natural = self.params | dict(params)
        xp = namespace(*natural.values(), self._lane.factor)
        linked = [
            xp.log(natural[k]) if link == "log" else natural[k]
            for k, link in spec.parameters.links.items()
        ]
        inputs = (
            spec.model,
            self._lane.fitted,
            xp.stack([xp.asarray(x, float) for x in linked])[:, None],
        )
        return np.asarray(_loglik(*inputs))[0] if xp is np else _loglik.function(*inputs)[0]

    @cached_property
    def random(self) -> RandomSource:
        """This replicate's own random source, which draws one value for each system."""
        rows = np.arange(self._labels.systems)
        return RandomSource(self._lane.key[:, 0], rows, self._lane.number[0], OWN_STREAM)

    @property
    def key(self) -> Array:
        """A key of this replicate's own, for `jax.random`."""
        base = jax.random.wrap_key_data(
            jnp.asarray(self._lane.key[:, 0]) + (OWN_STREAM + 1 << 16), impl="threefry2x32"
        )
        return jax.random.fold_in(base, self._lane.number[0])

    @cached_property
    def rng(self) -> np.random.Generator:
        """The same for NumPy. A function that uses it runs on one replicate at a time."""
        return np.random.default_rng([*map(int, self._lane.key[:, 0]), int(self._lane.number[0])])

    def _by_system(self, x: Array) -> Array:
        systems = self._labels.systems
        return self._xp.broadcast_to(x[:systems, 0], (systems,)) + 0.0


@Kernel
def _loglik(model: FleetModel, arrays: FleetArrays, linked: Array) -> Array:
    theta = model.to_working(arrays.vector(linked), arrays.scaling)
    return model.likelihood(arrays, any_order=True).value(theta)
