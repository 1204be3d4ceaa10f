"""A researcher's own statistics of each replicate."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpeb.errors import InputError
from jaxpeb.numerics.compiling import Kernel
from jaxpeb.numerics.tracing import Traced
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.replicates import Replicates

Columns = Mapping[str, np.ndarray]


class Replicate(NamedTuple):
    """What a statistic sees."""

    failures: Array  # by system
    end: Array
    frailty: Array
    params: Mapping[str, Array]  # of the fitted model; NaN where it has no estimate
    se: Mapping[str, Array]
    truth: Mapping[str, Array]


Statistic = Callable[[Replicate], ArrayLike]


class Statistics:
    """The statistics of one run, each traced once for each shape of replicate."""

    def __init__(self, functions: Mapping[str, Statistic]) -> None:
        self._functions = dict(functions)
        self._traces: dict[object, Traced] = {}

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return Statistics, (self._functions,)

    def of(
        self, fleets: Replicates, params: Columns, se: Columns, truth: Mapping[str, float]
    ) -> Columns:
        """Each statistic of each of `fleets`."""
        values = {name: np.full(fleets.count, value) for name, value in truth.items()}
        whole = Replicate(fleets.failures, fleets.ends, fleets.frailties, params, se, values)  # type: ignore[arg-type]
        rows = np.minimum(np.arange(len(fleets.draws) * fleets.lanes), fleets.count - 1)
        blocks = [jax.tree.map(lambda x, r=r: x[r], whole) for r in rows.reshape(-1, fleets.lanes)]
        example = jax.tree.map(lambda x: x[0], whole)
        programs = {name: self._traced(name, example) for name in self._functions}
        return {
            name: np.concatenate([_each(program, block) for block in blocks])[: fleets.count]
            for name, program in programs.items()
        }

    def _traced(self, name: str, example: Replicate) -> Traced:
        key = name, jax.tree.structure(example), len(example.failures)
        if key not in self._traces:
            function = self._functions[name]
            try:
                self._traces[key] = Traced(
                    lambda x: jnp.asarray(function(x), float).reshape(()), example
                )
            except Exception as error:
                raise InputError(
                    f"The statistic {name!r} must be a JAX function from one replicate to one "
                    f"number, and it failed: {type(error).__name__}: {error}"
                ) from error
        return self._traces[key]


@Kernel
def _each(program: Traced, replicates: Replicate) -> Array:
    return jax.vmap(program)(replicates)
