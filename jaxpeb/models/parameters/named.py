"""A model's parameters, by name.

Each has three forms, and the same position in all of them:

- natural: as users see it, in their own units;
- linked: the same, but a positive one as its logarithm, so that it cannot underflow;
- working (`theta`): what the solver moves, of order 1 in a fleet's scaled time.

Arrays of them have the p parameters on their first axis.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from jaxpeb.errors import InputError, check_finite, check_positive, unknown

Link = Literal["log", "identity"]
#: level: multiplies the rate. shape: bends it with age. repair: says how much age a repair leaves.
#: effect: is the coefficient of a covariate. dispersion: says how much systems differ, and
#: site dispersion how much sites do.
Role = Literal["level", "shape", "repair", "effect", "dispersion", "site dispersion"]
#: The roles of the variances of random factors.
DISPERSIONS: tuple[Role, ...] = ("dispersion", "site dispersion")


@dataclass(frozen=True)
class ParameterBlock:
    """Parameters of one kind.

    Attributes:
        names: One for each parameter.
        role: What they do in the model.
        link: How a natural value becomes a linked one.
        bounds: Limits that an estimate may reach; the same on the natural and working scales.
        null: The natural value at which they have no influence, if there is one.
        max_travel: How far a working value may move from its start before it counts as infinite.
    """

    names: tuple[str, ...]
    role: Role
    link: Link = "identity"
    bounds: tuple[float, float] = (-math.inf, math.inf)
    null: float | None = None
    max_travel: float = math.inf


@dataclass(frozen=True)
class Parameters:
    """All the blocks of the model called `owner`, in order, and the natural values held `fixed`."""

    owner: str
    blocks: tuple[ParameterBlock, ...]
    fixed: Mapping[str, float] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.block_of)

    @cached_property
    def block_of(self) -> dict[str, ParameterBlock]:
        """Each parameter's block, by name."""
        return {name: block for block in self.blocks for name in block.names}

    @cached_property
    def links(self) -> dict[str, Link]:
        """Each parameter's link, by name."""
        return {name: block.link for name, block in self.block_of.items()}

    @cached_property
    def position(self) -> dict[str, int]:
        """Where each parameter sits."""
        return {name: i for i, name in enumerate(self.block_of)}

    @cached_property
    def free(self) -> tuple[str, ...]:
        """The parameters that are estimated."""
        return tuple(name for name in self.block_of if name not in self.fixed)

    @cached_property
    def nulls(self) -> dict[str, float]:
        """The null values of the free parameters that have one."""
        nulls = {name: self.block_of[name].null for name in self.free}
        return {name: null for name, null in nulls.items() if null is not None}

    @cached_property
    def bounds(self) -> np.ndarray:
        """The lower and upper bounds, shaped (2, p, 1)."""
        return np.array([block.bounds for block in self.block_of.values()]).T[..., None]

    @cached_property
    def max_travel(self) -> np.ndarray:
        """Each parameter's `ParameterBlock.max_travel`, shaped (p, 1)."""
        return np.array([[block.max_travel] for block in self.block_of.values()])

    @cached_property
    def fixed_linked(self) -> np.ndarray | None:
        """The (p, 1) linked values of the fixed ones and NaN for the rest; None if all are free."""
        if not self.fixed:
            return None
        linked = {name: self.link_value(name, value) for name, value in self.fixed.items()}
        return np.array([[linked.get(name, np.nan)] for name in self.block_of])

    @cached_property
    def additive_rates(self) -> list[str]:
        """The levels that add up to the rate, as those of pieces do, and so may be exactly 0."""
        return [name for name in self.named("level") if self.block_of[name].bounds[0] == 0]

    def named(self, *roles: Role) -> list[str]:
        """The parameters with any of these roles."""
        return [name for name, block in self.block_of.items() if block.role in roles]

    def mask(self, *names: str) -> np.ndarray:
        """True for these parameters, shaped (p, 1)."""
        mask = np.zeros((len(self), 1), bool)
        mask[[self.position[name] for name in names]] = True
        return mask

    def link_value(self, name: str, value: object) -> float:
        """One checked natural value, as a linked one."""
        if name not in self.block_of:
            raise unknown(f"parameter of {self.owner}", name, self.block_of)
        block = self.block_of[name]
        if block.link == "log":
            return float(np.log(check_positive(name, value)))
        number = check_finite(name, value)
        low, high = block.bounds
        if not low <= number <= high:
            allowed = f"{low:g} or more" if high == math.inf else f"from {low:g} to {high:g}"
            raise InputError(f"{name} must be {allowed}, not {value}.")
        return number

    def link_values(self, values: Mapping[str, float]) -> np.ndarray:
        """A checked natural value for every parameter, as the (p,) linked ones."""
        if not isinstance(values, Mapping):
            names = ", ".join(self.block_of)
            raise InputError(f"Give the parameters of {self.owner} as a dict: {names}.")
        linked = {name: self.link_value(name, value) for name, value in values.items()}
        if missing := [name for name in self.block_of if name not in values]:
            raise InputError(f"{self.owner} needs a value for {', '.join(missing)}.")
        return np.array([linked[name] for name in self.block_of])

    def natural(self, linked: np.ndarray) -> dict[str, np.ndarray]:
        """The (p, ...) `linked` values as natural ones, with the fixed ones exactly as given."""
        pairs = zip(self.links.items(), linked, strict=True)
        values = {name: unlink(link, x) for (name, link), x in pairs}
        for name, given in self.fixed.items():
            values[name] = values[name] * 0 + given  # A fleet without an estimate keeps its NaN.
        return values


def unlink(link: Link, linked: np.ndarray) -> np.ndarray:
    """A linked value as a natural one."""
    if link != "log":
        return linked
    with np.errstate(over="ignore", under="ignore"):
        return np.exp(linked)
