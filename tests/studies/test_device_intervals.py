"""The default intervals, rates and forecasts of a block on the device, against the host's."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxpeb as peb
from jaxpeb.inference.grids.block_grid import BlockGrid
from jaxpeb.inference.intervals import methods
from jaxpeb.numerics.distributions.saddlepoint import gamma_cdf, negative_binomial_cdf
from jaxpeb.numerics.execution.compiling import Kernel
from tests.helpers import TRUTH, sweep

pytestmark = pytest.mark.usefixtures("few_on_numpy")

MODEL = "power-law+gamma"
LOADED = peb.Design(10, peb.Uniform(5, 15), covariates={"load": peb.Normal(0, 1)})


def test_the_saddlepoint_errors_are_within_their_bounds():
    generator = np.random.default_rng(0)
    shape = np.exp(generator.uniform(np.log(0.01), np.log(1e7), 50_000))
    share = generator.uniform(1e-6, 1 - 1e-6, shape.shape)
    ratio = special.gammaincinv(shape, share) / shape
    mean = np.exp(generator.uniform(np.log(1e-3), np.log(1e5), shape.shape))
    k = generator.poisson(mean * ratio).astype(float)
    both = Kernel(lambda _, *x: (gamma_cdf(*x[:2]), negative_binomial_cdf(x[2], x[0], x[3])))
    of_gamma, of_count = jax.tree.map(np.asarray, both(None, shape, ratio, k, mean))
    assert (abs(of_gamma.value - share) <= of_gamma.error)[ratio > 0].all()
    exact = special.betaincc(k + 1, shape, mean / (shape + mean))
    assert (abs(of_count.value - exact) <= of_count.error).all()


@pytest.mark.parametrize(
    ("truth", "design", "fit"),
    sweep(
        [
            (TRUTH | {"lambda": 0.15, "load": 0.3}, LOADED, MODEL),
            (TRUTH, peb.Design(20, 10.0), MODEL),
            (TRUTH | {"lambda": 0.03, "delta": 0}, peb.Design(5, 10.0), MODEL),
            (TRUTH, peb.Design(3, failures=3), "log-linear+gamma"),
            (TRUTH, peb.Design(10, 4.0, inspections=3), "power-law"),
            (TRUTH, peb.Design(10, 4.0, inspections=1), "constant+lognormal"),
            (TRUTH, peb.Design(10, 4.0), {"model": MODEL, "fixed": {"lambda": 2}}),
            (TRUTH, peb.Design(10, 4.0), {"model": MODEL, "fixed": {"delta": 0.4}}),
        ],
        quick=2,
    ),
)
def test_the_device_gives_the_hosts_limits_and_coverage(truth, design, fit, monkeypatch):
    options = {"intervals": "posterior", "rates": True, "horizon": 3, "level": 0.8}
    study = peb.Study({"model": MODEL, **truth}, design, fit, replicates=24, **options)
    on_host, limits = [], methods.linked_limits
    with monkeypatch.context() as patch:
        patch.setattr(methods, "linked_limits", lambda *x: on_host.extend(x[1]) or limits(*x))
        found = peb.run_study(study, out="device").replicates()
    assert len(on_host) < 12
    monkeypatch.setattr(BlockGrid, "of", lambda *_: None)
    expected = peb.run_study(study, out="host").replicates()
    pd.testing.assert_frame_equal(found, expected, rtol=1e-5, atol=1e-8)
