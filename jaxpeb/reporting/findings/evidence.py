"""The numbers behind the findings, gathered from a fit. Nothing here is compared with a cut."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from jaxpeb.data.seasons import SEASON
from jaxpeb.errors import JaxpebError
from jaxpeb.inference.cautions import rejects_too_often, retired_by_count
from jaxpeb.inference.forecasts.sites import site_table
from jaxpeb.inference.forecasts.systems import counted_systems, system_table
from jaxpeb.inference.hypotheses.checks import Checks
from jaxpeb.inference.hypotheses.factors import factor_test
from jaxpeb.inference.hypotheses.fits import refit
from jaxpeb.inference.hypotheses.heterogeneity import with_dispersion
from jaxpeb.inference.hypotheses.outcome import Hypothesis
from jaxpeb.inference.hypotheses.repair_rules import best_repair
from jaxpeb.inference.intervals.outer_profile import restricted_dispersion
from jaxpeb.models.interface.fleet_model import common_baseline_of
from jaxpeb.reporting.findings.hypotheses import better_fit, with_common_shape
from jaxpeb.results.fit import Fit, fit_specification, fitted_of, specification_of
from jaxpeb.results.summary import summary_table
from jaxpeb.results.tables import Table, as_rows

# A baseline can be 0 or infinite at the virtual age 0, so that age counts as this share of the
# greatest. Any share would do that is far below real ages and far above underflow.
_YOUNGEST = 1e-12
# With more effects than this share of the systems, delta's estimate is too low by more than that.
_SHARE_OF_EFFECTS = 0.1


@dataclass(frozen=True)
class Estimate:
    """An estimate, with the limits of its interval."""

    value: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Shape:
    """The baseline's shape parameter, and the value at which the rate would be `steady`."""

    name: str
    value: float
    steady: float


@dataclass(frozen=True)
class TrendTests:
    """Does the rate change with age, under minimal repair? None is a test that could not run.

    Attributes:
        modelled: Whether the fitted baseline can have a trend.
        shape: Where one parameter gives the trend's direction.
        ratio_rejects_too_often: Whether the failures are too few for the likelihood ratio.
        may_turn: Whether the fitted rate may both fall and rise, as a spline's may.
    """

    modelled: bool
    shape: Shape | None = None
    likelihood_ratio: Hypothesis | None = None
    laplace: Hypothesis | None = None
    ratio_rejects_too_often: bool = False
    may_turn: bool = False


@dataclass(frozen=True)
class RepairEstimates:
    """Under imperfect repair, the shape is that of the rate between repairs.

    Attributes:
        estimates: Of every parameter, with profile limits.
        steady: For each shape parameter, its value under a steady rate.
        free: The parameters of shape and repair that were estimated, and not held.
    """

    estimates: Mapping[str, Estimate]
    steady: Mapping[str, float]
    free: tuple[str, ...]


@dataclass(frozen=True)
class Covariate:
    """A column's effects, as logarithms of rate ratios.

    A factor has one for each level but its `reference`. A number has no reference, and one effect.

    Attributes:
        p_value: For a factor of several effects, that of all of them together.
    """

    name: str
    reference: str | None
    effects: Mapping[str, Estimate]
    p_value: float | None = None


@dataclass(frozen=True)
class SeasonEvidence:
    """The test that all seasons are alike, and the highest one's rate over the lowest one's."""

    p_value: float
    highest: str
    lowest: str
    ratio: float


@dataclass(frozen=True)
class Spread:
    """What the fitted model makes of differences between systems.

    Attributes:
        delta: Where it is "estimated" or "held".
        stand_in: The name of the model that was tested in its place.
        effects: How many were so many that `delta` allows for their estimation; else 0.
    """

    kind: Literal["estimated", "held", "stand-in", "ignored"]
    delta: float = np.nan
    stand_in: str = ""
    effects: int = 0


@dataclass(frozen=True)
class Heterogeneity:
    """The test that the systems have one rate, given any covariates."""

    p_value: float
    spread: Spread
    has_covariates: bool = False
    has_sites: bool = False


@dataclass(frozen=True)
class Rates:
    """The rates of the systems in service, over the baseline's at their ends: age ranks none.

    Attributes:
        systems: (n,) positions in the fleet. One whose baseline is 0 or infinite is left out.
        estimate, lower: (n,) rates, and their lower limits.
        age_matters: Whether the baseline differs between these systems' ends.
    """

    systems: np.ndarray
    estimate: np.ndarray
    lower: np.ndarray
    age_matters: bool = False


@dataclass(frozen=True)
class SiteEvidence:
    """The test that the sites are alike, and the site that is most likely the worst.

    Attributes:
        factor: That site's.
        chance: That it is the worst.
    """

    p_value: float
    site_delta: float
    worst: str
    factor: Estimate
    chance: float


