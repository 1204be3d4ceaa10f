"""A user's own baseline, frailty or repair rule, frozen as what it computes at the time of a call.

The engine never runs the user's object itself. So a later change to it, or to a global that it
reads, alters no result in hand and reaches every new one.
"""

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Self, TypeVar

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

Entry = TypeVar("Entry")

_REAL = jax.ShapeDtypeStruct((), np.float64)
_WORD = jax.ShapeDtypeStruct((), np.uint32)

# Arbitrary columns of (n, W, delta), at which two marginals are compared.
_MARGINAL_POINTS = np.array([[0, 1, 4, 30], [0.3, 2, 1, 20], [0.05, 0.5, 3, 0.2]], float)
_MARGINAL_TOLERANCE = 1e-6  # ten times the error of the log-normal's quadrature
# Arbitrary columns of (q, age, gap), at which a rule is tried in two units of time.
_REPAIR_POINTS = np.array([[0.3, 0.8, 0.5], [2.0, 0.1, 0.0], [0.7, 5.0, 1.0]])
_OTHER_UNIT = 50

#: A method with each of its numbers as a separate argument.
_OnNumbers = Callable[..., Array | Params]


def is_ours(part: object) -> bool:
    """Whether its class is built in, and so needs no freezing. A user's subclass is not."""
    return type(part).__module__.startswith("jaxpeb.")


def entry_for(part: Part, table: Mapping[type, Entry], *formulas: str) -> Entry | None:
    """The entry of the built-in class in `table` whose `formulas` `part` has, if there is one."""
    for parent, entry in table.items():
        if _inherits(part, parent, *formulas):
            return entry
    return None


def _inherits(part: Part, parent: type, *members: str) -> bool:
    """Whether `part` has all of these members from `parent`, unchanged."""
    if not isinstance(part, parent):
        return False
    for name in members:
        member = getattr(part, name)
        unbound = getattr(member, "__func__", member)
        if unbound != getattr(parent, name):
            return False
    return True


def _levels_up(part: Part, *methods: str) -> int:
    """Where the nearest of these methods is written: 0 on `part`, 1 in its class, and so on up."""
    places = [vars(part), *map(vars, type(part).__mro__)]
    return next(i for i, names in enumerate(places) if not names.keys().isdisjoint(methods))


class _Frozen:
    """Elementwise methods as programs on single numbers, equal when those programs are.

    A method that cannot be traced has a fault in place of a program, which is raised when it is
    called. So a method that is never needed may be left unwritten.
    """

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

    def _trace(self, method: str, function: _OnNumbers, *examples: jax.ShapeDtypeStruct) -> None:
        try:
            self._programs[method] = Traced(function, *examples)
        except Exception as error:  # A user's code may raise anything.
            self._faults[method] = (
                f"must be elementwise jax.numpy, and it failed: {type(error).__name__}: {error}"
            )

    def _raise_any_fault(self, method: str) -> None:
        if method in self._faults:
            raise InputError(f"{type(self._given).__name__}.{method} {self._faults[method]}")

    def _apply(self, method: str, *arguments: Array, results: int = 1) -> Array:
        """The method's program on arrays that broadcast. Several `results` come as a tuple."""
        self._raise_any_fault(method)
        scalars_in = ",".join(["()"] * len(arguments))
        scalars_out = ",".join(["()"] * results)
        reals = [x for x in arguments if jnp.result_type(x) != jnp.uint32]  # not the random keys
        dtype = jnp.result_type(*reals, float)

        def on_numbers(*numbers: Array) -> Array | Params:
            leaves = jax.tree.leaves(self._programs[method](*numbers))
            found = tuple(jnp.asarray(x, dtype) for x in leaves)
            return found if len(found) > 1 else found[0]

        return jnp.vectorize(on_numbers, signature=f"{scalars_in}->{scalars_out}")(*arguments)


