"""A posterior on nested grids of outer parameters, with the others normal at each node.

Those others have flat priors on their linked scale, and Laplace's method integrates them. Each
grid is laid around the maximum at a node of the one before, so any number of them nest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpeb.estimation.newton import Stopping
from jaxpeb.estimation.problem import Fitted
from jaxpeb.estimation.solution import Solution
from jaxpeb.inference.grids.integration import lay_nodes, missed_bulk, normalised
from jaxpeb.models.interface.posterior import Nodes
from jaxpeb.models.packed.arrays import FollowUp
from jaxpeb.models.parameters.outer import Outer
from jaxpeb.numerics.sampling.lattice import lattice

_AT_AN_INNER_NODE = Stopping(iterations=40, tolerance=1e-8)  # Slower ones are too far out to count.
_MOST_RELAYINGS = 3
_GOLDEN = 0.618034  # Inner grids are staggered by this, so that their nodes interleave.
_LOGISTIC_SCALE = 0.7  # A standard deviation of 1.27, so that the points outreach the posterior.


class Hyperposterior(NamedTuple):
    """Arrays shaped (..., nodes, fleets). The last grid's nodes vary fastest.

    Attributes:
        theta, linked, covariance, loglik: The maximum with the grids' parameters held.
        integrated: The log-likelihood with the other parameters integrated out instead.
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
    theta, linked, covariance, loglik = fitted.solution.take(fleets)[:4]
    if not axes:
        one_node = (x[..., None, :] for x in (loglik * 0 + 1, theta, linked, covariance, loglik))
        return Hyperposterior(*one_node, loglik[None], loglik)  # type: ignore[call-arg]
    rows = np.zeros(len(fleets), int)
    return _Level(fitted, axes, 0, fleets, rows, theta, linked, covariance).posterior()


def integrated_loglik(fitted: Fitted, maxima: Solution, held: np.ndarray) -> np.ndarray:
    """Laplace's approximation: add half the log-determinant of what was not `held`."""
    rows = np.flatnonzero(fitted.parameters.mask(*fitted.parameters.free) & ~held)
    with np.errstate(invalid="ignore"):
        matrices = np.moveaxis(maxima.linked_cov[np.ix_(rows, rows)], -1, 0)
        return maxima.loglik + np.linalg.slogdet(matrices)[1] / 2


