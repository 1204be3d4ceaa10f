"""`fit`, and the `Fit` that it returns."""

from __future__ import annotations

import html
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpeb.data.covariates import Covariates, Reference
from jaxpeb.data.fleet import Fleet, check_fleet
from jaxpeb.data.seasons import Seasons
from jaxpeb.errors import InputError, NoEstimateError
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.fitting import fit_one
from jaxpeb.estimation.solvers import SolverName
from jaxpeb.estimation.status import STATUS_NAMES
from jaxpeb.inference import cautions
from jaxpeb.inference.forecasts import prediction
from jaxpeb.inference.forecasts.ranking import ranking_table
from jaxpeb.inference.forecasts.sites import site_table
from jaxpeb.inference.forecasts.systems import (
    PosteriorMethod,
    SystemMethod,
    fleet_rate,
    system_table,
)
from jaxpeb.inference.forecasts.usage import Usage, usage_of
from jaxpeb.inference.hypotheses import goodness
from jaxpeb.inference.hypotheses.checks import Checks, run_checks
from jaxpeb.inference.hypotheses.fits import OneFit
from jaxpeb.inference.hypotheses.heterogeneity import heterogeneity_test, sites_test
from jaxpeb.inference.hypotheses.outcome import Hypothesis, only_entry
from jaxpeb.inference.hypotheses.repair import RepairNull, repair_test, require_maximum
from jaxpeb.inference.hypotheses.trends import TrendMethod, trend
from jaxpeb.inference.intervals import exact
from jaxpeb.inference.intervals.methods import IntervalMethod
from jaxpeb.inference.quantities import estimates, natural_covariance
from jaxpeb.inference.typical import typical_values
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.parameters.named import Link
from jaxpeb.models.parts.model import Model
from jaxpeb.models.registry import ModelLike
from jaxpeb.models.specification import Fixed, Specification
from jaxpeb.planning.prior import GammaPrior
from jaxpeb.progress import ticking
from jaxpeb.reading.merging import merge
from jaxpeb.results import saving
from jaxpeb.results.forecast import Forecast, forecast_of
from jaxpeb.results.overhaul import Overhaul
from jaxpeb.results.overhaul_plans import overhaul_of
from jaxpeb.results.parts import Parts
from jaxpeb.results.specifying import carried_over, specification_for
from jaxpeb.results.summary import headline, notes, summary_table, summary_text, typical_table
from jaxpeb.results.tables import as_frame

if TYPE_CHECKING:
    import pandas as pd


def fit(
    fleet: Fleet,
    model: ModelLike | None = None,
    *,
    covariates: Sequence[str] | None = None,
    solver: SolverName = "newton",
    fixed: Fixed | None = None,
    reference: Reference | None = None,
    sites: str | None = None,
    seasons: Seasons | None = None,
) -> Fit:
    """Fit `model` to `fleet` by maximum marginal likelihood.

    Args:
        model: A name such as "power-law+gamma", or a `Model`. By default it is that, or
            "constant+gamma" for totals, and one system gets no frailty.
        covariates: Columns of the data. Text columns become factors.
        solver: "newton"; "em", for log-normal frailty; "lbfgs"; or "lbfgsb".
        fixed: Parameters to hold at these values, in your own units, such as {"beta": 1}.
        reference: The level against which a factor's effects are measured, such as {"site": "B"}.
            It makes a numeric column a factor too. By default, the first level in order.
        sites: The column of each system's site. System j at site s then fails at b_s a_j w(t)
            exp(g . x), where b has the mean 1 and the variance `site_delta`.
        seasons: "quarter" or "month": a factor for each, where the records have dates. The fit's
            `fleet` then has its windows cut at the seasons.

    Raises:
        NoEstimateError: There are no failures, the likelihood has no maximum, or the fit failed.

    Example:
        >>> import jaxpeb as peb
        >>> valves = peb.fit(peb.datasets.load("closing-valves"), "power-law+gamma")
        >>> round(valves.params["delta"], 2), valves.status
        (8.34, 'converged')
    """
    spec = specification_for(fleet, model, covariates, fixed, reference, sites, seasons)
    return fit_specification(fleet, spec, solver)


