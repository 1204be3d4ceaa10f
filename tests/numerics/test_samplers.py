"""Distribution tests. With about 40 of them, each is at the level 1e-5."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

import jaxpeb as peb
from jaxpeb.numerics.sampling import bits
from jaxpeb.numerics.sampling.samplers import RandomSource
from jaxpeb.numerics.sampling.transforms import alias_table

LEVEL, SIZE = 1e-5, 200_000


def draw(method, values, rows=400, lanes=500):
    """One flat sample for each of `values`."""

    @jax.jit
    def sample(key, value):
        return method(RandomSource(key, np.arange(rows)[:, None], np.arange(lanes)), value)

    with jax.enable_x64(True):
        return [np.asarray(sample(bits.make_key(i), x)).ravel() for i, x in enumerate(values)]


def assert_uniform(values):
    assert stats.kstest(values, "uniform").pvalue > LEVEL
    assert stats.chisquare(np.histogram(values, 200, (0, 1))[0]).pvalue > LEVEL


def assert_counts(sample, distribution):
    jitter = np.random.default_rng(0).random(len(sample))
    values, back = np.unique(sample, return_inverse=True)
    low, high = distribution.cdf(values - 1)[back], distribution.cdf(values)[back]
    assert_uniform(low + jitter * (high - low))


def test_bits_are_those_of_jax():
    key, counters = bits.make_key(3), np.arange(10, dtype=np.uint32)
    ours = bits.threefry(*jnp.asarray(key), jnp.asarray(counters[:5]), jnp.asarray(counters[5:]))
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counters))


def test_normal_and_uniform_are_independent_of_each_other():
    (both,) = draw(lambda source, _: jnp.stack([source.normal(), source.uniform()]), [0])
    normal, uniform = both.reshape(2, -1)
    assert_uniform(special.ndtr(normal))
    assert_uniform(uniform)
    assert stats.pearsonr(normal**2, uniform).pvalue > LEVEL


def test_gamma():
    shapes = [0.005, 0.1, 0.999, 1.0, 2.5, 100.0, 1e6]
    for shape, logs in zip(shapes, draw(RandomSource.log_gamma, shapes), strict=True):
        tiny = np.exp(shape * np.minimum(logs, -50) - special.gammaln(shape + 1))
        assert_uniform(np.where(logs < -50, tiny, special.gammainc(shape, np.exp(logs))))


def test_poisson():
    means = [0.0, 0.01, 1.0, 9.99, 10.0, 63.0, 1e4, 1e8, 1e9]
    nothing, *samples = draw(RandomSource.poisson, means)
    assert not nothing.any()
    for mean, sample in zip(means[1:], samples, strict=True):
        assert_counts(sample, stats.poisson(mean))
        assert abs(sample.var() / mean - 1) < 4.5 * np.sqrt((2 + 1 / mean) / SIZE)


@pytest.mark.parametrize("seed", range(5))
def test_alias_table_holds_its_distribution_exactly(seed):
    mass = np.random.default_rng(seed).gamma(0.1 + seed, size=256) * (np.arange(256) % 7 > 0)
    table = alias_table(mass)
    stay = table % 1
    held = stay + np.bincount(table.astype(int), 1 - stay, 256)
    np.testing.assert_allclose(held / 256, mass / mass.sum(), atol=1e-13)


def test_table_sampler():
    law = stats.nbinom(2.5, 0.04)
    assert_counts(draw(RandomSource.from_table, [alias_table(law.pmf(np.arange(4096)))])[0], law)


@pytest.mark.parametrize(
    ("frailty", "law"),
    [
        (
            peb.LognormalFrailty(),
            lambda d: stats.lognorm(np.log1p(d) ** 0.5, scale=(1 + d) ** -0.5),
        ),
        (peb.InverseGaussianFrailty(), lambda d: stats.invgauss(d, scale=1 / d)),
    ],
)
def test_frailties(frailty, law):
    for delta, sample in zip((0.01, 50.0), draw(frailty.sample, (0.01, 50.0)), strict=True):
        assert_uniform(law(delta).cdf(sample))


def test_a_draw_does_not_depend_on_the_size_of_its_array():
    def mixed(source, shape):
        return source.poisson(30 * source.gamma(shape))

    large, small = draw(mixed, [0.7], 64, 96)[0], draw(mixed, [0.7], 5, 7)[0]
    np.testing.assert_array_equal(large.reshape(64, 96)[:5, :7].ravel(), small)
