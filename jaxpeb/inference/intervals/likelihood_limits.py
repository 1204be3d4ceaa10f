"""Where the log-likelihood of one parameter falls to a cut, on NumPy arrays or in a kernel.

u is the parameter's working value. Cuts apply to the root of the deviance,
r(u) = sqrt(2 (l_max - l(u))), so that the chi-square cut is r = z.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxpeb.numerics.calculus.roots import Point, rising_root
from jaxpeb.numerics.types import Array, namespace

#: The tolerance of a limit, in r. That is about a millionth of a standard error.
ROOT_TOLERANCE = 1e-6
# A likelihood that is still high at this u is taken to stay high. It lies beyond the span of
# delta's posterior, and exp(u)^2 is still finite.
_INFINITE_FROM = 280.0
_TABULATED_CUTS = 200  # a round choice, which puts them 0.01 standard errors apart at 95%
# A parabola through uneven nodes can overshoot. This round cap is its rise over one standard error.
_MOST_ABOVE_NODES = 0.5

#: (u, the fleet of each) -> the log-likelihood with the parameter held there.
LoglikAt = Callable[[Array, Array], Array]
#: (log-likelihood, the fleet of each, u) -> r less its cut, which is negative inside the interval.
_Excess = Callable[[Array, Array, Array], Array]


class Curve(NamedTuple):
    """A profile or integrated log-likelihood of one parameter, for several fleets.

    Attributes:
        u: (nodes, fleets), rising. A bound that is finite is a node too.
        at_nodes: (nodes, fleets): the log-likelihood there.
        at: Computes it anywhere within `bounds`.
    """

    u: Array
    at_nodes: Array
    at: LoglikAt
    bounds: tuple[float, float]


def root_deviance(drop: Array) -> Array:
    """sqrt(2 drop), for a drop of the log-likelihood from its maximum. It is always finite."""
    xp = namespace(drop)
    return xp.sqrt(2 * xp.clip(drop, 0, 1e6))


def with_node(u: Array, loglik: Array, own_u: Array, own_loglik: Array) -> tuple[Array, Array]:
    """The (nodes, fleets) `u` and `loglik`, with one more node of each fleet in its place."""
    xp = namespace(u)
    row = np.arange(len(u) + 1)[:, None]
    place = (u <= own_u).sum(axis=0)

    def inserted(values: Array, own: Array) -> Array:
        up_to_it = xp.concatenate([values, own[None]])
        from_it = xp.concatenate([own[None], values])
        return xp.where(row < place, up_to_it, xp.where(row == place, own, from_it))

    return inserted(u, own_u), inserted(loglik, own_loglik)


def profile_range(curve: Curve, maximum: Array, z: Array | float) -> Array:
    """The (2, fleets) least and greatest u at which r, measured from `maximum`, is z."""

    def excess(loglik: Array, fleet: Array, u: Array) -> Array:
        return root_deviance(maximum[fleet] - loglik) - z

    return _outermost_crossings(curve, excess)


def integrated_range(curve: Curve, estimate: Array, null_sd: Array, cuts: Array) -> Array:
    """The (2, fleets) limits of a parameter that is at least 0, from its integrated likelihood.

    Integrating the other parameters out, as REML does, removes the downward bias of delta. The
    limits are where r(u) equals the cut for a mean of u / null_sd standard errors above the bound.

    Args:
        curve: The integrated log-likelihood, whose first node is the bound.
        estimate: (fleets,): the maximum of the full likelihood, which the limits are made to hold.
        null_sd: (fleets,): the standard error of u at the bound.
        cuts: `boundary_cuts` of the level.
    """
    xp = namespace(estimate)
    maximum = xp.fmax(_interpolated_maximum(curve.u[1:], curve.at_nodes[1:]), curve.at_nodes[0])
    z = cuts[-1]

    def excess(loglik: Array, fleet: Array, u: Array) -> Array:
        # The table is even, so its row is computed and not searched for.
        place = xp.clip(xp.nan_to_num(u / null_sd[fleet] / z), 0, 1) * (len(cuts) - 1)
        row = xp.minimum(place.astype(int), len(cuts) - 2)
        cut = cuts[row] + (place - row) * (cuts[row + 1] - cuts[row])
        return root_deviance(maximum[fleet] - loglik) - cut

    lower, upper = _outermost_crossings(curve, excess)
    return xp.stack([xp.minimum(lower, estimate), xp.maximum(upper, estimate)])


@functools.cache
def boundary_cuts(level: float) -> Array:
    """Feldman and Cousins's (1998) cut c on r, at even distances d from 0 to z above a bound.

    Let X be normal with variance 1 and a mean d >= 0. Then r = |X - d| where X >= 0, and
    r^2 = d^2 - 2 d X where the estimate is on the bound. So P(r <= c) is

        Phi(c) - Phi(-(c^2 + d^2) / (2 d))  if c > d,  and  Phi(c) - Phi(-c)  otherwise,

    and c makes that the `level`. It rises from the one-sided quantile at d = 0 to z at d = z.
    """
    z = ndtri((1 + level) / 2)
    distances = np.linspace(1e-9, z, _TABULATED_CUTS)

    def excess(cut: Array, i: Array) -> Array:
        d = distances[i]
        below_mean = np.where(cut > d, (cut**2 + d**2) / (2 * d), cut)
        return ndtr(cut) - ndtr(-below_mean) - level

    start = np.full_like(distances, z)
    return rising_root(excess, start, np.full_like(distances, 0.1), limits=(0, z))


def _outermost_crossings(curve: Curve, excess: _Excess) -> Array:
    """The (2, fleets) least and greatest u at which `excess` is 0, or else the bound.

    Each search goes outwards from the outermost node that is inside the interval, so the limits
    enclose a second maximum. All lower limits and then all upper ones are sought as one vector.
    Multiplied by `sign`, each of their functions rises.
    """
    xp = namespace(curve.u)
    u = curve.u
    top_row = len(u) - 1
    fleets = np.arange(u.shape[1])
    sign = np.repeat([-1, 1], len(fleets))
    fleet = np.tile(fleets, 2)

    at_nodes = xp.nan_to_num(excess(curve.at_nodes, fleets, u), nan=np.inf, posinf=np.inf)
    inside = (at_nodes < 0) | (at_nodes == at_nodes.min(axis=0))  # The best node, if no other.
    row = xp.concatenate([inside.argmax(axis=0), top_row - inside[::-1].argmax(axis=0)])
    next_row = xp.clip(row + sign, 0, top_row)
    inner = Point(u[row, fleet], sign * at_nodes[row, fleet])
    outer = Point(u[next_row, fleet], sign * at_nodes[next_row, fleet])

    low, high = curve.bounds
    on_bound = (inner.x == xp.where(sign < 0, low, high)) & (sign * inner.f < 0)
    start, bracket = _first_try(inner, outer, sign)
    start = xp.where(on_bound, np.nan, start)  # NaN spares the search.
    spacing = u[xp.minimum(row + 1, top_row), fleet] - u[xp.maximum(row - 1, 0), fleet]

    def rising(at: Array, i: Array) -> Array:
        return sign[i] * excess(curve.at(at, fleet[i]), fleet[i], at)

    limits = (low, min(high, _INFINITE_FROM))
    roots = rising_root(
        rising, start, spacing / 2, limits=limits, tolerance=ROOT_TOLERANCE, known=bracket
    )
    roots = xp.where(roots >= _INFINITE_FROM, np.inf, roots)
    return xp.where(on_bound, inner.x, roots).reshape(2, -1)


def _first_try(inner: Point, outer: Point, sign: Array) -> tuple[Array, list[Point]]:
    """Where each search starts, and the two nodes as a bracket where they enclose its limit.

    It then starts on the line through them, and just clear of both. Otherwise it starts at `inner`.
    """
    xp = namespace(inner.x)
    enclosed = (sign * inner.f < 0) & (sign * outer.f >= 0)
    share = inner.f / xp.where(enclosed, inner.f - outer.f, 1)
    on_line = inner.x + xp.clip(share, 0.02, 0.98) * (outer.x - inner.x)
    bracket = [Point(node.x, xp.where(enclosed, node.f, np.nan)) for node in (outer, inner)]
    return xp.where(enclosed, on_line, inner.x), bracket


def _interpolated_maximum(u: Array, loglik: Array) -> Array:
    """The top of the parabola through each fleet's highest node and its two neighbours."""
    xp = namespace(loglik)
    loglik = xp.where(xp.isfinite(loglik), loglik, -1e100)
    rows = xp.clip(loglik.argmax(axis=0), 1, len(u) - 2) + np.array([[-1], [0], [1]])
    x = xp.take_along_axis(u, rows, axis=0)
    y = xp.take_along_axis(loglik, rows, axis=0)

    # In Newton's form, the parabola is y0 + (u - x0) (slope + bend (u - x1)).
    slopes = xp.diff(y, axis=0) / xp.diff(x, axis=0)
    bend = xp.minimum((slopes[1] - slopes[0]) / (x[2] - x[0]), -1e-100)
    vertex = xp.clip((x[0] + x[1] - slopes[0] / bend) / 2, x[0], x[2])
    top = y[0] + (vertex - x[0]) * (slopes[0] + bend * (vertex - x[1]))
    highest_node = loglik.max(axis=0)
    return xp.clip(top, highest_node, highest_node + _MOST_ABOVE_NODES)
