"""The failure process of one system: a baseline, with what the engine knows about it.

`Process` serves any baseline through its public formulas. The subclasses add what holds only for
the formulas of one built-in baseline, so a subclass with other formulas never gets it.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeb.data.fleet import Fleet, failure_windows, spells
from jaxpeb.errors import InputError
from jaxpeb.models.arrays import FleetArrays, Watch
from jaxpeb.models.baselines import Baseline, Constant, LogLinear, PowerLaw, log_linear_between
from jaxpeb.models.frozen import FrozenBaseline, inherits
from jaxpeb.models.packing import Needs, Pooling
from jaxpeb.models.parameters import Link, ParameterBlock
from jaxpeb.numerics.autodiff import Params, Vector
from jaxpeb.numerics.elementary import log, total
from jaxpeb.numerics.types import Array

# The level follows the shape, times the logarithm of a ratio of ages, so it may move very far. A
# shape beyond exp(15) times its start, or a slope beyond 1e5 per horizon, describes no data.
_LEVEL_TRAVEL, _SHAPE_TRAVEL = 1e7, {"log": 15.0, "identity": 1e5}


class AtRisk(NamedTuple):
    """Stretches in which a system aged steadily, each ending in its failures.

    Attributes:
        window: The fleet's window that each lies in.
        age: The true age at its start.
        start, stop: (..., stretches): the ages at which the baseline applies.
    """

    window: np.ndarray
    age: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    failures: np.ndarray


@dataclass(frozen=True)
class Process:
    """A non-homogeneous Poisson process: a repair leaves a system as bad as old.

    Attributes:
        pooling: What of the failure times its likelihood needs.
        derived_names: The positive quantities that are reported besides its parameters.
        no_trend: The value of its shape parameter at which the rate is constant, if known.
        steady: Whether the rate is constant whatever the parameters.
        power_law: Whether Crow's exact results on beta apply.
        minimal: Whether repairs are minimal, so that counts are Poisson given the factor.
        additive: Whether the rate is a sum with a term for each parameter, which may be 0.
    """

    baseline: Baseline

    pooling: ClassVar[Pooling] = "none"
    derived_names: ClassVar[tuple[str, ...]] = ()
    no_trend: ClassVar[float | None] = None
    steady: ClassVar[bool] = False
    power_law: ClassVar[bool] = False
    minimal: ClassVar[bool] = True
    additive: ClassVar[bool] = False

    @property
    def built_in(self) -> bool:
        """Whether it runs none of a user's code."""
        return not isinstance(self.baseline, FrozenBaseline)

    @property
    def needs(self) -> Needs:
        """How the data must be packed."""
        return Needs(self.pooling, getattr(self.baseline, "scalable", True))

    @property
    def size(self) -> int:
        """The number of its parameters."""
        return len(self.baseline.parameters)

    @property
    def blocks(self) -> tuple[ParameterBlock, ...]:
        """The level, and then each shape."""
        blocks = []
        for i, name in enumerate(self.baseline.parameters):
            link: Link = "log" if name in self.baseline.positive else "identity"
            if i == 0:
                blocks.append(ParameterBlock((name,), "level", link, max_travel=_LEVEL_TRAVEL))
            else:
                null, travel = self.no_trend, _SHAPE_TRAVEL[link]
                blocks.append(ParameterBlock((name,), "shape", link, null=null, max_travel=travel))
        return tuple(blocks)

    @property
    def settings(self) -> str:
        """What follows the baseline's name to tell it from others of that name."""
        return ""

    def placed(self, fleets: Iterable[Fleet]) -> "Process":
        """This process, with any knots that it leaves to the data."""
        return self

    def with_actions(self, maintained: bool) -> "Process":
        """This process, for fleets with preventive actions or without."""
        return self

    def unwatched(self, fleet: Fleet) -> dict[str, str]:
        """The parameters of which `fleet` can say nothing, each with the reason."""
        return {}

    def rescale(self, linked: Params, log_unit: Array, log_factor: Array) -> Params:
        """`Baseline.rescale` of all its parameters."""
        return self.baseline.rescale(linked, log_unit, log_factor)

    def aged(self, arrays: FleetArrays, theta: Vector, *, any_order: bool = False) -> FleetArrays:
        """`arrays` at the ages to which the baseline applies; see `FleetModel.likelihood`."""
        return arrays

    def at_risk(self, fleet: Fleet, linked: np.ndarray) -> AtRisk:
        """The same on the host, at the (p, ...) `linked`. Exact times cut the windows."""
        window, start, stop, n = np.arange(len(fleet.owner)), fleet.start, fleet.stop, fleet.counts
        if fleet.times is not None:
            window, start, stop, n = spells(fleet)
        return AtRisk(window, start, start, stop, n)

    def natural(self, theta: Vector) -> Params:
        """Its natural parameters in scaled time, from a theta that starts with its own."""
        pairs = zip(self.baseline.parameters, theta[: len(self.baseline.parameters)], strict=True)
        return tuple(jnp.exp(x) if name in self.baseline.positive else x for name, x in pairs)

    def cumulative(self, params: Params, t: Array) -> Array:
        """W(t), also at t = 0."""
        return jnp.where(t > 0, self.baseline.cumulative(params, jnp.where(t > 0, t, 1)), 0)

    def between(self, start: Array | None, stop: Array) -> Callable[[Params], Array]:
        """The function params -> W(stop) - W(start). Work on the times alone is done once."""
        cumulative = self.baseline.cumulative
        if start is None:
            return lambda params: cumulative(params, stop)
        late = start > 0
        entry = jnp.where(late, start, stop)
        return lambda p: cumulative(p, stop) - jnp.where(late, cumulative(p, entry), 0)

    def events(self, arrays: FleetArrays, params: Params, expected: Array) -> Array:
        """The log-likelihood's term for when the failures came, given each window's `expected`."""
        if arrays.counts is not None:
            return total(total(arrays.counts * log(jnp.where(arrays.counts > 0, expected, 1))))
        assert arrays.times is not None and arrays.weights is not None
        return total(arrays.weights * self.baseline.log_rate(params, arrays.times))

    def start(self, arrays: FleetArrays) -> Params:
        """Natural starting values. The level need not be right if the baseline can be rescaled."""
        windows = arrays.windows
        length = windows.stop if windows.start is None else windows.stop - windows.start
        rate = total(arrays.failures) / arrays.fleet_sum(arrays.per_system(length))
        return self.baseline.guess(rate, jnp.max(arrays.masked(windows.stop), axis=(0, 1)))

    def derived(self, linked: Vector) -> Params:
        """The logarithms of the quantities in `derived_names`."""
        return ()

    def log_prior(self, theta: np.ndarray, watch: Watch) -> np.ndarray:
        """The log-density of its working shapes."""
        return np.zeros(theta.shape[1:])

    def flat_values(self, log_rate: float) -> dict[str, float]:
        """The natural parameters of this constant rate, where they are known."""
        return {}

    def exhausts(self, linked: np.ndarray) -> bool | None:
        """Whether W(t) stays finite as t grows; None where only its values can tell."""
        return None

    def check(self, fleet: Fleet) -> None:
        """Raise an `InputError` if this process cannot describe `fleet`."""
        repeated = np.flatnonzero(np.diff(fleet.owner) == 0)
        if fleet.layout == "counts" and len(repeated) and not self.steady:
            raise InputError(
                f"System {fleet.names[fleet.owner[repeated[0]]]} has several rows of totals, which "
                "do not say at what ages it ran, so a trend cannot be identified. Fit constant, "
                "or give start, stop and count columns."
            )


