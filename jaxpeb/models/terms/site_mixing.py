"""The distribution of the sites' factors b, which have the mean 1 and the variance site_delta."""

from dataclasses import dataclass

import numpy as np

from jaxpeb.models.packed.arrays import FollowUp
from jaxpeb.models.parameters.outer import Dispersion
from jaxpeb.models.parts.frailties import GammaFrailty
from jaxpeb.models.terms.mixing import Mixing, mixing_of
from jaxpeb.numerics.types import Array

# The variance from which the prior falls off. With delta's 4, an effect of two sites against two
# others was covered in only 92% of 400 fleets.
_TAIL = 20.0


@dataclass(frozen=True)
class SiteMixing(Dispersion):
    """b is of the family of the systems' frailty, and site_delta has the working form of delta.

    Attributes:
        systems_differ: Whether the model has a frailty, whose delta then precedes site_delta.
    """

    family: Mixing
    systems_differ: bool

    name = "site_delta"
    role = "site dispersion"
    span = Mixing.span
    bounded = True
    system_nodes = Mixing.system_nodes

    @classmethod
    def above(cls, mixing: Mixing | None) -> "SiteMixing":
        """For systems with this frailty. Without one, the sites' factors are gamma."""
        return cls(mixing or mixing_of(GammaFrailty()), systems_differ=mixing is not None)

    def linked(self, working: Array, mean_count: np.ndarray) -> np.ndarray:
        return self.family.linked(working, mean_count)

    def slope(self, linked: Array, mean_count: np.ndarray) -> np.ndarray:
        return self.family.slope(linked, mean_count)

    def log_prior(self, working: Array, mean_count: np.ndarray) -> np.ndarray:
        return self.family.log_prior(working, mean_count)

    def reference_log_prior(
        self, theta: np.ndarray, position: int, follow_up: FollowUp
    ) -> np.ndarray:
        """Given delta, the prior of delta one level up.

        A site of k systems gives its factor with the precision P = k / (1 / mean count + delta).
        In the variance v the density is P / ((1 + P v) (1 + v / 20)). But for the tails, the two
        priors together are then Jeffreys's for a balanced analysis of variance.
        """
        mean_count = follow_up.mean_count
        noise = 1 / mean_count
        if self.systems_differ:
            delta = self.linked(theta[position - 1], mean_count)
            noise = noise + self.family.shrinking_variance(delta)[0]
        precision = follow_up.site_size / noise
        shape = self.family.jeffreys_log_prior(theta[position], mean_count, precision, _TAIL)
        return shape + np.log(precision)
