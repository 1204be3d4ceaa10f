"""A user's own baseline or frailty, frozen as what it computes at the time of a call.

The engine never runs the user's object itself. So a later change to it, or to a global that it
reads, alters no result in hand and reaches every new one.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb.errors import InputError
from jaxpeb.models.parts.baselines import Baseline
from jaxpeb.models.parts.frailties import Frailty
from jaxpeb.models.parts.part import Part
from jaxpeb.models.parts.repairs import Repair
from jaxpeb.numerics.calculus.autodiff import Params
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.tracing import Traced
from jaxpeb.numerics.sampling.samplers import RandomSource
from jaxpeb.numerics.types import Array

_REAL, _WORD = jax.ShapeDtypeStruct((), np.float64), jax.ShapeDtypeStruct((), np.uint32)


def written_in(part: Part, *methods: str) -> int:
    """How far up the classes of `part` the first of these methods is written; 0 is on itself."""
    places = [vars(part), *map(vars, type(part).__mro__)]
    return next(i for i, names in enumerate(places) if any(name in names for name in methods))


def inherits(part: Part, parent: type, *members: str) -> bool:
    """Whether `part` has all of these members from `parent`, unchanged."""
    return isinstance(part, parent) and all(
        getattr(member := getattr(part, name), "__func__", member) == getattr(parent, name)
        for name in members
    )


class _Frozen:
    """Elementwise methods as programs on single numbers, equal when those programs are."""

    def __init__(self, given: Baseline | Frailty | Repair) -> None:
        if not isinstance(getattr(given, "name", None), str):
            raise InputError(f"{type(given).__name__} needs a `name`.")
        self._given = given
        self._programs: dict[str, Traced] = {}
        self._faults: dict[str, str] = {}
        vars(self)["name"] = given.name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Frozen) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __reduce__(self) -> tuple[type[Self], tuple[Part]]:
        return type(self), (self._given,)

    def _identity(self) -> Hashable:
        labels = (vars(self).get(key) for key in ("name", "parameters", "positive", "has_q"))
        return (*labels, *self._programs.items())

    def _trace(self, method: str, function: Callable[..., object], *examples: object) -> None:
        try:
            self._programs[method] = Traced(function, *examples)
        except Exception as error:  # A method that is never needed may be left unwritten.
            self._faults[method] = (
                f"must be elementwise jax.numpy, and it failed: {type(error).__name__}: {error}"
            )

    def _apply(self, method: str, *arguments: Array, results: int | None = None) -> Array:
        if method in self._faults:
            raise InputError(f"{type(self._given).__name__}.{method} {self._faults[method]}")
        outputs = ",".join(["()"] * (results or 1))
        signature = f"{','.join(['()'] * len(arguments))}->{outputs}"
        real = jnp.result_type(*(x for x in arguments if jnp.result_type(x) != jnp.uint32), float)

        def single(*numbers: Array) -> object:
            found = tuple(
                jnp.asarray(x, real) for x in jax.tree.leaves(self._programs[method](*numbers))
            )
            return found if len(found) > 1 else found[0]

        found = jnp.vectorize(single, signature=signature)(*arguments)
        return found[None] if results == 1 else found


class FrozenBaseline(_Frozen, Baseline):
    """A user's baseline. Optional methods that it inherits for other formulas are left out."""

    def __init__(self, given: Baseline) -> None:
        super().__init__(given)
        names, positive = tuple(getattr(given, "parameters", ())), tuple(given.positive)
        if not names or not set(positive) <= set(names):
            raise InputError(
                f"{type(given).__name__} needs `parameters`, a tuple of names that includes all of "
                "`positive`."
            )
        vars(self).update(parameters=names, positive=positive)
        size, formulas = len(names), written_in(given, "log_rate", "cumulative")

        def of_params(method: str) -> Callable[..., object]:
            return lambda *x: getattr(given, method)(x[:size], *x[size:])

        for method in ("log_rate", "cumulative"):
            self._trace(method, of_params(method), *[_REAL] * (size + 1))
        for method, extra in (("inverse", 1), ("rescale", 2)):
            if written_in(given, method) <= formulas:
                self._trace(method, of_params(method), *[_REAL] * (size + extra))
        # Even an inherited guess is a fair start, if it has the right number of values.
        if not inherits(given, Baseline, "guess"):
            self._trace("guess", lambda *x: _exactly(size, given.guess(*x)), _REAL, _REAL)
        self.scalable = "rescale" in self._programs or "rescale" in self._faults

    def log_rate(self, params: Params, t: Array) -> Array:
        return self._apply("log_rate", *params, t)

    def cumulative(self, params: Params, t: Array) -> Array:
        return self._apply("cumulative", *params, t)

    def inverse(self, params: Params, expected: Array) -> Array:
        if "inverse" not in self._programs:
            return super().inverse(params, expected)
        return self._apply("inverse", *params, expected)

    def guess(self, rate: Array, horizon: Array) -> Params:
        if "guess" not in self._programs:
            return super().guess(rate, horizon)
        return tuple(self._apply("guess", rate, horizon, results=len(self.parameters)))

    def rescale(self, linked: Params, log_unit: Array, log_factor: Array) -> Params:
        if not self.scalable:
            return linked
        return tuple(self._apply("rescale", *linked, log_unit, log_factor, results=len(linked)))


