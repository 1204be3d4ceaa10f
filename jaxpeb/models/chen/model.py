"""Chen's two models, behind the engine's interface."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np

from jaxpeb.data.design_matrix import DesignMatrix
from jaxpeb.data.fleet import Fleet, failure_windows
from jaxpeb.errors import InputError
from jaxpeb.models.chen.likelihood import (
    ConjugatePrior,
    Histories,
    ThreeParameters,
    TwoParameters,
    log_y,
)
from jaxpeb.models.chen.shape_integral import NODE_STEPS
from jaxpeb.models.interface.capabilities import Capabilities
from jaxpeb.models.interface.fleet_model import DefaultPrior, FleetModel, Screen
from jaxpeb.models.interface.posterior import Nodes, SystemPosteriors
from jaxpeb.models.interface.simulator import Simulator
from jaxpeb.models.packed.arrays import FleetArrays, Scaling
from jaxpeb.models.packed.blocks import FleetBlocks
from jaxpeb.models.packed.packing import Needs
from jaxpeb.models.parameters.derived import Derived
from jaxpeb.models.parameters.named import Link, ParameterBlock
from jaxpeb.models.parameters.outer import Dispersion
from jaxpeb.models.parts.baselines import PowerLaw
from jaxpeb.models.parts.frailties import GammaFrailty
from jaxpeb.models.parts.model import Model
from jaxpeb.models.proportional.model import Proportional
from jaxpeb.models.terms.processes import Trend, process_of
from jaxpeb.numerics.calculus.autodiff import Params, Surface, Vector
from jaxpeb.numerics.execution.elementwise import Elementwise
from jaxpeb.numerics.functions.elementary import barrier, log, total
from jaxpeb.numerics.sampling.samplers import RandomSource
from jaxpeb.numerics.types import Array, namespace

_MEAN_BETA = ParameterBlock(("a",), "shape", "log", max_travel=15.0)
_OFFERS = Capabilities(trend=Trend(), stand_in=Proportional.of(Model(PowerLaw(), GammaFrailty())))
_ALIKE = 8.0  # Beyond this log m, the systems' betas differ by under 2%.


class PriorShape(Dispersion):
    """m, whose working value is its logarithm. Intervals take m / (m + mean count) as uniform."""

    name = "m"
    span = (-3.0, 14.0)  # Beyond 14 the likelihood is at its limit, the power law's.
    bounded = False
    system_nodes = 12  # Each spreads into up to nine more, for the other parameters.

    def linked(self, working: Array, mean_count: np.ndarray) -> np.ndarray:
        return namespace(working).asarray(working)

    def slope(self, linked: Array, mean_count: np.ndarray) -> np.ndarray:
        return namespace(linked).ones_like(linked)

    def log_prior(self, working: Array, mean_count: np.ndarray) -> np.ndarray:
        odds = working - np.log(mean_count)
        return -np.logaddexp(0, odds) - np.logaddexp(0, -odds)


class _MeanBeta(Derived):
    """The prior mean of beta."""

    @property
    def links(self) -> dict[str, Link]:
        return {"mean_beta": "log"}

    def values(self, linked: Vector) -> Params:
        return (linked[0] - linked[1],)


class _ThreeParameterSimulator(Simulator):
    """Each system draws its own beta, and a factor that its own eta is a multiple of."""

    process = process_of(PowerLaw())

    def typical(self, theta: Vector) -> Params:
        return jnp.exp(theta[2]), jnp.exp(theta[1])

    def draw_systems(self, theta: Vector, scaling: Scaling, source: RandomSource) -> Params:
        m = jnp.exp(theta[0])
        beta = source.gamma(m) * jnp.exp(theta[1]) / m
        return source.gamma(m) / m, m * jnp.exp(-beta * log_y(theta)), beta

    def check_design(self, name: str, *, plain: bool, covariates: bool) -> None:
        if covariates or not plain:
            raise InputError(f"{name} needs exact times from age 0, and no covariates.")


class Conjugate(FleetModel):
    """What the two models share."""

    prior: ConjugatePrior
    # Users hold these models as they are, and may ask for the parts of any `Model`.
    baseline = PowerLaw()
    frailty = None

    dispersion = PriorShape()
    derived = _MeanBeta()

    def to_linked(self, theta: Vector, scaling: Scaling) -> Vector:
        return self.prior.to_linked(theta, scaling.log_unit)

    def to_working(self, linked: Vector, scaling: Scaling) -> Vector:
        return self.prior.to_working(linked, scaling.log_unit)

    def check(self, fleet: Fleet, terms: Sequence[str]) -> None:
        if terms:
            raise InputError(f"{self.name} takes no covariates. Use power-law+gamma for them.")
        if fleet.times is None:
            raise InputError(f"{self.name} needs exact failure times, and these data are counts.")
        watched_until = np.where(np.diff(fleet.owner, prepend=-1) == 0, np.roll(fleet.stop, 1), 0)
        for window in np.flatnonzero(fleet.start != watched_until)[:1]:
            raise InputError(
                f"{self.name} needs each system watched from age 0 without gaps, and system "
                f"{fleet.names[fleet.owner[window]]} is not. Use power-law+gamma for such data."
            )
        for window in failure_windows(fleet)[fleet.times == 0][:1]:
            raise InputError(
                f"System {fleet.names[fleet.owner[window]]} has a failure at time 0, which "
                f"{self.name} cannot describe. Correct the time."
            )

    def runaway(self, theta: np.ndarray) -> str | None:
        if theta[0] <= _ALIKE:
            return None
        return (
            f"The likelihood of {self.name} has no maximum: m runs to infinity, as it does for "
            "one system or for systems that do not differ. The limit is power-law; fit that "
            "instead."
        )

    def likelihood(self, arrays: FleetArrays, *, any_order: bool = False) -> Surface:
        histories = Histories.of(arrays)

        def value(theta: Vector) -> Array:
            each = self.prior.logliks(histories, theta, any_order)
            return total(jnp.where(histories.watched, each, 0)) + arrays.constant

        return Surface(value)

    def true_values(self, truth: FleetModel, values: Mapping[str, float]) -> dict[str, float]:
        return dict(values) if isinstance(truth, Conjugate) else {}

    def posteriors(self, blocks: FleetBlocks, fleets: np.ndarray, nodes: Nodes) -> SystemPosteriors:
        from jaxpeb.models.chen.posterior import ConjugatePosteriors

        return ConjugatePosteriors(self.prior, blocks, fleets, nodes)

    def pointwise(self, fleet: Fleet, matrix: DesignMatrix, linked: np.ndarray) -> np.ndarray:
        system = fleet.owner[failure_windows(fleet)]
        depth = np.bincount(system, np.log(fleet.end[system] / fleet.times), len(fleet))
        return _logliks(self.prior, fleet.failures, fleet.end, depth, *linked[..., None])

    def default_priors(self, terms: Sequence[str], scaling: Scaling) -> dict[str, DefaultPrior]:
        # 95% of m lies between 0.15 and 370, and y_m within 2,500 times the latest age either way.
        spans = {"m": (2.0, 2.0), "a": (2.0, 2.5), "y_m": (float(scaling.log_unit[0]), 4.0)}
        return {name: DefaultPrior(*spans[name], log=True) for name in self.parameters().links}


@Elementwise
def _logliks(prior: ConjugatePrior, n: Array, end: Array, depth: Array, *linked: Array) -> Array:
    histories, theta, log_unit = prior.own_scale(n, end, depth, linked)
    return jnp.where(histories.watched, prior.logliks(histories, theta) - n * log_unit, 0)


@dataclass(frozen=True)
class Conjugate2(Conjugate):
    """Two hyperparameters, m and a."""

    name = "conjugate-2"
    prior = TwoParameters()
    needs = Needs("system", scaled=True, stopped=True)
    offers = _OFFERS

    def blocks(self, terms: Sequence[str]) -> tuple[ParameterBlock, ...]:
        return ParameterBlock(("m",), "dispersion", "log", max_travel=15.0), _MEAN_BETA

    def start(self, arrays: FleetArrays) -> Vector:
        return log(arrays.scaling.mean_count), log(Histories.of(arrays).common_beta)

    def screen(self, arrays: FleetArrays, theta: Vector) -> Screen:
        zero = jnp.zeros_like(theta[0])
        return Screen(zero > 0, zero + 0.1, zero + 6, zero)

    def require_density(self, purpose: str) -> None:
        raise InputError(
            f"conjugate-2 cannot be {purpose}: its prior contains each system's own last failure "
            "time, so its likelihood is no density of the data. Use conjugate-3."
        )

    def check(self, fleet: Fleet, terms: Sequence[str]) -> None:
        super().check(fleet, terms)
        for name in fleet.names[~fleet.failure_truncated][:1]:
            raise InputError(
                f"conjugate-2 needs failure-truncated data, and system {name} does not end at a "
                "failure. Use conjugate-3, which takes time truncation too."
            )


@dataclass(frozen=True)
class Conjugate3(Conjugate):
    """Three hyperparameters: m, a and y_m."""

    name = "conjugate-3"
    prior = ThreeParameters()
    needs = Needs("system", scaled=True)
    offers = replace(_OFFERS, simulator=_ThreeParameterSimulator())
    memory = len(NODE_STEPS) // 4

    def blocks(self, terms: Sequence[str]) -> tuple[ParameterBlock, ...]:
        m = ParameterBlock(("m",), "dispersion", "log", max_travel=14.0)
        return m, _MEAN_BETA, ParameterBlock(("y_m",), "shape", "log", max_travel=1e7)

    def start(self, arrays: FleetArrays) -> Vector:
        """From each system's own log beta, which varies by about 1 / m + 1 / n, and log count."""
        histories = n, log_end, depth, watched = Histories.of(arrays)
        common, seen = histories.common_beta, (depth > 0) & (n > 0)
        noise, trust = 1 / jnp.maximum(n, 1), jnp.where(seen, n / (n + 5), 0)
        weight = barrier(trust / (total(trust) + 1e-9))
        own = jnp.where(seen, log(n / (common * jnp.where(seen, depth, 1))) - noise / 2, 0)
        centre = total(weight * own)
        variance = jnp.clip(total(weight * ((own - centre) ** 2 - noise)), 0.02, 1)
        log_beta = log(common) + centre + variance / 2

        mean_beta, systems = jnp.exp(log_beta), total(watched.astype(n.dtype))
        level = jnp.where(watched, log(n + 0.4) - mean_beta * log_end, 0)
        mean_level = total(level) / systems + variance / 2
        # Counts vary more than 1 / m, through beta; the two estimates of 1 / m weigh alike.
        lever = 1 + (mean_level + log(variance)) ** 2
        scatter = total(jnp.where(watched, (level - mean_level) ** 2 - noise, 0)) / systems
        return -log(jnp.clip((variance + scatter / lever) / 2, 0.02, 1)), log_beta, mean_level

    def screen(self, arrays: FleetArrays, theta: Vector) -> Screen:
        # The spread of counts barely changes with m near e times the mean count, so maxima there
        # come in pairs. Well below it, `simulations/second_maxima.py` finds no second one.
        zero = jnp.zeros_like(theta[0])
        return Screen(theta[0] > log(arrays.scaling.mean_count) - 1, zero + 0.7, zero + 10, zero)
