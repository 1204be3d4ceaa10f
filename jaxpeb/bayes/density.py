"""The log-posterior in unconstrained coordinates v, and its modes."""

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

# The modes only start and scale the chains, so the numbers here are round choices.
_DISPERSION_SHIFTS = (0.0, -3.0, 2.0, -6.0)  # of its coordinate, in case it has several modes
_MODE_STOPPING = Stopping(300, tolerance=1e-8)
_NOISE_PER_FAILURE = 1e-14  # the rounding error of the log-posterior
_START_FOR_ZERO = 1e-3  # for a positive parameter, since 0 has no logarithm
_LEAST_SHARE = 1e-12  # of a uniform prior's range, so that the logit is finite
_INWARD = 0.1  # It takes the logit of that share from 28 to 2.8, which is 6% inside the range.


class Coordinate(NamedTuple):
    """How one parameter enters the posterior.

    Attributes:
        family: That of its `Prior`.
        positive: Whether the parameter cannot be negative.
    """

    family: str
    link: Link
    positive: bool
    role: Role

    @property
    def transform(self) -> Literal["logit", "log", "identity"]:
        """The map from the natural value onto the real line, given its prior's support."""
        if self.family == "uniform":
            return "logit"
        if self.family in ("normal", "level") and not self.positive:
            return "identity"
        return "log"

    @property
    def is_working_level(self) -> bool:
        """Whether v is the working level, which is the level in scaled time.

        There it is nearly uncorrelated with the shape. It differs from the linked level by a
        function of the other parameters, so the Jacobian is 1. A uniform prior rules it out.
        """
        return self.role == "level" and self.transform == self.link


class _Level(NamedTuple):
    """A working level, which has to wait for the other parameters.

    Attributes:
        part: Its place among the parts of the linked vector.
        position: Its place among the parameters.
    """

    coordinate: Coordinate
    working: Array
    part: int
    position: int


class Space(NamedTuple):
    """What selects the posterior's program: the model, and a `Coordinate` for each parameter.

    v is shaped (free parameters, lanes). The priors' `numbers` are an argument of the methods, so
    that priors of the same families share a program. They are the (p, 2) `Prior.a` and `Prior.b`.
    """

    model: FleetModel
    coordinates: tuple[Coordinate, ...]

    @property
    def free(self) -> np.ndarray:
        """The positions of the free parameters."""
        return np.flatnonzero([coordinate.family != "fixed" for coordinate in self.coordinates])

    def log_posterior(self, arrays: FleetArrays, numbers: Array) -> Surface:
        """The log-posterior of each lane, as a function of v."""

        def theta_and_log_prior(v: Vector) -> tuple[Vector, Array]:
            linked, log_prior = self.linked(v, numbers, arrays)
            return self.model.to_working(linked, arrays.scaling), log_prior

        return self.model.likelihood(arrays).after(theta_and_log_prior)

    def linked(self, v: Vector, numbers: Array, arrays: FleetArrays) -> tuple[Vector, Array]:
        """The (p, lanes) linked parameters at v, and the (lanes,) log-prior with its Jacobian."""
        zero = jnp.zeros_like(v[0])
        parts: list[Array] = []
        log_priors: list[Array] = []
        level = None
        used = 0
        for coordinate, group in self._groups(singly=isinstance(v, tuple)):
            a, b = numbers[group].T[..., None]
            if coordinate.family == "fixed":
                parts.append(a + zero)
                continue
            own = stacked(v[used : used + len(a)])
            used += len(a)
            if coordinate.is_working_level:
                level = _Level(coordinate, own, part=len(parts), position=group.start)
                parts.append(zero[None])
            else:
                linked, log_prior = _from_real_line(coordinate, own, a, b)
                parts.append(linked)
                log_priors.append(log_prior)

        if level is not None:
            # With the linked level at 0, the working level is the difference between the two.
            offset = self.model.to_working(_joined(parts, like=v), arrays.scaling)[level.position]
            parts[level.part], log_prior = _linked_level(level, offset, numbers)
            log_priors.append(log_prior)
        return _joined(parts, like=v), sum((each.sum(axis=0) for each in log_priors), zero)

    def near(self, linked: Array, numbers: Array, arrays: FleetArrays) -> Array:
        """A v near the (p, 1) `linked`, and inside the priors' support."""
        working = stacked(self.model.to_working(linked, arrays.scaling))
        parts = []
        for coordinate, group in self._groups(singly=False):
            if coordinate.family == "fixed":
                continue
            if coordinate.is_working_level:
                parts.append(working[group])
            else:
                a, b = numbers[group].T[..., None]
                parts.append(_to_real_line(coordinate, linked[group], a, b))
        return jnp.concatenate(parts)

    def _groups(self, *, singly: bool) -> Iterator[tuple[Coordinate, slice]]:
        """The parameters one by one, or with equal neighbours together, as many effects need."""
        first = 0
        for coordinate, alike in itertools.groupby(self.coordinates):
            stop = first + len(list(alike))
            if singly:
                yield from ((coordinate, slice(i, i + 1)) for i in range(first, stop))
            else:
                yield coordinate, slice(first, stop)
            first = stop