class FrozenBaseline(_Frozen, Baseline):
    """A user's baseline. Optional methods that it inherits for other formulas are left out.

    Attributes:
        scalable: Whether it has a `rescale` for its own formulas.
    """

    def __init__(self, given: Baseline) -> None:
        super().__init__(given)
        names = tuple(getattr(given, "parameters", ()))
        positive = tuple(given.positive)
        if not names or not set(positive) <= set(names):
            raise InputError(
                f"{type(given).__name__} needs `parameters`, a tuple of names that includes all of "
                "`positive`."
            )
        vars(self).update(parameters=names, positive=positive)

        self._trace_with_params("log_rate", others=1)
        self._trace_with_params("cumulative", others=1)
        formulas = _levels_up(given, "log_rate", "cumulative")
        if _levels_up(given, "inverse") <= formulas:
            self._trace_with_params("inverse", others=1)
        self.scalable = _levels_up(given, "rescale") <= formulas
        if self.scalable:
            self._trace_with_params("rescale", others=2)
        # Even an inherited guess is a fair start, if it has the right number of values.
        if not _inherits(given, Baseline, "guess"):
            self._trace("guess", lambda *x: _exactly(len(names), given.guess(*x)), _REAL, _REAL)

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
        return self._apply_for_params("guess", rate, horizon)

    def rescale(self, linked: Params, log_unit: Array, log_factor: Array) -> Params:
        if not self.scalable:
            return linked
        return self._apply_for_params("rescale", *linked, log_unit, log_factor)

    def _trace_with_params(self, method: str, others: int) -> None:
        """Trace a method that takes the tuple of parameters, and then some `others`."""
        size = len(self.parameters)

        def on_numbers(*numbers: Array) -> Array | Params:
            return getattr(self._given, method)(numbers[:size], *numbers[size:])

        self._trace(method, on_numbers, *[_REAL] * (size + others))

    def _apply_for_params(self, method: str, *arguments: Array) -> Params:
        """`_apply` for a method that gives a value for each parameter."""
        size = len(self.parameters)
        found = self._apply(method, *arguments, results=size)
        return (found,) if size == 1 else tuple(found)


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
            levels = _levels_up(given, method)
            if levels <= _levels_up(given, "log_marginal"):
                continue
            parent = type(given).__mro__[levels - 1]
            if not self._same_marginal(given, parent):
                self._faults[method] = (
                    f"is that of {parent.__name__}, whose log_marginal differs. Write your own."
                )

    def log_marginal(self, n: Array, expected: Array, delta: Array) -> Array:
        return self._apply("log_marginal", n, expected, delta)

    def log_density(self, x: Array, delta: Array) -> Array:
        return self._apply("log_density", x, delta)

    def sample(self, source: RandomSource, delta: Array) -> Array:
        return self._apply("sample", *source.coordinates(), delta)

    def _same_marginal(self, given: Frailty, parent: type[Frailty]) -> bool:
        """False if the marginal of `given` is known to differ from that of its class `parent`."""
        if "log_marginal" in self._faults or "log_marginal" in parent.__abstractmethods__:
            return True
        inherited = Traced(functools.partial(parent.log_marginal, given), _REAL, _REAL, _REAL)
        ours = _at_points(self._programs["log_marginal"], _MARGINAL_POINTS)
        theirs = _at_points(inherited, _MARGINAL_POINTS)
        return np.allclose(ours, theirs, rtol=_MARGINAL_TOLERANCE)


class FrozenRepair(_Frozen, Repair):
    """A user's repair rule. Fits run in scaled time, so it must hold in any unit."""

    def __init__(self, given: Repair) -> None:
        super().__init__(given)
        vars(self)["has_q"] = bool(given.has_q)
        self._trace("after", given.after, _REAL, _REAL, _REAL)
        self._raise_any_fault("after")

        program = self._programs["after"]
        ages = _at_points(program, _REPAIR_POINTS)
        in_other_unit = _at_points(program, _REPAIR_POINTS * [[1], [_OTHER_UNIT], [_OTHER_UNIT]])
        if not np.allclose(np.ravel(in_other_unit), _OTHER_UNIT * np.ravel(ages)):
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
