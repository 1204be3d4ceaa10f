"""`sample_posterior`, and the `Posterior` that it returns."""

from __future__ import annotations

import html
import math
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaincinv

from jaxpeb.bayes import predictive
from jaxpeb.bayes.criteria import Criteria, criteria
from jaxpeb.bayes.sampling import Sample, draw_sample
from jaxpeb.data.covariates import Covariates, Reference
from jaxpeb.data.fleet import Fleet, check_fleet
from jaxpeb.data.seasons import Seasons
from jaxpeb.data.text import printable
from jaxpeb.errors import JaxpebWarning, check_choice, check_finite, check_probability
from jaxpeb.models.registry import ModelLike, resolve
from jaxpeb.models.specification import Fixed, Specification
from jaxpeb.progress import ticking
from jaxpeb.results.tables import Table, as_frame, as_rows, as_text, from_rows

if TYPE_CHECKING:
    from pandas import DataFrame

# The limits that Vehtari and others (2021) recommend for R-hat, and for the ESS of four chains.
_HIGHEST_RHAT = 1.01
_LOWEST_ESS = 400
_MOST_DOUBTS_SHOWN = 10  # A model with many effects could fill a screen.
NEGATIVE_PD = "pD is negative, as a skewed posterior can make it, so DIC misleads here. Use WAIC."


def sample_posterior(
    fleet: Fleet,
    model: ModelLike,
    priors: Mapping[str, str] | None = None,
    *,
    covariates: Sequence[str] | None = None,
    chains: int = 4,
    draws: int = 2500,
    warmup: int = 500,
    seed: int = 0,
    fixed: Fixed | None = None,
    reference: Reference | None = None,
    sites: str | None = None,
    seasons: Seasons | None = None,
) -> Posterior:
    """Sample prior x marginal likelihood with NUTS. It warns when the draws cannot be trusted.

    Args:
        priors: By parameter, one of "gamma(shape, rate)", "normal(mean, sd)", "lognormal(mu, sd)",
            "uniform(low, high)", "halfnormal(sd)" and "exponential(rate)". The others get weak
            defaults, which `Posterior.priors` shows.
        draws, warmup: For each chain.
        fixed, reference, sites, seasons: As for `fit`. What is fixed has no prior and no draws.

    Example:
        >>> import jaxpeb as peb
        >>> bearings = peb.datasets.load("bearings-simulated")
        >>> posterior = peb.sample_posterior(bearings, "constant", {"lambda": "gamma(25, 500)"})
        >>> round(posterior.dic, 2), posterior.draws["lambda"].shape
        (142.85, (4, 2500))
    """
    coding = Covariates.choose([check_fleet(fleet)], covariates, reference, sites, seasons)
    spec = Specification(resolve(model, [fleet]), coding, fixed or {})
    with ticking("Sampling"):
        posterior = Posterior(draw_sample(fleet, spec, priors, (chains, draws, warmup), seed))
    if posterior.doubts:
        warnings.warn(_warning(posterior), JaxpebWarning, stacklevel=2)
    for message in misleading_means(summary_table(posterior, 0.95)):
        warnings.warn(message, JaxpebWarning, stacklevel=2)
    return posterior


class Posterior:
    """Draws from a posterior.

    Attributes:
        draws: By parameter, arrays shaped (chain, draw), as `arviz.from_dict` takes them.
        priors: The prior of each parameter, in words.
        divergences: The number of NUTS transitions that diverged.

    Example:
        >>> import jaxpeb as peb
        >>> valves, prior = peb.datasets.load("closing-valves"), {"lambda": "gamma(1, 1000)"}
        >>> list(peb.sample_posterior(valves, "constant", prior).draws)
        ['lambda']
    """

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self.model = sample.spec.model.given
        self.fleet = sample.fleet
        every = sample.spec.parameters.natural(sample.chains.linked)
        self.draws = {name: every[name] for name in sample.spec.parameters.free}
        self.priors = {name: prior.text for name, prior in sample.priors.items()}
        self.divergences = int(sample.chains.divergent.sum())

    @property
    def dbar(self) -> float:
        """The posterior mean of the deviance, -2 log-likelihood."""
        return self._criteria.dbar

    @property
    def pd(self) -> float:
        """`dbar` less the deviance at the posterior means: the effective number of parameters."""
        return self._criteria.pd

    @property
    def dic(self) -> float:
        """`dbar` + `pd`. Where `pd` is negative it misleads, and `waic` is the better guide."""
        return self._criteria.dic

    @property
    def waic(self) -> float:
        """WAIC on the deviance scale, over any sites, or systems, or a lone system's intervals."""
        return self._criteria.waic

    @property
    def doubts(self) -> list[str]:
        """Why the draws cannot be trusted; empty when they can."""
        found = []
        if self.divergences:
            found.append(f"{self.divergences} transitions diverged")
        for name, (rhat, ess) in self._sample.diagnostics.items():
            if math.isnan(rhat) or rhat > _HIGHEST_RHAT:
                found.append(f"R-hat of {name} is {rhat:.3f}")
            if math.isnan(ess) or ess < _LOWEST_ESS:
                found.append(f"{name} has {ess:.0f} effective draws")
        return found

    @property
    def probabilities(self) -> dict[str, float]:
        """P(beta > 1) or P(slope > 0), and P(effect > 0) for each covariate."""
        parameters = self._sample.spec.parameters
        found = {}
        for name, null in parameters.nulls.items():
            if null not in parameters.block_of[name].bounds:  # Every draw is inside a bound.
                found[f"{name} > {null:g}"] = self.probability(name, null)
        return found

    def probability(self, parameter: str, above: float = 0.0) -> float:
        """P(parameter > above)."""
        draws = self.draws[check_choice("parameter", parameter, self.draws)]
        return float(np.mean(draws > check_finite("above", above)))

    def summary(self, level: float = 0.95) -> DataFrame:
        """Each parameter's mean, SD, equal-tailed credible interval, R-hat, bulk ESS and median."""
        return as_frame(summary_table(self, level), "parameter")

    def systems(self, level: float = 0.95) -> DataFrame:
        """Each system's posterior failure rate at its end, under full hierarchical Bayes."""
        return as_frame(predictive.system_rates(self._sample, level), "system")

    def predictive(self, level: float = 0.95, system: str | None = None) -> DataFrame:
        """Observed counts beside posterior predictive ones, by interval and cumulative.

        It covers the whole fleet, or one `system`. Exact times are counted in 20 equal intervals.
        """
        return as_frame(predictive.replicated_counts(self._sample, level, system))

    def predict(
        self, path: float | Mapping[str, ArrayLike] | DataFrame, level: float = 0.95
    ) -> DataFrame:
        """Future counts with their bands, by row and cumulative.

        Args:
            path: A table of `start`, `stop`, each covariate and optionally `system`; without that
                column, the rows are the only system or else one new system. Or a horizon, which
                gives one row per system in service, at its last covariates.
        """
        return as_frame(predictive.future_counts(self._sample, path, level))

    def __repr__(self) -> str:
        return summary_text(self, 0.95)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    @cached_property
    def _criteria(self) -> Criteria:
        return criteria(self._sample)


