"""The grids behind the intervals: of all the outer parameters, and of the dispersion alone.

The first is the default's. What is left at one of its nodes only multiplies the rate, by a factor
whose uncertainty is the same at every horizon.
"""

from typing import NamedTuple

import numpy as np

from jaxpeb.estimation.problem import Fitted
from jaxpeb.inference.grids.hyperposterior import Axis, Hyperposterior, integrate
from jaxpeb.inference.grids.integration import NODES
from jaxpeb.models.parameters.outer import Dispersion, of_dispersion

# So many systems pin the dispersion down, and its posterior is nearly normal.
LARGE_FLEET, FEW_NODES = 2000, 9
# Nodes of the dispersion and of the shape. Limits are within about 0.01 standard deviations of a
# dense grid's.
_FINE, _COARSE, _WITH_REPAIRS, _SHAPE_ALONE = (14, 12), (7, 8), (7, 7), 64
_REPAIR_NODES = {1: 9, 2: 5}  # for one q, and for each of two
_MORE_POINTS = 3  # times as many, for several shape parameters
# With so many systems and failures, or parameters, a grid of the shape costs much and adds nothing.
_SETTLED_SYSTEMS, _SETTLED_FAILURES, _MOST_PARAMETERS = 500, 1000, 40
_MOST_KEPT = 2**23  # numbers in the grids that a batch keeps, which is 67 MB


class Layout(NamedTuple):
    """The size of a joint grid, whose nodes are listed row by row.

    Attributes:
        rows, cells, points: The nodes of the dispersion, of each of `repairs`, and of `shapes`.
        settled: Whether the data are so many that all but the dispersion are taken as normal.
    """

    rows: int
    cells: int
    points: int
    repairs: tuple[str, ...]
    shapes: tuple[str, ...]
    settled: bool

    @property
    def nodes(self) -> int:
        """How many there are."""
        return self.rows * self.cells ** len(self.repairs) * self.points


def layout_of(fitted: Fitted, fleets: np.ndarray) -> Layout:
    """The grid that these fleets need."""
    blocks, parameters = fitted.problem.blocks, fitted.parameters
    systems, failures = blocks.sizes[fleets].min(), blocks.failures[fleets].min()
    much_data = systems > _SETTLED_SYSTEMS and failures > _SETTLED_FAILURES
    settled = bool(much_data or len(parameters) > _MOST_PARAMETERS)
    gridded = () if settled else parameters.free
    shapes = tuple(name for name in parameters.named("shape") if name in gridded)
    repairs = tuple(name for name in parameters.named("repair") if name in gridded)
    rows, points = _COARSE if systems > LARGE_FLEET else _FINE
    if not shapes:
        rows, points = FEW_NODES if systems > LARGE_FLEET else NODES, 1
    # Where no nodes go to the dispersion, the others can have twice as many.
    spare = 1 if fitted.spec.dispersion else 2
    if not fitted.spec.dispersion:
        rows, points = 1, _SHAPE_ALONE if shapes else 1
    if repairs:
        rows, points = min(rows, _WITH_REPAIRS[0]), min(points, spare * _WITH_REPAIRS[1])
    if len(shapes) > 1:
        points *= _MORE_POINTS
    if fitted.spec.dispersion and _is_wide(fitted, fleets):
        rows = FEW_NODES
    return Layout(
        rows, spare * _REPAIR_NODES.get(len(repairs), 1), points, repairs, shapes, settled
    )


def joint(fitted: Fitted, fleets: np.ndarray) -> Hyperposterior:
    """The default's grid of these fleets. Intervals, rates and forecasts all ask for it."""
    layout = layout_of(fitted, fleets)
    size, count = len(fitted.parameters), len(fitted.valid)
    if count > 1 and count * layout.nodes * (size + 2) ** 2 > _MOST_KEPT:
        return _joint(fitted, fleets, layout)
    laid: dict[int, Hyperposterior] = fitted.keep(layout, dict)
    if new := [fleet for fleet in fleets.tolist() if fleet not in laid]:
        grid = _joint(fitted, np.array(new), layout)
        laid.update({fleet: grid.take(slice(i, i + 1)) for i, fleet in enumerate(new)})
    if len(fleets) == 1:
        return laid[fleets[0]]
    fields = zip(*(laid[fleet] for fleet in fleets.tolist()), strict=True)
    return Hyperposterior(*(np.concatenate(parts, axis=-1) for parts in fields))


def _joint(fitted: Fitted, fleets: np.ndarray, layout: Layout) -> Hyperposterior:
    axes = []
    for outer in fitted.spec.outers:
        if outer.role == "dispersion":
            axes.append(Axis(outer, layout.rows, _reml_shift(fitted, fleets)))
        elif not layout.settled:
            axes.append(Axis(outer, layout.cells if outer.role == "repair" else layout.points))
    return integrate(fitted, fleets, axes)


def hyperposterior(fitted: Fitted, fleets: np.ndarray, count: int = NODES) -> Hyperposterior:
    """The grid of these fleets' dispersion alone, under the model's `Dispersion.log_prior`."""
    outer = of_dispersion(*dispersion_of(fitted), default_prior=False)
    count = FEW_NODES if _is_wide(fitted, fleets) else count
    return integrate(fitted, fleets, [Axis(outer, count, _reml_shift(fitted, fleets))])


def dispersion_of(fitted: Fitted) -> tuple[Dispersion, int]:
    """The estimated dispersion, and its position among the parameters."""
    dispersion = fitted.spec.dispersion
    assert dispersion is not None
    return dispersion, fitted.parameters.position[dispersion.name]


def _is_wide(fitted: Fitted, fleets: np.ndarray) -> bool:
    """Whether these are large fleets with many effects, for which each node is costly."""
    blocks = fitted.problem.blocks
    return blocks.arrays[0].windows.covariates.many and blocks.sizes[fleets].min() > LARGE_FLEET


def _reml_shift(fitted: Fitted, fleets: np.ndarray) -> np.ndarray | float:
    """Many effects put the dispersion's posterior above its maximum, by REML's n / (n - p)."""
    systems = fitted.problem.blocks.sizes[fleets]
    if _is_wide(fitted, fleets) and systems.min() > 2 * len(fitted.parameters):
        return -np.log1p(-len(fitted.parameters.free) / systems)
    return 0.0
