"""`fit_batch`, and the `BatchFit` that it returns."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, get_args

import numpy as np

from jaxpeb.data.covariates import Covariates, Reference
from jaxpeb.data.fleet import Fleet, check_fleet
from jaxpeb.errors import InputError
from jaxpeb.estimation.fitting import fit_many
from jaxpeb.estimation.problem import Fitted, Problem
from jaxpeb.estimation.solvers import SolverName, choose_solver
from jaxpeb.estimation.status import STATUS_NAMES, Status
from jaxpeb.inference.intervals import BatchMethod, choose_method, limits_of
from jaxpeb.inference.quantities import estimates, natural, natural_covariance
from jaxpeb.models.interface import FleetModel
from jaxpeb.models.model import Model
from jaxpeb.models.registry import ModelLike, resolve
from jaxpeb.models.specification import Fixed, Specification
from jaxpeb.results.tables import as_frame
from jaxpeb.simulation.fleets import Fleets, source_of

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
) -> BatchFit:
    """Fit `model` to each of `fleets`: those of `simulate`, or a list. No one fleet makes it raise.

    The other arguments are those of `fit`.

    Example:
        >>> import jaxpeb as peb
        >>> truth = {"lambda": 2.0, "beta": 1.5, "delta": 0.4}
        >>> fleets = peb.simulate("power-law+gamma", truth, peb.Design(20, 10.0), replicates=1000)
        >>> peb.fit_batch(fleets, "power-law+gamma").params["delta"].shape
        (1000,)
    """
    chosen = resolve(model)
    if isinstance(fleets, Fleets) and not reference:  # Simulated arrays keep their design's coding.
        source = source_of(fleets)
        spec = Specification(chosen, source.scenario.design.covariates(covariates), fixed or {})
        problem = Problem(spec, source.blocks(spec), solver=choose_solver(solver, spec))
        return BatchFit(chosen.given, spec, len(fleets), [(slice(None), problem.solve())])
    listed = [check_fleet(fleet) for fleet in fleets] if isinstance(fleets, Iterable) else []
    if not listed:
        raise InputError("fit_batch needs a list of at least one fleet, or the result of simulate.")
    spec = Specification(chosen, Covariates.choose(listed, covariates, reference), fixed or {})
    return BatchFit(chosen.given, spec, len(listed), fit_many(listed, spec, solver))


class BatchFit:
    """Many fits of one model. Arrays have one entry a fleet, and NaN where it has no estimate."""

    def __init__(
        self,
        model: Model | FleetModel,
        terms: Specification,
        count: int,
        groups: Sequence[tuple[np.ndarray | slice, Fitted]],
    ) -> None:
        self.model, self._spec, self._count, self._groups = model, terms, count, groups
        self._links = terms.parameters.links

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        names, counts = np.unique(self.status, return_counts=True)
        ends = ", ".join(f"{count:,} {name}" for name, count in zip(names, counts, strict=True))
        notes = "".join(f"; {note}" for note in self._spec.notes)
        return f"<{self._count:,} fits of {self.model.name}: {ends}{notes}>"

    @cached_property
    def status(self) -> np.ndarray:
        """One of converged, boundary, no_failures, no_maximum and not_converged."""
        codes = np.full(self._count, int(Status.NO_MAXIMUM))
        for positions, fitted in self._groups:
            codes[positions] = fitted.solution.status
        return STATUS_NAMES[codes]

    @cached_property
    def loglik(self) -> np.ndarray:
        """The maximised log-likelihoods."""
        return self._collect(lambda fitted: fitted.solution.loglik)

    @cached_property
    def params(self) -> dict[str, np.ndarray]:
        """The estimates, by name."""
        return self._spec.parameters.natural(self._linked)

    @cached_property
    def se(self) -> dict[str, np.ndarray]:
        """The standard errors, by name. They are NaN if fixed, and for a delta of 0."""
        return {
            name: natural(link, self._linked[i], self._linked_cov[i, i])[1]
            for i, (name, link) in enumerate(self._links.items())
        }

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
        limits = {name: np.full((2, self._count), np.nan) for name in self._spec.reported}
        for positions, fitted in self._groups:
            for name, ends in limits_of(fitted, level, chosen).items():
                limits[name][:, positions] = ends
        return limits

    def to_frame(self) -> pd.DataFrame:
        """One row a fleet: status, log-likelihood, estimates and standard errors."""
        errors = {f"{name}_se": se for name, se in self.se.items()}
        return as_frame({"status": self.status, "loglik": self.loglik} | self.params | errors)

    @cached_property
    def _linked(self) -> np.ndarray:
        return self._collect(lambda fitted: fitted.solution.linked, len(self._links))

    @cached_property
    def _linked_cov(self) -> np.ndarray:
        return self._collect(lambda fitted: fitted.solution.linked_cov, *[len(self._links)] * 2)

    def _collect(self, part: Callable[[Fitted], np.ndarray], *shape: int) -> np.ndarray:
        if len(self._groups) == 1 and len(self._groups[0][1].valid) == self._count:
            fitted = self._groups[0][1]
            return (
                part(fitted) if fitted.valid.all() else np.where(fitted.valid, part(fitted), np.nan)
            )
        whole = np.full((*shape, self._count), np.nan)
        for positions, fitted in self._groups:
            whole[..., positions] = np.where(fitted.valid, part(fitted), np.nan)
        return whole