@dataclass(frozen=True)
class ModelEvidence:
    """What one fitted model says of the trend, of differences, and of the worst systems.

    A fleet of one system has no `heterogeneity`, and its `rates` are that system's `Estimate`.
    """

    model: str
    trend: TrendTests | RepairEstimates
    heterogeneity: Heterogeneity | None
    rates: Rates | Estimate


@dataclass(frozen=True)
class Better:
    """The fleet's MTBF now, under a baseline that fits where the user's does not."""

    model: str
    mtbf: float


@dataclass(frozen=True)
class Evidence:
    """All that the findings rest on.

    Attributes:
        fitted: From the user's model.
        failed_checks: The names of those of `Fit.check` that fail, and that no other explains.
        undecided: Those of them between which the data cannot choose.
        better: Where the baseline's shape is the cause.
        under_best_repair: Where the model assumes minimal repair and that check fails: from the
            repair rule that fits best, if it has an estimate.
    """

    fitted: ModelEvidence
    covariates: tuple[Covariate, ...] = ()
    failed_checks: tuple[str, ...] = ()
    goodness_of_fit: Hypothesis | None = None
    under_best_repair: ModelEvidence | None = None
    sites: SiteEvidence | None = None
    seasons: SeasonEvidence | None = None
    undecided: tuple[str, ...] = ()
    better: Better | None = None


def gather(
    result: Fit,
    tests: Mapping[str, Hypothesis],
    checks: Checks,
    systems: Table,
    summary: Table,
    level: float,
) -> Evidence:
    """The evidence in a fit's tests, checks and tables. The arguments are those of `findings`."""
    failed = (*checks.causes, *checks.undecided)
    fitted = _of_model(result, tests, systems, level)
    under_best_repair = None
    if "repair" in checks.causes and not fitted_of(result).model.offers.repair:
        under_best_repair = _under_best_repair(result, level)
    covariates = _covariates(result, summary)
    sites = _sites(result, tests["sites"], level) if "sites" in tests else None
    seasons = _seasons(result, tests["seasons"]) if "seasons" in tests else None
    return Evidence(
        fitted=fitted,
        covariates=covariates,
        failed_checks=failed,
        goodness_of_fit=tests.get("fit"),
        under_best_repair=under_best_repair,
        sites=sites,
        seasons=seasons,
        undecided=checks.undecided,
        better=_better(result) if "shape" in checks.causes else None,
    )


def _better(result: Fit) -> Better | None:
    other = better_fit(result)
    if other is None:
        return None
    return Better(other.model.name, other.current(method="plug-in")["mtbf"])


def _seasons(result: Fit, test: Hypothesis) -> SeasonEvidence:
    names = specification_of(result).coding.levels[SEASON]
    effects = np.array([result.params.get(f"{SEASON}[{name}]", 0.0) for name in names])
    ratio = float(np.exp(np.ptp(effects)))
    return SeasonEvidence(test.p_value, names[effects.argmax()], names[effects.argmin()], ratio)


def _sites(result: Fit, test: Hypothesis, level: float) -> SiteEvidence:
    rows = as_rows(site_table(fitted_of(result), level, None))
    row = max(rows, key=lambda row: row["p_worst"])
    factor = Estimate(row["factor"], row["factor_lower"], row["factor_upper"])
    site_delta = result.params["site_delta"]
    return SiteEvidence(test.p_value, site_delta, row["site"], factor, row["p_worst"])


def _of_model(
    result: Fit, tests: Mapping[str, Hypothesis], systems: Table, level: float
) -> ModelEvidence:
    trend: TrendTests | RepairEstimates
    if fitted_of(result).model.offers.repair:
        trend = _repair_estimates(result, level)
    else:
        trend = _trend_tests(result, tests)

    heterogeneity = None
    if test := tests.get("heterogeneity"):
        coding = specification_of(result).coding
        given = (bool(coding.given_columns), bool(coding.sites))
        heterogeneity = Heterogeneity(test.p_value, _spread(result), *given)
    return ModelEvidence(result.model.name, trend, heterogeneity, _rates(result, systems))


def _under_best_repair(result: Fit, level: float) -> ModelEvidence | None:
    fitted = fitted_of(result)
    several = len(result.fleet) > 1
    try:
        mixed = refit(fitted, with_dispersion(fitted.spec)) if several else fitted
        spec, *_ = best_repair(mixed)
        other = fitted.keep("under the best repair", lambda: fit_specification(result.fleet, spec))
        tests = {"heterogeneity": other.test_heterogeneity(replicates=0)} if several else {}
        return _of_model(other, tests, system_table(fitted_of(other), level, None), level)
    except JaxpebError:
        return None


