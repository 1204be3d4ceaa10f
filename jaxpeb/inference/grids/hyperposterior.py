"""A posterior on nested grids of outer parameters, with the others normal at each node.

Those others have flat priors on their linked scale, and Laplace's method integrates them. So the
weight of a node at which the outer parameters are u is proportional to

    prior(u) x the width of its cell x L(u) x sqrt(det C(u)),

where L(u) is the likelihood maximised over the others, and C(u) is their covariance there. Each
grid is centred on the maximum at a node of the one before, so any number of them nest.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.newton import Stopping
from jaxpeb.estimation.solution import Solution
from jaxpeb.inference.grids.integration import check_grid, normalised, sinh_grid
from jaxpeb.models.interface.posterior import Nodes
from jaxpeb.models.packed.arrays import FollowUp
from jaxpeb.models.parameters.named import DISPERSIONS
from jaxpeb.models.parameters.outer import Outer
from jaxpeb.numerics.sampling.lattice import lattice
from jaxpeb.numerics.types import Array, namespace

# A round choice. A node at which Newton's method is slower lies too far out to carry weight.
AT_AN_INNER_NODE = Stopping(iterations=40, tolerance=1e-8)
_MOST_REBUILDS = 3  # of a grid that misses its posterior; a round cap on the cost
_GOLDEN_RATIO = 0.618034  # Inner grids are staggered by this, so that their nodes interleave.
_LOGISTIC_SCALE = 0.7  # A standard deviation of 1.27, so that the points outreach the posterior.


class Hyperposterior(NamedTuple):
    """The posterior of several fleets on their grids. The last axis's nodes vary fastest.

    Attributes:
        weight: (nodes, fleets), which add up to 1 for each fleet.
        theta, linked: (p, nodes, fleets): the maximum with the grids' parameters held.
        covariance: (p, p, nodes, fleets): that of `linked`, with 0 for what is held.
        loglik: (nodes, fleets): the log-likelihood at that maximum.
        integrated: The same with the other parameters integrated out instead.
        log_mass: (fleets,): the logarithm of the sum that `weight` was divided by.
    """

    weight: np.ndarray
    theta: np.ndarray
    linked: np.ndarray
    covariance: np.ndarray
    loglik: np.ndarray
    integrated: np.ndarray
    log_mass: np.ndarray

    @property
    def nodes(self) -> Nodes:
        """What the systems' posteriors average over."""
        return Nodes(self.weight, self.linked, self.covariance)

    def take(self, fleets: np.ndarray | slice) -> "Hyperposterior":
        """That of these fleets."""
        return Hyperposterior(*(x[..., fleets] for x in self))

    def put(self, fleets: np.ndarray, other: "Hyperposterior") -> None:
        """Write `other` into these fleets."""
        for whole, part in zip(self, other, strict=True):
            whole[..., fleets] = part


class Axis(NamedTuple):
    """An outer parameter with the size of its grid, whose centre lies `shift` from the maximum."""

    outer: Outer
    nodes: int
    shift: np.ndarray | float = 0.0


def integrate(fitted: Fitted, fleets: np.ndarray, axes: Sequence[Axis]) -> Hyperposterior:
    """The posterior of these fleets on the grids of `axes`, the first of which is outermost."""
    estimate = fitted.solution.take(fleets)
    if not axes:
        return _single_node(estimate)
    outermost = _AxisGrids(
        fitted,
        axes,
        index=0,
        fleets=fleets,
        ranks=np.zeros(len(fleets), int),
        theta=estimate.theta,
        linked=estimate.linked,
        covariance=estimate.linked_cov,
    )
    return outermost.posterior()


