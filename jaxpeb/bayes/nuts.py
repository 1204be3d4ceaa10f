"""blackjax's NUTS, in coordinates that the mode and then the warm-up draws have whitened.

The warm-up is ours, on blackjax's dual averaging. Measured on the extended power law, blackjax's
`window_adaptation` is as good: 8,700 effective draws against our 8,900, both in 0.22 s. But it
compiles for 4 s at each new length of warm-up, where one program serves us for any. And it learns
the whole covariance from its draws, which are too few for hundreds of effects; we start from the
mode's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.bayes.density import Space, find_modes
from jaxpeb.errors import NoEstimateError
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.numerics.calculus.autodiff import stacked
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.threads import in_parallel
from jaxpeb.numerics.sampling.bits import make_key
from jaxpeb.numerics.types import Array

_STEPS = 125  # in each call, so that any number of draws runs one program
_TARGET_ACCEPTANCE = 0.9  # above the usual 0.8, as the tail towards delta = 0 is a funnel


class Chains(NamedTuple):
    """Draws shaped (..., chain, draw)."""

    linked: np.ndarray
    divergent: np.ndarray


class Leg(NamedTuple):
    """What one call made of one chain."""

    v: Array  # (steps, free parameters)
    linked: Array
    divergent: Array
    step_size: Array


def run_chains(
    space: Space,
    arrays: FleetArrays,
    numbers: np.ndarray,
    chains: int,
    draws: int,
    warmup: int,
    seed: int,
) -> Chains:
    """Warm up in rounds, each of which tunes the step size and then the whitening; then draw."""
    modes, heights, covariances = map(np.asarray, find_modes(space, arrays, numbers))
    best = int(np.argmax(np.nan_to_num(heights, nan=-np.inf)))
    if not np.isfinite(heights[best]):
        raise NoEstimateError(
            "The posterior is zero wherever the search went. Check the priors against the unit of "
            "time.",
            "not_converged",
        )
    cov = covariances[..., best]
    generator = np.random.default_rng(make_key(seed, "starts"))
    positions = modes[:, best] + generator.uniform(-1, 1, (chains, len(cov))) @ _root(cov).T
    step_size = 0.5

    def run(stage: object, calls: int, adapt: bool) -> Leg:
        def one_chain(chain: int) -> Leg:
            v, legs, root = positions[chain], [], _root(cov)
            for call in range(calls):
                key, tuning = (
                    make_key(seed, stage, chain, call),
                    np.array([step_size, adapt], float),
                )
                legs.append(
                    jax.tree.map(np.asarray, _steps(space, arrays, numbers, key, v, root, tuning))
                )
                v = legs[-1].v[-1]
            return Leg(*map(np.concatenate, zip(*legs, strict=True)))

        return Leg(*map(np.array, zip(*in_parallel(one_chain, range(chains)), strict=True)))

    rounds, seen = max(-(-warmup // _STEPS), 1), []
    for stage in range(rounds):
        leg = run(stage, 1, adapt=True)
        positions, step_size = leg.v[:, -1], float(np.median(leg.step_size))
        seen.append(leg.v[:, 25:].reshape(-1, len(cov)))
        if stage < rounds - 1:
            sample = np.concatenate(seen[len(seen) // 2 :])
            prior_weight = 10 * len(cov)
            cov = (len(sample) * np.atleast_2d(np.cov(sample.T)) + prior_weight * cov) / (
                len(sample) + prior_weight
            )
    leg = run("draws", -(-draws // _STEPS), adapt=False)
    return Chains(
        np.transpose(leg.linked[:, :draws], (2, 0, 1)), np.array(leg.divergent[:, :draws])
    )


def _root(cov: np.ndarray) -> np.ndarray:
    sd = np.sqrt(np.diag(cov))
    return sd[:, None] * np.linalg.cholesky(cov / np.outer(sd, sd) + 1e-12 * np.eye(len(cov)))


@Kernel
def _steps(
    space: Space,
    arrays: FleetArrays,
    numbers: Array,
    key: Array,
    origin: Array,
    root: Array,
    tuning: Array,
) -> Leg:
    import blackjax
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    log_posterior = space.log_posterior(arrays, numbers)

    def coordinates(z: Array) -> Array:
        return origin + jnp.sum(root * z, axis=1)

    def density(z: Array) -> Array:
        return log_posterior.value(arrays.vector(coordinates(z)[:, None]))[0]

    kernel = blackjax.nuts.build_kernel()
    start_tuning, tune, tuned = dual_averaging_adaptation(_TARGET_ACCEPTANCE)

    def step(carry: tuple, key: Array) -> tuple[tuple, tuple[Array, Array]]:
        state, averaging = carry
        size = jnp.where(tuning[1] > 0, jnp.exp(averaging.log_step_size), tuning[0])
        state, info = kernel(key, state, density, size, jnp.ones_like(origin))
        return (state, tune(averaging, info.acceptance_rate)), (
            coordinates(state.position),
            info.is_divergent,
        )

    first = blackjax.nuts.init(jnp.zeros_like(origin), density), start_tuning(tuning[0])
    keys = jax.random.split(jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32"), _STEPS)
    (_, averaging), (v, divergent) = lax.scan(step, first, keys)
    linked = stacked(space.linked(arrays.vector(v.T), numbers, arrays)[0])
    return Leg(v, linked.T, divergent, tuned(averaging)[None])


@Kernel
def diagnose(_: None, draws: Array) -> Array:
    """Rank-normalised split R-hat and bulk ESS (Vehtari et al. 2021) of (chain, draw) `draws`."""
    from blackjax import diagnostics

    return jnp.stack([diagnostics.rhat(draws), diagnostics.ess_bulk(draws)])
