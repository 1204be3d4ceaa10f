"""A scenario whose fleets come from a researcher's generator."""

import time
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb.data.covariates import Covariates
from jaxpeb.data.fleet import Fleet
from jaxpeb.data.sites import SITE
from jaxpeb.errors import InputError
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.block_sizes import (
    TIMES_PER_WINDOW,
    block_lanes,
    block_width,
    slice_lanes,
    window_cells,
)
from jaxpeb.models.packed.needs import Needs
from jaxpeb.models.packed.pooling import Pooling
from jaxpeb.models.parameters.named import Parameters
from jaxpeb.numerics.execution import engines
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.slicing import by_slices
from jaxpeb.numerics.execution.threads import Once
from jaxpeb.numerics.execution.tracing import Traced
from jaxpeb.numerics.sampling.bits import make_key
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.design import Design, observation_of
from jaxpeb.simulation.given_checks import Checks
from jaxpeb.simulation.given_packing import no_scaling
from jaxpeb.simulation.records import Setting
from jaxpeb.simulation.schedule import Schedule, padded_size
from jaxpeb.studies.generating.answers import Answer, checked_arrays, stacked
from jaxpeb.studies.generating.drawing import Drawing, Generator, Level
from jaxpeb.studies.generating.fleets import GeneratedFleets, StatedTruth
from jaxpeb.studies.own_code.trust import CHECKED_REPLICATES, agree, clean_trace

Result = TypeVar("Result")


class _Program(NamedTuple):
    """A traced generator, which takes the truth's values of these `names` as an array."""

    traced: Traced
    names: tuple[str, ...]
    width: int
    lanes: int