def _joined(parts: list[Array], like: Vector) -> Vector:
    """The (size, lanes) `parts` end to end: as a tuple of rows if `like` is one."""
    if isinstance(like, tuple):
        return join(*(tuple(part) for part in parts))
    return join(*parts)


def _linked_level(level: _Level, offset: Array, numbers: Array) -> tuple[Array, Array]:
    """The linked level and its log-prior, which by default is on the working level."""
    a, b = numbers[level.position]
    linked, log_prior = _from_real_line(level.coordinate, level.working - offset, a, b)
    if level.coordinate.family == "level":
        log_prior = log_density("normal", a, b, level.working, level.working)
    return linked, log_prior


def _from_real_line(coordinate: Coordinate, v: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """The linked value at v, and log prior(x) + log |dx / dv| for its natural value x."""
    if coordinate.transform == "identity":
        return v, log_density(coordinate.family, a, b, v, v)
    if coordinate.transform == "logit":
        x = a + (b - a) * jax.nn.sigmoid(v)
        linked = jnp.log(x) if coordinate.link == "log" else x
        return linked, jax.nn.log_sigmoid(v) + jax.nn.log_sigmoid(-v)
    x = jnp.exp(v)
    linked = v if coordinate.link == "log" else x
    return linked, log_density(coordinate.family, a, b, x, v) + v


def _to_real_line(coordinate: Coordinate, linked: Array, a: Array, b: Array) -> Array:
    """The v of a linked value, which is moved inside the prior's support if it lies outside."""
    if coordinate.transform == coordinate.link:
        return linked
    x = jnp.exp(linked) if coordinate.link == "log" else linked
    if coordinate.transform == "log":
        return jnp.log(jnp.where(x > 0, x, _START_FOR_ZERO))
    share = jnp.clip((x - a) / (b - a), _LEAST_SHARE, 1 - _LEAST_SHARE)
    inside = (a < x) & (x < b)
    return jnp.where(inside, 1, _INWARD) * jnp.log(share / (1 - share))


@Kernel
def find_modes(space: Space, arrays: FleetArrays, numbers: Array) -> tuple[Array, Array, Array]:
    """The modes that Newton's method reaches from a few starts.

    Returns:
        Their (free, starts) v, (starts,) log-posterior and (free, free, starts) covariance.
    """
    start = _starts(space, arrays, numbers)
    unlimited = np.full((len(start), 1), np.inf)
    found = maximise(
        space.log_posterior(arrays, numbers).expand,
        start,
        bounds=np.array([-unlimited, unlimited]),
        held=jnp.zeros(start.shape, bool),
        max_travel=unlimited,
        noise=_NOISE_PER_FAILURE * arrays.failures.sum(axis=0),
        stopping=_MODE_STOPPING,
        wanted=jnp.ones(start.shape[1], bool),
    )
    return found.theta, found.value, found.covariance


def _starts(space: Space, arrays: FleetArrays, numbers: Array) -> Array:
    """The (free, starts) v: the model's own start, with each shift of any free dispersion."""
    fixed = np.array([[coordinate.family == "fixed"] for coordinate in space.coordinates])
    objective = Objective(space.model, arrays, jnp.where(fixed, numbers[:, :1], jnp.nan))
    # A fleet without failures has a posterior, but the model has no finite start for it.
    theta = jnp.nan_to_num(stacked(space.model.start(arrays)), nan=0, posinf=0, neginf=0)
    linked = stacked(objective.linked(objective.starting_point(theta)))
    start = space.near(linked, numbers, arrays)

    is_dispersion = np.array([[space.coordinates[i].role == "dispersion"] for i in space.free])
    if not is_dispersion.any():
        return start
    return start + np.where(is_dispersion, _DISPERSION_SHIFTS, 0.0)
