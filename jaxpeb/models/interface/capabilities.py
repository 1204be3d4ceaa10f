"""What only some models can do. Each is a small object, which a model offers or does not."""

from __future__ import annotations

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpeb.data.design_matrix import DesignMatrix
from jaxpeb.data.fleet import Fleet
from jaxpeb.models.interface.posterior import Factors, Nodes, SystemTerms
from jaxpeb.models.interface.simulator import Simulator
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.blocks import FleetBlocks
from jaxpeb.models.parts.repairs import Repair
from jaxpeb.models.terms.processes import Knots, Trend
from jaxpeb.models.terms.virtual_age import AtRisk, VirtualAge
from jaxpeb.numerics.calculus.autodiff import Surface, Vector
from jaxpeb.numerics.types import Array

if TYPE_CHECKING:
    from jaxpeb.models.interface.fleet_model import FleetModel


class FleetMoments(NamedTuple):
    """The posterior of the factors of one fleet's systems. The arrays are (..., systems).

    Attributes:
        log_marginal: (..., units), which add up to the log-likelihood's term of the counts. A unit
            is a site, or without sites a system.
        own_variance: What is left of a factor's variance once its site's factor is known.
        shared_sd: The root of the rest. Two systems of one site have about the product of theirs as
            their covariance.
    """

    log_marginal: np.ndarray
    mean: np.ndarray
    own_variance: np.ndarray
    shared_sd: np.ndarray


class CommonBaseline(abc.ABC):
    """Offered where system j fails at a_j times a rate that all the systems share.

    Tests, checks and the default intervals need this form. Chen's models lack it, since each of
    their systems has its own beta.
    """

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """The baseline's name, such as "power-law"."""

    @abc.abstractmethod
    def at_risk(self, fleet: Fleet, linked: np.ndarray) -> AtRisk:
        """The stretches of `fleet` between its events, at the (p, ...) `linked` parameters."""

    @abc.abstractmethod
    def expected(
        self, linked: np.ndarray, start: np.ndarray, stop: np.ndarray, matrix: DesignMatrix
    ) -> tuple[np.ndarray, np.ndarray]:
        """For a = 1: the failures expected between two ages, and the rate at the later one.

        Args:
            linked: (p, ...) parameters.
            start, stop: (..., windows) ages, in the user's units.
            matrix: The covariates, with a row for each window.

        Returns:
            exp(g . x) (W(stop) - W(start)) and exp(g . x) w(stop), both shaped (..., windows).
        """

    @abc.abstractmethod
    def count_moments(
        self, linked: np.ndarray, n: np.ndarray | int, expected: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For a system with `n` failures where a = 1 gives `expected`, three arrays.

        They are log E[a^n exp(-a expected)], and the posterior mean and variance of a. With
        sites, a includes the factor of a site of which nothing else is known.
        """

    @abc.abstractmethod
    def fleet_moments(
        self, linked: np.ndarray, n: np.ndarray, expected: np.ndarray, site: np.ndarray | None
    ) -> FleetMoments:
        """The same for all the systems of a fleet together, given the (systems,) `site` of each.

        `linked` is (p, ...), `n` is (systems,), and `expected` is (..., systems).
        """

    @abc.abstractmethod
    def system_terms(
        self,
        arrays: FleetArrays,
        linked: Array,
        covariance: Array | None = None,
        horizon: Array | float = 0.0,
        *,
        new: bool = False,
    ) -> SystemTerms:
        """Inside a kernel: what decides each system's rate at its end, at the (p, lanes) values.

        With a `horizon` it is the count over that, and with `new` each row is a new system's.
        `covariance` is the uncertainty left at those values.
        """


class Variants(abc.ABC):
    """The models next to this one, which tests and checks fit to the same records."""

    @abc.abstractmethod
    def with_frailty(self) -> FleetModel:
        """This model if its systems differ, or else the same with gamma frailty."""

    @abc.abstractmethod
    def with_repair(self, repair: Repair | None) -> FleetModel:
        """This model under another repair rule, or with None under minimal repair."""

    @abc.abstractmethod
    def with_smooth_trend(self, fleet: Fleet) -> FleetModel:
        """This model if its baseline can identify a repair effect, or else one whose can."""

    @abc.abstractmethod
    def with_flexible_trend(self, fleet: Fleet) -> FleetModel:
        """The next model to try where this one's baseline does not fit."""

    @abc.abstractmethod
    def trend_pair(self, fleet: Fleet) -> tuple[FleetModel, FleetModel]:
        """A model with a trend and one without, which are otherwise like this one."""


@dataclass(frozen=True)
class Capabilities:
    """What a model offers beyond `FleetModel`. None stands for what it does not.

    Attributes:
        trend: How its rate changes with age. Without one, the rate is constant.
        knots: The ages at which its baseline may bend.
        repair: Its imperfect repair. Without one, counts are Poisson given each system's factor.
        simulator: Draws fleets from it.
        common_baseline: The rate of which each system has a multiple.
        factors: Offered where that multiple is random. It takes the arguments of
            `FleetModel.posteriors`.
        variants: The neighbouring models for tests and checks.
        stand_in: Where it has no common baseline and no variants, the nearest model that has.
        mean_factor_quantile: Offered where each system's factor has a gamma posterior. The mean of
            the factors is then a gamma too. This maps its relative variance and a normal score to
            the logarithm of that quantile.
        em_step: (arrays, the (p, lanes) theta) -> theta after one step of EM.
        separates: Whether, on these arrays, `FleetModel.start` is exact but for the dispersion,
            and the other parameters are orthogonal to that.
        by_table: (arrays, theta, the `rising_table`) -> `FleetModel.likelihood` for a dispersion
            near theta's, which then makes no passes over equal systems. Further off it is NaN.
        at_dispersion: (arrays, theta) -> `FleetModel.likelihood` with the dispersion held where
            theta has it, so that its terms in the dispersion alone are computed once.
    """

    trend: Trend | None = None
    knots: Knots | None = None
    repair: VirtualAge | None = None
    simulator: Simulator | None = None
    common_baseline: CommonBaseline | None = None
    factors: Callable[[FleetBlocks, np.ndarray, Nodes], Factors] | None = None
    variants: Variants | None = None
    stand_in: FleetModel | None = None
    mean_factor_quantile: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    em_step: Callable[[FleetArrays, Array], Array] | None = None
    separates: Callable[[FleetArrays], bool] | None = None
    by_table: Callable[[FleetArrays, Vector, Array], Surface] | None = None
    at_dispersion: Callable[[FleetArrays, Vector], Surface] | None = None

    @property
    def crow_exponent(self) -> str | None:
        """The parameter to which Crow's exact results on the power law apply, if there is one."""
        return self.trend.exponent if self.trend else None
