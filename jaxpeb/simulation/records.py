"""What goes into the sampling kernel, and what comes out. Times are scaled."""

from typing import NamedTuple

from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.arrays import FleetArrays, Scaling
from jaxpeb.numerics.calculus.autodiff import Params
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.schedule import Schedule


class Recipe(NamedTuple):
    """What selects the sampling program."""

    model: FleetModel
    rows: int  # the systems, with their padding
    width: int  # the lanes of the block
    lanes: int  # those that are drawn side by side
    exact: bool  # `Observation.exact`
    dense: tuple[int, ...]  # `Observation.dense`
    whole: bool  # whether to return a `Truth` as well


class Setting(NamedTuple):
    """The values that the program takes as arguments, so that a whole grid compiles once.

    Attributes:
        key: The two words that fix the scenario's random streams.
        systems: (1,): their number, without the padding.
        linked: (p, 1): the true parameters.
        schedule: Padded to `Recipe.rows`, and in the user's units.
        first_failure: Whether a first failure after the end is recorded. None under a design that
            does not allow it.
        table: The alias table of a system's count, where all share one.
    """

    key: Array
    systems: Array
    linked: Array
    scaling: Scaling
    schedule: Schedule
    first_failure: Array | None
    table: Array | None


class OwnSettings(NamedTuple):
    """The fields of `Setting` in which scenarios of one design can differ."""

    key: Array
    linked: Array
    first_failure: Array | None
    table: Array | None


class Slices(NamedTuple):
    """For each slice of a shared block: which scenario fills it, and from which replicate on."""

    scenario: Array
    first: Array


class Repairs(NamedTuple):
    """Under imperfect repair: what draws the same histories again, and where they end."""

    speed: Array  # (systems, lanes); this and the next two are as in `Conditions`
    q: Params
    actions: Array | None
    age: Array  # (systems, lanes): the virtual age at the end


class Truth(NamedTuple):
    """What a fit does not see, and what failure times are later drawn from.

    A system has at most one terminal failure: that at which it is stopped, or a first one after its
    end. Its time is drawn with the counts. The times of all others are drawn later, if at all.

    Attributes:
        factor: (systems, lanes): the frailty a, times any site's factor b.
        params: The natural parameters of the process, shaped (systems or 1, lanes or 1).
        counts: (slots, systems, lanes): the failures, without the terminal ones.
        terminal_time: (systems, lanes): that of the terminal failure, or 0 without one.
        log_ratio_sum: (lanes,): the sum of log(end / t) over `counts`, if it was drawn with them.
        repairs: None under minimal repair.
        times: (systems, most, lanes): all the times, where a researcher's generator gave them. They
            are in order and padded with NaN.
    """

    factor: Array
    params: Params
    counts: Array
    terminal_time: Array
    log_ratio_sum: Array | None = None
    repairs: Repairs | None = None
    times: Array | None = None


class Draw(NamedTuple):
    """`used` replicates from number `first` onwards, one in each lane.

    Attributes:
        one_count: (lanes,): the failures of one system, as papers report them. The systems take
            turns, so that its mean over the replicates is that of all systems.
        truth: None unless `Recipe.whole` asked for it.
    """

    first: int
    used: int
    arrays: FleetArrays
    one_count: Array
    truth: Truth | None

    @property
    def known_truth(self) -> Truth:
        """The truth of a draw that is known to have it."""
        assert self.truth is not None
        return self.truth
