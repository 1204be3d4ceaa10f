"""A researcher's own statistics and estimators: what they may return, and what that becomes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpeb.errors import InputError
from jaxpeb.estimation.status import Status
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.types import Array, namespace
from jaxpeb.studies.estimating.block_fit import Estimates
from jaxpeb.studies.estimating.estimators import Block, Estimator
from jaxpeb.studies.estimating.replicate import Replicate
from jaxpeb.studies.estimating.vectorising import ReplicateFunction

Statistic = Callable[[Replicate], ArrayLike]
#: An estimate, or (estimate, se), or (estimate, lower, upper).
_Estimate = ArrayLike | tuple[ArrayLike, ...]
OwnEstimates = Callable[[Replicate], Mapping[str, _Estimate]]


class StatisticFunction(ReplicateFunction):
    """A user's statistic: one number for each replicate."""

    kind = "statistic"

    def __init__(self, name: str, function: Statistic) -> None:
        super().__init__(name)
        self._function = function

    def evaluate(self, replicate: Replicate) -> Array:
        answer = self._function(replicate)
        xp = namespace(*jax.tree.leaves(answer))
        if answer is None or np.size(answer) != 1:
            raise InputError("A statistic must return one number")
        return xp.asarray(answer, float).reshape(())


class EstimatorFunction(ReplicateFunction):
    """A user's estimator: for each replicate, the (4, quantities) `Estimates.values`.

    Attributes:
        quantities: The keys of its first answer; empty until it has given one.
    """

    kind = "estimator"

    def __init__(self, name: str, function: OwnEstimates, z: float) -> None:
        super().__init__(name)
        self._function = function
        self._z = z
        self.quantities: tuple[str, ...] = ()

    def evaluate(self, replicate: Replicate) -> Array:
        answer = self._function(replicate)
        xp = namespace(*jax.tree.leaves(answer))
        if not isinstance(answer, Mapping) or not answer:
            raise InputError('An estimator must return a dict, such as {"delta": estimate}')
        if not self.quantities:
            self.quantities = tuple(answer)
        if set(answer) != set(self.quantities):
            raise InputError(
                f"It must always return the same parameters: {', '.join(self.quantities)}"
            )
        return xp.stack([self._completed(name, answer[name]) for name in self.quantities], axis=1)

    def _completed(self, name: str, given: _Estimate) -> Array:
        """The estimate, standard error, lower and upper limit, with NaN for what is not known.

        A standard error gives the limits estimate -+ z se.
        """
        xp = namespace(*jax.tree.leaves(given))
        values = xp.atleast_1d(xp.asarray(given, float))
        if values.ndim > 1 or not 1 <= len(values) <= 3:
            raise InputError(
                f"{name} must be an estimate, (estimate, se) or (estimate, lower, upper)"
            )
        estimate = values[0]
        se = lower = upper = estimate * np.nan
        if len(values) == 2:
            se = values[1]
            lower = estimate - self._z * se
            upper = estimate + self._z * se
        elif len(values) == 3:
            lower, upper = values[1:]
        return xp.stack([estimate, se, lower, upper])


@dataclass(frozen=True)
class OwnEstimator(Estimator):
    """A user's estimator in one scenario. Its `params` are those of the first model."""

    function: EstimatorFunction

    def estimate(self, block: Block) -> Estimates:
        values = self.function.of(block.fits[0], block)
        return _with_status(None, values)


@Kernel
def _with_status(_: None, values: Array) -> Estimates:
    """From (4, quantities, lanes) values. A replicate fails where any estimate is not finite."""
    finite = jnp.isfinite(values[0]).all(axis=0)
    return Estimates(
        status=jnp.where(finite, Status.CONVERGED, Status.NO_MAXIMUM).astype(jnp.int8),
        loglik=jnp.full(finite.shape, jnp.nan),
        values=jnp.where(finite, values, jnp.nan),
    )
