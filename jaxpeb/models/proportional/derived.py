"""What a proportional model reports besides its parameters."""

from collections.abc import Sequence

import numpy as np

from jaxpeb.models.parameters.derived import Derived, Limits, Transform
from jaxpeb.models.parameters.named import Link
from jaxpeb.models.proportional.likelihood import Likelihood
from jaxpeb.numerics.calculus.autodiff import Params, Vector


class ProportionalDerived(Derived):
    """The baseline's quantities, the frailty's, and a rate ratio for each effect.

    Under a constant rate, the frailty's include the parameters of the prior of a system's rate.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        # With sites, a system's rate is a product of two factors, which has no such parameters.
        self._constant_rate = likelihood.process.trend is None and not likelihood.sites

    @property
    def links(self) -> dict[str, Link]:
        links: dict[str, Link] = dict.fromkeys(self._likelihood.process.derived, "log")
        mixing = self._likelihood.mixing
        if mixing and self._constant_rate:
            links |= mixing.prior_links
        return links

    def values(self, linked: Vector) -> Params:
        parts = self._likelihood.split(linked)
        values = tuple(form(parts.process) for form in self._likelihood.process.derived.values())
        mixing = self._likelihood.mixing
        if mixing and self._constant_rate:
            values += mixing.of_prior(*parts.process, *parts.variances)
        return values

    def transforms(self, terms: Sequence[str]) -> dict[str, Transform]:
        mixing = self._likelihood.mixing
        of_delta = mixing.transforms(self._constant_rate) if mixing else {}
        return of_delta | {f"rate_ratio({term})": Transform(term, _exponential) for term in terms}

    def widen(self, limits: Limits) -> None:
        if "theta" in self.links:  # theta = 1 / (delta lambda) grows without bound as delta falls.
            delta_may_be_zero = limits["delta"][0] == 0
            limits["theta"][1, delta_may_be_zero] = np.inf


def _exponential(effect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.exp(effect), np.exp(effect)
