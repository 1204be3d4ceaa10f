"""Estimators: a block of fleets in, estimates out. Maximum likelihood is one."""

import abc
from collections.abc import Mapping
from dataclasses import dataclass, field

from jaxpeb.models.specification import Specification
from jaxpeb.simulation.drawn import DrawnFleets
from jaxpeb.studies.estimating.block_fit import BlockFit, Estimates, FitOptions

#: By quantity, its true value; None where it has none, as under a wrong model.
TrueValues = dict[str, float | None]


@dataclass
class Block:
    """One block of replicates, which passes through a scenario's estimators in turn.

    Attributes:
        truth: The values that the fleets were drawn with.
        fits: The maximum-likelihood fits so far, for a user's estimator and the extras to read.
        results: All the estimators so far, each with its estimates.
    """

    fleets: DrawnFleets
    truth: Mapping[str, float]
    fits: list[BlockFit] = field(default_factory=list)
    results: list[tuple["Estimator", Estimates]] = field(default_factory=list)

    def apply(self, estimator: "Estimator") -> Estimates:
        """The estimates of `estimator`, which later functions can then read."""
        estimates = estimator.estimate(self)
        self.results.append((estimator, estimates))
        return estimates


@dataclass(frozen=True)
class Estimator(abc.ABC):
    """One way to estimate, in one scenario.

    Attributes:
        label: Its name in a study's `model` column.
        truth: The quantities that it estimates, in order, with their true values.
        nulls: The values whose exclusion from an interval counts as a rejection.
    """

    label: str
    truth: TrueValues
    nulls: dict[str, float]

    @abc.abstractmethod
    def estimate(self, block: Block) -> Estimates:
        """Its estimates for each fleet of the block."""


@dataclass(frozen=True)
class MaximumLikelihood(Estimator):
    """The fit of `spec`. It reports derived quantities too where `truth` names them."""

    spec: Specification
    options: FitOptions

    def estimate(self, block: Block) -> Estimates:
        fit = BlockFit(self.spec, block.fleets, list(self.truth), self.options)
        block.fits.append(fit)
        return fit.estimates