def sample_of(posterior: Posterior) -> Sample:
    """The engine's form of `posterior`."""
    return posterior._sample  # noqa: SLF001 (the one way in, which keeps it off the public class)


def summary_table(posterior: Posterior, level: float) -> Table:
    """The columns of `Posterior.summary`: exact for a gamma posterior, or else from the draws."""
    sample = sample_of(posterior)
    probabilities = np.array([1 - check_probability("level", level), 1 + level, 1]) / 2
    rows = []
    for name, draws in posterior.draws.items():
        if gamma := sample.closed_form:
            mean = gamma.alpha / gamma.theta
            sd = gamma.alpha**0.5 / gamma.theta
            lower, upper, median = gammaincinv(gamma.alpha, probabilities) / gamma.theta
        else:
            mean = draws.mean()
            sd = draws.std(ddof=1)
            lower, upper, median = np.quantile(draws, probabilities)
        rhat, ess = sample.diagnostics[name]
        rows.append(
            {
                "parameter": name,
                "mean": mean,
                "sd": sd,
                "lower": lower,
                "upper": upper,
                "rhat": rhat,
                "ess": ess,
                "median": median,
            }
        )
    return from_rows(rows)


def misleading_means(summary: Table) -> list[str]:
    """A sentence for each parameter whose mean lies outside its own interval."""
    return [
        f"The posterior of {row['parameter']} has so long a tail that its mean lies outside its "
        f"interval. Use the median, {row['median']:.4g}."
        for row in as_rows(summary)
        if not row["lower"] <= row["mean"] <= row["upper"]
    ]


def summary_text(posterior: Posterior, level: float) -> str:
    """What a posterior prints: how it was found, its table, DIC and WAIC, priors and doubts."""
    sample = sample_of(posterior)
    table = summary_table(posterior, level)
    how = "closed form"
    if not sample.closed_form:
        chains, draws = sample.chains.divergent.shape
        how = f"NUTS, {chains} chains of {draws:,} draws, {posterior.divergences} divergences"
    lines = [
        f"{sample.spec.model.name}: {how}",
        "",
        as_text({name: table[name] for name in ("parameter", "median", *table)}),
        f"{level * 100:g}% credible intervals.",
        *map(printable, misleading_means(table)),
        *(printable(f"{note}.") for note in sample.spec.notes),
        *(printable(f"P({event}) = {p:.4f}") for event, p in posterior.probabilities.items()),
        f"Dbar {posterior.dbar:.2f}, pD {posterior.pd:.2f}, "
        f"DIC {posterior.dic:.2f}, WAIC {posterior.waic:.2f}",
    ]
    if posterior.pd < 0:
        lines.append(NEGATIVE_PD)
    lines += ["", "Priors"]
    lines += [printable(f"  {name} ~ {text}") for name, text in posterior.priors.items()]
    if posterior.doubts:
        lines += ["", printable(_warning(posterior))]
    return "\n".join(lines)


def _warning(posterior: Posterior) -> str:
    doubts = posterior.doubts
    listed = "; ".join(doubts[:_MOST_DOUBTS_SHOWN])
    if len(doubts) > _MOST_DOUBTS_SHOWN:
        listed += f"; and {len(doubts) - _MOST_DOUBTS_SHOWN} more"
    return (
        f"These draws cannot be trusted: {listed}. Take more draws, or give tighter priors to what "
        "the data do not determine."
    )
