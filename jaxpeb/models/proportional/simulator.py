"""Draw the systems of a proportional model, with fast paths for gamma frailty and the power law."""

import jax.numpy as jnp
import numpy as np

from jaxpeb.errors import InputError
from jaxpeb.models.interface.simulator import MarginalCounts, Simulator
from jaxpeb.models.packed.arrays import Scaling
from jaxpeb.models.packed.effects import Regressors
from jaxpeb.models.proportional.evaluation import process_values
from jaxpeb.models.proportional.likelihood import Likelihood
from jaxpeb.models.terms.mixing import Mixing
from jaxpeb.numerics.calculus.autodiff import Params, Vector
from jaxpeb.numerics.functions.elementary import expm1_ratio
from jaxpeb.numerics.sampling.samplers import RandomSource
from jaxpeb.numerics.sampling.transforms import alias_table
from jaxpeb.numerics.types import Array

_TABLE_SIZE = 4096  # 32 KiB, which stays in the processor's first cache
_NO_FRAILTY = 1e-30  # Below this delta, a is 1 to the last bit.
_LOG_ROUNDING = -37  # the logarithm of float64's rounding error, 1e-16
_LOG_LEAST_MASS = -80  # No draw reaches a smaller share, and this one does not underflow.


class ProportionalSimulator(Simulator):
    """Each system draws its factor a, and all share the parameters of the process."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        self.process = likelihood.process
        self.repair = likelihood.repair
        if likelihood.repair:
            return
        if not likelihood.dispersions or likelihood.has_built_in_gamma:
            self.marginal_counts = _NegativeBinomial(likelihood)
        if likelihood.has_built_in_power_law:
            self.log_ratio_rate = _beta

    def typical(self, theta: Vector) -> Params:
        return self.process.natural(theta)

    def draw_systems(self, theta: Vector, scaling: Scaling, source: RandomSource) -> Params:
        delta = self._likelihood.delta(theta, scaling)
        return _draw_factors(self._likelihood.mixing, delta, source), *self.typical(theta)

    def draw_sites(self, theta: Vector, scaling: Scaling, source: RandomSource) -> Array | float:
        sites = self._likelihood.sites
        if sites is None:
            return 1.0
        return _draw_factors(sites.family, self._likelihood.site_delta(theta, scaling), source)

    def repair_values(self, theta: Vector) -> Params:
        return self._likelihood.split(theta).repair

    def rate_ratio(self, theta: Vector, covariates: Regressors) -> Array:
        return jnp.exp(covariates.linear(self._likelihood.split(theta).effects))

    def exhausts(self, linked: np.ndarray) -> bool:
        known = self.process.exhausts(linked)
        if known is not None:
            return known
        own = self._likelihood.split(linked).process
        # A user's baseline has died away if it expects nothing between these two vast ages.
        expected, _ = process_values(self.process, 1e50, 1e100, 0.0, *own)
        return bool(expected == 0)

    def check_design(self, name: str, *, plain: bool, covariates: bool) -> None:
        if self.repair and not plain:
            raise InputError(
                f"{name} is simulated with exact times from age 0, and covariates that do not "
                "change."
            )


def _draw_factors(mixing: Mixing | None, variance: Array, source: RandomSource) -> Array:
    if mixing is None:
        return jnp.ones(source.shape)
    drawn = mixing.frailty.sample(source, jnp.where(variance > _NO_FRAILTY, variance, 1))
    return jnp.where(variance > _NO_FRAILTY, drawn, jnp.ones(source.shape))


def _beta(params: Params) -> Array:
    """Under the power law each log(end / t) is exponential with the rate beta."""
    return params[1]


class _NegativeBinomial(MarginalCounts):
    """The count under gamma frailty. At delta = 0, and without a frailty, it is Poisson."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood

    def table(self, linked: np.ndarray, mean: float) -> np.ndarray | None:
        """By P(k + 1) / P(k) = (1 + k delta) / (k + 1) x mean / (1 + delta mean)."""
        delta = sum(self._likelihood.split(tuple(linked)).variances)
        k = np.arange(_TABLE_SIZE - 1)
        ratios = (1 + k * delta) / (k + 1) * (mean / (1 + delta * mean))
        log_mass = np.append(0, np.cumsum(np.log(ratios)))
        log_mass -= log_mass.max()

        # The ratios are monotone, so beyond the table none exceeds the last or their limit.
        decay = max(ratios[-1], delta * mean / (1 + delta * mean))
        if decay >= 1:
            return None
        log_tail = log_mass[-1] - np.log1p(-decay)
        if log_tail > _LOG_ROUNDING:
            return None
        return alias_table(np.exp(np.maximum(log_mass, _LOG_LEAST_MASS)))

    def factor_given(
        self, theta: Vector, scaling: Scaling, n: Array, mean: Array, source: RandomSource
    ) -> Array:
        """a is gamma, with the shape n + 1 / delta and the rate mean + 1 / delta."""
        delta = self._likelihood.delta(theta, scaling)
        alpha = 1 / jnp.maximum(delta, _NO_FRAILTY)
        return jnp.where(delta > _NO_FRAILTY, source.gamma(n + alpha) / (mean + alpha), 1)

    def wait_given_none(self, theta: Vector, scaling: Scaling, mean: Array, wait: Array) -> Array:
        """Given no failure, an exponential divided by a has a Lomax distribution."""
        delta = self._likelihood.delta(theta, scaling)
        return (1 + delta * mean) * wait * expm1_ratio(delta * wait)
