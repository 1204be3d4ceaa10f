"""The Poisson process of one system: a baseline, with what the engine knows about it.

`Process` serves any baseline through its public formulas. The subclasses add what holds only for
the formulas of one built-in baseline, so a user's subclass with other formulas never gets it.
"""

import abc
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxpeb.data.fleet import Fleet, failure_windows
from jaxpeb.errors import InputError
from jaxpeb.models.packed.arrays import FleetArrays, FollowUp
from jaxpeb.models.packed.needs import Needs
from jaxpeb.models.packed.pooling import Pooling
from jaxpeb.models.parameters.named import Link, ParameterBlock
from jaxpeb.models.parameters.outer import LogPrior, flat_log_prior
from jaxpeb.models.parts.baselines import (
    Baseline,
    Constant,
    LogLinear,
    PowerLaw,
    log_linear_between,
)
from jaxpeb.models.parts.frozen import FrozenBaseline, entry_for, is_ours
from jaxpeb.numerics.calculus.autodiff import Params, Vector
from jaxpeb.numerics.execution.hints import total
from jaxpeb.numerics.functions.elementary import log
from jaxpeb.numerics.types import Array, namespace

# The level follows the shape, times the logarithm of a ratio of ages, so it may move very far.
_LEVEL_TRAVEL = 1e7
# A shape beyond exp(15) times its start, or a slope beyond 1e5 per horizon, describes no data.
_SHAPE_TRAVEL = {"log": 15.0, "identity": 1e5}


@dataclass(frozen=True)
class Trend:
    """What is known of a rate that may change with age.

    Attributes:
        log_prior: The default intervals' log-density of the working shapes.
        flat_at: The natural value of the shapes at which the rate is constant, if there is one.
        exponent: Where W(t) is proportional to t^beta in true age, the name of that beta.
    """

    log_prior: LogPrior = flat_log_prior
    flat_at: float | None = None
    exponent: str | None = None


def age_text(age: float) -> str:
    """A short text that gives the same number back."""
    return repr(age).removesuffix(".0")


class Knots(abc.ABC):
    """The ages at which a baseline may bend. They are in the user's units."""

    @property
    @abc.abstractmethod
    def ages(self) -> tuple[float, ...] | None:
        """In rising order; None while they are left to the data."""

    @property
    def texts(self) -> list[str]:
        """The same as texts."""
        return [age_text(age) for age in self.ages or ()]

    @property
    def in_name(self) -> str:
        """What follows the baseline's name in a model's: "(100,400)", or "" before placing."""
        return f"({','.join(self.texts)})" if self.texts else ""

    @abc.abstractmethod
    def placed(self, fleets: Iterable[Fleet]) -> "Process":
        """The process with the knots that `fleets` call for, unless it has its own."""

    def placed_under_repair(self, fleets: Iterable[Fleet]) -> "Process":
        """The same where the baseline applies to virtual ages."""
        return self.placed(fleets)

    @abc.abstractmethod
    def unobserved(self, fleet: Fleet) -> dict[str, str]:
        """The parameters of which `fleet` can say nothing, each with the reason."""


