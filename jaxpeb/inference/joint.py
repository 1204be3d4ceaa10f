"""The posterior of all the parameters, which is behind the default intervals and forecasts.

The dispersion and the baseline's shape are skewed and act non-linearly, so they get a grid: a row
for each value of the dispersion, and in each row points for the shape. What is left at a node only
multiplies the rate, by a factor whose uncertainty is the same at every horizon.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpeb.estimation.newton import Stopping
from jaxpeb.estimation.problem import Fitted
from jaxpeb.inference.hyperposterior import (
    FEW_NODES,
    LARGE_FLEET,
    Hyperposterior,
    dispersion_of,
    lay_dispersion,
    over_dispersion,
    relaid,
    weigh,
)
from jaxpeb.inference.integration import NODES, lay_nodes, normalised
from jaxpeb.models.arrays import Watch
from jaxpeb.numerics.lattice import lattice

# Rows and points in a row. Limits are within about 0.01 standard deviations of a dense grid's.
_FINE, _COARSE, _POINTS_ALONE = (14, 12), (7, 8), 64
_WITH_REPAIRS, _CELLS = (7, 7), {1: 9, 2: 5}  # rows and points; cells for one q, and for two
_MORE_POINTS = 3  # times as many, for several shape parameters
# With so many systems and failures, or parameters, a grid of the shape costs much and adds nothing.
_SETTLED_SYSTEMS, _SETTLED_FAILURES, _MOST_PARAMETERS = 500, 1000, 40
# A likelihood that levels off in the logarithm of a shape has a huge standard error there.
_LARGEST_LOG_SD, _LOG_SPAN = 1.5, 12.0
_AT_A_NODE = Stopping(iterations=40, tolerance=1e-8)  # Slower nodes are too far out to count.
_SD_AT_A_BOUND = 0.05  # Where q has no standard error, its first grid is laid on this scale.
_GOLDEN = 0.618034  # Rows are staggered by this, so that their points interleave.


class Layout(NamedTuple):
    """The size of a joint grid, whose nodes are listed row by row.

    Attributes:
        repairs: The parameters that divide a row further, each into `cells`.
        shapes: Those that vary from point to point.
        settled: Whether the data are so many that all but the dispersion are taken as normal.
    """

    rows: int
    points: int
    shapes: list[str]
    settled: bool
    repairs: list[str]
    cells: int

    @property
    def nodes(self) -> int:
        """How many there are."""
        return self.rows * self.cells ** len(self.repairs) * self.points


def layout_of(fitted: Fitted, fleets: np.ndarray) -> Layout:
    """The grid that these fleets need."""
    blocks, parameters = fitted.problem.blocks, fitted.parameters
    systems, failures = blocks.sizes[fleets].min(), blocks.failures[fleets].min()
    settled = len(parameters) > _MOST_PARAMETERS or (
        systems > _SETTLED_SYSTEMS and failures > _SETTLED_FAILURES
    )
    shapes = [name for name in parameters.named("shape") if name in parameters.free and not settled]
    rows, points = _COARSE if systems > LARGE_FLEET else _FINE
    if not shapes:
        rows, points = FEW_NODES if systems > LARGE_FLEET else NODES, 1
    if not fitted.spec.dispersion:
        rows, points = 1, _POINTS_ALONE if shapes else 1
    repairs = [
        name for name in parameters.named("repair") if name in parameters.free and not settled
    ]
    if repairs:
        rows, points = (
            min(rows, _WITH_REPAIRS[0]),
            min(points, _WITH_REPAIRS[1] * (1 + (rows == 1))),
        )
    points, cells = points * (_MORE_POINTS if len(shapes) > 1 else 1), _CELLS.get(len(repairs), 1)
    return Layout(rows, points, shapes, bool(settled), repairs, cells * (1 + (rows == 1)))


def joint(fitted: Fitted, fleets: np.ndarray) -> Hyperposterior:
    """The grid of these fleets. That of a lone fleet is kept, as a fit asks for it often."""
    if len(fitted.valid) > 1:
        return _joint(fitted, fleets)
    if "joint" not in fitted.kept:
        fitted.kept["joint"] = _joint(fitted, fleets)
    return fitted.kept["joint"]


def _joint(fitted: Fitted, fleets: np.ndarray) -> Hyperposterior:
    layout, solution = layout_of(fitted, fleets), fitted.solution.take(fleets)
    if fitted.spec.dispersion:
        return over_dispersion(
            fitted, fleets, lambda i, centre, sd: _lay_rows(fitted, fleets[i], centre, sd, layout)
        )
    if layout.shapes or layout.repairs:
        return _over_next(fitted, fleets, solution[:3], np.zeros(len(fleets), int), layout, [])
    theta, linked, covariance, loglik = (x[..., None, :] for x in solution[:4])
    return Hyperposterior(
        np.ones_like(loglik), theta, linked, covariance, loglik, loglik, loglik[0]
    )


def _lay_rows(
    fitted: Fitted, fleets: np.ndarray, centre: np.ndarray, sd: np.ndarray, layout: Layout
) -> Hyperposterior:
    dispersion = dispersion_of(fitted)[0]
    rows = lay_dispersion(fitted, fleets, centre, sd, layout.rows, dispersion.reference_log_prior)
    return _divided(fitted, fleets, *rows, np.zeros(len(fleets), int), layout, [dispersion.name])


def _divided(
    fitted: Fitted,
    fleets: np.ndarray,
    rows: Hyperposterior,
    log_prior: np.ndarray,
    outer: np.ndarray,
    layout: Layout,
    held: list[str],
) -> Hyperposterior:
    """`rows` of the parameters `held`, each divided by those to come. `outer` numbers them."""
    if not layout.shapes and set(layout.repairs) <= set(held):
        return rows
    # A row whose shape has no maximum still has a posterior. It starts from the fleet's estimate.
    count, lost = len(log_prior), ~rows.covariance.any(axis=(0, 1))
    covariance = np.where(lost, fitted.solution.linked_cov[:, :, None, fleets], rows.covariance)
    maxima = [x.reshape(*x.shape[:-2], -1) for x in (rows.theta, rows.linked, covariance)]
    row = (outer * count + np.arange(count)[:, None]).ravel()
    grid = _over_next(fitted, np.tile(fleets, count), maxima, row, layout, held)
    log_mass = grid.log_mass.reshape(count, -1) + log_prior
    share = np.asarray(normalised(log_mass, np.isfinite(log_mass)))

    def by_fleet(x: np.ndarray) -> np.ndarray:
        split = x.reshape(*x.shape[:-1], count, len(fleets))
        return split.swapaxes(-3, -2).reshape(*x.shape[:-2], -1, len(fleets))

    parts = grid._replace(weight=grid.weight * share.ravel())[:-1]
    return Hyperposterior(*map(by_fleet, parts), np.logaddexp.reduce(log_mass))  # type: ignore[call-arg]


def _over_next(
    fitted: Fitted,
    fleets: np.ndarray,
    maxima: Sequence[np.ndarray],
    row: np.ndarray,
    layout: Layout,
    held: list[str],
) -> Hyperposterior:
    """The grid of the next repair parameter, under a uniform prior; or else of the shapes."""
    name = next((name for name in layout.repairs if name not in held), None)
    if name is None:
        return _over_shapes(fitted, fleets, maxima, row, layout, held)
    position, held = fitted.parameters.position[name], [*held, name]

    def lay(i: np.ndarray, centre: np.ndarray, sd: np.ndarray) -> Hyperposterior:
        stagger = (0.5 + _GOLDEN * row[i]) % 1
        q, log_width = map(
            np.asarray, lay_nodes((0.0, 1.0), centre, sd, layout.cells, stagger, np.inf)
        )
        start = np.where(fitted.parameters.mask(name)[..., None], q, maxima[0][:, None, i])
        cells = weigh(
            fitted, fleets[i], start, fitted.parameters.mask(*held), log_width, _AT_A_NODE
        )
        return _divided(fitted, fleets[i], cells, log_width, row[i], layout, held)

    sd = np.sqrt(maxima[2][position, position])
    return relaid(
        lay,
        position,
        maxima[0][position].copy(),
        np.where(sd > 0, np.minimum(sd, 0.5), _SD_AT_A_BOUND),
    )


def _over_shapes(
    fitted: Fitted,
    fleets: np.ndarray,
    maxima: Sequence[np.ndarray],
    row: np.ndarray,
    layout: Layout,
    outer: list[str],
) -> Hyperposterior:
    """A row of points around each maximum, given as theta, linked and the linked covariance."""
    parameters, theta = fitted.parameters, maxima[0]
    shapes = [parameters.position[name] for name in layout.shapes]
    held = parameters.mask(*layout.shapes, *outer)
    logs = np.array([parameters.links[name] == "log" for name in layout.shapes])
    covariance = np.moveaxis(fitted.problem.working_covariance(fleets, *maxima[1:]), -1, 0)
    own, watch = covariance[:, shapes][..., shapes], fitted.problem.blocks.watch
    follow = covariance[..., shapes] @ np.linalg.inv(own)  # how the others move with the shapes
    sd = np.sqrt(np.einsum("fii->fi", own))
    scale = np.where(logs, np.minimum(sd, _LARGEST_LOG_SD), sd)

    def at(i: np.ndarray, values: np.ndarray, log_width: np.ndarray) -> Hyperposterior:
        moved = np.einsum("fps,skf->pkf", follow[i], values - theta[shapes][:, None, i])
        start = theta[:, None, i] + np.where(held[..., None], 0, moved)
        start[shapes] = values
        log_prior = (
            fitted.model.shape_log_prior(start, Watch(*(x[fleets[i]] for x in watch))) + log_width
        )
        return weigh(fitted, fleets[i], start, held, log_prior, _AT_A_NODE)

    def lay(i: np.ndarray, centre: np.ndarray, sd: np.ndarray) -> Hyperposterior:
        reach, stagger = _LOG_SPAN if logs[0] else np.inf, (0.5 + _GOLDEN * row[i]) % 1
        span = centre - reach, centre + reach
        values, log_width = map(np.asarray, lay_nodes(span, centre, sd, layout.points, stagger))
        return at(i, values[None], log_width)

    if len(shapes) == 1:
        return relaid(lay, shapes[0], theta[shapes[0]].copy(), scale[:, 0])
    # Several shapes get logistic points, whose tails are longer than the normal approximation's.
    root = np.linalg.cholesky(own) * (scale / sd)[..., None]
    every, rows = lattice(layout.nodes, len(shapes)), layout.nodes // layout.points
    u = every[:, np.arange(layout.points)[:, None] * rows + row]
    values = theta[shapes][:, None] + np.einsum("fst,tkf->skf", root, 0.7 * np.log(u / (1 - u)))
    log_width = np.linalg.slogdet(root)[1] - np.log(u * (1 - u)).sum(axis=0)
    return at(np.arange(len(fleets)), values, log_width)
