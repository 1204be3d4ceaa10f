"""Imperfect repair. Given the virtual ages, each gap is a window of the baseline's own process."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeb.data.fleet import Fleet, cut_at_events, failure_windows, join_windows, spells
from jaxpeb.data.rounding import untied
from jaxpeb.errors import InputError
from jaxpeb.models.packed.arrays import Ends, FleetArrays
from jaxpeb.models.packed.padding import fine_bucket, pad
from jaxpeb.models.parameters.named import ParameterBlock
from jaxpeb.models.parts.frozen import FrozenRepair
from jaxpeb.models.parts.repairs import KijimaI, KijimaII, Renewal, Repair
from jaxpeb.models.terms.gap_ages import Gaps, Kijima, exact_ages, expanded_ages
from jaxpeb.models.terms.processes import Process
from jaxpeb.numerics.calculus.autodiff import Params
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.hints import barrier
from jaxpeb.numerics.types import Array

# The scaled age at which the rate just after a perfect repair is taken, as a power law has none.
_YOUNGEST = 1e-12
# A window from age 0 has no W(start), whose slope in q is the rate at 0. This much keeps the term:
# it changes no value, and the fourth power of its inverse is still finite.
_OFF_THE_ORIGIN = 1e-70

_ages_kernel = Kernel(exact_ages)


class AtRisk(NamedTuple):
    """Stretches in which a system aged steadily, each ending in its failures.

    Attributes:
        window: The fleet's window that each lies in.
        age: The true age at its start.
        start, stop: (..., stretches): the ages at which the baseline applies.
        failures: How many end it, or for counts lie in it.
    """

    window: np.ndarray
    age: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    failures: np.ndarray

    @classmethod
    def at_true_ages(cls, fleet: Fleet) -> "AtRisk":
        """The stretches under minimal repair: the windows, cut at any exact failure times."""
        if fleet.times is None:
            window = np.arange(len(fleet.owner))
            return cls(window, fleet.start, fleet.start, fleet.stop, fleet.counts)
        window, start, stop, failures = spells(fleet)
        return cls(window, start, start, stop, failures)


def gaps_of(arrays: FleetArrays) -> Gaps:
    """The gaps of arrays that were packed for imperfect repair."""
    windows = arrays.windows
    assert windows.start is not None and arrays.weights is not None
    length = jnp.maximum(windows.stop - windows.start, 0)[0]
    acted = jnp.zeros((), bool) if arrays.acted is None else arrays.acted
    return Gaps(*jnp.broadcast_arrays(length, windows.start[0] == 0, arrays.weights > 0, acted))


def at_ages(arrays: FleetArrays, gaps: Gaps, start: Array) -> FleetArrays:
    """`arrays`, with their `gaps` moved to begin at the (gaps, lanes) ages `start`."""
    stop = start + gaps.length
    active = arrays.masked(gaps.length[None]) > 0
    windows = arrays.windows._replace(
        start=jnp.where(active, start, 0),
        stop=jnp.where(active, stop, 1),
        active=active,
    )
    return arrays._replace(windows=windows, times=jnp.where(gaps.failed, stop, 1))


@dataclass(frozen=True)
class VirtualAge:
    """After each repair a system goes on from the virtual age that `rule` gives (Kijima 1989).

    Attributes:
        maintained: Whether there are preventive actions, which have their own q_pm.
    """

    rule: Repair
    maintained: bool = False

    @classmethod
    def of(cls, rule: Repair) -> "VirtualAge":
        """Under this rule, with any code of the user's frozen."""
        if type(rule) is KijimaI:
            return cls(Kijima(1))
        if type(rule) is KijimaII:
            return cls(Kijima(2))
        if type(rule) is Renewal:
            return cls(rule)
        return cls(FrozenRepair(rule))

    @property
    def block(self) -> ParameterBlock:
        """Its parameters: q, and q_pm for preventive actions. A renewal has neither."""
        names: tuple[str, ...] = ()
        if self.rule.has_q:
            names = ("q", "q_pm") if self.maintained else ("q",)
        return ParameterBlock(names, "repair", bounds=(0, 1), null=1.0)

    def aged(self, arrays: FleetArrays, q: Params, *, any_order: bool = False) -> FleetArrays:
        """`arrays` of gaps, with each gap moved from its true ages to its virtual ones.

        Derivatives in `q` are right to the second order, or more slowly to `any_order`.
        """
        gaps = gaps_of(arrays)
        if any_order:
            start = barrier(exact_ages(self.rule, gaps, q))
            start = jnp.where(gaps.first, 0, start + _OFF_THE_ORIGIN)
        else:
            start = barrier(expanded_ages(self.rule, gaps, q))
        end_weight = arrays.ends.weight
        end_age = jnp.maximum(arrays.add_windows(end_weight * (start + gaps.length)), _YOUNGEST)
        return at_ages(arrays, gaps, start)._replace(given_ends=Ends(end_age, end_weight))

    def at_risk(self, fleet: Fleet, q: np.ndarray) -> AtRisk:
        """The gaps of `fleet` at their virtual ages, for the (parameters, ...) values `q`."""
        window, start, stop, failed, acted = cut_at_events(untied(fleet))
        length = stop - start

        # Padded sizes let many fleets, and many numbers of draws, share one program.
        rows = fine_bucket(len(window))
        draws = int(np.prod(q.shape[1:]))
        lanes = 1 << (draws - 1).bit_length()
        padded_q = np.zeros((len(q), lanes))
        padded_q[:, :draws] = q.reshape(len(q), draws)
        gaps = Gaps(*(pad(x, rows) for x in (length, start == 0, failed > 0, acted)))

        ages = np.broadcast_to(_ages_kernel(self.rule, gaps, tuple(padded_q)), (rows, lanes))
        virtual = ages[: len(window), :draws].T.reshape(*q.shape[1:], len(window))
        return AtRisk(window, start, virtual, virtual + length, failed)

    def check(self, fleet: Fleet, process: Process) -> None:
        """Raise an `InputError` if `process` under this rule cannot describe `fleet`."""
        name = self.rule.name
        if fleet.times is None:
            raise InputError(f"{name} needs exact failure times, and these data are counts.")
        joined = join_windows(fleet)
        late = np.flatnonzero(joined.start > 0)
        if len(late):
            raise InputError(
                f"System {fleet.names[joined.owner[late[0]]]} was not watched just before "
                f"{joined.start[late[0]]:g}. It may have been repaired then, so its virtual age is "
                f"unknown, and {name} cannot be fitted. Fit the model without a repair rule."
            )
        process.check(fleet)
        power_law = process.trend is not None and process.trend.exponent is not None
        if power_law and not self.rule.has_q and not fleet.resolution:
            self._check_no_ties(fleet, fleet.times)

    def _check_no_ties(self, fleet: Fleet, times: np.ndarray) -> None:
        """After a renewal, a second failure at the same time comes at the age 0."""
        system = fleet.owner[failure_windows(fleet)]
        tied = np.flatnonzero((np.diff(system) == 0) & (np.diff(times) == 0))
        if len(tied):
            raise InputError(
                f"System {fleet.names[system[tied[0]]]} has two failures at "
                f"{times[tied[0]]:g}, and a gap of 0 has a rate of 0 or infinity under "
                f"{self.rule.name}. Count them as one, or give their --resolution."
            )