@dataclass(frozen=True)
class _Level:
    """The grids of the axis at `depth`: one for each node of the grids above, which is its parent.

    Attributes:
        fleets, rows: Each parent's fleet, and its number among that fleet's parents.
        theta, linked, covariance: The maximum at each parent.
    """

    fitted: Fitted
    axes: Sequence[Axis]
    depth: int
    fleets: np.ndarray
    rows: np.ndarray
    theta: np.ndarray
    linked: np.ndarray
    covariance: np.ndarray

    def posterior(self) -> Hyperposterior:
        """The grids, each laid again where it missed the bulk of its posterior."""
        outer, _, shift = self.axes[self.depth]
        if len(outer.names) > 1:
            return self._on_lattice()
        (position,) = self._positions
        centre, sd = self.theta[position] + shift, self._scale[:, 0].copy()
        grid = self._on_line(np.arange(len(centre)), centre, sd)
        for _ in range(_MOST_RELAYINGS):
            missed, mean, spread = missed_bulk(grid.weight, grid.theta[position], centre, sd)
            again = np.flatnonzero(missed & np.isfinite(grid.log_mass))
            if not len(again):
                break
            centre[again], sd[again] = mean[again], spread[again]
            grid.put(again, self._on_line(again, centre[again], sd[again]))
        return grid

    @cached_property
    def _positions(self) -> list[int]:
        return [self.fitted.parameters.position[k] for k in self.axes[self.depth].outer.names]

    @cached_property
    def _working_covariance(self) -> np.ndarray:
        """The (parents, p, p) covariance of theta."""
        found = self.fitted.problem.working_covariance(self.fleets, self.linked, self.covariance)
        return np.moveaxis(found, -1, 0)

    @cached_property
    def _scale(self) -> np.ndarray:
        """The (parents, names) standard errors on which the first grids are laid."""
        outer, own, solution = self.axes[self.depth].outer, self._positions, self.fitted.solution
        with np.errstate(invalid="ignore"):
            if outer.slope is None:
                return np.minimum(np.sqrt(self._working_covariance[:, own, own]), outer.largest_sd)
            slope = outer.slope(self.linked[own], solution.mean_count[self.fleets])
            sd = np.sqrt(self.covariance[own, own]) / slope
        at_bound = outer.sd_at_bound or solution.null_sd[self.fleets]
        return np.minimum(np.where(sd > 0, sd, at_bound), outer.largest_sd).T

    def _on_line(self, parents: np.ndarray, centre: np.ndarray, sd: np.ndarray) -> Hyperposterior:
        outer, count, _ = self.axes[self.depth]
        low = np.maximum(outer.span[0], centre - outer.travel)
        high = np.minimum(outer.span[1], centre + outer.travel)
        stagger = (0.5 + _GOLDEN * self.rows[parents]) % 1
        values, log_width = lay_nodes((low, high), centre, sd, count, stagger, outer.reach)
        return self._at(parents, np.asarray(values)[None], np.asarray(log_width))

    def _on_lattice(self) -> Hyperposterior:
        """Several parameters at once get logistic points, of which each parent has its share."""
        own, count = self._positions, self.axes[self.depth].nodes
        rows = int(np.prod([axis.nodes for axis in self.axes[: self.depth]]))
        u = lattice(rows * count, len(own))[:, np.arange(count)[:, None] * rows + self.rows]
        covariance = self._working_covariance[:, own][..., own]
        narrowed = self._scale / np.sqrt(np.einsum("fii->fi", covariance))
        root = np.linalg.cholesky(covariance) * narrowed[..., None]
        offsets = np.einsum("fst,tkf->skf", root, _LOGISTIC_SCALE * np.log(u / (1 - u)))
        log_width = np.linalg.slogdet(root)[1] - np.log(u * (1 - u)).sum(axis=0)
        return self._at(np.arange(len(self.rows)), self.theta[own][:, None] + offsets, log_width)

    def _at(self, parents: np.ndarray, values: np.ndarray, log_width: np.ndarray) -> Hyperposterior:
        """The grids whose nodes have the (names, nodes, parents) `values`, with those below."""
        outer, own, fleets = self.axes[self.depth].outer, self._positions, self.fleets[parents]
        names = [name for axis in self.axes[: self.depth + 1] for name in axis.outer.names]
        held = self.fitted.parameters.mask(*names)
        start = np.repeat(self.theta[:, None, parents], values.shape[1], axis=1)
        if outer.slope is None:  # A shape moves the level far, along their regression line.
            covariance = self._working_covariance[parents][..., own]
            follow = covariance @ np.linalg.inv(covariance[:, own])
            moved = np.einsum("fps,skf->pkf", follow, values - start[own])
            start += np.where(held[..., None], 0, moved)
        start[own] = values
        watch = FollowUp(*(x[fleets] for x in self.fitted.problem.blocks.follow_up))
        log_prior = outer.log_prior(start, watch) + log_width
        stopping = Stopping() if outer.role == "dispersion" else _AT_AN_INNER_NODE
        grid = _weighed(self.fitted, fleets, start, held, log_prior, stopping)
        if self.depth + 1 == len(self.axes):
            return grid
        return self._divided(parents, grid, log_prior)

    def _divided(
        self, parents: np.ndarray, grid: Hyperposterior, log_prior: np.ndarray
    ) -> Hyperposterior:
        """`grid` with each node divided by the next axis."""
        count, fleets = len(log_prior), self.fleets[parents]
        # A node without a maximum still has a posterior. It starts from the fleet's estimate.
        lost = ~grid.covariance.any(axis=(0, 1))
        fleets_own = self.fitted.solution.linked_cov[:, :, None, fleets]
        maxima = grid.theta, grid.linked, np.where(lost, fleets_own, grid.covariance)
        rows = (self.rows[parents] * count + np.arange(count)[:, None]).ravel()
        flat = (x.reshape(*x.shape[:-2], -1) for x in maxima)
        below = _Level(self.fitted, self.axes, self.depth + 1, np.tile(fleets, count), rows, *flat)
        inner = below.posterior()
        log_mass = inner.log_mass.reshape(count, -1) + log_prior
        share = np.asarray(normalised(log_mass, np.isfinite(log_mass)))

        def by_parent(x: np.ndarray) -> np.ndarray:
            split = x.reshape(*x.shape[:-1], count, len(parents))
            return split.swapaxes(-3, -2).reshape(*x.shape[:-2], -1, len(parents))

        parts = inner._replace(weight=inner.weight * share.ravel())[:-1]
        return Hyperposterior(*map(by_parent, parts), np.logaddexp.reduce(log_mass))  # type: ignore[call-arg]


def _weighed(
    fitted: Fitted,
    fleets: np.ndarray,
    start: np.ndarray,
    held: np.ndarray,
    log_prior: np.ndarray,
    stopping: Stopping,
) -> Hyperposterior:
    """Climb from each node of the (p, nodes, fleets) `start`, with the `held` parameters held."""
    size, count = start.shape[:2]
    flat = fitted.problem.maximise(
        np.tile(fleets, count), start.reshape(size, -1), held, None, stopping
    )
    integrated = integrated_loglik(fitted, flat, held).reshape(count, -1)
    found = flat.by_point(count)
    usable = found.valid & np.isfinite(integrated + log_prior)
    log_weight = np.where(usable, integrated + log_prior, -np.inf)
    # A node without a fit must not spread NaN.
    return Hyperposterior(
        weight=np.asarray(normalised(log_weight, usable)),
        theta=np.where(usable, found.theta, start),
        linked=np.where(usable, found.linked, fitted.solution.linked[:, None, fleets]),
        covariance=np.where(usable, found.linked_cov, 0),
        loglik=found.loglik,
        integrated=integrated,
        log_mass=np.logaddexp.reduce(log_weight),
    )
