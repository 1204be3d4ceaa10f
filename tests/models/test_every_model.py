"""Every baseline with every frailty: simulate it, fit the batch, and ask SciPy's likelihood."""

import itertools

import numpy as np
import pytest

import jaxpeb as peb
from benchmarks.peers.scipy_loop import likelihood, maximise
from tests.helpers import cases, linked, load

BASELINES = {
    "constant": {"lambda": 0.02},
    "power-law": {"lambda": 0.005, "beta": 1.2},
    "log-linear": {"intercept": -4.2, "slope": 0.0008},
}
FRAILTIES = ("", "+gamma", "+lognormal", "+inverse-gaussian")
ENDS = peb.Uniform(200, 1200)
DESIGNS = {
    "events": lambda: peb.Design(30, ENDS),
    "counts": lambda: peb.Design(30, ENDS, inspections=1),
    "intervals": lambda: peb.Design(
        30, ENDS, inspections=3, covariates={"hot": np.arange(90).reshape(30, 3) % 2}
    ),
    "start-stop": lambda: peb.Design.of(load("hard/late-entry-and-gaps"), ["hot"]),
}
# Each baseline and each frailty meets each layout at least once.
CASES = [
    (baseline, frailty, layout)
    for (i, baseline), (j, frailty), (k, layout) in itertools.product(
        *map(enumerate, (BASELINES, FRAILTIES, DESIGNS))
    )
    if (i + j) % 4 == k or (i == 0 and (j + 3) % 4 == k)
]


@pytest.mark.parametrize(
    ("baseline", "frailty", "layout"), cases(CASES, lambda case: case in CASES[1::6])
)
def test_simulate_and_fit(baseline, frailty, layout):
    model, design = baseline + frailty, DESIGNS[layout]()
    covariates = ("hot",) * (layout in ("intervals", "start-stop"))
    truth = (
        BASELINES[baseline] | dict.fromkeys(covariates, 0.5) | ({"delta": 0.4} if frailty else {})
    )
    fleets = peb.simulate(model, truth, design, replicates=300, seed=1)
    fits = peb.fit_batch(fleets, model, covariates=covariates)
    assert set(fits.status) <= {"converged", "boundary"}
    for name, value in truth.items():
        estimates = fits.params[name]
        assert (
            abs(np.median(estimates) - value) < (0.6 if name == "delta" else 0.3) * estimates.std()
        )

    i = int(np.argmax(fits.status == "converged"))
    assert fleets[i].layout == layout
    loglik, at = (
        likelihood(fleets[i], model, covariates, nodes=200),
        linked({k: x[i] for k, x in fits.params.items()}),
    )
    assert fits.loglik[i] == pytest.approx(loglik(at), abs=1e-6)
    assert maximise(loglik, at)[1] < fits.loglik[i] + 1e-6

    slope = np.array(
        [1 if k in ("intercept", "slope", "hot") else x[i] for k, x in fits.params.items()]
    )
    steps = 1e-2 * np.linalg.cholesky(fits.cov[i] / np.outer(slope, slope)).T
    bend = [
        [
            loglik(at + a + b) - loglik(at + a - b) - loglik(at - a + b) + loglik(at - a - b)
            for a in steps
        ]
        for b in steps
    ]
    np.testing.assert_allclose(np.array(bend) / -4e-4, np.eye(len(at)), atol=2e-3)
