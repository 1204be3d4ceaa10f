"""blackjax's NUTS, in coordinates that the mode and then the warm-up draws have whitened.

The sampler moves in z, where v = origin + L z and L L' estimates the posterior covariance of v.

The warm-up is ours, on blackjax's dual averaging. Measured on the extended power law, blackjax's
`window_adaptation` is as good: 8,700 effective draws against our 8,900, both in 0.22 s. But it
compiles for 4 s at each new length of warm-up, where one program serves us for any. And it learns
the whole covariance from its draws, which are too few for hundreds of effects; we start from the
mode's.
"""

import math
from dataclasses import dataclass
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
# Round choices for the warm-up. They affect how well the chains mix, and not their target.
_FIRST_STEP_SIZE = 0.5  # in whitened coordinates, where the posterior's scale is about 1
_DISCARDED_STEPS = 25  # at the start of each round, while its step size is far from tuned
_PRIOR_DRAWS_PER_PARAMETER = 10  # The covariance so far weighs as much as so many draws.
_JITTER = 1e-12  # on the diagonal of the correlations, so that rounding cannot fail Cholesky


class Chains(NamedTuple):
    """The (p, chains, draws) linked parameters, and which (chains, draws) transitions diverged."""

    linked: np.ndarray
    divergent: np.ndarray


class _Run(NamedTuple):
    """Consecutive steps of one chain. For all the chains, each array has a leading axis more."""

    v: Array  # (steps, free parameters)
    linked: Array  # (steps, p)
    divergent: Array  # (steps,)
    step_size: Array  # (calls,): what dual averaging arrived at in each


class _Tuning(NamedTuple):
    """What the warm-up learns."""

    positions: Array  # (chains, free parameters): each chain's v
    covariance: np.ndarray  # of v
    step_size: float


def run_chains(
    space: Space,
    arrays: FleetArrays,
    numbers: np.ndarray,
    chains: int,
    draws: int,
    warmup: int,
    seed: int,
) -> Chains:
    """So many `chains` of so many `draws`, after at least `warmup` steps of each.

    Args:
        numbers: Those of the priors, as in `Space`.
    """
    sampler = _Sampler(space, arrays, numbers, seed)
    tuning = sampler.start(chains)
    tuning = sampler.warm_up(tuning, rounds=max(math.ceil(warmup / _STEPS), 1))
    run = sampler.run(tuning, "draws", calls=math.ceil(draws / _STEPS), adapt=False)
    linked = np.transpose(run.linked[:, :draws], (2, 0, 1))
    return Chains(linked, np.array(run.divergent[:, :draws]))