def integrated_loglik(fitted: Fitted, maxima: Solution, held: np.ndarray) -> np.ndarray:
    """Laplace's approximation l + log(det C) / 2, with C the covariance of what was not `held`.

    It does not hold for a parameter that may lie on a bound. So a dispersion or a q is maximised
    over instead, and C is conditional on it. A piece's rate of 0 has no variance, and is left out.
    """
    parameters = fitted.parameters
    moving = parameters.mask(*parameters.free) & ~held
    maximised = moving & parameters.mask(*parameters.named("repair", *DISPERSIONS))

    def log_determinant(chosen: np.ndarray) -> np.ndarray:
        rows = np.flatnonzero(chosen)
        matrices = np.moveaxis(maxima.linked_cov[np.ix_(rows, rows)], -1, 0)
        lower, upper = parameters.bounds[:, rows, 0]
        at_bound = (lower == maxima.linked[rows].T) | (upper == maxima.linked[rows].T)
        return np.linalg.slogdet(matrices + at_bound[:, None] * np.eye(len(rows)))[1]

    with np.errstate(invalid="ignore"):
        return maxima.loglik + (log_determinant(moving) - log_determinant(maximised)) / 2


def nodes_on_line(axis: Axis, centre: Array, sd: Array, rank: Array | int) -> tuple[Array, Array]:
    """The `sinh_grid` of one parameter, for parents of this `rank` among their fleet's."""
    outer = axis.outer
    xp = namespace(centre)
    low = xp.maximum(outer.span[0], centre - outer.travel)
    high = xp.minimum(outer.span[1], centre + outer.travel)
    stagger = (0.5 + _GOLDEN_RATIO * rank) % 1
    return sinh_grid((low, high), centre, sd, axis.nodes, stagger, outer.reach)


def _single_node(estimate: Solution) -> Hyperposterior:
    """The normal approximation at the estimate, as a grid."""
    loglik = estimate.loglik[None]
    return Hyperposterior(
        weight=loglik * 0 + 1,  # NaN for a fleet without a likelihood
        theta=estimate.theta[:, None],
        linked=estimate.linked[:, None],
        covariance=estimate.linked_cov[:, :, None],
        loglik=loglik,
        integrated=loglik,
        log_mass=estimate.loglik,
    )


