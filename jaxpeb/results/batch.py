"""`fit_batch`, and the `BatchFit` that it returns."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, get_args

import numpy as np

from jaxpeb.data.covariates import Covariates, Reference
from jaxpeb.data.fleet import Fleet, check_fleet
from jaxpeb.data.seasons import Seasons
from jaxpeb.errors import InputError, JaxpebWarning, unknown
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.solvers import SolverName
from jaxpeb.estimation.status import STATUS_NAMES, Status
from jaxpeb.inference.batch import Batch
from jaxpeb.inference.forecasts import prediction
from jaxpeb.inference.forecasts.systems import PosteriorMethod, SystemMethod
from jaxpeb.inference.hypotheses.goodness import FitMethod
from jaxpeb.inference.hypotheses.outcome import Hypothesis
from jaxpeb.inference.hypotheses.repair import RepairNull
from jaxpeb.inference.hypotheses.trends import TrendMethod
from jaxpeb.inference.intervals.methods import BatchMethod, choose_method, limits_of
from jaxpeb.inference.quantities import estimates, natural, natural_covariance
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.parts.model import Model
from jaxpeb.models.registry import ModelLike, resolve
from jaxpeb.models.specification import Fixed, Specification
from jaxpeb.progress import ticking
from jaxpeb.results.tables import as_frame
from jaxpeb.simulation.fleets import Fleets, source_of
from jaxpeb.simulation.source import FleetSource

if TYPE_CHECKING:
    import pandas as pd


def fit_batch(
    fleets: Fleets | Iterable[Fleet],
    model: ModelLike,
    *,
    covariates: Sequence[str] | None = None,
    solver: SolverName = "newton",
    fixed: Fixed | None = None,
    reference: Reference | None = None,
    sites: str | None = None,
    seasons: Seasons | None = None,
) -> BatchFit:
    """Fit `model` to each of `fleets`: `Fleets`, or a list. No one fleet makes it raise.

    The other arguments are those of `fit`. It warns if `Fleets` have covariates and `covariates`
    is not given; [] leaves them out on purpose. Simulated sites are in the column "site".

    Example:
        >>> import jaxpeb as peb
        >>> truth = {"lambda": 2.0, "beta": 1.5, "delta": 0.4}
        >>> fleets = peb.simulate("power-law+gamma", truth, peb.Design(20, 10.0), replicates=1000)
        >>> peb.fit_batch(fleets, "power-law+gamma").params["delta"].shape
        (1000,)
    """
    chosen = resolve(model)
    source: FleetSource | list[Fleet]
    if isinstance(fleets, Fleets) and not (reference or seasons):
        # Arrays keep the coding that they came with.
        source = source_of(fleets)
        if sites not in (None, source.coding.sites):
            raise unknown("column of sites", sites, filter(None, [source.coding.sites]))
        coding = source.coding.subset(covariates).with_sites(sites)
        chosen = source.suited(chosen)
        if covariates is None:
            _warn_of_unused(source.coding.columns)
    else:
        source = _checked_list(fleets)
        coding = Covariates.choose(source, covariates, reference, sites, seasons)
        chosen = resolve(chosen, source)
    spec = Specification(chosen, coding, fixed or {})
    with ticking("Fitting the fleets"):
        batch = Batch.fit(source, spec, solver)
    return BatchFit(batch.spec.model.given, batch.spec, batch.count, batch.groups, batch)


def _warn_of_unused(columns: Sequence[str]) -> None:
    if columns:
        message = (
            f"The fit leaves out the covariates that these fleets have. Give "
            f"covariates={list(columns)} to use them, or covariates=[] if you mean to."
        )
        warnings.warn(message, JaxpebWarning, stacklevel=3)


def _checked_list(fleets: Fleets | Iterable[Fleet]) -> list[Fleet]:
    checked = []
    if isinstance(fleets, Iterable):
        checked = [check_fleet(fleet) for fleet in fleets]
    if not checked:
        raise InputError("fit_batch needs a list of at least one fleet, or Fleets.")
    return checked


class BatchForecast(NamedTuple):
    """The parts of a `Forecast`, as arrays shaped (fleets, systems) and (fleets,)."""

    systems: dict[str, np.ndarray]
    new_system: dict[str, np.ndarray] | None
    fleet: dict[str, np.ndarray]


class BatchFit:
    """Many fits of one model. Arrays have one entry per fleet, and NaN where it has no estimate.

    Example:
        >>> import jaxpeb as peb
        >>> fleets = [peb.datasets.load("radc-2"), peb.datasets.load("radc-3")]
        >>> peb.fit_batch(fleets, "constant").params["lambda"].shape
        (2,)
    """

    # Only `fit_batch` makes one. The names of these arguments are released, so they stay.
    def __init__(
        self,
        model: Model | FleetModel,
        terms: Specification,
        count: int,
        groups: Sequence[tuple[np.ndarray, Fitted]],
        _batch: Batch,
    ) -> None:
        self.model = model
        self._spec = terms
        self._count = count
        self._groups = groups
        self._batch = _batch
        self._links = terms.parameters.links

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        names, counts = np.unique(self.status, return_counts=True)
        ends = ", ".join(f"{count:,} {name}" for name, count in zip(names, counts, strict=True))
        notes = "".join(f"; {note}" for note in self._spec.notes)
        return f"<{len(self):,} fits of {self.model.name}: {ends}{notes}>"

    @cached_property
    def status(self) -> np.ndarray:
        """One of converged, boundary, no_failures, no_maximum and not_converged."""
        codes = np.full(len(self), int(Status.NO_MAXIMUM))  # for the fleets that are in no group
        for positions, fitted in self._groups:
            codes[positions] = fitted.solution.status
        return STATUS_NAMES[codes]

    @cached_property
    def loglik(self) -> np.ndarray:
        """The maximised log-likelihoods."""
        return self._batch.collect(lambda fitted: fitted.solution.loglik)

    @cached_property
    def params(self) -> dict[str, np.ndarray]:
        """The estimates, by name."""
        return self._spec.parameters.natural(self._linked)

    @cached_property
    def se(self) -> dict[str, np.ndarray]:
        """The standard errors, by name. They are NaN if fixed, and for a delta of 0."""
        errors = {}
        for i, (name, link) in enumerate(self._links.items()):
            _, errors[name] = natural(link, self._linked[i], self._linked_cov[i, i])
        return errors

    @cached_property
    def cov(self) -> np.ndarray:
        """The (fleets, p, p) inverse observed information, in the order of `params`."""
        return np.moveaxis(natural_covariance(self._spec, self._linked, self._linked_cov), -1, 0)

    @cached_property
    def derived(self) -> dict[str, np.ndarray]:
        """What else the model reports, by name."""
        found = estimates(self._spec, self._linked, self._linked_cov)
        return {name: value for name, (value, _) in found.items() if name not in self._links}

    def intervals(
        self, level: float = 0.95, method: BatchMethod | None = None
    ) -> dict[str, np.ndarray]:
        """Each quantity's (2, fleets) lower and upper limits, by a method of `Fit.summary`.

        The bootstrap is not offered for a batch.
        """
        chosen = choose_method(self._spec, method, get_args(BatchMethod))
        limits = {name: np.full((2, len(self)), np.nan) for name in self._spec.reported}
        for positions, fitted in self._groups:
            for name, ends in limits_of(fitted, level, chosen).items():
                limits[name][:, positions] = ends
        return limits

    def systems(
        self, level: float = 0.95, method: SystemMethod | None = None
    ) -> dict[str, np.ndarray]:
        """The numeric columns of `Fit.systems`, each shaped (fleets, systems).

        Fleets with fewer systems than the largest are padded with NaN.
        """
        return self._batch.systems(level, method)

    def predict(
        self,
        horizon: float,
        *,
        level: float = 0.95,
        spares: float = 0.95,
        method: PosteriorMethod | None = None,
        covariates: Mapping[str, str | float] | None = None,
    ) -> BatchForecast:
        """`Fit.predict` for each fleet."""
        request = prediction.Request.of(self._spec, horizon, level, spares, method, covariates)
        tables = self._batch.forecast(request)
        return BatchForecast(tables.systems, tables.new_system, tables.fleet)

    def test_heterogeneity(self, replicates: int = 0, seed: int = 0) -> Hypothesis[np.ndarray]:
        """`Fit.test_heterogeneity`, as arrays. Any bootstrap goes fleet by fleet."""
        return self._batch.heterogeneity(replicates, seed)

    def test_sites(self, replicates: int = 0, seed: int = 0) -> Hypothesis[np.ndarray]:
        """`Fit.test_sites`, as arrays. Any bootstrap goes fleet by fleet."""
        return self._batch.sites_differ(replicates, seed)

    def test_trend(self, method: TrendMethod = "likelihood-ratio") -> Hypothesis[np.ndarray]:
        """`Fit.test_trend`, as arrays."""
        return self._batch.trend(method)

    def test_repair(
        self, null: RepairNull = "minimal", replicates: int = 0, seed: int = 0
    ) -> Hypothesis[np.ndarray]:
        """`Fit.test_repair`, as arrays. Any bootstrap goes fleet by fleet."""
        return self._batch.repair(null, replicates, seed)

    def test_fit(
        self, method: FitMethod | None = None, replicates: int = 500, seed: int = 0
    ) -> Hypothesis[np.ndarray]:
        """`Fit.test_fit`, as arrays. Its bootstrap goes fleet by fleet."""
        return self._batch.goodness(method, replicates, seed)

    def to_frame(self) -> pd.DataFrame:
        """One row per fleet: status, log-likelihood, estimates and standard errors."""
        errors = {f"{name}_se": se for name, se in self.se.items()}
        return as_frame({"status": self.status, "loglik": self.loglik} | self.params | errors)

    @cached_property
    def _linked(self) -> np.ndarray:
        return self._batch.collect(lambda fitted: fitted.solution.linked, len(self._links))

    @cached_property
    def _linked_cov(self) -> np.ndarray:
        size = len(self._links)
        return self._batch.collect(lambda fitted: fitted.solution.linked_cov, size, size)