@dataclass(frozen=True)
class Process:
    """A non-homogeneous Poisson process with the rate w(t) and the mean count W(t).

    Its `params` are a tuple of the baseline's natural parameters, in scaled time.

    Attributes:
        pooling: What of the failure times its likelihood needs.
        trend: None where the rate is constant whatever the parameters.
        derived: For each positive quantity that is also reported, the function from the linked
            parameters to its logarithm.
        shares_work: Whether `between` computes much from the parameters alone, and so should not
            get a copy of them for each window.
    """

    baseline: Baseline

    pooling: ClassVar[Pooling] = "none"
    trend: ClassVar[Trend | None] = Trend()
    derived: ClassVar[Mapping[str, Callable[[Params], Array]]] = {}
    shares_work: ClassVar[bool] = False

    @property
    def needs(self) -> Needs:
        """How a fleet must be packed for it, under minimal repair."""
        return Needs(self.pooling, scaled=self.scalable, steps=self.steps)

    @property
    def scalable(self) -> bool:
        """Whether `Baseline.rescale` can move it to any unit of time."""
        has_rescale = type(self.baseline).rescale is not Baseline.rescale
        return getattr(self.baseline, "scalable", has_rescale)

    @property
    def knots(self) -> Knots | None:
        """None for a baseline without any."""
        return None

    @property
    def steps(self) -> tuple[float, ...]:
        """`Needs.steps`."""
        return ()

    @property
    def blocks(self) -> tuple[ParameterBlock, ...]:
        """Its parameters: the level, and then each shape."""
        level, *shapes = self.baseline.parameters
        flat_at = self.trend.flat_at if self.trend else None
        blocks = [ParameterBlock((level,), "level", self._link(level), max_travel=_LEVEL_TRAVEL)]
        for name in shapes:
            link = self._link(name)
            travel = _SHAPE_TRAVEL[link]
            blocks.append(ParameterBlock((name,), "shape", link, null=flat_at, max_travel=travel))
        return tuple(blocks)

    def natural(self, theta: Vector) -> Params:
        """Its `params`, from a theta that starts with its own."""
        names = self.baseline.parameters
        pairs = zip(names, theta[: len(names)], strict=True)
        return tuple(jnp.exp(x) if self._link(name) == "log" else x for name, x in pairs)

    def cumulative(self, params: Params, t: Array) -> Array:
        """W(t), also at t = 0, where a baseline need not define it."""
        safe = jnp.where(t > 0, t, 1)
        return jnp.where(t > 0, self.baseline.cumulative(params, safe), 0)

    def between(self, start: Array | None, stop: Array) -> Callable[[Params], Array]:
        """The function params -> W(stop) - W(start), where a `start` of None is age 0.

        It is a function so that any work on the times alone is done once, and not at every step.
        """
        return by_subtraction(self.baseline, start, stop)

    def events(self, arrays: FleetArrays, params: Params, expected: Array) -> Array:
        """The (lanes,) term of the log-likelihood for when the failures came.

        That is the sum of log w(t) over exact times. For counts it is the sum over windows of
        count x log(`expected`), where `expected` is the window's W(stop) - W(start).
        """
        if arrays.counts is not None:
            safe = jnp.where(arrays.counts > 0, expected, 1)
            return total(total(arrays.counts * log(safe)))
        assert arrays.times is not None and arrays.weights is not None
        return total(arrays.weights * self.baseline.log_rate(params, arrays.times))

    def start(self, arrays: FleetArrays) -> Params:
        """Starting `params`. The level need not be right if the baseline can be rescaled."""
        windows = arrays.windows
        length = windows.stop if windows.start is None else windows.stop - windows.start
        rate = total(arrays.failures) / arrays.fleet_sum(arrays.per_system(length))
        horizon = jnp.max(arrays.masked(windows.stop), axis=(0, 1))
        return self.baseline.guess(rate, horizon)

    def flat_values(self, log_rate: float) -> dict[str, float]:
        """The natural parameters that give this constant rate; none if they are unknown."""
        return {}

    def exhausts(self, linked: np.ndarray) -> bool | None:
        """Whether W(t) stays finite as t grows; None where only its values can tell."""
        return None

    def check(self, fleet: Fleet) -> None:
        """Raise an `InputError` if this process cannot describe `fleet`."""
        repeated = np.flatnonzero(np.diff(fleet.owner) == 0)
        if self.trend and fleet.layout == "counts" and len(repeated):
            raise InputError(
                f"System {fleet.names[fleet.owner[repeated[0]]]} has several rows of totals, which "
                "do not say at what ages it ran, so a trend cannot be identified. Fit constant, "
                "or give start, stop and count columns."
            )

    def _link(self, name: str) -> Link:
        return "log" if name in self.baseline.positive else "identity"


def by_subtraction(
    baseline: Baseline, start: Array | None, stop: Array
) -> Callable[[Params], Array]:
    """The function params -> W(stop) - W(start), computed just so."""
    if start is None:
        return lambda params: baseline.cumulative(params, stop)
    late = start > 0
    entry = jnp.where(late, start, stop)  # W need not be defined at 0.

    def difference(params: Params) -> Array:
        at_stop = baseline.cumulative(params, stop)
        return at_stop - jnp.where(late, baseline.cumulative(params, entry), 0)

    return difference


class ConstantProcess(Process):
    """The homogeneous Poisson process, W(t) = lambda t. It also reports mtbf = 1 / lambda."""

    pooling = "any"
    trend = None
    derived: ClassVar = {"mtbf": lambda linked: -linked[0]}

    def flat_values(self, log_rate: float) -> dict[str, float]:
        return {"lambda": float(np.exp(log_rate))}

    def exhausts(self, linked: np.ndarray) -> bool:
        return False


def _power_law_log_prior(theta: np.ndarray, follow_up: FollowUp) -> np.ndarray:
    """The log-density of log beta, which is `theta[1]`: beta / (beta^2 + c^2)^((1 + s) / 2).

    Here s is the share of systems that were stopped at a failure. From age 0, c is 0, and this is
    the prior that gives beta its exact limits: flat in log beta, or 1 / beta times that if s is 1.

    After late entry the likelihood levels off as beta falls, and that prior would pile up at 0. So
    it turns flat in beta below c = sqrt(12) / log(last / first), as the log-linear prior does.
    """
    log_beta = theta[1]
    xp = namespace(theta)
    with np.errstate(divide="ignore", over="ignore"):
        log_c_squared = np.log(12) - 2 * xp.log(xp.log(follow_up.last / follow_up.first))
    return log_beta - (1 + follow_up.stopped) * xp.logaddexp(2 * log_beta, log_c_squared) / 2