class ConstantProcess(Process):
    """The homogeneous Poisson process."""

    pooling = "any"
    derived_names = ("mtbf",)
    steady = True

    def derived(self, linked: Vector) -> Params:
        return (-linked[0],)

    def flat_values(self, log_rate: float) -> dict[str, float]:
        return {"lambda": float(np.exp(log_rate))}

    def exhausts(self, linked: np.ndarray) -> bool:
        return False


class PowerLawProcess(Process):
    """Crow's power-law process."""

    pooling = "geometric"
    derived_names = ("scale",)
    no_trend = 1.0
    power_law = True

    def between(self, start: Array | None, stop: Array) -> Callable[[Params], Array]:
        log_stop = log(stop)

        def from_zero(params: Params) -> Array:
            return params[0] * jnp.exp(params[1] * log_stop)

        if start is None:
            return from_zero
        late = start > 0
        depth = log(jnp.where(late, start / stop, 1))
        return lambda p: from_zero(p) * jnp.where(late, -jnp.expm1(p[1] * depth), 1)

    def start(self, arrays: FleetArrays) -> Params:
        windows, failures = arrays.windows, total(arrays.failures)
        one = jnp.ones_like(failures)
        if arrays.times is None or windows.start is not None or windows.owner is not None:
            return one, one
        # Given the counts this is the estimate of beta; with equal ends it is the answer.
        depth = total(arrays.failures * log(windows.stop[0])) - failures * log(arrays.times[0])
        return one, 1 / jnp.clip(depth / failures, 1e-3, 1e3)

    def derived(self, linked: Vector) -> Params:
        return (-linked[0] * jnp.exp(-linked[1]),)

    def log_prior(self, theta: np.ndarray, watch: Watch) -> np.ndarray:
        """From age 0, that which gives beta its exact limits: flat in log beta, or with every
        system stopped at a failure, 1 / beta times that.

        After late entry the likelihood levels off as beta falls, and those would pile up at 0. So
        below 1 / log(last / first) it turns flat in beta, as the log-linear prior does in log t.
        """
        with np.errstate(divide="ignore", over="ignore"):
            floor = np.log(12) - 2 * np.log(np.log(watch.last / watch.first))
        return theta[1] - (1 + watch.stopped) * np.logaddexp(2 * theta[1], floor) / 2

    def flat_values(self, log_rate: float) -> dict[str, float]:
        return {"lambda": float(np.exp(log_rate)), "beta": 1.0}

    def exhausts(self, linked: np.ndarray) -> bool:
        return False

    def check(self, fleet: Fleet) -> None:
        at_zero = [] if fleet.times is None else failure_windows(fleet)[fleet.times == 0]
        for window in at_zero[:1]:
            raise InputError(
                f"System {fleet.names[fleet.owner[window]]} has a failure at time 0, where the "
                "power law's rate is 0 or infinite. Correct the time, or fit constant or "
                "log-linear."
            )
        super().check(fleet)


