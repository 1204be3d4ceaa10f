"""Equal-tailed limits of the parameters and derived quantities, from the joint posterior."""

import numpy as np
from scipy.special import ndtr

from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.grids.hyperposterior import Hyperposterior
from jaxpeb.inference.grids.joint import GridSize, grid_size, joint
from jaxpeb.inference.intervals.normal_mixtures import mixture_limits
from jaxpeb.inference.intervals.posterior_points import Fits, posterior_points
from jaxpeb.inference.quantities import core_positions, derived_values, quantities
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.types import Array, namespace

# Round choices, which trade time against the accuracy of a quantile. At 95% they give 4,096 points.
_POINTS_IN_A_TAIL = 100
_FEWEST_POINTS = 2**12
_MOST_POINTS = 2**18

POINTS_AT_ONCE = 2**16  # so that the arrays stay in cache


def credible_limits(fitted: Fitted, fleets: np.ndarray, z: float) -> np.ndarray:
    """The (2, quantities, fleets) linked limits that leave a probability of Phi(-z) in each tail.

    Effects are mixtures of normals over the nodes. The baseline's parameters and the derived
    quantities are quantiles of `posterior_points` where the grid has at most one shape, no q and
    no site_delta, or NaN if the baseline has no level. Otherwise they are mixtures too.

    A dispersion's row is not for use, as its limits come from its likelihood.
    """
    spec = fitted.spec
    size = grid_size(fitted, fleets)
    grid = joint(fitted, fleets)
    limits = np.full((2, len(spec.links), len(fleets)), np.nan)

    further_axes = bool(size.repairs) or len(size.shapes) > 1 or size.site_nodes > 1
    all_normal = size.dispersion_only or further_axes
    names = set(spec.links if all_normal else spec.coding.terms)
    names -= {dispersion.name for dispersion in spec.dispersions}
    normal = [i for i, name in enumerate(spec.links) if name in names]
    if normal and size.nodes > 1:  # One node would only give Wald's limits.
        at_nodes = quantities(spec, grid.linked, grid.covariance)
        value = at_nodes.value[normal]
        variance = at_nodes.variance[normal]
        if further_axes:
            variance = variance + _smoothing_variance(grid.weight, value)
        limits[:, normal] = mixture_limits(grid.weight, value, variance, z)

    if spec.model.needs.scaled and not all_normal:
        limits[:, _rows_of_points(spec)] = _limits_of_points(fitted, fleets, grid, size, ndtr(-z))
    return limits


def point_count(tail: float) -> int:
    """How many points a posterior gets, for limits that leave this probability in each tail."""
    power_of_two = 2 ** np.ceil(np.log2(_POINTS_IN_A_TAIL / tail))
    return int(np.clip(power_of_two, _FEWEST_POINTS, _MOST_POINTS))


def sample_quantile(ordered: Array, count: int, probability: float) -> Array:
    """From the first of `count` values in order on the last axis. The k-th stands at (k - 1/2) / n.

    Unlike NumPy's, it allows for infinite values.
    """
    place = min(max(probability * count - 0.5, 0), count - 1.001)
    below = int(place)
    with np.errstate(invalid="ignore"):
        step = namespace(ordered).nan_to_num(
            ordered[..., below + 1] - ordered[..., below], posinf=0
        )
    return ordered[..., below] + (place - below) * step


def _smoothing_variance(weight: np.ndarray, value: np.ndarray) -> np.ndarray:
    """The square of an eighth of the mean absolute deviation of each quantity over the nodes.

    A parameter that is held at a node has no variance there, so its distribution rises in steps.
    """
    deviation = value - (weight * np.nan_to_num(value)).sum(axis=1, keepdims=True)
    spread = (weight * np.nan_to_num(abs(deviation), posinf=0)).sum(axis=1, keepdims=True)
    return (spread / 8) ** 2


def _rows_of_points(spec: Specification) -> list[int]:
    """Where the quantities other than the effects sit."""
    return [*core_positions(spec), *range(len(spec.parameters), len(spec.links))]


def _limits_of_points(
    fitted: Fitted, fleets: np.ndarray, grid: Hyperposterior, size: GridSize, tail: float
) -> np.ndarray:
    """The (2, `_rows_of_points`, fleets) sample quantiles of the posterior's points."""
    spec = fitted.spec
    blocks = fitted.problem.blocks
    count = point_count(tail)
    fleets_at_once = max(POINTS_AT_ONCE // count, 1)
    parts = []
    for first in range(0, len(fleets), fleets_at_once):
        some = slice(first, first + fleets_at_once)
        fits = Fits(
            model=spec.model,
            effects=len(spec.coding.terms),
            fixed=spec.parameters.fixed_linked,
            integrates_dispersion=spec.dispersion is not None,
            row_length=size.shape_nodes,
            log_unit=blocks.log_unit[fleets[some]],
            failures=blocks.failures[fleets[some]],
            mean_count=fitted.solution.mean_count[fleets[some]],
        )
        points = np.asarray(posterior_points(fits, grid.take(some), count))
        ordered = np.sort(np.concatenate([points, derived_values(spec, points)]))
        parts.append(np.array([sample_quantile(ordered, count, p) for p in (tail, 1 - tail)]))
    return np.concatenate(parts, axis=-1)
