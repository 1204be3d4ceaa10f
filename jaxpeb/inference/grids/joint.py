"""The grids behind the intervals, and their sizes.

`joint` has all the outer parameters, and is the default method's. What is left at one of its nodes
only multiplies the rate, by a factor whose uncertainty is the same at every horizon.
`hyperposterior` has the dispersion alone, and serves "integrated" and "hierarchical".
"""

from typing import NamedTuple

import numpy as np

from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.grids.hyperposterior import Axis, Hyperposterior, integrate
from jaxpeb.inference.grids.integration import NODES
from jaxpeb.models.parameters.named import Role
from jaxpeb.models.parameters.outer import Dispersion, of_dispersion

#: With more systems than this round number, the dispersion's posterior is nearly normal,
COARSE_GRID_SYSTEMS = 2000
#: and these nodes do for it.
FEW_NODES = 9

# The nodes of the dispersion and of the shape, on a grid of both. Limits are within about 0.01
# standard deviations of a dense grid's.
_DISPERSION_NODES = 14
_SHAPE_NODES = 12
_COARSE_DISPERSION_NODES = 7
_COARSE_SHAPE_NODES = 8
_NODES_OF_SHAPE_ALONE = 64
# Round choices for further axes, whose nodes multiply: delta, q and beta together have 441.
_MOST_NODES_BESIDE_REPAIRS = 7  # of the dispersion, and of the shape
_REPAIR_NODES = {1: 9, 2: 5}  # for one q, and for each of two
_SEVERAL_SHAPES_FACTOR = 3
# With sites: the nodes of delta and of site_delta, of which a few sites say far less. Beside a
# shape or a q they are fewer, as each node is costly.
_NODES_WITH_SITES = (7, 12)
_FEWER_NODES_WITH_SITES = (5, 8)
_NODES_BESIDE_SITES = 5  # of the shape, and of each q
# With more, a shape's standard error is about 15% or less. It then leaves a grid that is costly:
# one with sites, or one of a spline's betas, in which the log-rate is linear.
_NORMAL_FAILURES_PER_SHAPE = 40

# Round choices. With more systems and failures than these, a shape is nearly normal,
NORMAL_SHAPE_SYSTEMS = 500
_NORMAL_SHAPE_FAILURES = 1000
# and with more parameters than these, its nodes cost too much.
_MOST_PARAMETERS = 40

_MOST_KEPT = 2**23  # numbers in the grids that a batch keeps, which is 67 MB


class GridSize(NamedTuple):
    """The axes of the joint grid, from the outermost. One that is absent has one node.

    Attributes:
        dispersion_nodes, site_nodes: For delta, and for site_delta.
        repair_nodes: For each of `repairs`.
        shape_nodes: For all of `shapes` together.
        repairs, shapes: The names of those that are on the grid.
        dispersion_only: Whether the fit is so large that all other parameters are taken as normal.
    """

    dispersion_nodes: int
    repair_nodes: int
    shape_nodes: int
    repairs: tuple[str, ...]
    shapes: tuple[str, ...]
    dispersion_only: bool
    site_nodes: int = 1

    @property
    def nodes(self) -> int:
        """How many there are in all."""
        of_others = self.repair_nodes ** len(self.repairs) * self.shape_nodes
        return self.dispersion_nodes * self.site_nodes * of_others


def joint(fitted: Fitted, fleets: np.ndarray) -> Hyperposterior:
    """The default posterior of these fleets.

    Intervals, rates and forecasts all ask for it, so each fleet's is kept if memory allows.
    """
    size = grid_size(fitted, fleets)
    count = len(fitted.valid)
    numbers_in_a_node = (len(fitted.parameters) + 2) ** 2  # about
    if count > 1 and count * size.nodes * numbers_in_a_node > _MOST_KEPT:
        return _joint(fitted, fleets, size)

    kept: dict[int, Hyperposterior] = fitted.keep(size, dict)
    missing = [fleet for fleet in fleets.tolist() if fleet not in kept]
    if missing:
        grid = _joint(fitted, np.array(missing), size)
        kept.update({fleet: grid.take(slice(i, i + 1)) for i, fleet in enumerate(missing)})
    if len(fleets) == 1:
        return kept[fleets[0]]
    fields = zip(*(kept[fleet] for fleet in fleets.tolist()), strict=True)
    return Hyperposterior(*(np.concatenate(parts, axis=-1) for parts in fields))


def hyperposterior(
    fitted: Fitted, fleets: np.ndarray, count: int = NODES, role: Role = "dispersion"
) -> Hyperposterior:
    """The grid of the dispersion with this `role` alone, under its `Dispersion.log_prior`."""
    dispersion, position = dispersion_of(fitted, role)
    outer = of_dispersion(dispersion, position, default_prior=False)
    if _has_costly_nodes(fitted, fleets):
        count = FEW_NODES
    return integrate(fitted, fleets, [Axis(outer, count, _reml_shift(fitted, fleets))])


def dispersion_of(fitted: Fitted, role: Role = "dispersion") -> tuple[Dispersion, int]:
    """The estimated dispersion with this `role`, and its position among the parameters."""
    (dispersion,) = (x for x in fitted.spec.dispersions if x.role == role)
    return dispersion, fitted.parameters.position[dispersion.name]