@dataclass(frozen=True)
class _AxisGrids:
    """The grids along `axes[index]`, of which there is one for each parent.

    A parent is a node of the axes before this one, or for the first axis a fleet's estimate. In the
    posteriors that the methods return, parents take the place of fleets.

    Attributes:
        fleets, ranks: (parents,): each one's fleet, and its number among that fleet's parents.
        theta, linked, covariance: The maximum at each parent, with parents on the last axis.
    """

    fitted: Fitted
    axes: Sequence[Axis]
    index: int
    fleets: np.ndarray
    ranks: np.ndarray
    theta: np.ndarray
    linked: np.ndarray
    covariance: np.ndarray

    def posterior(self) -> Hyperposterior:
        """Each parent's posterior over this axis and those after it."""
        if len(self._axis.outer.names) > 1:
            return self._on_lattice()
        (position,) = self._positions
        centre = self.theta[position] + self._axis.shift
        sd = self._scale[:, 0].copy()
        grid = self._on_line(np.arange(len(centre)), centre, sd)
        for _ in range(_MOST_REBUILDS):
            check = check_grid(grid.weight, grid.theta[position], centre, sd)
            again = np.flatnonzero(check.missed & np.isfinite(grid.log_mass))
            if not len(again):
                break
            centre[again] = check.centre[again]
            sd[again] = check.sd[again]
            grid.put(again, self._on_line(again, centre[again], sd[again]))
        return grid

    @property
    def _axis(self) -> Axis:
        return self.axes[self.index]

    @cached_property
    def _positions(self) -> list[int]:
        """Where this axis's parameters sit."""
        return [self.fitted.parameters.position[name] for name in self._axis.outer.names]

    @cached_property
    def _held(self) -> np.ndarray:
        """The (p, 1) mask of the parameters of this axis and of those before it."""
        names: list[str] = []
        for axis in self.axes[: self.index + 1]:
            names += axis.outer.names
        return self.fitted.parameters.mask(*names)

    @cached_property
    def _working_covariance(self) -> np.ndarray:
        """The (parents, p, p) covariance of theta."""
        found = self.fitted.problem.working_covariance(self.fleets, self.linked, self.covariance)
        return np.moveaxis(found, -1, 0)

    @cached_property
    def _scale(self) -> np.ndarray:
        """The (parents, names) working standard errors, which are the scales of the first grids."""
        outer = self._axis.outer
        own = self._positions
        solution = self.fitted.solution
        with np.errstate(invalid="ignore"):
            if outer.slope is None:
                return np.minimum(np.sqrt(self._working_covariance[:, own, own]), outer.largest_sd)
            slope = outer.slope(self.linked[own], solution.mean_count[self.fleets])
            sd = np.sqrt(self.covariance[own, own]) / slope
        at_bound = outer.sd_at_bound or solution.sd_at_zero(outer.role)[self.fleets]
        return np.minimum(np.where(sd > 0, sd, at_bound), outer.largest_sd).T

    def _on_line(self, parents: np.ndarray, centre: np.ndarray, sd: np.ndarray) -> Hyperposterior:
        """The posterior of these parents on a `sinh_grid` of one parameter."""
        u, log_width = nodes_on_line(self._axis, centre, sd, self.ranks[parents])
        return self._at_nodes(parents, np.asarray(u)[None], np.asarray(log_width))

    def _on_lattice(self) -> Hyperposterior:
        """The posterior of several parameters at once, by quasi-random importance sampling.

        A point v of the unit cube becomes the node `maximum + R s logit(v)`, where R R' is the
        parameters' covariance and s is `_LOGISTIC_SCALE`. Its width is the Jacobian of that map.
        A fleet has one lattice, whose points are dealt out in turn to its parents.
        """
        own = self._positions
        count = self._axis.nodes
        siblings = math.prod(axis.nodes for axis in self.axes[: self.index])
        dealt = np.arange(count)[:, None] * siblings + self.ranks
        v = lattice(siblings * count, len(own))[:, dealt]  # (names, nodes, parents)

        covariance = self._working_covariance[:, own][..., own]
        narrowing = self._scale / np.sqrt(np.einsum("fii->fi", covariance))
        root = np.linalg.cholesky(covariance) * narrowing[..., None]
        offsets = np.einsum("fst,tkf->skf", root, _LOGISTIC_SCALE * np.log(v / (1 - v)))
        _, log_determinant = np.linalg.slogdet(root)
        log_width = log_determinant - np.log(v * (1 - v)).sum(axis=0)
        parents = np.arange(len(self.ranks))
        return self._at_nodes(parents, self.theta[own][:, None] + offsets, log_width)

    def _at_nodes(
        self, parents: np.ndarray, values: np.ndarray, log_width: np.ndarray
    ) -> Hyperposterior:
        """The posterior of these parents at the (names, nodes, parents) working `values`."""
        outer = self._axis.outer
        fleets = self.fleets[parents]
        start = self._starts(parents, values)
        follow_up = FollowUp(*(x[fleets] for x in self.fitted.problem.blocks.follow_up))
        log_prior_mass = outer.log_prior(start, follow_up) + log_width
        stopping = Stopping() if outer.role == "dispersion" else AT_AN_INNER_NODE
        grid = _weigh_nodes(self.fitted, fleets, start, self._held, log_prior_mass, stopping)
        if self.index + 1 == len(self.axes):
            return grid
        inner = self._next_axis(parents, grid).posterior()
        return _nest(inner, log_prior_mass)

    def _starts(self, parents: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The (p, nodes, parents) theta from which to maximise: the parent's, moved to `values`."""
        own = self._positions
        start = np.repeat(self.theta[:, None, parents], values.shape[1], axis=1)
        if self._axis.outer.slope is None:  # A shape moves the level far, along their regression.
            covariance = self._working_covariance[parents][..., own]
            regression = covariance @ np.linalg.inv(covariance[:, own])
            moved = np.einsum("fps,skf->pkf", regression, values - start[own])
            start += np.where(self._held[..., None], 0, moved)
        start[own] = values
        return start

    def _next_axis(self, parents: np.ndarray, grid: Hyperposterior) -> "_AxisGrids":
        """The grids whose parents are the nodes of `grid`, listed node by node."""
        count = len(grid.weight)
        fleets = self.fleets[parents]
        # A node without a maximum still has a posterior. It starts from the fleet's estimate.
        no_maximum = ~grid.covariance.any(axis=(0, 1))
        at_estimate = self.fitted.solution.linked_cov[:, :, None, fleets]
        covariance = np.where(no_maximum, at_estimate, grid.covariance)

        def as_parents(x: np.ndarray) -> np.ndarray:
            return x.reshape(*x.shape[:-2], -1)

        return _AxisGrids(
            self.fitted,
            self.axes,
            index=self.index + 1,
            fleets=np.tile(fleets, count),
            ranks=as_parents(self.ranks[parents] * count + np.arange(count)[:, None]),
            theta=as_parents(grid.theta),
            linked=as_parents(grid.linked),
            covariance=as_parents(covariance),
        )


def _weigh_nodes(
    fitted: Fitted,
    fleets: np.ndarray,
    start: np.ndarray,
    held: np.ndarray,
    log_prior_mass: np.ndarray,
    stopping: Stopping,
) -> Hyperposterior:
    """Maximise from each node of the (p, nodes, fleets) `start`, and give it its weight.

    `log_prior_mass` is the logarithm of each node's prior density times its width.
    """
    size, count, _ = start.shape
    maxima = fitted.problem.maximise(
        np.tile(fleets, count), start.reshape(size, -1), held, None, stopping
    )
    integrated = integrated_loglik(fitted, maxima, held).reshape(count, -1)
    by_node = maxima.by_point(count)
    usable = by_node.valid & np.isfinite(integrated + log_prior_mass)
    log_weight = np.where(usable, integrated + log_prior_mass, -np.inf)
    # A node without a maximum has no weight, and must not spread NaN.
    return Hyperposterior(
        weight=np.asarray(normalised(log_weight, usable)),
        theta=np.where(usable, by_node.theta, start),
        linked=np.where(usable, by_node.linked, fitted.solution.linked[:, None, fleets]),
        covariance=np.where(usable, by_node.linked_cov, 0),
        loglik=by_node.loglik,
        integrated=integrated,
        log_mass=np.logaddexp.reduce(log_weight),
    )


def _nest(inner: Hyperposterior, log_prior_mass: np.ndarray) -> Hyperposterior:
    """Join the `inner` posteriors, one for each node of an axis, into one for each of its parents.

    A node's share is its (nodes, parents) prior mass times the mass of its inner grid.
    """
    count, parents = log_prior_mass.shape
    log_mass = inner.log_mass.reshape(count, -1) + log_prior_mass
    share = np.asarray(normalised(log_mass, np.isfinite(log_mass)))

    def by_parent(x: np.ndarray) -> np.ndarray:
        """From (..., inner nodes, nodes x parents) to (..., nodes x inner nodes, parents)."""
        split = x.reshape(*x.shape[:-1], count, parents)
        return split.swapaxes(-3, -2).reshape(*x.shape[:-2], -1, parents)

    return Hyperposterior(
        weight=by_parent(inner.weight * share.ravel()),
        theta=by_parent(inner.theta),
        linked=by_parent(inner.linked),
        covariance=by_parent(inner.covariance),
        loglik=by_parent(inner.loglik),
        integrated=by_parent(inner.integrated),
        log_mass=np.logaddexp.reduce(log_mass),
    )
