"""The steps of integrating and profiling an outer parameter, on NumPy arrays or in a kernel.

u is the parameter's working value. Arrays are shaped (..., nodes, fleets).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special

from jaxpeb.models.parameters.outer import USUAL_REACH
from jaxpeb.numerics.calculus.roots import Point, rising_root
from jaxpeb.numerics.functions.elementary import total
from jaxpeb.numerics.types import Array, namespace

NODES = 24  # With these, limits are within about 0.1% of those of a dense grid.
_ENDLESS = 280.0  # A likelihood that is still high at this u is taken to stay high.

#: (u, fleets) -> a log-likelihood with the parameter held there.
Height = Callable[[Array, Array], Array]


class Curve(NamedTuple):
    """One log-likelihood of a parameter: at the rising nodes `u`, and anywhere within `bounds`.

    A bound that is finite is a node too.
    """

    u: Array
    at_nodes: Array
    at: Height
    bounds: tuple[float, float]


def lay_nodes(
    span: tuple[Array | float, Array | float],
    centre: Array,
    sd: Array,
    count: int,
    stagger: np.ndarray | float = 0.5,
    reach: float = USUAL_REACH,
) -> tuple[Array, Array]:
    """Nodes within `span`, each `stagger` of the way through its cell, and the cells' log-widths.

    Cells are even in asinh((u - centre) / sd): fine in the middle, with long tails. The usual
    number of them goes `reach` times sd from the centre.
    """
    xp, width = namespace(centre), reach * (count / NODES) ** 0.7
    low, high = (xp.arcsinh(xp.clip((x - centre) / sd, -width, width)) for x in span)
    step = (high - low) / count
    growth = xp.exp(low + step * (np.arange(count)[:, None] + stagger))
    return centre + sd * (growth - 1 / growth) / 2, xp.log(sd * step * (growth + 1 / growth) / 2)


def normalised(log_weight: Array, valid: Array) -> Array:
    """Weights that add up to 1 over the nodes. One without a fit has none."""
    xp = namespace(log_weight)
    log_weight = xp.where(valid & xp.isfinite(log_weight), log_weight, -1e300)
    weight = xp.exp(log_weight - log_weight.max(axis=0))
    return weight / _over_nodes(weight)


def missed_bulk(weight: Array, u: Array, centre: Array, sd: Array) -> tuple[Array, Array, Array]:
    """Whether a grid missed the bulk of the posterior, and the centre and scale of a better one."""
    xp, mean = namespace(weight), _over_nodes(weight * u)
    spread = xp.sqrt(_over_nodes(weight * (u - mean) ** 2))
    missed = (spread < sd / 3) | (abs(mean - centre) > 2 * spread) | (spread > 2.5 * sd)
    return missed, mean, xp.maximum(spread, sd / 6)


def mixture_limits(weight: Array, value: Array, variance: Array, z: Array | float) -> Array:
    """The (2, quantities, fleets) equal-tailed limits of mixtures of normals over the nodes."""
    xp = namespace(weight)
    special = scipy.special if xp is np else jax.scipy.special
    value, sd = xp.where(weight > 0, value, 0), xp.sqrt(xp.where(variance > 0, variance, 1e-300))
    mean = _over_nodes(xp.swapaxes(weight * value, 0, 1))
    spread = xp.sqrt(
        _over_nodes(xp.swapaxes(weight * (sd**2 + (value - mean[:, None]) ** 2), 0, 1))
    )
    certain = spread <= 1e-14 * xp.abs(mean) + 1e-100
    aim = xp.stack([-z + 0 * mean, z + 0 * mean])
    first = xp.where(certain, xp.nan, mean + aim * spread)
    # By node, and then by side, quantity and fleet.
    tables = [
        xp.broadcast_to(
            xp.swapaxes(x + 0 * value, 0, 1)[:, None], (len(weight), *aim.shape)
        ).reshape(len(weight), -1)
        for x in (weight, value, 1 / sd)
    ]

    def excess(x: Array, i: Array) -> Array:
        w, centre, precision = (table[:, i] for table in tables)
        below = _over_nodes(w * special.erfc((centre - x) * precision * 0.5**0.5)) / 2
        return special.ndtri(xp.clip(below, 1e-300, 1 - 1e-16)) - aim.reshape(-1)[i]

    roots = rising_root(excess, first.reshape(-1), (spread / 4 + 0 * aim).reshape(-1))
    return xp.where(certain, mean, roots.reshape(aim.shape))


def profile_range(curve: Curve, top: Array, z: float) -> Array:
    """The (2, fleets) u at which the signed root of the deviance from `top` is z."""
    return _crossings(curve, lambda height, i, _: signed_root(top[i] - height) - z)


def integrated_range(curve: Curve, estimate: Array, null_sd: Array, cuts: Array) -> Array:
    """The same for the likelihood with the other parameters integrated out, as REML does.

    That removes the downward bias of delta. The cut is lower near 0, where half of the fleets that
    would reject a value sit on the boundary instead (Feldman and Cousins 1998).
    """
    xp = namespace(estimate)
    top = xp.fmax(_peak(curve.u[1:], curve.at_nodes[1:]), curve.at_nodes[0])

    def excess(height: Array, i: Array, u: Array) -> Array:
        # The table is even, so its row is computed and not searched for.
        place = xp.clip(xp.nan_to_num(u / null_sd[i] / cuts[-1]), 0, 1) * (len(cuts) - 1)
        row = xp.minimum(place.astype(int), len(cuts) - 2)
        return signed_root(top[i] - height) - (
            cuts[row] + (place - row) * (cuts[row + 1] - cuts[row])
        )

    lower, upper = _crossings(curve, excess)
    return xp.stack([xp.minimum(lower, estimate), xp.maximum(upper, estimate)])


def signed_root(drop: Array) -> Array:
    """sqrt(2 drop), for a drop of the log-likelihood from its maximum."""
    xp = namespace(drop)
    return xp.sqrt(2 * xp.clip(drop, 0, 1e6))


@functools.cache
def boundary_cuts(level: float) -> Array:
    """The cut on the signed root, for a normal mean from 0 to z standard errors above its bound."""
    ndtr, z = scipy.special.ndtr, scipy.special.ndtri((1 + level) / 2)
    distances = np.linspace(1e-9, z, 200)

    def shortfall(cut: Array, i: Array) -> Array:
        d = distances[i]
        return ndtr(cut) - ndtr(-np.where(cut > d, (cut**2 + d**2) / (2 * d), cut)) - level

    return rising_root(shortfall, distances * 0 + z, distances * 0 + 0.1, limits=(0, z))


def _over_nodes(x: Array) -> Array:
    return x.sum(axis=0) if isinstance(x, np.ndarray) else total(x)


def _crossings(curve: Curve, excess: Callable[[Array, Array, Array], Array]) -> Array:
    """Where `excess` passes 0, outwards from the last nodes inside, so as to enclose two maxima."""
    xp, u, every = namespace(curve.u), curve.u, np.arange(curve.u.shape[1])
    at_nodes = xp.nan_to_num(excess(curve.at_nodes, every, u), nan=np.inf, posinf=np.inf)
    inside = (at_nodes < 0) | (at_nodes == at_nodes.min(axis=0))
    sign, fleet = np.repeat([-1, 1], len(every)), np.tile(every, 2)
    last = xp.concatenate([inside.argmax(axis=0), len(u) - 1 - inside[::-1].argmax(axis=0)])
    following = xp.clip(last + sign, 0, len(u) - 1)
    inner, outer = (Point(u[k, fleet], sign * at_nodes[k, fleet]) for k in (last, following))
    low, high = curve.bounds
    on_bound = (inner.x == xp.where(sign < 0, low, high)) & (sign * inner.f < 0)

    # The first try lies on the line through the two nodes, where they enclose the limit.
    enclosed = (sign * inner.f < 0) & (sign * outer.f >= 0)
    share = inner.f / xp.where(enclosed, inner.f - outer.f, 1)
    start = xp.where(enclosed, inner.x + xp.clip(share, 0.02, 0.98) * (outer.x - inner.x), inner.x)
    known = [point._replace(f=xp.where(enclosed, point.f, np.nan)) for point in (outer, inner)]
    spacing = u[xp.minimum(last + 1, len(u) - 1), fleet] - u[xp.maximum(last - 1, 0), fleet]

    def rising(at: Array, i: Array) -> Array:
        return sign[i] * excess(curve.at(at, fleet[i]), fleet[i], at)

    start, limits = xp.where(on_bound, np.nan, start), (low, min(high, _ENDLESS))
    roots = rising_root(rising, start, spacing / 2, limits=limits, tolerance=1e-6, known=known)
    return xp.where(on_bound, inner.x, xp.where(roots >= _ENDLESS, np.inf, roots)).reshape(2, -1)


def _peak(u: Array, height: Array) -> Array:
    """The top of the parabola through each fleet's highest node and its neighbours."""
    xp = namespace(height)
    height = xp.where(xp.isfinite(height), height, -1e100)
    around = xp.clip(height.argmax(axis=0), 1, len(u) - 2) + np.array([[-1], [0], [1]])
    x, y = xp.take_along_axis(u, around, axis=0), xp.take_along_axis(height, around, axis=0)
    slopes = xp.diff(y, axis=0) / xp.diff(x, axis=0)
    bend = xp.minimum((slopes[1] - slopes[0]) / (x[2] - x[0]), -1e-100)
    best = xp.clip((x[0] + x[1] - slopes[0] / bend) / 2, x[0], x[2])
    peak = y[0] + (best - x[0]) * (slopes[0] + bend * (best - x[1]))
    return xp.clip(peak, height.max(axis=0), height.max(axis=0) + 0.5)