def grid_size(fitted: Fitted, fleets: np.ndarray) -> GridSize:
    """The joint grid that the smallest of these fleets needs.

    A shape gets nodes only where few data leave its posterior far from normal. The grid is a
    product, so each further parameter on it takes nodes from the others.
    """
    parameters = fitted.parameters
    systems = fitted.problem.blocks.sizes[fleets].min()
    failures = fitted.problem.blocks.failures[fleets].min()
    much_data = systems > NORMAL_SHAPE_SYSTEMS and failures > _NORMAL_SHAPE_FAILURES
    dispersion_only = bool(much_data or len(parameters) > _MOST_PARAMETERS)
    on_grid = () if dispersion_only else parameters.free
    shapes = tuple(name for name in parameters.named("shape") if name in on_grid)
    repairs = tuple(name for name in parameters.named("repair") if name in on_grid)
    if set(parameters.named("site dispersion")) & set(parameters.free):
        if failures > _NORMAL_FAILURES_PER_SHAPE:
            shapes = ()
        return _size_with_sites(fitted, repairs, shapes, dispersion_only=dispersion_only)
    if fitted.model.offers.knots and failures > _NORMAL_FAILURES_PER_SHAPE * len(shapes):
        shapes = ()

    dispersion_nodes, shape_nodes = _usual_nodes(fitted, systems, bool(shapes))
    repair_nodes = _REPAIR_NODES.get(len(repairs), 1)
    most_shape_nodes = _MOST_NODES_BESIDE_REPAIRS
    if not fitted.spec.dispersion:  # No nodes go to it, so the others can have twice as many.
        repair_nodes *= 2
        most_shape_nodes *= 2
    if repairs:
        dispersion_nodes = min(dispersion_nodes, _MOST_NODES_BESIDE_REPAIRS)
        shape_nodes = min(shape_nodes, most_shape_nodes)
    if len(shapes) > 1:
        shape_nodes *= _SEVERAL_SHAPES_FACTOR
    if fitted.spec.dispersion and _has_costly_nodes(fitted, fleets):
        dispersion_nodes = FEW_NODES
    return GridSize(dispersion_nodes, repair_nodes, shape_nodes, repairs, shapes, dispersion_only)


def _size_with_sites(
    fitted: Fitted, repairs: tuple[str, ...], shapes: tuple[str, ...], *, dispersion_only: bool
) -> GridSize:
    fewer = repairs or shapes or dispersion_only
    dispersion_nodes, site_nodes = _FEWER_NODES_WITH_SITES if fewer else _NODES_WITH_SITES
    shape_nodes = _NODES_BESIDE_SITES if shapes else 1
    if len(shapes) > 1:
        shape_nodes *= _SEVERAL_SHAPES_FACTOR
    return GridSize(
        dispersion_nodes=dispersion_nodes if fitted.spec.dispersion else 1,
        repair_nodes=_NODES_BESIDE_SITES,
        shape_nodes=shape_nodes,
        repairs=repairs,
        shapes=shapes,
        dispersion_only=dispersion_only,
        site_nodes=site_nodes,
    )


def _usual_nodes(fitted: Fitted, systems: int, has_shape: bool) -> tuple[int, int]:
    """The nodes of the dispersion and of one shape, under minimal repair."""
    large = systems > COARSE_GRID_SYSTEMS
    if not fitted.spec.dispersion:
        return 1, (_NODES_OF_SHAPE_ALONE if has_shape else 1)
    if not has_shape:
        return (FEW_NODES if large else NODES), 1
    if large:
        return _COARSE_DISPERSION_NODES, _COARSE_SHAPE_NODES
    return _DISPERSION_NODES, _SHAPE_NODES


def _joint(fitted: Fitted, fleets: np.ndarray, size: GridSize) -> Hyperposterior:
    axes = []
    for outer in fitted.spec.outers:
        if outer.role == "dispersion":
            axes.append(Axis(outer, size.dispersion_nodes, _reml_shift(fitted, fleets)))
        elif outer.role == "site dispersion":
            axes.append(Axis(outer, size.site_nodes))
        elif outer.role == "repair" and size.repairs:
            axes.append(Axis(outer, size.repair_nodes))
        elif outer.role == "shape" and size.shapes:
            axes.append(Axis(outer, size.shape_nodes))
    return integrate(fitted, fleets, axes)


def _has_costly_nodes(fitted: Fitted, fleets: np.ndarray) -> bool:
    """Whether these are large fleets with many effects or with sites."""
    problem = fitted.problem
    costly = problem.many_effects or fitted.spec.coding.sites is not None
    return costly and problem.blocks.sizes[fleets].min() > COARSE_GRID_SYSTEMS


def _reml_shift(fitted: Fitted, fleets: np.ndarray) -> np.ndarray | float:
    """How far above the dispersion's working estimate to centre a grid of few and costly nodes.

    With p parameters and n systems, the posterior of a variance lies above its estimate by about
    REML's factor n / (n - p). The shift moves the nodes, and not the posterior. With 2,100 systems
    and 300 parameters, it spares building the grid a second time.
    """
    systems = fitted.problem.blocks.sizes[fleets]
    if _has_costly_nodes(fitted, fleets) and systems.min() > 2 * len(fitted.parameters):
        return -np.log1p(-len(fitted.parameters.free) / systems)
    return 0.0