class LogLinearProcess(Process):
    """Cox and Lewis's log-linear process."""

    pooling = "arithmetic"
    no_trend = 0.0

    def between(self, start: Array | None, stop: Array) -> Callable[[Params], Array]:
        return lambda params: log_linear_between(params, 0.0 if start is None else start, stop)

    def log_prior(self, theta: np.ndarray, watch: Watch) -> np.ndarray:
        """Close to Jeffreys's prior for the place of a failure in one window."""
        return -np.log(12 + (theta[1] * (watch.last - watch.first)) ** 2) / 2

    def flat_values(self, log_rate: float) -> dict[str, float]:
        return {"intercept": log_rate, "slope": 0.0}

    def exhausts(self, linked: np.ndarray) -> bool:
        return bool(linked[1] < 0)


_PROCESSES: dict[type[Baseline], type[Process]] = {
    Constant: ConstantProcess,
    PowerLaw: PowerLawProcess,
    LogLinear: LogLinearProcess,
}


def process_of(baseline: Baseline) -> Process:
    """The process of `baseline` as it is now."""
    if type(baseline) in _PROCESSES:
        return _PROCESSES[type(baseline)](baseline)
    formulas = ("parameters", "positive", "log_rate", "cumulative")
    alike = (kind for parent, kind in _PROCESSES.items() if inherits(baseline, parent, *formulas))
    return next(alike, Process)(FrozenBaseline(baseline))
