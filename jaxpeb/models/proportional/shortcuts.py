"""The fast paths of the built-in baselines with gamma frailty, or with none."""

import jax.numpy as jnp
import numpy as np

from jaxpeb.models.arrays import FleetArrays, Scaling
from jaxpeb.models.interface import Shortcuts
from jaxpeb.models.proportional.likelihood import Likelihood
from jaxpeb.numerics.autodiff import Params, Vector
from jaxpeb.numerics.elementary import expm1_ratio
from jaxpeb.numerics.samplers import RandomSource, alias_table
from jaxpeb.numerics.types import Array

_TABLE_SIZE = 4096  # 32 KiB, which stays in the first cache
_NO_FRAILTY = 1e-30  # Below this delta, a is 1 to the last bit.


class ProportionalShortcuts(Shortcuts):
    """Which of them apply decides the random streams, so it is part of the study format."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood, process, mixing = likelihood, likelihood.process, likelihood.mixing
        self._gamma = bool(mixing and mixing.built_in and mixing.conjugate)
        self._closed = process.built_in and (process.steady or process.power_law)
        self.pooled_depth = process.built_in and process.power_law

    def separates(self, arrays: FleetArrays) -> bool:
        # With equal ends and gamma frailty, lambda and beta are those of the fit without it.
        windows = arrays.windows
        equal = windows.stop.shape[:2] == (1, 1) and windows.start is None
        plain = arrays.times is not None and not windows.covariates.size
        return equal and plain and self._closed and self._gamma

    def count_table(self, linked: np.ndarray, mean: float) -> np.ndarray | None:
        if (self._likelihood.mixing and not self._gamma) or not self._likelihood.process.minimal:
            return None
        delta, k = sum(self._likelihood.split(tuple(linked)).delta), np.arange(_TABLE_SIZE - 1)
        ratios = (1 + k * delta) / (k + 1) * (mean / (1 + delta * mean))
        log_mass = np.append(0, np.cumsum(np.log(ratios)))
        decay = max(ratios[-1], delta * mean / (1 + delta * mean))
        if decay >= 1 or log_mass[-1] - log_mass.max() - np.log1p(-decay) > -37:
            return None  # The table would cut off more than rounding does.
        return alias_table(np.exp(np.maximum(log_mass - log_mass.max(), -80)))

    def factor_given(
        self, theta: Vector, scaling: Scaling, n: Array, mean: Array, source: RandomSource
    ) -> Array:
        delta = self._likelihood.delta(theta, scaling)
        k = 1 / jnp.maximum(delta, _NO_FRAILTY)
        return jnp.where(delta > _NO_FRAILTY, source.gamma(n + k) / (mean + k), 1)

    def wait_given_none(self, theta: Vector, scaling: Scaling, mean: Array, wait: Array) -> Array:
        # Given no failure, E / a has a Lomax distribution.
        delta = self._likelihood.delta(theta, scaling)
        return (1 + delta * mean) * wait * expm1_ratio(delta * wait)

    def depth_rate(self, params: Params) -> Array:
        return params[1]


def draw_factors(
    likelihood: Likelihood, theta: Vector, scaling: Scaling, source: RandomSource
) -> Array:
    """Each system's factor a, by the general path."""
    if not likelihood.mixing:
        return jnp.ones(source.shape)
    delta = likelihood.delta(theta, scaling)
    drawn = likelihood.mixing.frailty.sample(source, jnp.where(delta > _NO_FRAILTY, delta, 1))
    return jnp.where(delta > _NO_FRAILTY, drawn, jnp.ones(source.shape))
