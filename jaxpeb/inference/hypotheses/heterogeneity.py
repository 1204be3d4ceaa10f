"""Do the systems differ? Do the sites?"""

from dataclasses import dataclass

import numpy as np

from jaxpeb.errors import InputError, check_whole
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.solution import Solution
from jaxpeb.inference.grids.joint import dispersion_of
from jaxpeb.inference.hypotheses.deviances import asymptotic_test, bootstrap_test
from jaxpeb.inference.hypotheses.fits import FittedFleets
from jaxpeb.inference.hypotheses.outcome import Hypothesis, stacked
from jaxpeb.inference.intervals.outer_profile import held_at
from jaxpeb.models.interface.fleet_model import variants_of
from jaxpeb.models.parameters.named import Role
from jaxpeb.models.specification import Specification


def heterogeneity_test(fits: FittedFleets, replicates: int, seed: int) -> Hypothesis[np.ndarray]:
    """The likelihood-ratio test of delta = 0, by bootstrap unless `replicates` is 0."""
    return _test(fits, with_dispersion(fits.spec), SystemsAlike(), replicates, seed)


def sites_test(fits: FittedFleets, replicates: int, seed: int) -> Hypothesis[np.ndarray]:
    """The same for site_delta = 0."""
    spec = fits.spec
    if not spec.coding.sites:
        raise InputError("The test of sites needs a fit with sites. Name their column in `sites`.")
    alternative = spec.under(spec.model, *spec.parameters.named("site dispersion"))
    return _test(fits, alternative, SystemsAlike("site dispersion"), replicates, seed)


def _test(
    fits: FittedFleets, alternative: Specification, null: "SystemsAlike", replicates: int, seed: int
) -> Hypothesis[np.ndarray]:
    if check_whole("replicates", replicates, least=0) == 0:
        return asymptotic_test(fits.under(alternative), null)
    tests = fits.each_fit(
        alternative, lambda fitted: bootstrap_test(fitted, null, replicates, seed)
    )
    return stacked(tests)


def with_dispersion(spec: Specification) -> Specification:
    """What the heterogeneity test fits: a free delta, under gamma frailty if there was none."""
    model = variants_of(spec.model, "The heterogeneity test").with_frailty()
    return spec.under(model, *model.parameters().named("dispersion"))


def heterogeneity_deviance(fitted: Fitted) -> np.ndarray:
    """The (fleets,) deviance against delta = 0; it is 0 for fleets without an estimate."""
    return SystemsAlike().deviance(fitted)


@dataclass(frozen=True)
class SystemsAlike:
    """The `BoundaryNull` that the dispersion with this role is 0."""

    role: Role = "dispersion"

    def maxima(self, fitted: Fitted, fleets: np.ndarray) -> Solution:
        dispersion, _ = dispersion_of(fitted, self.role)
        return held_at(fitted, fleets, dispersion.name, 0.0)

    def deviance(self, fitted: Fitted) -> np.ndarray:
        solution = fitted.solution
        _, position = dispersion_of(fitted, self.role)
        deviance = np.zeros(len(fitted.valid))
        # Where delta is estimated as 0, the fit is that of the null hypothesis already.
        interior = np.flatnonzero(fitted.valid & (solution.theta[position] > 0))
        if len(interior):
            null = self.maxima(fitted, interior)
            deviance[interior] = 2 * (solution.loglik[interior] - null.loglik)
        return np.maximum(deviance, 0)
