"""A true model with a design: the source of any of its replicates."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, get_args

import jax.numpy as jnp
import numpy as np

from jaxpeb.data.covariates import Covariates
from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError, check_choice
from jaxpeb.models.interface.fleet_model import FleetModel, simulator_of
from jaxpeb.models.packed.arrays import Scaling
from jaxpeb.models.packed.assembly import choose_scaling
from jaxpeb.models.packed.block_sizes import block_lanes, block_width, slice_lanes, window_cells
from jaxpeb.models.packed.needs import Needs
from jaxpeb.models.packed.pooling import Pooling
from jaxpeb.models.terms.events import Conditions, draw_events
from jaxpeb.numerics.execution import engines
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.sampling.bits import make_key
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.adapting import pooling_for
from jaxpeb.simulation.distributions import Distribution
from jaxpeb.simulation.records import Draw, Recipe, Setting
from jaxpeb.simulation.sampling import sample_block
from jaxpeb.simulation.schedule import Observation

Sampling = Literal["exact", "first-failure"]

MOST_REPLICATES = 2**31  # Their numbers are 32-bit words of the random counter.
# The failures that a system may expect. Float64 holds whole numbers up to 9e15, so the sum of 9,000
# such counts is still exact.
_MOST_EXPECTED = 1e12
_MOST_REPAIRED = 1e5  # A round limit under imperfect repair, where each is a step of a loop.
# XLA cannot compile barriers in a loop on one number, so the typical system is run in many copies.
_TYPICAL_COPIES = 64


@dataclass(frozen=True, eq=False)
class Scenario:
    """Replicate r is fixed by the seed, the model, its values, the design, the sampling and r.

    Attributes:
        linked: (p,): the true parameters.
        purpose: Keeps a bootstrap's or a pilot's streams apart from those of a simulation with the
            same seed. It is empty for fleets that a user sees.
    """

    model: FleetModel
    linked: np.ndarray
    design: Observation
    seed: int
    sampling: Sampling = "exact"
    purpose: str = ""

    def __post_init__(self) -> None:
        """Refuse what the model cannot draw, what might never end, and what would be too large."""
        simulator = simulator_of(self.model)
        check_choice("sampling", self.sampling, get_args(Sampling))
        design = self.design
        simulator.check_design(
            self.model.name, plain=design.plain, covariates=bool(design.coding.terms)
        )
        minimal = simulator.repair is None
        stopped = design.schedule.failures is not None
        first_failure = self.sampling == "first-failure"
        if first_failure and (design.schedule.stops_at_failures or not design.plain or not minimal):
            raise InputError(
                "first-failure sampling needs minimal repair, and exact times from age 0 up to "
                "an end."
            )
        if (first_failure or stopped) and simulator.exhausts(self.linked):
            raise InputError(
                "With a negative slope, or any rate that dies away, a system may never reach its "
                "next failure, so the design cannot wait for one. Give it an `end`, with exact "
                "sampling."
            )
        most = _MOST_EXPECTED if minimal else _MOST_REPAIRED
        if not 0 <= self.expected <= most:
            raise InputError(
                f"These values give about {self.expected:.3g} failures per system, and the limit "
                f"is {most:.0e}. Check the parameters against the unit of time."
            )

    @property
    def engine(self) -> engines.Engine | None:
        """Fleets that a user sees always come from XLA, so that a seed fixes even their last bits.

        The engines round differently, which does not show in what a bootstrap reports.
        """
        return None if self.purpose else "xla"

    @property
    def systems(self) -> int:
        """The number of systems in a fleet."""
        return self.design.systems

    @property
    def coding(self) -> Covariates:
        """The covariates that its fleets have."""
        return self.design.coding

    @property
    def equal_totals(self) -> bool:
        """Whether each system gives one count, and all over the same time."""
        design = self.design
        one_end = design.schedule.stop.size == 1 and design.schedule.end is None
        return one_end and not design.template and not design.exact

    def outline(self) -> Fleet:
        """A fleet on which a model can check that it applies."""
        return self.design.outline()

    @property
    def cells(self) -> int:
        """The number of windows in a fleet."""
        return self.design.systems * self.design.slots

    def lanes(self, count: float, points: float = 0) -> int:
        """The fleets of a block, out of `count`, where each also needs room for `points` times."""
        design = self.design
        windows = window_cells(design.padded_systems * design.slots, len(design.dense))
        if design.coding.sites:  # Their nodes take the most room.
            windows = max(windows, design.padded_systems * self.model.memory)
        hessian = len(self.linked) ** 2
        return block_lanes(int(max(windows, points, hessian)), count)

    def pooling_for(self, needs: Needs) -> Pooling | None:
        """How failure times must be drawn and pooled for a model; None if the draws serve it."""
        return pooling_for(self.model, needs, exact=self.design.exact, plain=self.design.plain)

    def draw(self, first: int, used: int, lanes: int, *, whole: bool = False) -> Draw:
        """`used` replicates from number `first`, on the device; `whole` adds their `Truth`."""
        span = np.array([first, used], np.uint32)
        recipe = self.recipe(block_width(lanes), slice_lanes(lanes), whole=whole)
        with engines.using(self.engine):
            return Draw(first, used, *sample_block(recipe, self.setting, span))

    def recipe(self, width: int, lanes: int, *, whole: bool) -> Recipe:
        """What selects the sampling program for a block of this `width`, in slices of `lanes`."""
        return Recipe(
            model=self.model,
            rows=self.design.padded_systems,
            width=width,
            lanes=lanes,
            exact=self.design.exact,
            dense=self.design.dense,
            whole=whole,
        )

    @cached_property
    def setting(self) -> Setting:
        """The arguments of the sampling kernel."""
        design = self.design
        first_failure = None
        if design.exact and design.schedule.start is None and not design.schedule.stops_at_failures:
            first_failure = np.array(self.sampling == "first-failure")
        return Setting(
            key=self._key(),
            systems=np.array([design.systems], float),
            linked=self.linked[:, None],
            scaling=self._scaling,
            schedule=design.padded,
            first_failure=first_failure,
            table=self._count_table(),
        )

    @cached_property
    def expected(self) -> float:
        """Roughly the failures of the system that is observed longest."""
        failures = self.design.schedule.failures
        if failures is not None and failures.all():
            return float(failures.max())
        expected, _ = self._typical(self._scaling)
        most = self.design.schedule.most_failures
        return expected if most is None else min(expected, float(most.max()))

    def _key(self) -> np.ndarray:
        """The key of the random streams. Its labels are part of the stored format of studies."""
        # Rounded, so that the last bit of a logarithm on another machine changes no stream. Adding
        # 0.0 turns -0.0 into 0.0.
        values = [f"{value + 0.0:.12g}" for value in self.linked]
        return make_key(
            self.seed, self.purpose, self.model.full_name, values, self.design.digest, self.sampling
        )

    def _count_table(self) -> np.ndarray | None:
        """The alias table of a system's count, if all systems share one and the model offers it."""
        marginal = simulator_of(self.model).marginal_counts
        if marginal is None or not self.design.alike or not self.expected:
            return None
        return marginal.table(self.linked, self.expected)

    @cached_property
    def _scaling(self) -> Scaling:
        """One scaling for all replicates, by the design rather than by what is drawn."""
        design = self.design
        schedule = design.schedule
        ranges = np.zeros((len(design.coding.terms), 2, 1))
        for term, values in zip(design.dense, schedule.covariates, strict=True):
            if isinstance(values, Distribution):
                ranges[term, :, 0] = values.extent()
            else:
                ranges[term, :, 0] = values.min(), values.max()

        def up_to(horizon: float) -> Scaling:
            return choose_scaling(self.model.needs, np.array([horizon]), ranges, design.dense)

        scaling = up_to(float(schedule.stop.max()))
        if schedule.failures is None or design.template is not None:
            return scaling
        # The design has no end, so the horizon is the age at which a typical system stops.
        _, age = self._typical(scaling, float(schedule.failures.max()))
        return up_to(age if age < np.inf else 1.0)

    def _typical(self, scaling: Scaling, failures: float = 1.0) -> tuple[float, float]:
        """`_typical_system` at the design's latest end."""
        horizon = self.design.schedule.stop.max() / np.exp(scaling.log_unit)
        linked = self.linked[:, None]
        with engines.using(self.engine):
            found = _typical_system(self.model, linked, scaling, horizon, np.float64(failures))
        expected, age = np.asarray(found).tolist()
        return expected, age


@Kernel
def _typical_system(
    model: FleetModel, linked: Array, scaling: Scaling, horizon: Array, failures: Array
) -> Array:
    """A typical system's expected failures W(horizon), and its scaled age W^-1(failures)."""
    simulator = simulator_of(model)
    process = simulator.process
    theta = model.to_working(linked, scaling)
    params = simulator.typical(theta)
    age = process.baseline.inverse(params, failures)
    if simulator.repair is None:
        expected = process.baseline.cumulative(params, horizon)
    else:
        # There is no formula, so count the failures of a system whose every wait is its mean, 1.
        speed = jnp.ones(_TYPICAL_COPIES)
        conditions = Conditions(params, simulator.repair_values(theta), speed, horizon)
        steps = 2 * int(_MOST_REPAIRED)  # enough to see that the limit is passed
        end = draw_events(process, simulator.repair, conditions, lambda _: jnp.ones(1), steps)
        expected = end.failures[:1] + 0.5  # The last gap counts as half a failure.
    return jnp.concatenate([expected, age])
