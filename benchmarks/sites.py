"""sites above systems, beside R's glmmTMB; and the first fit with sites or a spline"""

import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxpeb as peb
from benchmarks.timing import JAX_START, JAXPEB, race, run_process, target

GLMMTMB = """
suppressMessages(library(glmmTMB)); d <- read.csv(commandArgs(TRUE)[1])
fit <- function() glmmTMB(failures ~ load + offset(log(exposure)) + (1 | site) + (1 | system),
                          d, family = poisson)
cat(median(replicate(3, system.time(fit())[[3]])))
"""
EXPECTED = Path(__file__).parents[1] / "tests" / "data" / "expected-sites.json"
TRUTH = {"lambda": 0.5, "beta": 1.4, "delta": 0.3}


def table(site: np.ndarray) -> pd.DataFrame:
    """Totals of about four failures, for systems at these sites."""
    generator = np.random.default_rng(0)
    exposure = generator.uniform(2, 8, len(site)).round(2)
    load = generator.normal(size=len(site)).round(2)
    factor = generator.gamma(5, 0.2, site.max() + 1)[site] * generator.gamma(3, 1 / 3, len(site))
    failures = generator.poisson(0.8 * exposure * np.exp(0.3 * load) * factor)
    columns = {"failures": failures, "exposure": exposure, "site": site, "load": load}
    return pd.DataFrame({"system": range(len(site))} | columns)


def fitter(fleet: peb.Fleet, model: str = "constant+gamma") -> object:
    """A job that fits `fleet` with its sites."""
    return lambda: peb.fit(fleet, model, covariates=["load"], sites="site")


def beside_glmmtmb(folder: Path) -> None:
    """On the file that JAXPEB_SITES_10000 names, which has reference fits, or on one like it."""
    path = os.environ.get("JAXPEB_SITES_10000")
    references = [x for x in json.loads(EXPECTED.read_text()) if path and "10000" in x["file"]]
    if path is None:
        path = str(folder / "large.csv")
        table(np.arange(10_000) // 50).to_csv(path, index=False)
    fleet = peb.read_fleet(path)
    models = ("constant+gamma", "constant+lognormal")
    timings = race({model: fitter(fleet, model) for model in models}, rounds=3)
    for entry in references:
        fit = timings[entry["model"]].result
        np.testing.assert_allclose(fit.loglik, entry["loglik"], rtol=0, atol=1e-5)
        for name, value in entry["estimate"].items():
            np.testing.assert_allclose(fit.params[name], value, rtol=1e-5)
            np.testing.assert_allclose(fit.se[name], entry["se"][name], rtol=1e-3)
    print("10,000 systems:", *(f"{name} {x.warm:.3f} s" for name, x in timings.items()))
    if not shutil.which("Rscript"):
        print("  There is no R, so glmmTMB is left out.")
        return
    theirs = float(subprocess.check_output(["Rscript", "-e", GLMMTMB, path]))
    for model, least in zip(models, (20, 2), strict=True):
        ratio = theirs / timings[model].warm
        target(f"{model}, against glmmTMB's {theirs:.1f} s", ratio, least=least)


def scaling() -> None:
    """Ten times the sites, of 50 systems each; and with half of all systems at one of them."""
    for name, at_one in (("even", 0.0), ("half at one site", 0.5)):
        jobs = {}
        for systems in (10_000, 100_000):
            site = np.maximum(np.arange(systems) - int(at_one * systems), 0) // 50
            jobs[str(systems)] = fitter(peb.read_fleet(table(site)))
        small, large = race(jobs, rounds=3).values()
        target(f"ten times the sites, {name}", large.warm / small.warm, most=12)


def study() -> None:
    """40 systems with unequal ends, in 8 sites and in none."""
    jobs = {}
    for sites in (None, 8):
        truth = {"model": "power-law+gamma", **TRUTH} | ({"site_delta": 0.3} if sites else {})
        design = peb.Design(40, peb.Uniform(5, 10), sites=sites)
        planned = peb.Study(truth, design, replicates=10_240, intervals="wald")
        jobs[f"{sites} sites"] = lambda planned=planned: peb.run_study(planned)
    without, with_sites = race(jobs, rounds=3).values()
    target("a study with sites, against one without", with_sites.warm / without.warm, most=40)


def first_fits(folder: Path) -> None:
    """`jaxpeb fit` with its findings, on an empty cache, in starts of JAX."""
    design = peb.Design(40, peb.Uniform(5, 10), sites=8)
    fleet = peb.simulate("power-law+gamma", TRUTH | {"site_delta": 0.3}, design)[0]
    fleet.to_csv(folder / "fleet.csv")
    for options in (["--sites", "site"], ["--model", "spline+gamma"]):
        for more in ([], ["--no-verdicts"]):
            line = [*JAXPEB, "fit", "fleet.csv", *options, *more]
            ratios = []
            for _ in range(3):
                seconds, _ = run_process(
                    line, folder, JAXPEB_CACHE_DIR=tempfile.mkdtemp(dir=folder)
                )
                ratios.append(seconds / run_process(JAX_START)[0])
            target(f"cold fit {' '.join(options + more)}", np.median(ratios), most=6)


def main() -> None:
    """Print each figure beside its target."""
    with tempfile.TemporaryDirectory() as name:
        beside_glmmtmb(Path(name))
        scaling()
        study()
        first_fits(Path(name))