def fit_specification(fleet: Fleet, spec: Specification, solver: SolverName = "newton") -> Fit:
    """`fit`, for the engine's form of its arguments."""
    fleet = spec.coding.prepared(fleet)
    with ticking("Fitting"):
        fitted = fit_one(fleet, spec, solver)
    solution = fitted.solution
    stored = saving.Stored(
        spec=spec,
        fleet=fleet,
        status=str(STATUS_NAMES[int(solution.status[0])]),
        loglik=float(solution.loglik[0]),
        solver=solver,
        linked=fitted.linked,
        covariance=solution.linked_cov[..., 0],
    )
    result = assemble(stored)
    vars(result)["_fitted"] = fitted  # Fill the cached property, which would otherwise refit.
    return result


def assemble(stored: saving.Stored) -> Fit:
    """The fit that a file holds, or would."""
    return Fit(
        model=stored.spec.model.given,
        fleet=stored.fleet,
        status=stored.status,
        loglik=stored.loglik,
        solver=stored.solver,
        _coding=stored.spec.coding,
        _linked=stored.linked,
        _linked_cov=stored.covariance,
        _spec=stored.spec,
    )


def stored_of(result: Fit) -> saving.Stored:
    """The inverse of `assemble`."""
    return saving.Stored(
        spec=specification_of(result),
        fleet=result.fleet,
        status=result.status,
        loglik=result.loglik,
        solver=result.solver,
        linked=result._linked,  # noqa: SLF001 (this file owns the class)
        covariance=result._linked_cov,  # noqa: SLF001 (the same)
    )


def specification_of(result: Fit) -> Specification:
    """What `result` is a fit of. Unlike `fitted_of`, it never refits a loaded one."""
    return result._spec  # noqa: SLF001 (as for `fitted_of`)


def fitted_of(result: Fit) -> Fitted:
    """The engine's form of `result`."""
    return result._fitted  # noqa: SLF001 (the one way in, which keeps it off the public class)