def _estimates(summary: Table) -> dict[str, Estimate]:
    return {
        row["parameter"]: Estimate(row["estimate"], row["lower"], row["upper"])
        for row in as_rows(summary)
    }


def _trend_tests(result: Fit, tests: Mapping[str, Hypothesis]) -> TrendTests:
    fitted = fitted_of(result)
    ratio = tests.get("trend: likelihood-ratio")
    laplace = tests.get("trend: laplace")
    if ratio and laplace and retired_by_count(fitted, laplace.p_value):
        laplace = None  # It would take the retirements for wear.
    return TrendTests(
        modelled=fitted.model.offers.trend is not None,
        shape=_shape(result),
        likelihood_ratio=ratio,
        laplace=laplace,
        ratio_rejects_too_often=bool(ratio and rejects_too_often(fitted, ratio.p_value)),
        may_turn=len(fitted.parameters.named("shape")) > 1,
    )


def _shape(result: Fit) -> Shape | None:
    parameters = fitted_of(result).parameters
    shapes = [name for name in parameters.nulls if name in parameters.named("shape")]
    if len(parameters.named("shape")) > 1:  # A spline's betas may point both ways.
        return None
    if not shapes or shapes[0] not in result.params:
        return None
    name = shapes[0]
    return Shape(name, result.params[name], parameters.nulls[name])


def _repair_estimates(result: Fit, level: float) -> RepairEstimates:
    fitted = fitted_of(result)
    parameters = fitted.parameters
    nulls = parameters.nulls
    return RepairEstimates(
        estimates=_estimates(summary_table(fitted, level, "profile")),
        steady={name: nulls[name] for name in parameters.named("shape") if name in nulls},
        free=tuple(name for name in parameters.named("shape", "repair") if name in parameters.free),
    )


def _covariates(result: Fit, summary: Table) -> tuple[Covariate, ...]:
    """The columns that have an effect which was estimated, and not held."""
    coding = specification_of(result).coding
    estimates = _estimates(summary)
    found = []
    for name in coding.given_columns:
        effects = {}
        for term in coding.terms_of(name):
            if term not in result.fixed:
                level = term.removeprefix(name)[1:-1]  # B in "site[B]"; a number has none.
                effects[level] = estimates[term]
        if effects:
            p = factor_test(fitted_of(result), name).p_value if len(effects) > 1 else None
            found.append(Covariate(name, coding.reference.get(name), effects, p))
    return tuple(found)


def _spread(result: Fit) -> Spread:
    if "delta" in result.fixed:
        return Spread("held", result.fixed["delta"])
    if "delta" in result.params:
        fitted = fitted_of(result)
        effects = len(set(fitted.spec.coding.terms) - set(result.fixed))
        if effects > 1 and effects > _SHARE_OF_EFFECTS * len(result.fleet):
            return Spread("estimated", restricted_dispersion(fitted), effects=effects)
        return Spread("estimated", result.params["delta"])
    if stand_in := fitted_of(result).model.offers.stand_in:
        return Spread("stand-in", stand_in=stand_in.name)
    return Spread("ignored")


def _rates(result: Fit, systems: Table) -> Rates | Estimate:
    fleet = result.fleet
    estimate = np.asarray(systems["estimate"])
    lower = np.asarray(systems["lower"])
    if len(fleet) == 1:
        return Estimate(estimate[0], lower[0], np.asarray(systems["upper"])[0])

    baseline = _baseline_at_ends(with_common_shape(result))
    kept = np.flatnonzero(np.isfinite(baseline) & (baseline > 0) & counted_systems(fleet))
    offers = fitted_of(result).model.offers
    ages_differ = np.ptp(fleet.end) > 0 or offers.repair
    return Rates(
        systems=kept,
        estimate=estimate[kept] / baseline[kept],
        lower=lower[kept] / baseline[kept],
        age_matters=bool(offers.trend and ages_differ),
    )


def _baseline_at_ends(result: Fit) -> np.ndarray:
    """(systems,): the rate of one and the same system, at each system's last virtual age."""
    fleet = result.fleet
    fitted = fitted_of(result)
    baseline = common_baseline_of(fitted.model)
    age = fleet.end
    if fitted.model.offers.repair:
        spells = baseline.at_risk(fleet, fitted.linked)
        is_last = np.append(np.diff(fleet.owner[spells.window]) > 0, True)
        age = np.maximum(spells.stop[is_last], _YOUNGEST * age.max())
    # All get the covariates of the fleet's first window, so the effects stay in the ranking.
    covariates = fitted.spec.coding.matrix(fleet).take(np.zeros(len(age), int))
    _, rate = baseline.expected(fitted.linked, np.zeros_like(age), age, covariates)
    return rate
