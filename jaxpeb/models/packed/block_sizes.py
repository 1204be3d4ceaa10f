"""How many fleets a kernel takes at once.

Three numbers of lanes go together. `block_lanes` is what fits in the cache, or fills a GPU. A block
that stays on the device is `block_width` wide, and a kernel works through it `slice_lanes` at a
time. They decide the speed and the memory, and no draw. The constants are round choices.
"""

import math

import numpy as np

from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.numerics.execution.devices import on_cpu

# The numbers in a block's largest array. On a CPU that is 512 KiB, so as to stay in the cache.
_CPU_CELLS = 2**16
_GPU_CELLS = 2**22  # 32 MiB, so as to fill it. No GPU was measured.
# Tiny fleets would make very wide blocks, which a small job pays for without filling them.
_MOST_CPU_LANES = 2048
_MOST_GPU_LANES = 2**16
_FEWEST_GPU_LANES = 256  # Each narrower block would be one more program.
# Wider blocks spread the fixed cost of a call over more fleets, and hold more memory.
_CPU_WIDENING = 5
# A slice runs until its slowest fleet is done. Narrow ones wait less, and wide ones vectorise more.
_SLICES = 4
_TABLE_SLICES = 16  # Slices of 640 took 0.9 of the time of 256, and of 1,280 no less.
_FEWEST_SLICE_LANES = 8
_MOST_SLICE_LANES = 256
# Covariates are only read, so several count as one of the arrays that a kernel works in. A block of
# many effects also writes weighted copies of them for its Hessian, so there they count for more.
_TERMS_PER_CELL = 8
_HESSIAN_TERMS_PER_CELL = 4
#: In a padded table of each system's times, so many count as one window. A larger number gives
#: wider blocks, which take more memory.
TIMES_PER_WINDOW = 16


def window_cells(windows: int, terms: int) -> int:
    """The cells that a fleet counts for, with so many windows and dense covariate terms."""
    return windows * (1 + terms // _TERMS_PER_CELL)


def lanes_for(arrays: FleetArrays, memory: int) -> int:
    """How many fleets like these make a block, for a model of this `FleetModel.memory`."""
    covariates = arrays.windows.covariates
    *window_shape, _ = np.broadcast_shapes(arrays.windows.stop.shape, covariates.cells)
    cells = math.prod(window_shape)
    if covariates.many:
        cells *= 1 + len(covariates.dense) // _HESSIAN_TERMS_PER_CELL
        cells = max(cells, covariates.size**2)
    if arrays.times is not None:
        cells = max(cells, len(arrays.times))
    lanes = block_lanes(max(cells, len(arrays.failures) * memory))
    width = arrays.failures.shape[-1]
    if width == 1:  # A single fleet serves any number of lanes.
        return lanes
    largest_power_of_two_in_width = width & -width
    return min(lanes, largest_power_of_two_in_width)


def block_lanes(cells: int, count: float = math.inf) -> int:
    """How many fleets of this many cells make a block, if there are `count` in all."""
    if on_cpu():  # It skips the slices that are not in use, so `count` does not matter.
        return _power_of_two_up_to(min(_CPU_CELLS // cells, _MOST_CPU_LANES))
    lanes = _power_of_two_up_to(min(_GPU_CELLS // cells, _MOST_GPU_LANES))
    while lanes // 2 >= max(count, _FEWEST_GPU_LANES):
        lanes //= 2
    return lanes


def block_width(lanes: int) -> int:
    """The width of a block that is fitted on the device: on a CPU, enough to hide a call's cost."""
    if on_cpu() and lanes >= _FEWEST_SLICE_LANES:
        return _CPU_WIDENING * lanes
    return lanes


def slice_lanes(width: int) -> int:
    """How many lanes of a block run side by side: few enough that one slow fleet delays few."""
    if not on_cpu() or width <= _FEWEST_SLICE_LANES:
        return width
    return min(max(width // _SLICES, _FEWEST_SLICE_LANES), _MOST_SLICE_LANES)


def table_lanes(width: int, lanes: int) -> int:
    """More than a slice's `lanes`, where a block's fits read a table and not their systems."""
    wider, rest = divmod(width, _TABLE_SLICES)
    return lanes if rest else max(wider, lanes)


def _power_of_two_up_to(limit: int) -> int:
    """The largest that does not exceed `limit`, or 1."""
    return 1 << (max(limit, 1).bit_length() - 1)