class _Estimate(NamedTuple):
    value: float
    se: float


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A maximum-likelihood fit. `fit` and `load_fit` make one.

    Attributes:
        status: "converged", or "boundary" where an estimate is on a bound, as a delta of 0 is.
        loglik: The log-density of exact times, or the log-probability of counts.

    Example:
        >>> import jaxpeb as peb
        >>> list(peb.fit(peb.datasets.load("aircon")).params)
        ['lambda', 'beta', 'delta']
    """

    model: Model | FleetModel
    fleet: Fleet
    status: str
    loglik: float
    solver: SolverName
    _coding: Covariates
    _linked: np.ndarray
    _linked_cov: np.ndarray
    _spec: Specification

    @property
    def params(self) -> dict[str, float]:
        """The estimates, by name."""
        return {name: self._estimates[name].value for name in self._names}

    @property
    def se(self) -> dict[str, float]:
        """Standard errors from the observed information; NaN if fixed, and for a delta of 0."""
        return {name: self._estimates[name].se for name in self._names}

    @property
    def derived(self) -> dict[str, float]:
        """What else the model reports, such as `mtbf`, `scale`, `alpha` and rate ratios."""
        return {name: x.value for name, x in self._estimates.items() if name not in self._names}

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters that were held, with their values. They stand in `params` too."""
        return dict(self._spec.fixed)

    @property
    def reference(self) -> dict[str, str]:
        """Each factor's reference level."""
        return self._coding.reference

    @property
    def cov(self) -> np.ndarray:
        """The inverse observed information, in the order of `params`."""
        return natural_covariance(self._spec, self._linked, self._linked_cov)

    @property
    def prior(self) -> GammaPrior:
        """The fitted prior of the rate and of the MTTF, for constant+gamma without covariates."""
        model = self._spec.model
        gamma_frailty = model.dispersion and model.offers.mean_factor_quantile
        if not gamma_frailty or model.offers.trend or self._coding.used_columns:
            raise InputError(
                "A prior for the MTBF needs a fit of constant+gamma without covariates."
            )
        if self.params["delta"] == 0:
            raise NoEstimateError(
                "delta is estimated as 0, so the fitted prior is a single point and cannot plan a "
                "test. Add records, or state a prior.",
                "boundary",
            )
        cautions.warn(cautions.not_constant(self._fitted))
        return GammaPrior(self.derived["alpha"], self.derived["theta"])

    def summary(
        self,
        level: float = 0.95,
        method: IntervalMethod | None = None,
        *,
        replicates: int = 2000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Estimate, standard error and interval of each parameter and derived quantity.

        `method` is "posterior" (the default), "integrated", "profile", "wald" or "bootstrap".
        `replicates` and `seed` are for the last. A limit that the data do not bound is 0 or inf.
        """
        table = summary_table(self._fitted, level, method, replicates, seed)
        if table["method"][0] == "posterior":
            cautions.warn(cautions.few_sites(self._fitted) or cautions.too_short(self._fitted))
        return as_frame(table, "parameter")

    def typical(self, level: float = 0.95, method: IntervalMethod | None = None) -> pd.DataFrame:
        """The level and what derives from it, with each numeric covariate at its mean instead of 0.

        Factors stay at their reference levels. `attrs["covariates"]` has the means.

        Example:
            >>> import jaxpeb as peb
            >>> bearings = peb.datasets.load("bearings-simulated")
            >>> list(peb.fit(bearings, "constant", covariates=["actions"]).typical().index)
            ['lambda', 'mtbf']
        """
        frame = as_frame(typical_table(self._fitted, level, method), "parameter")
        frame.attrs["covariates"] = typical_values(self._fitted)
        return frame

    def systems(self, level: float = 0.95, method: SystemMethod | None = None) -> pd.DataFrame:
        """Each system's failure rate at its end: posterior mean, SD and interval.

        `method` is "posterior" (the default: it averages over all the uncertain parameters),
        "hierarchical", "kass-steffey", "plug-in", or "normal" (the plug-in mean plus and minus z
        SD). `classical` is the system's own n / W with its exact interval, on the same scale, and
        `shrinkage` is the fleet's weight 1 / (1 + delta W). Chen's models give beta and eta in
        place of those. `mtbf`, from `mtbf_lower` to `mtbf_upper`, is one over the rate.
        """
        with ticking("Finding the intervals"):
            return as_frame(system_table(self._fitted, level, method), "system")

    def ranking(self) -> pd.DataFrame:
        """The systems in service, highest rate first, with how sure that order is.

        `p_above_mean` is the posterior probability that a system's rate at its end exceeds the mean
        of those rates, and `p_worst` that it is the highest. Both are simulated, to about 0.01.

        Example:
            >>> import jaxpeb as peb
            >>> ranking = peb.fit(peb.datasets.load("aircon"), "constant+gamma").ranking()
            >>> list(ranking), round(float(ranking["p_worst"].sum()), 6)
            (['estimate', 'p_above_mean', 'p_worst'], 1.0)
        """
        with ticking("Ranking"):
            return as_frame(ranking_table(self._fitted), "system")

    def sites(self, level: float = 0.95, method: PosteriorMethod | None = None) -> pd.DataFrame:
        """Each site's `factor` b, and the mean `rate` now of its systems in service, with limits.

        Both are posterior means at the fitted parameters. `p_above_mean` and `p_worst` are as in
        `ranking`, but of the factors: they rank the sites net of age and covariates.

        Example:
            >>> import jaxpeb as peb
            >>> totals = {"system": range(6), "failures": [1, 0, 2, 9, 14, 11], "exposure": 10}
            >>> fleet = peb.read_fleet(totals | {"farm": list("AAABBB")})
            >>> peb.fit(fleet, "constant", sites="farm").sites()["factor"].round(1).to_dict()
            {'A': 0.2, 'B': 1.8}
        """
        return as_frame(site_table(self._fitted, level, method), "site")

    def current(
        self, level: float = 0.95, method: PosteriorMethod | None = None
    ) -> dict[str, float]:
        """The mean rate now of the `systems` in service, and the fleet's MTBF: one over it.

        The other keys are `estimate`, `lower`, `upper`, `mtbf`, `mtbf_lower` and `mtbf_upper`. The
        MTBF is the running time of one system per failure. If all are retired, all are counted.

        Example:
            >>> import jaxpeb as peb
            >>> round(peb.fit(peb.datasets.load("aircon"), "constant").current()["mtbf"])
            93
        """
        return fleet_rate(self._fitted, level, method)

    def predict(
        self,
        horizon: float,
        *,
        level: float = 0.95,
        spares: float = 0.95,
        method: PosteriorMethod | None = None,
        covariates: Mapping[str, str | float] | None = None,
        usage: Usage | None = None,
        periods: int | Seasons | None = None,
        site: str | float | None = None,
    ) -> Forecast:
        """Failures over the next `horizon` of each system's life, and the first of a new system's.

        Retired systems are left out. With seasons, the horizon runs on from the last date of the
        records.

        Args:
            spares: The probability with which the spares must cover the failures.
            method: As for `systems`, but for "normal".
            covariates: Future values. Systems keep their last ones for those left out; the new
                system needs them all.
            usage: How much a system ages in a unit of the horizon, such as its hours per month: one
                number, a dict by system, or the name of a column. A new system has the mean.
            periods: Also forecast the fleet in so many equal parts of the horizon, or where the
                records have dates by "month" or by "quarter".
            site: Where the new system stands. By default it is at a new site.
        """
        request = prediction.Request.of(
            self._spec, horizon, level, spares, method, covariates, usage_of(self.fleet, usage)
        )
        with ticking("Forecasting"):
            forecast = forecast_of(self._fitted, request, periods, site)
        if forecast.new_system and request.method == "posterior":
            cautions.warn(cautions.too_short(self._fitted, new_system=True))
        return forecast

    def overhaul(
        self,
        repair_cost: float | str,
        overhaul_cost: float,
        *,
        level: float = 0.95,
        overhauled: bool | None = None,
    ) -> Overhaul:
        """The age T that minimises (overhaul_cost + repair_cost M(T)) / T.

        That is the cost per unit of time, where M(T) is the expected failures by age T. An overhaul
        takes a system back to age 0, and leaves its frailty. Under the power law,
        T = (overhaul_cost / (lambda (beta - 1) repair_cost))^(1 / beta).

        Args:
            repair_cost: A number, or a column whose mean over the failures is then used. It warns
                if that cost changes with age or by mode; `Fits.overhaul` allows for modes.
            overhauled: Whether the fleet's preventive actions were overhauls. If so, the model is
                fitted again to the ages since the last one. By default the likelihood decides.

        Example:
            >>> import jaxpeb as peb
            >>> fit = peb.fit(peb.datasets.load("aircon"), "power-law", fixed={"beta": 2})
            >>> age = fit.overhaul(repair_cost=1, overhaul_cost=4).age["estimate"]
            >>> round(age**2 * fit.params["lambda"], 3)
            4.0
        """
        with ticking("Finding the best age"):
            plan = overhaul_of(
                Parts.whole(self._fitted), repair_cost, overhaul_cost, level, overhauled
            )
        for caution in plan.cautions:
            cautions.warn(caution)
        return plan

    def exact_beta(self, level: float = 0.95) -> exact.ExactBeta:
        """Crow's exact bounds on the power law's beta, which hold under any frailty.

        With M failures before their system's end, 2 beta sum log(end / t) is chi-square on 2M.
        """
        if not self._spec.model.offers.crow_exponent:
            raise InputError(
                f"Exact bounds are for the built-in power law's beta; {self.model.name} has none."
            )
        return exact.exact_beta(self.fleet, self._coding.columns, level)

    def exact_mtbf(self, level: float = 0.95) -> exact.ExactMtbf:
        """Crow's exact bounds on the power law's current MTBF, 1 / (lambda beta T^(beta - 1)).

        They hold for one system, and for systems that are alike and all end at the same T.

        Example:
            >>> import io, jaxpeb as peb
            >>> log = io.StringIO("system,time,event\\nA,2,1\\nA,9,1\\nA,30,1\\nA,70,1\\nA,100,0")
            >>> round(peb.fit(peb.read_fleet(log), "power-law").exact_mtbf().estimate, 1)
            49.3
        """
        spec = self._spec
        if not spec.model.offers.crow_exponent or spec.fixed:
            raise InputError(f"Exact bounds are for the free power law; {spec.label} has none.")
        if spec.coding.used_columns or (spec.dispersion and len(self.fleet) > 1):
            raise InputError(
                f"The systems of {spec.label} differ, so no one MTBF has exact bounds. Use the "
                "rates of fit.systems(), or fit power-law alone."
            )
        return exact.exact_mtbf(self.fleet, level)

    def test_heterogeneity(self, replicates: int = 2000, seed: int = 0) -> Hypothesis[float]:
        """The likelihood-ratio test of delta = 0; its p-value is by bootstrap, if any runs."""
        with ticking("Testing"):
            return only_entry(heterogeneity_test(OneFit(self._fitted), replicates, seed))

    def test_sites(self, replicates: int = 500, seed: int = 0) -> Hypothesis[float]:
        """The likelihood-ratio test of site_delta = 0; its p-value is by bootstrap, if any runs."""
        with ticking("Testing"):
            return only_entry(sites_test(OneFit(self._fitted), replicates, seed))

    def test_trend(self, method: TrendMethod = "likelihood-ratio") -> Hypothesis[float]:
        """A two-sided test of a constant rate: "likelihood-ratio", "laplace" or "mil-hdbk-189"."""
        test = trend(self._fitted, method)
        if method == "likelihood-ratio":
            cautions.warn(cautions.rejects_too_often(self._fitted, test.p_value))
        else:
            cautions.warn(cautions.retired_by_count(self._fitted, test.p_value))
        return test

    def test_repair(
        self, null: RepairNull = "minimal", replicates: int = 500, seed: int = 0
    ) -> Hypothesis[float]:
        """The likelihood-ratio test of "minimal" repair (q = 1), or of "perfect" repair (q = 0).

        A model without q gets Kijima I's. The p-value is by bootstrap, which holds at the bound;
        `asymptotic_p` is from the half-and-half mixture, which also needs a clear trend.

        Example:
            >>> import jaxpeb as peb
            >>> fit = peb.fit(peb.datasets.load("aircon"), "power-law+kijima-1")
            >>> fit.test_repair("perfect", replicates=0).p_value < 0.05
            True
        """
        with ticking("Testing"):
            test = only_entry(repair_test(OneFit(self._fitted), null, replicates, seed))
        return require_maximum(test, null)

    def check(self) -> Checks:
        """Seven checks by name, each with `failed`, `p_value`, a sentence, and the model to try.

        "repair": is it minimal? "shape": does the baseline fit? "common-shape": do the systems
        share one beta? "outlier": does one system fail more often than the frailty allows?
        "calendar": do failures follow the date? "bursts": do they come in runs? "groups": does an
        unused column explain how systems differ? Where several fail, `causes` names those that
        the data prefer.

        Example:
            >>> import jaxpeb as peb
            >>> peb.fit(peb.datasets.load("radc-3"), "constant+gamma").check()["outlier"].failed
            False
        """
        with ticking("Checking the model"):
            return run_checks(self._fitted)

    def test_fit(
        self, method: goodness.FitMethod | None = None, replicates: int = 500, seed: int = 0
    ) -> Hypothesis[float]:
        """Goodness of fit by bootstrap: "cramer-von-mises" on times, or "chi-square" on counts."""
        with ticking("Testing"):
            return goodness.goodness_of_fit(self._fitted, method, replicates, seed)

    def frequencies(self, up_to: int | None = None) -> pd.DataFrame:
        """Observed and expected systems with 0, 1, 2... failures; the last row is open-ended."""
        return as_frame(goodness.frequencies(self._fitted, up_to), "failures")

    def update(self, records: Fleet, *, same_systems: bool | None = None) -> Fit:
        """Refit on the old and the new records together, which is how Bolis updates the prior.

        Where ids occur in both, `same_systems` must say whether they are the same systems.
        """
        together = merge(self.fleet, check_fleet(records), same_systems)
        return fit_specification(together, carried_over(self._spec, together), self.solver)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data to versioned JSON, atomically."""
        saving.write(path, stored_of(self))

    def __repr__(self) -> str:
        return summary_text(self._fitted, summary_table(self._fitted))

    def _repr_html_(self) -> str:
        summary = summary_table(self._fitted)
        table = as_frame(summary, "parameter").to_html(float_format="{:.4g}".format, na_rep="-")
        words = html.escape(" ".join(notes(self._fitted, summary)))
        return f"<p>{html.escape(headline(self._fitted))}; 95% intervals</p>{table}<p>{words}</p>"

    @property
    def _names(self) -> Mapping[str, Link]:
        return self._spec.parameters.links

    @cached_property
    def _estimates(self) -> dict[str, _Estimate]:
        found = estimates(self._spec, self._linked, self._linked_cov)
        return {name: _Estimate(float(x), float(se)) for name, (x, se) in found.items()}

    @cached_property
    def _fitted(self) -> Fitted:
        """What inference needs. A loaded fit rebuilds it, and keeps its stored estimates."""
        return fit_one(self.fleet, self._spec).with_estimates(self._linked, self._linked_cov)
