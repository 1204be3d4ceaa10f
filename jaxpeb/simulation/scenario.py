"""A true model with a design: the source of any of its replicates."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, get_args

import jax.numpy as jnp
import numpy as np

from jaxpeb.errors import InputError, check_choice
from jaxpeb.models.interface.fleet_model import FleetModel, simulator_of
from jaxpeb.models.packed.arrays import FleetArrays, Scaling
from jaxpeb.models.packed.blocks import block_lanes, block_width, slice_lanes
from jaxpeb.models.packed.packing import Needs, Pooling, choose_scaling
from jaxpeb.models.terms.events import Conditions, draw_events
from jaxpeb.numerics.execution import engines
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.sampling.bits import make_key
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.distributions import Distribution
from jaxpeb.simulation.sampling import Recipe, Setting, Truth, sample_block
from jaxpeb.simulation.schedule import Observation

Sampling = Literal["exact", "first-failure"]

MOST_REPLICATES = 2**31  # Their numbers are 32-bit words of the random counter.
_MOST_EXPECTED = 1e12  # Sums of such counts stay whole numbers in float64.
_MOST_REPAIRED = 1e5  # Under imperfect repair they are drawn one after another.


class Draw(NamedTuple):
    """`used` replicates from number `first` onwards, one in each lane."""

    first: int
    used: int
    arrays: FleetArrays
    one_count: Array
    truth: Truth | None


@dataclass(frozen=True, eq=False)
class Scenario:
    """Replicate r is fixed by the seed, the model, its values, the design, the sampling and r."""

    model: FleetModel
    linked: np.ndarray
    design: Observation
    seed: int
    sampling: Sampling = "exact"
    purpose: str = ""  # keeps bootstraps apart from simulations with the same seed

    def __post_init__(self) -> None:
        simulator = simulator_of(self.model)
        check_choice("sampling", self.sampling, get_args(Sampling))
        design, stopped = self.design, self.design.schedule.failures is not None
        simulator.check_design(
            self.model.name, plain=design.plain, covariates=bool(design.coding.terms)
        )
        minimal = simulator.repair is None
        if self.sampling == "first-failure" and (stopped or not design.plain or not minimal):
            raise InputError(
                "first-failure sampling needs minimal repair, and exact times from age 0 up to "
                "an end."
            )
        if (self.sampling == "first-failure" or stopped) and simulator.exhausts(self.linked):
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
    def cells(self) -> int:
        """The number of windows in a fleet."""
        return self.design.systems * len(self.design.schedule.stop)

    def lanes(self, count: int, points: float = 0) -> int:
        """The fleets of a block, out of `count`, where each also needs room for `points` times."""
        design = self.design
        windows = design.padded_systems * len(design.schedule.stop) * (1 + len(design.dense) // 8)
        return block_lanes(int(max(windows, points, len(self.linked) ** 2)), count)

    def pooling_for(self, needs: Needs) -> Pooling | None:
        """How failure times must be drawn and pooled for a model; None if the draws serve it."""
        has_mean = self.design.plain and simulator_of(self.model).log_ratio_rate is not None
        served = not self.design.exact or (has_mean and needs.pooling in ("geometric", "any"))
        return None if served else needs.pooling

    def recipe(self, lanes: int, *, whole: bool = False) -> Recipe:
        """What selects the sampling program; `whole` adds what failure times need."""
        design, sizes = self.design, (block_width(lanes), slice_lanes(lanes))
        return Recipe(self.model, design.padded_systems, *sizes, design.exact, design.dense, whole)

    def draw(self, first: int, used: int, lanes: int, *, whole: bool = False) -> Draw:
        """`used` replicates from number `first`, on the device."""
        recipe, span = self.recipe(lanes, whole=whole), np.array([first, used], np.uint32)
        with engines.using(self.engine):
            return Draw(first, used, *sample_block(recipe, self.setting, span))

    @cached_property
    def setting(self) -> Setting:
        """The arguments of the sampling kernel."""
        design, schedule = self.design, self.design.schedule
        # Rounded, so that the last bit of a logarithm on another machine changes no stream.
        values = [f"{value + 0.0:.12g}" for value in self.linked]
        labels = (
            self.seed,
            self.purpose,
            self.model.full_name,
            values,
            design.digest,
            self.sampling,
        )
        to_an_end = design.exact and schedule.start is None and schedule.failures is None
        varied = (schedule.start, schedule.end, schedule.failures)
        alike = (
            schedule.stop.size == 1 and all(x is None for x in varied) and not design.coding.terms
        )
        marginal = simulator_of(self.model).marginal_counts
        return Setting(
            key=make_key(*labels),
            systems=np.array([design.systems], float),
            linked=self.linked[:, None],
            scaling=self._scaling,
            schedule=design.padded,
            first_failure=np.array(self.sampling == "first-failure") if to_an_end else None,
            table=marginal.table(self.linked, self.expected)
            if marginal and alike and self.expected
            else None,
        )

    @cached_property
    def expected(self) -> float:
        """Roughly the failures of the longest-watched system."""
        failures = self.design.schedule.failures
        if failures is not None and failures.all():
            return float(failures.max())
        return self._gauge(self._scaling)[0]

    @cached_property
    def _scaling(self) -> Scaling:
        design, schedule, needs = self.design, self.design.schedule, self.model.needs
        ranges = np.zeros((len(design.coding.terms), 2))
        for term, x in zip(design.dense, schedule.covariates, strict=True):
            ranges[term] = x.extent() if isinstance(x, Distribution) else (x.min(), x.max())
        scaling = choose_scaling(needs, float(schedule.stop.max()), ranges, design.dense, 1.0)
        if schedule.failures is not None and design.template is None:
            horizon = self._gauge(scaling, schedule.failures.max())[1]
            scaling = choose_scaling(
                needs, horizon if horizon < np.inf else 1, ranges, design.dense, 1.0
            )
        return scaling

    def _gauge(self, scaling: Scaling, failures: float = 1.0) -> tuple[float, float]:
        horizon = self.design.schedule.stop.max() / np.exp(scaling.log_unit)
        with engines.using(self.engine):
            found = _gauge(self.model, self.linked[:, None], scaling, horizon, np.float64(failures))
        return tuple(np.asarray(found).tolist())


@Kernel
def _gauge(
    model: FleetModel, linked: Array, scaling: Scaling, horizon: Array, failures: Array
) -> Array:
    """A typical system's expected failures by `horizon`, and its age at `failures`."""
    simulator = simulator_of(model)
    theta, process = model.to_working(linked, scaling), simulator.process
    params, baseline = simulator.typical(theta), process.baseline
    expected, age = baseline.cumulative(params, horizon), baseline.inverse(params, failures)
    if simulator.repair:
        # Each gap takes one expected failure. XLA cannot compile barriers in a loop on one number.
        conditions = Conditions(params, simulator.repair_values(theta), jnp.ones(64), horizon)
        end = draw_events(
            process, simulator.repair, conditions, lambda _: jnp.ones(1), 2 * int(_MOST_REPAIRED)
        )
        expected = end.failures[:1] + 0.5
    return jnp.concatenate([expected, age])
