"""Empirical Bayes estimates of how often the systems of a fleet fail.

    >>> import jaxpeb as peb
    >>> fit = peb.fit(peb.datasets.load("closing-valves"), "power-law+gamma")

The names below are the whole public interface. Each loads on first use, so that importing the
package is instant and changes no JAX setting. `docs/architecture.md` maps the layers under them.
"""

import importlib
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING

from jaxpeb._version import __version__
from jaxpeb.errors import InputError, JaxpebError, JaxpebWarning, NoEstimateError

if TYPE_CHECKING:
    from jaxpeb import kernels
    from jaxpeb.data.fleet import Fleet
    from jaxpeb.inference.cumulative import mean_cumulative
    from jaxpeb.models.chen.density import prior_density
    from jaxpeb.models.parts.baselines import Baseline, Constant, LogLinear, PowerLaw
    from jaxpeb.models.parts.frailties import (
        Frailty,
        GammaFrailty,
        InverseGaussianFrailty,
        LognormalFrailty,
    )
    from jaxpeb.models.parts.model import Model
    from jaxpeb.models.parts.piecewise import Piecewise
    from jaxpeb.models.parts.repairs import KijimaI, KijimaII, Renewal, Repair
    from jaxpeb.models.parts.spline import Spline
    from jaxpeb.numerics.sampling.samplers import RandomSource
    from jaxpeb.planning import bolis
    from jaxpeb.planning.assessment import plan_design
    from jaxpeb.planning.demonstration import plan_test
    from jaxpeb.planning.prior import GammaPrior
    from jaxpeb.reading import datasets
    from jaxpeb.reading.stages import read_fleet
    from jaxpeb.reporting import plots
    from jaxpeb.reporting.page import write_report
    from jaxpeb.results.batch import BatchFit, fit_batch
    from jaxpeb.results.comparison import compare
    from jaxpeb.results.fit import Fit, fit
    from jaxpeb.results.forecast import Forecast
    from jaxpeb.results.forecasts import Forecasts
    from jaxpeb.results.groups import Fits, fit_by, fit_by_mode
    from jaxpeb.results.loading import load_fit
    from jaxpeb.results.overhaul import Overhaul
    from jaxpeb.results.posterior import Posterior, sample_posterior
    from jaxpeb.simulation.design import Design
    from jaxpeb.simulation.distributions import Bernoulli, Normal, Uniform
    from jaxpeb.simulation.fleets import Fleets, simulate
    from jaxpeb.studies.estimating.replicate import Replicate
    from jaxpeb.studies.result import StudyResult, load_study
    from jaxpeb.studies.running import run_study
    from jaxpeb.studies.study import Study

#: The public modules, and where each is.
_MODULES = {
    "bolis": "planning.bolis",
    "datasets": "reading.datasets",
    "kernels": "kernels",
    "plots": "reporting.plots",
}
#: The other public names, by the module that defines them.
_HOMES = {
    "data.fleet": "Fleet",
    "reading.stages": "read_fleet",
    "models.chen.density": "prior_density",
    "inference.cumulative": "mean_cumulative",
    "models.parts.baselines": "Baseline Constant LogLinear PowerLaw",
    "models.parts.frailties": "Frailty GammaFrailty InverseGaussianFrailty LognormalFrailty",
    "models.parts.model": "Model",
    "models.parts.piecewise": "Piecewise",
    "models.parts.repairs": "KijimaI KijimaII Renewal Repair",
    "models.parts.spline": "Spline",
    "numerics.sampling.samplers": "RandomSource",
    "planning.assessment": "plan_design",
    "planning.demonstration": "plan_test",
    "planning.prior": "GammaPrior",
    "reporting.page": "write_report",
    "results.batch": "BatchFit fit_batch",
    "results.comparison": "compare",
    "results.fit": "Fit fit",
    "results.forecast": "Forecast",
    "results.forecasts": "Forecasts",
    "results.groups": "Fits fit_by fit_by_mode",
    "results.loading": "load_fit",
    "results.overhaul": "Overhaul",
    "results.posterior": "Posterior sample_posterior",
    "simulation.design": "Design",
    "simulation.distributions": "Bernoulli Normal Uniform",
    "simulation.fleets": "Fleets simulate",
    "studies.estimating.replicate": "Replicate",
    "studies.result": "StudyResult load_study",
    "studies.running": "run_study",
    "studies.study": "Study",
}

__all__ = [
    "Baseline",
    "BatchFit",
    "Bernoulli",
    "Constant",
    "Design",
    "Fit",
    "Fits",
    "Fleet",
    "Fleets",
    "Forecast",
    "Forecasts",
    "Frailty",
    "GammaFrailty",
    "GammaPrior",
    "InputError",
    "InverseGaussianFrailty",
    "JaxpebError",
    "JaxpebWarning",
    "KijimaI",
    "KijimaII",
    "LogLinear",
    "LognormalFrailty",
    "Model",
    "NoEstimateError",
    "Normal",
    "Overhaul",
    "Piecewise",
    "Posterior",
    "PowerLaw",
    "RandomSource",
    "Renewal",
    "Repair",
    "Replicate",
    "Spline",
    "Study",
    "StudyResult",
    "Uniform",
    "__version__",
    "bolis",
    "compare",
    "datasets",
    "fit",
    "fit_batch",
    "fit_by",
    "fit_by_mode",
    "kernels",
    "load_fit",
    "load_study",
    "mean_cumulative",
    "plan_design",
    "plan_test",
    "plots",
    "prior_density",
    "read_fleet",
    "run_study",
    "sample_posterior",
    "simulate",
    "write_report",
]


def __getattr__(name: str) -> ModuleType | Callable[..., object]:
    """Import a public module, class or function when it is first used."""
    if name in _MODULES:
        return importlib.import_module(f"jaxpeb.{_MODULES[name]}")
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"jaxpeb.{module}"), name)
    raise AttributeError(f"module 'jaxpeb' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
