"""NumPy's translation of a traced program gives XLA's answers, or declines."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from jaxpeb.numerics.execution.interpreter.primitives import Untranslatable
from jaxpeb.numerics.execution.interpreter.translation import translate

X = np.array([[0.3, -1.7, 2.5, 0.0], [np.nan, np.inf, -np.inf, 1e30], [4.0, 0.3, -0.5, 7.25]])
INDICES = np.array([2, -1, 0, 7, 2, -9], np.int32)


def whole_numbers(x, i):
    bits = i.astype(jnp.uint32) * jnp.uint32(2654435761)
    shifts = bits >> 7, bits << 9, i >> 1, bits ^ 5, bits | 8, bits & 12, ~bits, lax.clz(bits)
    return *shifts, i // 2, i % 4, lax.div(i, jnp.int32(-2)), x.astype(jnp.int32), i.astype(bool)


def functions(x, _):
    plain = jnp.exp, jnp.expm1, jnp.log, jnp.log1p, jnp.sqrt, lax.rsqrt, jnp.tanh, jnp.arctan
    rounded = jnp.floor, jnp.ceil, jnp.sign, jnp.abs, jnp.isfinite, jnp.isnan, jnp.square
    positive = jnp.nan_to_num(jnp.abs(x), posinf=1.0) + 0.1
    others = special.gammaln, special.digamma, special.erf, special.erfc, jax.nn.sigmoid
    others += jnp.arcsinh, lambda x: special.polygamma(1, x), lambda x: special.polygamma(2, x)
    powers = x**3, x**-2, x**0, positive**0.7, jnp.maximum(x, 0.3), jnp.clip(x, -1, 1)
    return *(f(x) for f in plain + rounded), *(f(positive) for f in others), *powers


def shapes(x, _):
    joined = jnp.stack([x, -x], 1), jnp.concatenate([x, x[:1]]), jnp.pad(x, ((1, 0), (0, 2)))
    moved = x.T, x[::-1, 1::2], jnp.roll(x, 1, 1), jnp.tile(x, (2, 1)), *jnp.split(x, [1], 1)
    spread = jnp.broadcast_to(x[:, None], (3, 2, 4)), jnp.ones((2, 3)), jnp.eye(3), *x
    return *joined, *moved, *spread, x.reshape(2, 6)


def reductions(x, _):
    finite = x[::2]
    along = (f(x, axis=0) for f in (jnp.sum, jnp.max, jnp.min, jnp.prod, jnp.argmax, jnp.any))
    ordered = jnp.sort(x, axis=0), jnp.argsort(finite, axis=1), jnp.cumsum(finite, axis=1)
    return *along, *ordered, finite @ finite.T, jnp.einsum("ij,ij->j", finite, finite)


def indexing(x, i):
    taken = (jnp.take(x, i, axis=1, mode=mode) for mode in ("clip", "fill"))
    stored = x.at[i].add(1.0), x.at[:, i[:4]].set(x, mode="drop"), x.at[0, i].add(2.0, mode="clip")
    windows = lax.dynamic_slice(x, (i[0], i[3]), (2, 2)), lax.dynamic_update_slice(x, x[:1], i[:2])
    return *taken, *stored, *windows, jnp.take_along_axis(x, i.reshape(3, 2) % 4, axis=1)


def control(x, i):
    halved = lax.while_loop(lambda s: s[1].max() > 0.1, lambda s: (s[0] + 1, s[1] / 2), (0, x[2]))
    backwards = lax.scan(lambda c, row: (c + row, c), x[0], x[::2], reverse=True)
    chosen = lax.switch(i[3], [jnp.sin, jnp.cos], x[0]), lax.cond(i[1] < 0, jnp.exp, jnp.sin, x[0])
    selected = jnp.select([x < 0, x < 1, x < 3], [x, x[0], 2.0], -x)
    return (
        halved,
        backwards,
        chosen,
        selected,
        lax.fori_loop(0, i[0], lambda k, s: s * (k + 2), x[0]),
    )


@pytest.mark.parametrize(
    "function", [whole_numbers, functions, shapes, reductions, indexing, control]
)
def test_operations_equal_xlas(function):
    with jax.enable_x64(True), np.errstate(all="ignore"):
        expected = jax.tree.leaves(jax.jit(function)(X, INDICES))
        program = translate(jax.make_jaxpr(function)(X, INDICES)).function(lambda _: None)
        found = program(X, INDICES)
    for place, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
        ours, theirs = np.asarray(ours), np.asarray(theirs)
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), place
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, err_msg=str(place))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.random.normal(jax.random.key(0)) + x,
        lambda x: jax.pure_callback(np.sin, x, x),
        lambda x: special.i0(x),
        jax.vmap(lambda x: lax.while_loop(lambda s: s < 9, lambda s: s + 1, x)),
    ],
)
def test_what_it_does_not_know_is_declined(function):
    with pytest.raises(Untranslatable):
        translate(jax.make_jaxpr(function)(jnp.ones(2)))