class GeneratedScenario:
    """Replicate r is fixed by the seed, the truth, any design, the generator's code and r.

    Its first few answers tell the form of them all.

    Attributes:
        systems, coding: Those of each fleet.
        cells: The windows of a fleet.
        first_totals: The failures of those first fleets, by which a folder knows the generator.
        width: The lanes of a block.
    """

    def __init__(
        self,
        generator: Generator,
        model: FleetModel,
        truth: Mapping[str, Level],
        design: Design | None,
        seed: int,
    ) -> None:
        self.model = model
        self._generator = generator
        self._truth = truth
        self._design = design
        self._words = self._key(seed, "generator")
        self._program: Once[_Program | None] = Once()

        self._first, self._seconds = self._first_answers()
        self.systems, self._slots = self._in_replicate(0, self._first[0].size)
        self.cells = self.systems * self._slots
        has_sites = "sites" in self._first[0].arrays
        self.coding = Covariates(tuple(self._first[0].covariates))
        self.coding = self.coding.with_sites(SITE if has_sites else None)
        self.model = model.with_sites(has_sites)
        self._stated = self._stated_truth(self._key(seed, "replicate"))
        self._first_fleets = self._as_fleets(*stacked(self._first), range(len(self._first)))
        self.first_totals = self._first_fleets.failures.sum(axis=1).astype(int).tolist()
        self._lanes = self._choose_lanes()
        self.width = block_width(self._lanes)
        self.check_unchanged(count=1)

    @property
    def expected(self) -> float:
        """Roughly the failures of a system."""
        return float(np.mean(self.first_totals)) / self.systems

    @property
    def choices(self) -> dict[str, str]:
        """The levels of its truth that are texts."""
        return {name: level for name, level in self._truth.items() if isinstance(level, str)}

    @property
    def equal_totals(self) -> bool:
        """Whether each system gives one count, and all over the same time."""
        first = self._first[0]
        one_span = not first.arrays[first.span_key].shape and "start" not in first.arrays
        return one_span and self._slots == 1 and not first.exact

    @property
    def host_seconds(self) -> float:
        """What a replicate takes on the host; 0 if the generator runs on the device."""
        return 0.0 if self._program.get(self._trusted_program) else self._seconds

    def outline(self) -> Fleet:
        """A fleet on which a model can check that it applies."""
        return self._first_fleets.fleet(0)

    def pooling_for(self, needs: Needs) -> Pooling | None:
        """How its failure times are pooled for a model; None if it has none."""
        return needs.block_pooling if self._first[0].exact else None

    def fleets(self, first: int, count: int) -> GeneratedFleets:
        """A block with `count` replicates from number `first`."""
        replicates = range(first, first + count)
        if program := self._program.get(self._trusted_program):
            block = self._on_device(program, replicates)
            most = block.arrays["times"].shape[2] if block.exact else 0
            lengths = np.full(count, most)
        else:
            block, lengths = stacked([self._like_the_first(number) for number in replicates])
        # Spare lanes repeat the first fleet, so that every block has one shape.
        lanes = np.where(np.arange(self.width) < count, np.arange(self.width), 0)
        whole = block.map(lambda x: x[lanes])
        return self._as_fleets(whole, lengths[lanes] if block.exact else lengths, replicates)

    def check_unchanged(self, count: int = CHECKED_REPLICATES) -> None:
        """Refuse a generator that does not give its first `count` answers again."""
        for number, before in enumerate(self._first[:count]):
            if not _same_answers(self._answer(number), before):
                raise InputError(
                    f"The generator gives another fleet for replicate {number} than it did. It has "
                    "changed, or it draws random numbers other than those of its argument."
                )

    def check_follows_model(self, setting: str) -> None:
        """Refuse a `setting` that needs true rates, unless the truth and frailties give them."""
        offers = self.model.offers
        if offers.repair or not offers.common_baseline:
            problem = f"{self.model.name} does not give them from the generator's answers"
        elif missing := [name for name in self._parameters.links if name not in self._truth]:
            problem = f"the truth has no value for {', '.join(missing)}"
        elif not self._first_fleets.knows_frailties:
            problem = "the generator returns no `frailty`"
        else:
            return
        raise InputError(f"`{setting}` needs each system's true rate, and {problem}.")

    # Calling the generator.

    def _key(self, seed: int, purpose: str) -> np.ndarray:
        """The key of the random streams. Its labels are part of the stored format of studies."""
        levels = [
            (name, level if isinstance(level, str) else f"{level + 0.0:.12g}")
            for name, level in sorted(self._truth.items())
        ]
        digest = observation_of(self._design).digest if self._design else ""
        return make_key(seed, purpose, self.model.full_name, levels, digest)

    def _answer(self, number: int) -> Answer:
        """One replicate, drawn on the host."""

        def call() -> Answer:
            drawing = Drawing(self._words, np.array(number, np.uint32), self._truth, self._design)
            with jax.enable_x64(True):
                answer = Answer.of(self._generator(drawing))
            return answer.map(np.asarray)

        return self._in_replicate(number, call)

    def _in_replicate(self, number: int, work: Callable[[], Result]) -> Result:
        try:
            return work()
        except Exception as error:
            levels = ", ".join(f"{name} = {level}" for name, level in self._truth.items())
            raise InputError(
                f"The generator failed on replicate {number} of the truth ({levels}): "
                f"{type(error).__name__}: {str(error).rstrip('.')}."
            ) from error

    def _first_answers(self) -> tuple[list[Answer], float]:
        """The first few, and the least time that one took."""
        self._first = [self._answer(0)]
        seconds = []
        for number in range(1, CHECKED_REPLICATES):
            start = time.thread_time()
            self._first.append(self._like_the_first(number))
            seconds.append(time.thread_time() - start)
        return self._first, min(seconds)

    def _like_the_first(self, number: int) -> Answer:
        answer = self._answer(number)
        if answer.shapes != self._first[0].shapes:
            raise InputError(
                f"The generator gives the shapes {answer.shapes} for replicate {number}, and "
                f"{self._first[0].shapes} for replicate 0. They must agree; a system that a fleet "
                "lacks can have an exposure or an end of 0."
            )
        return answer

    def _trusted_program(self) -> _Program | None:
        """With the truth's real numbers as arguments, so that a grid compiles once; or without."""
        real = tuple(name for name, level in self._truth.items() if isinstance(level, float))
        for names in dict.fromkeys([real, ()]):
            traced = self._trace(names)
            if traced is None:
                continue
            program = _Program(traced, names, self.width, slice_lanes(self._lanes))
            count = min(len(self._first), self.width)
            plain, _ = stacked(self._first[:count])
            if _same_answers(self._on_device(program, range(count)), plain):
                return program
        return None

    def _trace(self, names: tuple[str, ...]) -> Traced | None:
        def function(words: Array, number: Array, values: Array) -> Answer:
            truth = {**self._truth, **dict(zip(names, values, strict=True))}
            return Answer.of(self._generator(Drawing(words, number, truth, self._design)))

        return clean_trace(function, self._words, np.uint32(0), np.zeros(len(names)))

    @engines.using("xla")
    def _on_device(self, program: _Program, replicates: range) -> Answer:
        values = np.array([self._truth[name] for name in program.names], float)
        span = np.array([replicates.start, len(replicates)], np.uint32)
        found = _generate(program, self._words, values, span)
        arrays, covariates = found.map(
            lambda x: np.moveaxis(np.asarray(x), -1, 0)[: len(replicates)]
        )
        return Answer(arrays, {name: covariates[name] for name in self.coding.columns})

    # From answers to fleets.

    @property
    def _parameters(self) -> Parameters:
        return self.model.parameters(self.coding.terms)

    def _stated_truth(self, key: np.ndarray) -> StatedTruth:
        """The truth in the user's units, with NaN for any parameter that it leaves out."""
        parameters = self._parameters
        linked = np.full((len(parameters), 1), np.nan)
        for name, position in parameters.position.items():
            if name in self._truth:
                linked[position] = parameters.link_value(name, self._truth[name])
        natural = parameters.natural(linked)
        of_baseline = tuple(natural[name][None] for name in parameters.named("level", "shape"))
        setting = Setting(
            key=key,
            systems=np.array([self.systems], float),
            linked=linked,
            scaling=no_scaling(len(self.coding.terms)),
            schedule=Schedule.of_quotas(None),
            first_failure=None,
            table=None,
        )
        return StatedTruth(self.model, setting, of_baseline)

    def _as_fleets(self, block: Answer, lengths: np.ndarray, replicates: range) -> GeneratedFleets:
        try:
            given, ranges = checked_arrays(block, lengths, self._slots, Checks(replicates.start))
        except InputError as error:
            raise InputError(f"The generator's fleet is not valid. {error}") from error
        fleets = len(given.counts)
        frailties = None if self.model.dispersions else np.ones((fleets, 1))
        if "frailty" in block.arrays:
            frailties = np.reshape(block.arrays["frailty"], (fleets, -1))
        return GeneratedFleets(self._stated, given, ranges, frailties, replicates)

    def _choose_lanes(self) -> int:
        """As for simulated fleets, with room for the table of times as the generator gives it."""
        rows = padded_size(self.systems)
        cells = window_cells(rows * self._slots, len(self.coding.terms))
        most = max(x.arrays["times"].shape[1] for x in self._first) if self._first[0].exact else 0
        return block_lanes(max(cells, rows * most // TIMES_PER_WINDOW))


def _same_answers(one: Answer, other: Answer) -> bool:
    return one.shapes == other.shapes and all(jax.tree.leaves(jax.tree.map(agree, one, other)))


@Kernel
def _generate(program: _Program, words: Array, values: Array, span: Array) -> Answer:
    """The answers for consecutive replicates, on a last axis of lanes.

    Args:
        span: The number of the first, and how many are wanted.
    """
    for_lanes = jax.vmap(program.traced, in_axes=(None, 0, None), out_axes=-1)

    def one_slice(lane: Array) -> Answer:
        numbers = span[0] + (lane + jnp.arange(program.lanes)).astype(jnp.uint32)
        return Answer(*for_lanes(words, numbers, values))

    return by_slices(one_slice, program.width, program.lanes, span[1])