@dataclass(frozen=True)
class _Sampler:
    """The host's part in sampling one posterior."""

    space: Space
    arrays: FleetArrays
    numbers: np.ndarray
    seed: int

    def start(self, chains: int) -> _Tuning:
        """Chains scattered about the highest mode, by up to 1 in each whitened coordinate."""
        found = find_modes(self.space, self.arrays, self.numbers)
        modes, log_posteriors, covariances = map(np.asarray, found)
        best = int(np.argmax(np.nan_to_num(log_posteriors, nan=-np.inf)))
        if not np.isfinite(log_posteriors[best]):
            raise NoEstimateError(
                "The posterior is zero wherever the search went. Check the priors against the unit "
                "of time.",
                "not_converged",
            )
        covariance = covariances[..., best]
        generator = np.random.default_rng(make_key(self.seed, "starts"))
        z = generator.uniform(-1, 1, (chains, len(covariance)))
        return _Tuning(modes[:, best] + z @ _cholesky(covariance).T, covariance, _FIRST_STEP_SIZE)

    def warm_up(self, tuning: _Tuning, rounds: int) -> _Tuning:
        """Each round tunes the step size, and then the covariance.

        That comes from the later half of the rounds so far. The last round leaves it alone, so
        that the step size suits it.
        """
        samples = []
        for stage in range(rounds):
            run = self.run(tuning, stage, calls=1, adapt=True)
            covariance = tuning.covariance
            samples.append(run.v[:, _DISCARDED_STEPS:].reshape(-1, len(covariance)))
            if stage < rounds - 1:
                later_half = np.concatenate(samples[len(samples) // 2 :])
                covariance = _updated_covariance(covariance, later_half)
            tuning = _Tuning(run.v[:, -1], covariance, float(np.median(run.step_size)))
        return tuning

    def run(self, tuning: _Tuning, stage: int | str, *, calls: int, adapt: bool) -> _Run:
        """All the chains in parallel, for `calls` times `_STEPS`. `stage` names the random keys."""
        root = _cholesky(tuning.covariance)
        settings = np.array([tuning.step_size, adapt], float)

        def one_chain(chain: int) -> _Run:
            v = tuning.positions[chain]
            runs = []
            for call in range(calls):
                key = make_key(self.seed, stage, chain, call)
                run = _steps(self.space, self.arrays, self.numbers, key, v, root, settings)
                runs.append(jax.tree.map(np.asarray, run))
                v = runs[-1].v[-1]
            return _Run(*map(np.concatenate, zip(*runs, strict=True)))

        chains = in_parallel(one_chain, range(len(tuning.positions)))
        return _Run(*map(np.array, zip(*chains, strict=True)))


def _updated_covariance(covariance: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """A weighted mean of `covariance` and that of the (draws, free parameters) `sample`."""
    draws = len(sample)
    prior_draws = _PRIOR_DRAWS_PER_PARAMETER * len(covariance)
    of_sample = np.atleast_2d(np.cov(sample.T))
    return (draws * of_sample + prior_draws * covariance) / (draws + prior_draws)


def _cholesky(covariance: np.ndarray) -> np.ndarray:
    """L with L L' = `covariance`, by way of the correlations, since the scales differ widely."""
    sd = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(sd, sd)
    return sd[:, None] * np.linalg.cholesky(correlation + _JITTER * np.eye(len(sd)))


@Kernel
def _steps(
    space: Space,
    arrays: FleetArrays,
    numbers: Array,
    key: Array,
    origin: Array,
    root: Array,
    settings: Array,
) -> _Run:
    """`_STEPS` transitions of one chain.

    Args:
        origin: The v at which it starts.
        root: L.
        settings: The step size, and 1 if dual averaging is to adapt it or else 0.
    """
    import blackjax
    from blackjax.adaptation.step_size import (
        DualAveragingAdaptationState,
        dual_averaging_adaptation,
    )
    from blackjax.mcmc.hmc import HMCState

    given_step_size, adapt = settings
    log_posterior = space.log_posterior(arrays, numbers)
    transition = blackjax.nuts.build_kernel()
    start_averaging, update_averaging, averaged = dual_averaging_adaptation(_TARGET_ACCEPTANCE)

    def v_at(z: Array) -> Array:
        return origin + jnp.sum(root * z, axis=1)

    def log_density(z: Array) -> Array:
        one_lane = v_at(z)[:, None]
        return log_posterior.value(arrays.vector(one_lane))[0]

    def step(
        carry: tuple[HMCState, DualAveragingAdaptationState], key: Array
    ) -> tuple[tuple[HMCState, DualAveragingAdaptationState], tuple[Array, Array]]:
        state, averaging = carry
        step_size = jnp.where(adapt > 0, jnp.exp(averaging.log_step_size), given_step_size)
        unit_mass = jnp.ones_like(origin)
        state, info = transition(key, state, log_density, step_size, unit_mass)
        averaging = update_averaging(averaging, info.acceptance_rate)
        return (state, averaging), (v_at(state.position), info.is_divergent)

    at_origin = blackjax.nuts.init(jnp.zeros_like(origin), log_density)
    first = (at_origin, start_averaging(given_step_size))
    keys = jax.random.split(jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32"), _STEPS)
    (_, averaging), (v, divergent) = lax.scan(step, first, keys)
    linked, _ = space.linked(arrays.vector(v.T), numbers, arrays)
    return _Run(v, stacked(linked).T, divergent, averaged(averaging)[None])


@Kernel
def diagnose(_: None, draws: Array) -> Array:
    """Rank-normalised split R-hat and bulk ESS (Vehtari et al. 2021) of (chain, draw) `draws`."""
    from blackjax import diagnostics

    return jnp.stack([diagnostics.rhat(draws), diagnostics.ess_bulk(draws)])
