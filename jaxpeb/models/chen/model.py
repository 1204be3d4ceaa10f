"""Chen's two models, behind the engine's interface."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np

from jaxpeb.data.covariates import Covariates
from jaxpeb.data.fleet import Fleet, failure_windows
from jaxpeb.errors import InputError
from jaxpeb.models.chen import starts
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
from jaxpeb.models.packed.needs import Needs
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
from jaxpeb.numerics.execution.hints import total
from jaxpeb.numerics.functions.elementary import log
from jaxpeb.numerics.sampling.samplers import RandomSource
from jaxpeb.numerics.types import Array, namespace

_OFFERS = Capabilities(trend=Trend(), stand_in=Proportional.of(Model(PowerLaw(), GammaFrailty())))
_ALIKE = 8.0  # Beyond this log m, the systems' betas differ by under 2%.

# As under the power law, a shape beyond exp(15) times its start describes no data, and the level
# follows the shape very far.
_A = ParameterBlock(("a",), "shape", "log", max_travel=15.0)
_Y_M = ParameterBlock(("y_m",), "shape", "log", max_travel=1e7)
# A million times its start, m is far beyond `_ALIKE`. The two limits are round choices.
_M_OF_TWO = ParameterBlock(("m",), "dispersion", "log", max_travel=15.0)
_M_OF_THREE = ParameterBlock(("m",), "dispersion", "log", max_travel=14.0)


class PriorShape(Dispersion):
    """m, whose working value is its logarithm. Intervals take m / (m + mean count) as uniform."""

    name = "m"
    span = (-3.0, 14.0)  # from m = 0.05 to where the likelihood is at its limit, the power law's
    bounded = False
    system_nodes = 12  # Each spreads into up to nine more, for the other parameters.

    def linked(self, working: Array, mean_count: np.ndarray) -> np.ndarray:
        return namespace(working).asarray(working)

    def slope(self, linked: Array, mean_count: np.ndarray) -> np.ndarray:
        return namespace(linked).ones_like(linked)

    def log_prior(self, working: Array, mean_count: np.ndarray) -> np.ndarray:
        log_odds = working - np.log(mean_count)  # It has the logistic density.
        return -np.logaddexp(0, log_odds) - np.logaddexp(0, -log_odds)


class _MeanBeta(Derived):
    """The prior mean of beta, m / a."""

    @property
    def links(self) -> dict[str, Link]:
        return {"mean_beta": "log"}

    def values(self, linked: Vector) -> Params:
        log_m, log_a = linked[:2]
        return (log_m - log_a,)


class _ThreeParameterSimulator(Simulator):
    """Each system draws its own beta, and a factor that its own eta is a multiple of."""

    process = process_of(PowerLaw())

    def typical(self, theta: Vector) -> Params:
        _, log_beta, level = theta
        return jnp.exp(level), jnp.exp(log_beta)

    def draw_systems(self, theta: Vector, scaling: Scaling, source: RandomSource) -> Params:
        log_m, log_beta, _ = theta
        m = jnp.exp(log_m)
        beta = source.gamma(m) * jnp.exp(log_beta) / m
        factor = source.gamma(m) / m
        mean_eta = m * jnp.exp(-beta * log_y(theta))
        return factor, mean_eta, beta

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
        follows_another = np.diff(fleet.owner, prepend=-1) == 0
        observed_until = np.where(follows_another, np.roll(fleet.stop, 1), 0)
        late = np.flatnonzero(fleet.start != observed_until)
        if len(late):
            raise InputError(
                f"{self.name} needs each system watched from age 0 without gaps, and system "
                f"{fleet.names[fleet.owner[late[0]]]} is not. Use power-law+gamma for such data."
            )
        at_zero = failure_windows(fleet)[fleet.times == 0]
        if len(at_zero):
            raise InputError(
                f"System {fleet.names[fleet.owner[at_zero[0]]]} has a failure at time 0, which "
                f"{self.name} cannot describe. Correct the time."
            )

    def runaway(self, theta: np.ndarray) -> str | None:
        log_m = theta[0]
        if log_m <= _ALIKE:
            return None
        return (
            f"The likelihood of {self.name} has no maximum: m runs to infinity, as it does for "
            "one system or for systems that do not differ. The limit is power-law; fit that "
            "instead."
        )

    def likelihood(
        self, arrays: FleetArrays, *, any_order: bool = False, held: Array | None = None
    ) -> Surface:
        histories = Histories.of(arrays)

        def value(theta: Vector) -> Array:
            each = self.prior.logliks(histories, theta, any_order)
            return total(jnp.where(histories.observed, each, 0)) + arrays.constant

        return Surface(value)

    def true_values(self, truth: FleetModel, values: Mapping[str, float]) -> dict[str, float]:
        return dict(values) if isinstance(truth, Conjugate) else {}

    def posteriors(self, blocks: FleetBlocks, fleets: np.ndarray, nodes: Nodes) -> SystemPosteriors:
        # A bare fit needs none of this, and spares its import.
        from jaxpeb.models.chen.posterior import ConjugatePosteriors

        return ConjugatePosteriors(self.prior, blocks, fleets, nodes)

    def pointwise(self, fleet: Fleet, coding: Covariates, linked: np.ndarray) -> np.ndarray:
        system = fleet.owner[failure_windows(fleet)]
        log_ratio_sum = np.bincount(system, np.log(fleet.end[system] / fleet.times), len(fleet))
        return _logliks(self.prior, fleet.failures, fleet.end, log_ratio_sum, *linked[..., None])

    def default_priors(self, terms: Sequence[str], scaling: Scaling) -> dict[str, DefaultPrior]:
        log_latest_age = float(scaling.log_unit[0])
        # Round choices. Each comment says where 95% of that prior lies.
        priors = {
            "m": DefaultPrior(2.0, 2.0, log=True),  # from 0.15 to 370
            "a": DefaultPrior(2.0, 2.5, log=True),  # from 0.055 to 990
            "y_m": DefaultPrior(log_latest_age, 4.0, log=True),  # within a factor of 2,500
        }
        return {name: priors[name] for name in self.parameters().links}


@Elementwise
def _logliks(
    prior: ConjugatePrior, n: Array, end: Array, log_ratio_sum: Array, *linked: Array
) -> Array:
    """Each system's log-likelihood, in the user's units."""
    histories, theta, log_unit = prior.own_scale(n, end, log_ratio_sum, linked)
    return jnp.where(histories.observed, prior.logliks(histories, theta) - n * log_unit, 0)


@dataclass(frozen=True)
class Conjugate2(Conjugate):
    """Two hyperparameters, m and a."""

    name = "conjugate-2"
    prior = TwoParameters()
    needs = Needs("system", scaled=True, stopped=True)
    offers = _OFFERS

    def blocks(self, terms: Sequence[str]) -> tuple[ParameterBlock, ...]:
        return _M_OF_TWO, _A

    def start(self, arrays: FleetArrays) -> Vector:
        return log(arrays.scaling.mean_count), log(starts.common_beta(Histories.of(arrays)))

    def screen(self, arrays: FleetArrays, theta: Vector) -> Screen:
        zero = jnp.zeros_like(theta[0])
        # A search that is made regardless covers m from 1.1 to 400, which is a round choice.
        return Screen(
            multimodal=zero > 0, low=zero + 0.1, high=zero + 6, null_sd=zero, site_null_sd=zero
        )

    def require_density(self, purpose: str) -> None:
        raise InputError(
            f"conjugate-2 cannot be {purpose}: its prior contains each system's own last failure "
            "time, so its likelihood is no density of the data. Use conjugate-3."
        )

    def check(self, fleet: Fleet, terms: Sequence[str]) -> None:
        super().check(fleet, terms)
        others = fleet.names[~fleet.failure_truncated]
        if len(others):
            raise InputError(
                f"conjugate-2 needs failure-truncated data, and system {others[0]} does not end "
                "at a failure. Use conjugate-3, which takes time truncation too."
            )


@dataclass(frozen=True)
class Conjugate3(Conjugate):
    """Three hyperparameters: m, a and y_m."""

    name = "conjugate-3"
    prior = ThreeParameters()
    needs = Needs("system", scaled=True)
    offers = replace(_OFFERS, simulator=_ThreeParameterSimulator())
    memory = len(NODE_STEPS) // 4  # as for the log-normal's quadrature

    def blocks(self, terms: Sequence[str]) -> tuple[ParameterBlock, ...]:
        return _M_OF_THREE, _A, _Y_M

    def start(self, arrays: FleetArrays) -> Vector:
        return starts.three_parameters(Histories.of(arrays))

    def screen(self, arrays: FleetArrays, theta: Vector) -> Screen:
        # The spread of counts barely changes with m near e times the mean count, so maxima there
        # come in pairs. Well below it, `simulations/second_maxima.py` finds no second one. The
        # search that it checks covers m from 2 to 22,000.
        log_m = theta[0]
        zero = jnp.zeros_like(log_m)
        near_the_pairs = log_m > log(arrays.scaling.mean_count) - 1
        return Screen(
            multimodal=near_the_pairs,
            low=zero + 0.7,
            high=zero + 10,
            null_sd=zero,
            site_null_sd=zero,
        )
