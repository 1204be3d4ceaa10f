"""Distributions for the random parts of a design: ends and covariates."""

import abc
from dataclasses import astuple, dataclass

import jax

from jaxpeb.errors import InputError, check_finite, check_positive, check_probability
from jaxpeb.numerics.sampling.samplers import RandomSource
from jaxpeb.numerics.types import Array


class Distribution(abc.ABC):
    """One value per system, drawn afresh in each replicate."""

    def __init_subclass__(cls) -> None:
        # Values are leaves, so that they are a kernel's arguments and no part of its code.
        def flatten(distribution: Distribution) -> tuple[tuple[float, ...], None]:
            return tuple(vars(distribution).values()), None

        def rebuild(_: None, values: tuple[float, ...]) -> Distribution:
            # The constructor is passed over, as its checks cannot read a kernel's traced values.
            unchecked = object.__new__(cls)
            vars(unchecked).update(zip(cls.__annotations__, values, strict=True))
            return unchecked

        jax.tree_util.register_pytree_node(cls, flatten, rebuild)

    def _as_floats(self) -> None:
        """Check the fields of a frozen subclass, and store them as floats."""
        for name, value in vars(self).items():
            vars(self)[name] = check_finite(f"{name} of {type(self).__name__}", value)

    @abc.abstractmethod
    def draw(self, source: RandomSource) -> Array:
        """One value for each cell of `source`."""

    @abc.abstractmethod
    def extent(self) -> tuple[float, float]:
        """The least and greatest of most of its values, by which a covariate is scaled."""


@dataclass(frozen=True)
class Uniform(Distribution):
    """Uniform between `low` and `high`.

    Example:
        >>> Uniform(5, 15)
        Uniform(low=5.0, high=15.0)
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        self._as_floats()
        if self.low >= self.high:
            raise InputError(f"A uniform needs low below high, not {astuple(self)}.")

    def draw(self, source: RandomSource) -> Array:
        return self.low + (self.high - self.low) * source.uniform()

    def extent(self) -> tuple[float, float]:
        return self.low, self.high


@dataclass(frozen=True)
class Normal(Distribution):
    """Normal with this mean and standard deviation.

    Example:
        >>> Normal(0, 1)
        Normal(mean=0.0, sd=1.0)
    """

    mean: float
    sd: float

    def __post_init__(self) -> None:
        self._as_floats()
        check_positive("sd of Normal", self.sd)

    def draw(self, source: RandomSource) -> Array:
        return self.mean + self.sd * source.normal()

    def extent(self) -> tuple[float, float]:
        return self.mean - 2 * self.sd, self.mean + 2 * self.sd


@dataclass(frozen=True)
class Bernoulli(Distribution):
    """1 with probability `p`, else 0.

    Example:
        >>> Bernoulli(0.5)
        Bernoulli(p=0.5)
    """

    p: float

    def __post_init__(self) -> None:
        self._as_floats()
        check_probability("p of Bernoulli", self.p)

    def draw(self, source: RandomSource) -> Array:
        return (source.uniform() < self.p).astype(float)

    def extent(self) -> tuple[float, float]:
        return 0.0, 1.0


DISTRIBUTIONS = {"uniform": Uniform, "normal": Normal, "bernoulli": Bernoulli}
