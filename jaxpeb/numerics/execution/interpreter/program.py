"""A kernel that NumPy runs, until that has cost as much as compiling would.

This is the rent-or-buy rule: whatever work follows, the total is at most twice the least possible.
"""

import math
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from numpy.typing import ArrayLike

from jaxpeb.numerics.execution.engines import for_numpy
from jaxpeb.numerics.execution.interpreter.translation import Translation, translate

# The seconds to trace and compile a program for XLA, fitted to the kernels of `jaxpeb fit --report`
# on an AMD EPYC: so many for any program, and so many for each statement of its translation.
_COMPILE_SECONDS = 0.1
_COMPILE_SECONDS_PER_OPERATION = 2.5e-3
# A process that has spent more than this on NumPy's programs and their successors is no single
# small job, since the largest of those takes about 3 s. It then compiles much sooner: when
# NumPy has cost this share of the compiling, which is a round choice.
_LONG_JOB_SECONDS = 6.0
_LONG_JOB_PATIENCE = 0.1


class WorthCompiling(Exception):
    """The program has used up its allowance. Kernels are pure, so the call can start again."""


class Recipe(NamedTuple):
    """What the cache keeps of a program: its translation, and the tree of its results."""

    translation: Translation
    results: PyTreeDef

    @classmethod
    def of(cls, function: Callable[..., object], arguments: Sequence[object]) -> "Recipe":
        """Trace and translate `function` for arguments shaped like these."""
        with for_numpy(True):
            program, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return cls(translate(program), jax.tree.structure(results))


class Interpreted:
    """A translated program, with an account of what it has cost.

    Attributes:
        results: The tree into which the arrays of `run` go.
        spent: The estimated seconds of all its calls.
        spent_by_all: The same for the whole process, with the compiling that they led to.
    """

    spent_by_all = 0.0

    def __init__(self, recipe: Recipe) -> None:
        self._translation, self.results = recipe
        self._main = self._translation.function(self._spend)
        self._thread = threading.local()
        self.spent = 0.0

    @property
    def compile_seconds(self) -> float:
        """About how long XLA would take to compile it."""
        return _COMPILE_SECONDS + _COMPILE_SECONDS_PER_OPERATION * self._translation.operations

    def run(self, leaves: Sequence[ArrayLike], *, to_the_end: bool) -> list[np.ndarray]:
        """The flattened results for these flattened arguments.

        Raises:
            WorthCompiling: Unless it must run `to_the_end`.
        """
        self._thread.allowance = math.inf if to_the_end else self._allowance()
        typed = map(np.asarray, leaves, self._translation.types)
        before = self.spent
        try:
            with np.errstate(all="ignore"):
                found = self._main(*typed)
        finally:
            if not to_the_end:
                Interpreted.spent_by_all += self.spent - before
        # Copies, since a result may be a view of an argument or of a constant.
        return [np.array(x, order="C") for x in found]

    def _allowance(self) -> float:
        """The seconds that all its calls together may take."""
        if Interpreted.spent_by_all > _LONG_JOB_SECONDS:
            return _LONG_JOB_PATIENCE * self.compile_seconds
        return self.compile_seconds

    def _spend(self, seconds: float) -> None:
        self.spent += seconds
        if self.spent > self._thread.allowance:
            raise WorthCompiling
