"""A researcher's own baseline and frailty, through the public interface alone."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import jaxpeb as peb
from jaxpeb.models.registry import resolve
from tests.helpers import TRUTH, fitted


class Weibull(peb.Baseline):
    """The power law again, with none of its shortcuts."""

    name = "weibull"
    parameters = positive = ("lambda", "beta")

    def log_rate(self, params, t):
        return jnp.log(params[0] * params[1] * t ** (params[1] - 1))

    def cumulative(self, params, t):
        return params[0] * t ** params[1]

    def inverse(self, params, expected):
        return (expected / params[0]) ** (1 / params[1])

    def guess(self, rate, horizon):
        return rate, 1.0


class PlainGamma(peb.Frailty):
    """The gamma again. Its log-gammas cancel near 0, so there it uses the first-order term."""

    name = "plain-gamma"

    def log_marginal(self, n, expected, delta):
        k = 1 / jnp.maximum(delta, 1e-5)
        exact = gammaln(n + k) - gammaln(k) - n * jnp.log(k) - (n + k) * jnp.log1p(expected / k)
        return jnp.where(delta > 1e-5, exact, delta * ((n - expected) ** 2 - n) / 2 - expected)

    def log_density(self, x, delta):
        return (x - jnp.exp(x)) / delta

    def sample(self, source, delta):
        return delta * source.gamma(1 / delta)


OWN = peb.Model(Weibull(), PlainGamma())


def test_fit_intervals_and_saving_equal_the_built_in_model():
    built_in = fitted("hard/late-entry-and-gaps", "power-law+gamma", "hot")
    own = peb.fit(built_in.fleet, OWN, covariates=["hot"])
    assert own.loglik == pytest.approx(built_in.loglik, abs=1e-8)
    np.testing.assert_allclose(
        *(x.summary(method="integrated").iloc[:4, :4] for x in (own, built_in)), rtol=1e-4
    )
    columns = ["estimate", "sd", "lower", "upper"]
    np.testing.assert_allclose(
        own.systems(method="plug-in")[columns],
        built_in.systems(method="plug-in")[columns],
        rtol=1e-4,
    )
    own.save("own.json")
    assert peb.load_fit("own.json", OWN).params == own.params


@pytest.mark.usefixtures("on_numpy")
def test_a_study_fits_it_to_built_in_fleets_and_the_reverse():
    study = peb.Study(
        {"model": ["power-law+gamma", OWN], **TRUTH, "lambda": 0.2},
        peb.Design(20, 10.0),
        ["power-law+gamma", OWN],
        replicates=200,
    )
    result = peb.run_study(study)
    built_in, own = (
        part[["loglik", *TRUTH]].to_numpy() for _, part in result.replicates().groupby("model")
    )
    # Near delta = 0 the plain log-gammas above are good to only about nine decimals.
    np.testing.assert_allclose(own, built_in, rtol=1e-6, atol=1e-8)
    beta = result.summary().query("quantity == 'beta'")
    assert (abs(beta["mean"] - TRUTH["beta"]) < 0.02 + 4 * beta["mean_mcse"]).all()
    # A name that two baselines share need not mean the same, so it has no truth across them.
    assert beta["bias"].isna().tolist() == [False, True, True, False]


def test_a_built_in_baseline_needs_no_process_and_no_rescale():
    @dataclasses.dataclass(frozen=True)
    class Rising(peb.Baseline):
        name = "rising"
        parameters = positive = ("base", "growth")

        def log_rate(self, params, t):
            return jnp.log(params[0] + params[1] * t)

        def cumulative(self, params, t):
            return params[0] * t + params[1] * t**2 / 2

    class BuiltIn(Rising):
        __module__ = peb.PowerLaw.__module__

    planes = peb.datasets.load("aircon")
    assert resolve(peb.Model(BuiltIn())).built_in
    assert not resolve(peb.Model(Rising())).built_in
    own = peb.fit(planes, peb.Model(Rising()))
    assert peb.fit(planes, peb.Model(BuiltIn())).params == pytest.approx(own.params, rel=1e-8)