class FrozenFrailty(_Frozen, Frailty):
    """A user's frailty. What it inherits from another distribution is refused when it is needed."""

    def __init__(self, given: Frailty) -> None:
        super().__init__(given)

        def sample(key0: Array, key1: Array, row: Array, lane: Array, delta: Array) -> Array:
            return given.sample(RandomSource(jnp.stack([key0, key1]), row, lane), delta)

        self._trace("log_marginal", given.log_marginal, _REAL, _REAL, _REAL)
        self._trace("log_density", given.log_density, _REAL, _REAL)
        self._trace("sample", sample, *[_WORD] * 4, _REAL)
        for method in ("log_density", "sample"):
            depth = written_in(given, method)
            if depth > written_in(given, "log_marginal"):
                parent = type(given).__mro__[depth - 1]
                if not self._same_marginal(parent):
                    self._faults[method] = (
                        f"is that of {parent.__name__}, whose log_marginal differs. Write your own."
                    )

    def log_marginal(self, n: Array, expected: Array, delta: Array) -> Array:
        return self._apply("log_marginal", n, expected, delta)

    def log_density(self, x: Array, delta: Array) -> Array:
        return self._apply("log_density", x, delta)

    def sample(self, source: RandomSource, delta: Array) -> Array:
        return self._apply("sample", *source.coordinates(), delta)

    def _same_marginal(self, parent: type[Frailty]) -> bool:
        if "log_marginal" in self._faults or "log_marginal" in parent.__abstractmethods__:
            return True
        theirs = Traced(functools.partial(parent.log_marginal, self._given), *[_REAL] * 3)  # type: ignore[arg-type]
        points = np.array([[0, 1, 4, 30], [0.3, 2, 1, 20], [0.05, 0.5, 3, 0.2]], float)
        ours = _at_points(self._programs["log_marginal"], points)
        return np.allclose(ours, _at_points(theirs, points), rtol=1e-6)


class FrozenRepair(_Frozen, Repair):
    """A user's repair rule."""

    def __init__(self, given: Repair) -> None:
        super().__init__(given)
        vars(self)["has_q"] = bool(given.has_q)
        self._trace("after", given.after, _REAL, _REAL, _REAL)
        if "after" in self._faults:
            raise InputError(f"{type(given).__name__}.after {self._faults['after']}")
        points = np.array([[0.3, 0.8, 0.5], [2.0, 0.1, 0.0], [0.7, 5.0, 1.0]])
        ages, others = (
            _at_points(self._programs["after"], points * [[1], [k], [k]]) for k in (1, 50)
        )
        if not np.allclose(np.ravel(others), 50 * np.ravel(ages)):
            raise InputError(
                f"{type(given).__name__}.after depends on the unit of time. Doubling the age and "
                "the gap must double its result."
            )

    def after(self, q: Array, age: Array, gap: Array) -> Array:
        return self._apply("after", q, age, gap)


@Kernel
def _at_points(program: Traced, points: Array) -> Array:
    return jax.vmap(program)(*points)


def _exactly(size: int, values: Params) -> Params:
    if len(values) != size:
        raise InputError(f"It gives {len(values)} values for {size} parameters.")
    return tuple(values)
