"""The log-posterior in unconstrained coordinates, and its mode."""

import itertools
from collections.abc import Iterator
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb.bayes.priors import log_density
from jaxpeb.estimation.newton import Stopping, maximise
from jaxpeb.estimation.objective import Objective
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.parameters.named import Link, Role
from jaxpeb.numerics.calculus.autodiff import Surface, Vector, join, stacked
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.types import Array

_STARTS = (0.0, -3.0, 2.0, -6.0)  # shifts of the dispersion's coordinate, in case of several modes


class Coordinate(NamedTuple):
    """One parameter: its prior's family, or "fixed"; its link; whether it must be positive."""

    family: str
    link: Link
    positive: bool
    role: Role

    @property
    def kind(self) -> Literal["logit", "log", "identity"]:
        """How it maps to the real line."""
        if self.family == "uniform":
            return "logit"
        return "log" if self.positive or self.family not in ("normal", "level") else "identity"


class Space(NamedTuple):
    """What selects the posterior's program. v has a coordinate for each parameter that is free.

    The priors' numbers are arguments, shaped (p, 2); a fixed parameter has its linked value there.
    The level is taken in scaled time wherever its prior allows, since there it is nearly
    uncorrelated with the shape. That shear has a Jacobian of 1.
    """

    model: FleetModel
    coordinates: tuple[Coordinate, ...]

    @property
    def free(self) -> np.ndarray:
        """The positions of the free parameters."""
        return np.flatnonzero([coordinate.family != "fixed" for coordinate in self.coordinates])

    def linked(self, v: Vector, numbers: Array, arrays: FleetArrays) -> tuple[Vector, Array]:
        """The linked parameters at the coordinates v, and the log-prior with its Jacobian."""
        parts: list[Array] = []
        priors: list[Array] = []
        used, zero, level = 0, jnp.zeros_like(v[0]), None
        for coordinate, run in self._runs(v):
            a, b = numbers[run].T[..., None]
            if coordinate.family == "fixed":
                parts.append(a + zero)
                continue
            x = stacked(v[used : used + len(a)])
            value: Array
            prior: Array
            if self._sheared(coordinate):
                level, value, prior = (len(parts), run, coordinate, x), zero[None], zero[None]
            else:
                value, prior = _unfold(coordinate, x, a, b)
            parts, priors, used = [*parts, value], [*priors, prior], used + len(a)

        def together() -> Vector:
            return join(*(tuple(part) if isinstance(v, tuple) else part for part in parts))

        if level:
            place, run, coordinate, x = level
            shift, (a, b) = (
                self.model.to_working(together(), arrays.scaling)[run.start],
                numbers[run.start],
            )
            parts[place], prior = _unfold(coordinate, x - shift, a, b)
            priors.append(
                log_density("normal", a, b, x, x) if coordinate.family == "level" else prior
            )
        return together(), sum((prior.sum(axis=0) for prior in priors), zero)

    def near(self, linked: Array, numbers: Array, arrays: FleetArrays) -> Array:
        """Coordinates near the (p, 1) `linked`, and inside the priors' support."""
        working = stacked(self.model.to_working(linked, arrays.scaling))
        parts = [
            working[run] if self._sheared(c) else _fold(c, linked[run], *numbers[run].T[..., None])
            for c, run in self._runs(linked)
            if c.family != "fixed"
        ]
        return jnp.concatenate(parts)

    def log_posterior(self, arrays: FleetArrays, numbers: Array) -> Surface:
        """The log-posterior of each lane, as a function of v."""

        def change(v: Vector) -> tuple[Vector, Array]:
            linked, log_prior = self.linked(v, numbers, arrays)
            return self.model.to_working(linked, arrays.scaling), log_prior

        return self.model.likelihood(arrays).after(change)

    def _sheared(self, coordinate: Coordinate) -> bool:
        return coordinate.role == "level" and coordinate.kind == coordinate.link

    def _runs(self, v: Vector) -> Iterator[tuple[Coordinate, slice]]:
        """Neighbours that are alike, so that many effects take a few operations."""
        first = 0
        for coordinate, alike in itertools.groupby(self.coordinates):
            size = len(list(alike))
            for i in range(0, size, step := 1 if isinstance(v, tuple) else size):
                yield coordinate, slice(first + i, first + i + step)
            first += size


def _unfold(coordinate: Coordinate, v: Array, a: Array, b: Array) -> tuple[Array, Array]:
    if coordinate.kind == "logit":
        x = a + (b - a) * jax.nn.sigmoid(v)
        return jnp.log(x) if coordinate.link == "log" else x, jax.nn.log_sigmoid(
            v
        ) + jax.nn.log_sigmoid(-v)
    if coordinate.kind == "identity":
        return v, log_density(coordinate.family, a, b, v, v)
    x = jnp.exp(v)
    return v if coordinate.link == "log" else x, log_density(coordinate.family, a, b, x, v) + v


def _fold(coordinate: Coordinate, linked: Array, a: Array, b: Array) -> Array:
    if coordinate.kind == coordinate.link:
        return linked
    x = jnp.exp(linked) if coordinate.link == "log" else linked
    if coordinate.kind == "log":
        return jnp.log(jnp.where(x > 0, x, 1e-3))
    share = jnp.clip((x - a) / (b - a), 1e-12, 1 - 1e-12)
    return jnp.where((a < x) & (x < b), 1, 0.1) * jnp.log(share / (1 - share))


@Kernel
def find_modes(space: Space, arrays: FleetArrays, numbers: Array) -> tuple[Array, Array, Array]:
    """From a few starts: each mode's (free, starts) coordinates, height and covariance."""
    size, held = len(space.free), np.array([[c.family == "fixed"] for c in space.coordinates])
    objective = Objective(space.model, arrays, jnp.where(held, numbers[:, :1], jnp.nan))
    own = jnp.nan_to_num(stacked(space.model.start(arrays)), nan=0, posinf=0, neginf=0)
    start = space.near(stacked(objective.linked(objective.starting_point(own))), numbers, arrays)
    shifted = np.array([[c.role == "dispersion"] for c in space.coordinates])[space.free]
    start = start + shifted * np.array(_STARTS if shifted.any() else _STARTS[:1])
    endless = np.full((size, 1), np.inf)
    found = maximise(
        space.log_posterior(arrays, numbers).expand,
        start,
        bounds=np.array([-endless, endless]),
        held=jnp.zeros(start.shape, bool),
        max_travel=endless,
        noise=1e-14 * arrays.failures.sum(axis=0),
        stopping=Stopping(300, tolerance=1e-8),
        wanted=jnp.ones(start.shape[1], bool),
    )
    return found.theta, found.value, found.covariance