class PowerLawProcess(Process):
    """Crow's process, W(t) = lambda t^beta. It also reports scale = lambda^(-1 / beta)."""

    pooling = "geometric"
    trend = Trend(_power_law_log_prior, flat_at=1.0, exponent="beta")
    derived: ClassVar = {"scale": lambda linked: -linked[0] * jnp.exp(-linked[1])}

    def between(self, start: Array | None, stop: Array) -> Callable[[Params], Array]:
        """lambda stop^beta (1 - (start / stop)^beta), which stays accurate in a short window."""
        log_stop = log(stop)

        def from_zero(params: Params) -> Array:
            level, beta = params
            return level * jnp.exp(beta * log_stop)

        if start is None:
            return from_zero
        late = start > 0
        log_ratio = log(jnp.where(late, start / stop, 1))

        def from_start(params: Params) -> Array:
            beta = params[1]
            return from_zero(params) * jnp.where(late, -jnp.expm1(beta * log_ratio), 1)

        return from_start

    def start(self, arrays: FleetArrays) -> Params:
        """beta = N / sum log(end / t), its estimate given the counts, where that applies."""
        windows = arrays.windows
        failures = total(arrays.failures)
        one = jnp.ones_like(failures)
        if arrays.times is None or windows.start is not None or windows.owner is not None:
            return one, one
        log_ends = total(arrays.failures * log(windows.stop[0]))
        log_times = failures * log(arrays.times[0])  # They are pooled into their geometric mean.
        mean_log_ratio = (log_ends - log_times) / failures
        return one, 1 / jnp.clip(mean_log_ratio, 1e-3, 1e3)  # It is 0 if all fail at their ends.

    def flat_values(self, log_rate: float) -> dict[str, float]:
        return {"lambda": float(np.exp(log_rate)), "beta": 1.0}

    def exhausts(self, linked: np.ndarray) -> bool:
        return False

    def check(self, fleet: Fleet) -> None:
        check_no_failure_at_zero(fleet, "power law")
        super().check(fleet)


def check_no_failure_at_zero(fleet: Fleet, baseline: str) -> None:
    """Raise an `InputError` that names a `baseline` whose rate begins as a power of the age."""
    if fleet.times is not None and (fleet.times == 0).any():
        window = failure_windows(fleet)[fleet.times == 0][0]
        raise InputError(
            f"System {fleet.names[fleet.owner[window]]} has a failure at time 0, where the "
            f"{baseline}'s rate is 0 or infinite. If the times are rounded, as dates are, give "
            "their unit as --resolution. Otherwise correct the time, or fit constant or log-linear."
        )


def _log_linear_log_prior(theta: np.ndarray, follow_up: FollowUp) -> np.ndarray:
    """The log-density of the slope b, which is `theta[1]`: (12 + (b T)^2)^(-1/2).

    T is the range of ages. This is close to Jeffreys's prior for the place of a failure in it,
    whose variance is T^2 / 12 at b = 0 and tends to 1 / b^2.
    """
    rise = theta[1] * (follow_up.last - follow_up.first)
    return -namespace(theta).log(12 + rise**2) / 2


class LogLinearProcess(Process):
    """Cox and Lewis's process, w(t) = exp(intercept + slope t)."""

    pooling = "arithmetic"
    trend = Trend(_log_linear_log_prior, flat_at=0.0)

    def between(self, start: Array | None, stop: Array) -> Callable[[Params], Array]:
        return lambda params: log_linear_between(params, 0.0 if start is None else start, stop)

    def flat_values(self, log_rate: float) -> dict[str, float]:
        return {"intercept": log_rate, "slope": 0.0}

    def exhausts(self, linked: np.ndarray) -> bool:
        slope = linked[1]
        return bool(slope < 0)


_PROCESSES: dict[type, type[Process]] = {
    Constant: ConstantProcess,
    PowerLaw: PowerLawProcess,
    LogLinear: LogLinearProcess,
}


def process_of(baseline: Baseline) -> Process:
    """The process of `baseline`, with any code of the user's frozen."""
    formulas = ("parameters", "positive", "log_rate", "cumulative")
    process = entry_for(baseline, _PROCESSES, *formulas) or Process
    return process(baseline if is_ours(baseline) else FrozenBaseline(baseline))
