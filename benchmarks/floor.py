"""The cost of the random bits and transcendental calls that a job cannot avoid."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.hints import barrier
from jaxpeb.numerics.execution.threads import in_parallel
from jaxpeb.numerics.functions.elementary import log
from jaxpeb.numerics.sampling import bits

_LANES, _SLICES = 500, 10


@Kernel
def _bare(calls: tuple[int, int, int, int], x: Array) -> Array:
    uniforms, logs, exps, divisions = calls

    def one_slice(i: Array, x: Array) -> Array:
        for k in range(uniforms):
            word = jnp.uint32(k) + i.astype(jnp.uint32)
            x = x + bits.uniform(word, word, *jnp.indices(x.shape, jnp.uint32))
        for function, times in (
            (lambda y: log(y + 2), logs),
            (lambda y: jnp.exp(-y), exps),
            (lambda y: 1 / (y + 1), divisions),
        ):
            for _ in range(times):
                x = barrier(function(x))
        return x

    return lax.fori_loop(0, _SLICES, one_slice, x)


def floor(
    fleets: int, *, uniforms: int = 0, logs: int = 0, exps: int = 0, divisions: int = 0
) -> Callable[[], object]:
    """A job that makes only these calls for each of 20 systems a fleet, on all cores."""
    x, calls = np.ones((20, _LANES)), (uniforms, logs, exps, divisions)
    blocks = range(fleets // (_LANES * _SLICES))
    return lambda: list(in_parallel(lambda _: np.asarray(_bare(calls, x)), blocks))
