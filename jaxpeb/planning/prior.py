"""The gamma prior of a constant rate, which is the inverted-gamma prior of the MTTF."""

import math
from dataclasses import dataclass
from typing import Protocol

from scipy.special import gammaincinv

from jaxpeb.errors import InputError, check_positive, check_probability, check_whole


@dataclass(frozen=True)
class GammaPrior:
    """rate ~ gamma(alpha, rate theta), so MTTF ~ inverted gamma(shape alpha, scale theta).

    Bolis writes lambda for alpha and gamma for theta. It is worth alpha failures in the time theta.

    Example:
        >>> GammaPrior(3, 2000).update(failures=1, exposure=1000).mttf_mean
        1000.0
    """

    alpha: float
    theta: float

    def __post_init__(self) -> None:
        for name in ("alpha", "theta"):
            object.__setattr__(self, name, check_positive(name, getattr(self, name)))

    @classmethod
    def from_mttf(cls, mean: float, sd: float) -> "GammaPrior":
        """The prior whose MTTF has this mean and SD: alpha = 2 + (mean / sd)^2.

        Example:
            >>> GammaPrior.from_mttf(1000, 500)
            GammaPrior(alpha=6.0, theta=5000.0)
        """
        ratio = check_positive("mean", mean) / check_positive("sd", sd)
        alpha = 2 + ratio**2
        return cls(alpha, mean * (alpha - 1))

    @property
    def mttf_mean(self) -> float:
        """theta / (alpha - 1), which is infinite unless alpha exceeds 1."""
        return self.theta / (self.alpha - 1) if self.alpha > 1 else math.inf

    @property
    def mttf_sd(self) -> float:
        """The mean over sqrt(alpha - 2), which is infinite unless alpha exceeds 2."""
        return self.mttf_mean / math.sqrt(self.alpha - 2) if self.alpha > 2 else math.inf

    def mttf_quantile(self, probability: float) -> float:
        """The MTTF below which this share of systems lies."""
        probability = check_probability("probability", probability)
        standard_gamma = gammaincinv(self.alpha, 1 - probability)
        return float(self.theta / standard_gamma) if standard_gamma else math.inf

    def update(self, failures: int, exposure: float) -> "GammaPrior":
        """One system's posterior: gamma(alpha + failures, theta + exposure)."""
        exposure = check_positive("exposure", exposure, or_zero=True)
        failures = check_whole("failures", failures, least=0)
        return GammaPrior(self.alpha + failures, self.theta + exposure)


class HasPrior(Protocol):
    """A fit of constant+gamma."""

    @property
    def prior(self) -> GammaPrior:
        """The distribution of the systems' rates."""


def as_prior(source: GammaPrior | HasPrior) -> GammaPrior:
    """`source` if it is a prior, or else its `prior`, as a fit has."""
    prior = getattr(source, "prior", source)
    if not isinstance(prior, GammaPrior):
        raise InputError(
            f"Give a GammaPrior or a fit of constant+gamma, not {type(source).__name__}."
        )
    return prior
