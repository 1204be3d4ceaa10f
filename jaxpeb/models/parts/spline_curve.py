"""The arithmetic of `Spline`: its log-rate, the integral of its rate, and the inverse of that.

With x = log(t / last) for the last boundary, the rate is w(t) = lambda exp(eta(x) - x), so that

    W(t) = lambda last x (the integral of exp(eta) up to x).

eta is a cubic on each *piece* between two consecutive edges, which are the knots and the boundary,
and a straight line in each of the two *tails*. The tails have closed integrals, and the pieces take
Gauss-Legendre quadrature.

Ages and parameters may have any shapes that broadcast. Pieces and nodes are on leading axes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxpeb.numerics.calculus.autodiff import Params
from jaxpeb.numerics.execution.hints import total, without_hints
from jaxpeb.numerics.functions.elementary import expm1_ratio, log, log1p_ratio
from jaxpeb.numerics.types import Array

#: Below the first boundary beta is at least this, since W(t) is infinite unless it is above 0.
LEAST_FIRST_BETA = 0.01

# Ten nodes integrate a piece to about 1e-10 if exp(eta) changes 20,000-fold across it.
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_NODES = (_ROOTS + 1) / 2  # on [0, 1]
_SHARES = _WEIGHTS / 2
# Four steps reach rounding on usual curves. The others serve betas as wild as -5 beside 10.
_NEWTON_STEPS = 8


class _Place(NamedTuple):
    """Where some ages lie. An age in a tail is also at the near end of the piece beside it.

    Attributes:
        in_piece: (pieces, ...): 1 for the age's own piece, and else 0.
        passed: (pieces, ...): 1 for the pieces before its own.
        offset: In x, from the start of its own piece.
        below, above: In x, from the first and from the last boundary. They are 0 between those.
    """

    in_piece: Array
    passed: Array
    offset: Array
    below: Array
    above: Array


class SplineCurve:
    """The formulas for these rising `ages`: the first boundary, the knots and the last boundary."""

    def __init__(self, ages: Sequence[float]) -> None:
        self._last = ages[-1]
        self._edges = jnp.log(jnp.stack([jnp.asarray(age) for age in ages]) / self._last)
        self._widths = jnp.diff(self._edges)
        self._table = _cubics_of_each_beta(self._widths)

    def log_rate(self, params: Params, t: Array) -> Array:
        """log w(t)."""
        level, *betas = params
        x = self._log_age(t)
        place = self._place(x)
        within = _horner(_own_cubic(self._cubics(betas), place.in_piece), place.offset)
        # The slope of log w in x is beta - 1, which is exactly 0 in a flat tail, even at age 0.
        first_slope = _first_beta(betas) - 1
        early = jnp.where((first_slope == 0) & jnp.isinf(x), 0, place.below) * first_slope
        late = (betas[-1] - 1) * place.above
        return log(level) + within - jnp.clip(x, self._edges[0], 0) + early + late

    def log_rate_sum(self, params: Params, times: Array, weights: Array) -> Array:
        """The (lanes,) sum of weights x log w(times), for (points, lanes) times above 0.

        It is linear in the cubics' coefficients, so the points are summed before those enter.
        """
        level, *betas = params
        x = self._log_age(times)
        place = self._place(x)
        weighted = weights * place.in_piece
        powers = jnp.stack([(weighted * place.offset**k).sum(axis=1) for k in range(4)])
        of_each_beta = (self._table[..., None] * powers).sum(axis=(1, 2))

        eta = sum(beta * summed for beta, summed in zip(betas, of_each_beta, strict=True))
        eta += _first_beta(betas) * total(weights * place.below)
        eta += betas[-1] * total(weights * place.above)
        return log(level) * total(weights) + eta - total(weights * x)

    def between(self, start: Array | None, stop: Array) -> Callable[[Params], Array]:
        """The function params -> W(stop) - W(start), where a `start` of None is age 0.

        Each tail and piece is taken by itself, so that no large W(start) is subtracted.
        """
        if start is None:
            late: Array | bool = False
            entry = None
        else:
            start, stop = jnp.broadcast_arrays(start, stop)
            late = start > 0
            entry = self._place(self._log_age(jnp.where(late, start, self._last * 1e-30)))
        end = self._place(self._log_age(stop))

        def expected(params: Params) -> Array:
            level, *betas = params
            cubics = self._cubics(betas)
            first_beta = _first_beta(betas)
            early = jnp.exp(first_beta * end.below)
            within = _integral(_own_cubic(cubics, end.in_piece), end.offset)
            whole = end.passed
            if entry is None:
                beyond = _exp_integral(betas[-1], end.above)
            else:
                early -= jnp.where(late, jnp.exp(first_beta * entry.below), 0)
                within -= _integral(_own_cubic(cubics, entry.in_piece), entry.offset)
                whole = end.passed - entry.passed
                beyond = _exp_integral(betas[-1], end.above - entry.above)
                beyond *= jnp.exp(betas[-1] * entry.above)
            within += _sum_over_pieces(self._whole_pieces(cubics), whole)
            return level * self._last * (_first_tail(cubics, betas) * early + within + beyond)

        return expected

    def inverse(self, params: Params, expected: Array) -> Array:
        """The age t at which W(t) equals `expected`, or infinity if it never does."""
        level, *betas = params
        target = expected / (level * self._last)
        target, *_ = jnp.broadcast_arrays(target, *betas)
        cubics = self._cubics(betas)
        first_tail = _first_tail(cubics, betas)
        whole = self._whole_pieces(cubics)
        at_ends = first_tail + jnp.cumsum(whole, axis=0)

        past_knot = (target > _lifted(at_ends[:-1], target.ndim)).astype(target.dtype)
        in_piece, passed = _marks(past_knot)
        size = _sum_over_pieces(whole, in_piece)
        wanted = jnp.clip(target - first_tail - _sum_over_pieces(whole, passed), 0, size)
        width = _sum_over_pieces(self._widths, in_piece)
        offset = _solve(_own_cubic(cubics, in_piece), width, wanted, size)
        within = _sum_over_pieces(self._edges[:-1], in_piece) + offset

        below = log(jnp.minimum(target / first_tail, 1)) / _first_beta(betas)
        excess = jnp.maximum(target - at_ends[-1], 0)
        growth = betas[-1] * excess  # With a negative beta, W may never get that far.
        above = jnp.where(growth > -1, excess * log1p_ratio(growth), jnp.inf)
        return self._last * jnp.exp(within + below + above)

    def _log_age(self, t: Array) -> Array:
        return log(jnp.asarray(t) / self._last)

    def _place(self, x: Array) -> _Place:
        first = self._edges[0]
        in_piece, passed = _marks((x > _lifted(self._edges[1:-1], x.ndim)).astype(x.dtype))
        offset = jnp.clip(x, first, 0) - _sum_over_pieces(self._edges[:-1], in_piece)
        return _Place(in_piece, passed, offset, jnp.minimum(x - first, 0), jnp.maximum(x, 0))

    def _cubics(self, betas: Sequence[Array]) -> Array:
        """(4, pieces, ...): the coefficients of eta in the offset."""
        arrays = [jnp.asarray(beta) for beta in betas]
        spare_axes = (1,) * max(beta.ndim for beta in arrays)
        table = self._table.reshape(*self._table.shape, *spare_axes)
        return functools.reduce(jnp.add, map(jnp.multiply, table, arrays))

    def _whole_pieces(self, cubics: Array) -> Array:
        """The (pieces, ...) integral of exp(eta) over each."""
        return _integral(cubics, _lifted(self._widths, cubics.ndim - 2))


def _cubics_of_each_beta(widths: Array) -> Array:
    """(betas, 4, pieces): eta's coefficients of 1, u, u^2 and u^3, for the offset u in a piece.

    eta'' is a broken line that is 0 at the boundary. Its value at knot k makes that knot's triangle
    have the area beta_(k+1) - beta_k. Integrating from the slope beta_1 gives eta', and integrating
    back from eta(0) = 0 gives eta. All three are linear in the betas.
    """
    betas = np.eye(len(widths))
    width = widths[:, None]
    at_knots = 2 * np.diff(betas, axis=0) / (width[:-1] + width[1:])
    curvature = jnp.pad(at_knots, ((1, 1), (0, 0)))
    left = curvature[:-1]
    right = curvature[1:]

    slope_gain = width * (left + right) / 2
    slope = betas[0] + np.tri(len(widths), k=-1) @ slope_gain
    rise = slope * width + width**2 * (2 * left + right) / 6
    value = -np.tri(len(widths)).T @ rise
    coefficients = jnp.stack([value, slope, left / 2, (right - left) / (6 * width)])
    return jnp.moveaxis(coefficients, -1, 0)


def _first_beta(betas: Sequence[Array]) -> Array:
    return jnp.maximum(betas[0], LEAST_FIRST_BETA)


def _first_tail(cubics: Array, betas: Sequence[Array]) -> Array:
    """The integral of exp(eta) from age 0 to the first boundary."""
    eta_at_boundary = cubics[0, 0]
    return jnp.exp(eta_at_boundary) / _first_beta(betas)


def _exp_integral(slope: Array, length: Array) -> Array:
    """The integral of exp(slope u) from 0 to `length`."""
    return length * expm1_ratio(slope * length)


def _integral(cubic: Array, offset: Array) -> Array:
    """The integral of exp(cubic) from 0 to `offset`, for (4, ...) coefficients."""
    return _moments(1, cubic, offset)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _moments(count: int, cubic: Array, offset: Array) -> Array:
    """(count, ...): the integrals m_k of u^k exp(cubic(u)) from 0 to `offset`, from k = 0 on."""
    rank = cubic.ndim - 1
    u = _lifted(_NODES, rank) * offset
    terms = _lifted(_SHARES, rank) * offset * jnp.exp(_horner(cubic, u))
    moments = []
    for _ in range(count):
        moments.append(total(terms))
        terms = terms * u
    return jnp.stack(moments)


def _moments_jvp(count: int, at: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    """The slope of m_k is m_(k+i) in the coefficient of u^i, and its integrand in the offset.

    So a Hessian passes over the nodes once, and not once for each parameter.
    """
    cubic, offset = at
    of_cubic, of_offset = tangents
    moments = _moments(count + 3, cubic, offset)
    change: Array = jnp.zeros_like(moments[:count])
    if not isinstance(of_cubic, SymbolicZero):
        slopes = jnp.stack([moments[i : i + count] for i in range(4)])
        change = total(slopes * of_cubic[:, None])
    if not isinstance(of_offset, SymbolicZero):
        at_offset = jnp.exp(_horner(cubic, offset))
        change += jnp.stack([offset**k * at_offset for k in range(count)]) * of_offset
    return moments[:count], change


_moments.defjvp(_moments_jvp, symbolic_zeros=True)


def _solve(cubic: Array, width: Array, wanted: Array, size: Array) -> Array:
    """The offset at which `_integral` is `wanted`, in a piece whose whole integral is `size`.

    Newton's method starts from the answer for the cubic's chord, and bisects if it leaves the
    bracket.
    """
    rise = _horner(cubic, width) - cubic[0]
    along_chord = wanted / size * expm1_ratio(rise)
    guess = width * jnp.clip(along_chord * log1p_ratio(along_chord * rise), 0, 1)

    def step(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        offset, low, high = state
        excess = _integral(cubic, offset) - wanted
        low = jnp.where(excess < 0, offset, low)
        high = jnp.where(excess > 0, offset, high)
        newton = offset - excess * jnp.exp(-_horner(cubic, offset))
        inside = (low <= newton) & (newton <= high)
        return jnp.where(inside, newton, (low + high) / 2), low, high

    with without_hints():
        offset, _, _ = lax.fori_loop(0, _NEWTON_STEPS, step, (guess, 0 * width, width))
    return offset


def _marks(past_knot: Array) -> tuple[Array, Array]:
    """`_Place.in_piece` and `_Place.passed`, from a (knots, ...) 1 for each knot that is behind."""
    none = jnp.zeros((1, *past_knot.shape[1:]), past_knot.dtype)
    passed = jnp.concatenate([past_knot, none])
    reached = jnp.concatenate([none + 1, past_knot])
    return reached - passed, passed


def _own_cubic(cubics: Array, in_piece: Array) -> Array:
    """The (4, ...) coefficients in each age's own piece."""
    by_piece = cubics.swapaxes(0, 1)
    rank = max(cubics.ndim - 2, in_piece.ndim - 1)
    spare_axes = (1,) * (rank + 2 - cubics.ndim)
    by_piece = by_piece.reshape(*by_piece.shape[:2], *spare_axes, *by_piece.shape[2:])
    return total(by_piece * _lifted(in_piece, rank + 1))


def _sum_over_pieces(values: Array, marks: Array) -> Array:
    """The sum of the (pieces, ...) `values` that have a mark of 1."""
    rank = max(values.ndim, marks.ndim) - 1
    return total(_lifted(values, rank) * _lifted(marks, rank))


def _horner(cubic: Array, u: Array) -> Array:
    return cubic[0] + u * (cubic[1] + u * (cubic[2] + u * cubic[3]))


def _lifted(x: Array, rank: int) -> Array:
    """`x` with `rank` axes after its first, so that those broadcast against an array of ages."""
    return x.reshape(len(x), *(1,) * (rank + 1 - x.ndim), *x.shape[1:])
