"""The `StudyResult`: a summary, with a way back to every replicate."""

from __future__ import annotations

import os
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, get_args

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError, check_choice, check_whole
from jaxpeb.files import write_atomically
from jaxpeb.models.registry import is_built_in, resolve
from jaxpeb.numerics.execution.threads import in_parallel
from jaxpeb.results.tables import as_frame, as_html, from_rows, paragraphs
from jaxpeb.simulation.design import observation_of
from jaxpeb.simulation.replicates import Replicates
from jaxpeb.simulation.scenario import Sampling, Scenario
from jaxpeb.studies.definition import Definition
from jaxpeb.studies.designs import build_design
from jaxpeb.studies.execution.pieces import run_piece
from jaxpeb.studies.execution.prepared import PreparedStudy, own_model_key
from jaxpeb.studies.execution.repeating import same_moments
from jaxpeb.studies.execution.runner import PieceMoments
from jaxpeb.studies.execution.schedule import Piece, RemainingPieces, describe
from jaxpeb.studies.generating.scenario import GeneratedScenario
from jaxpeb.studies.study import Study
from jaxpeb.studies.summaries import formats
from jaxpeb.studies.summaries.measures import (
    SummaryRow,
    contrast_rows,
    summary_rows,
    varying_labels,
)
from jaxpeb.studies.summaries.moments import Moments, merge_blocks

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

    from jaxpeb.studies.storage.folder import Folder

_MOST_MISSING_SHOWN = 30  # lines: about one screen

#: By scenario, the moments of all its pieces.
_Totals = dict[int, list[Moments]]


def load_study(path: str | os.PathLike[str], study: Study | None = None) -> StudyResult:
    """The study stored in this folder, whole or not, summarised without running anything.

    `study` is needed only to rebuild the fleets of your own true model or generator.

    Example:
        >>> import jaxpeb as peb
        >>> _ = peb.run_study("asfaw-lindqvist", replicates=100, out="stored")
        >>> load_study("stored").missing
        []
    """
    from jaxpeb.studies.storage.folder import Folder  # Only a folder needs pyarrow.

    folder = Folder(path)
    manifest = folder.manifest()
    definition = manifest["study"]
    prepared = None
    if study:
        prepared = PreparedStudy(study)
        folder.match_scenarios(prepared)

    def read(piece: Piece) -> PieceMoments:
        return piece, folder.moments(definition, piece, stop=piece.stop)

    pieces = folder.pieces()
    # An older manifest may have been copied over the one that asked for some of them.
    replicates = max([manifest["replicates"], *(piece.stop for piece in pieces)])
    moments = in_parallel(read, pieces)
    return StudyResult(definition, replicates, manifest["piece_sizes"], moments, prepared, folder)


class Contents(NamedTuple):
    """What plots and tables read of a result.

    Attributes:
        rows: Those of the summary.
        factors: The labels that differ between scenarios.
    """

    definition: Definition
    rows: list[SummaryRow]
    factors: list[str]


def contents_of(result: StudyResult) -> Contents:
    """The engine's form of `result`."""
    return result._contents  # noqa: SLF001 (the one way in, which keeps it off the public class)


def incomplete(result: StudyResult) -> list[str]:
    """A paragraph on the replicates that are missing, if any are."""
    if not result.missing:
        return []
    lines = ["The study is incomplete. Missing:", *result.missing[:_MOST_MISSING_SHOWN]]
    not_shown = len(result.missing) - _MOST_MISSING_SHOWN
    if not_shown > 0:
        lines.append(f"and {not_shown} more runs")
    return ["\n  ".join(lines)]


def _add(totals: _Totals, piece: Piece, moments: list[Moments]) -> None:
    if piece.scenario in totals:
        moments = merge_blocks([totals[piece.scenario], moments])
    totals[piece.scenario] = moments


class StudyResult:
    """What `run_study` and `load_study` return.

    Attributes:
        missing: The runs of replicates that a folder still lacks, in words.

    Example:
        >>> import jaxpeb as peb
        >>> sorted(set(peb.run_study("asfaw-lindqvist", replicates=500).summary()["quantity"]))
        ['beta', 'delta', 'failures', 'lambda']
    """

    def __init__(
        self,
        definition: Definition,
        replicates: int,
        sizes: list[int],
        tallies: Iterable[PieceMoments],
        study: PreparedStudy | None = None,
        folder: Folder | None = None,
    ) -> None:
        self._definition = definition
        self._replicates = replicates
        self._study = study
        self._folder = folder
        self._pieces: list[Piece] = []
        # `tallies` gives each piece with its moments. Where it is lazy, this loop drives the study.
        totals: _Totals = {}
        for piece, found in tallies:
            self._pieces.append(piece)
            _add(totals, piece, found)
        self.missing = describe(RemainingPieces(replicates, sizes, stored=self._pieces))
        self._pieces.sort()
        self._totals = totals
        rows = summary_rows(definition, totals)
        self._contents = Contents(definition, rows, varying_labels(definition))

    def summary(self) -> pd.DataFrame:
        """One row for each scenario, estimator and quantity; see `docs/studies.md`."""
        return as_frame(from_rows(self._contents.rows))

    def contrast(self, first: str, second: str) -> pd.DataFrame:
        """Two models or estimators compared on the same fleets: the first less the second.

        For each scenario and shared quantity, `mean`, `bias`, `mse` and `coverage` are the mean of
        a difference d over the n replicates in which both have a value. Each has the Monte Carlo
        error SD(d) / sqrt(n) in its `_mcse`. `pairs` is n, and `interval_pairs` that of `coverage`.

        Example:
            >>> import jaxpeb as peb
            >>> truth = {"model": "power-law+gamma", "lambda": 2, "beta": 1.5, "delta": 0.4}
            >>> study = peb.Study(truth, peb.Design(20, 10.0), ["power-law+gamma", "power-law"])
            >>> table = peb.run_study(study).contrast("power-law+gamma", "power-law")
            >>> table["quantity"].tolist(), bool(table["coverage"][0] > 0.1)
            (['lambda', 'beta'], True)
        """
        labels = dict.fromkeys(row["model"] for row in self._contents.rows)
        for label in (first, second):
            check_choice("model or estimator", label, labels)
        rows = contrast_rows(self._definition, self._totals, first, second)
        if not rows:
            raise InputError(
                f"{first} and {second} must be two estimators that share a quantity in a scenario."
            )
        return as_frame(from_rows(rows))

    def replicates(self, scenario: int | None = None) -> pd.DataFrame:
        """One row for each replicate and estimator, of one scenario or of all.

        Without a folder they were not kept, and are computed again. That is refused if your own
        code no longer gives those of the summary.
        """
        from jaxpeb.studies.storage.table import to_frame

        pieces = self._pieces
        if scenario is not None:
            index = self._check_scenario(scenario)
            pieces = [piece for piece in pieces if piece.scenario == index]
        if not pieces:
            raise InputError("None of these replicates is stored yet. Run the study to its end.")
        if self._folder:
            tables = in_parallel(partial(self._folder.read, self._definition), pieces)
            return to_frame(tables, self._replicates)
        return to_frame(self._computed_again(pieces), self._replicates)

    def fleet(self, scenario: int, replicate: int) -> Fleet:
        """The fleet of this replicate, drawn again with its failure times. Both count from 0."""
        if check_whole("replicate", replicate, least=0) >= self._replicates:
            raise InputError(
                f"The replicates run from 0 to {self._replicates - 1}, not {replicate}."
            )
        source = self._scenario(self._check_scenario(scenario))
        if isinstance(source, GeneratedScenario):
            source.check_unchanged()
            return source.fleets(int(replicate), 1).fleet(0)
        return Replicates(source, first=int(replicate), count=1, whole=True).fleet(0)

    def format(self, style: str = "markdown") -> str:
        """The summary as "csv" (every column), "markdown", "latex" or "text" (the main ones)."""
        return formats.render(self._contents.rows, self._contents.factors, style)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the summary, in the style that the ending .csv, .md or .tex names."""
        write_atomically(path, self.format(formats.style_of(path)))

    def __repr__(self) -> str:
        return "\n".join([self.format("text"), *self._notes()])

    def _repr_html_(self) -> str:
        table = formats.main_table(self._contents.rows, self._contents.factors)
        return as_html(table) + paragraphs(*self._notes())

    def _notes(self) -> list[str]:
        method = f"{self._definition['level'] * 100:g}% {self._definition['intervals']}"
        return [f"Monte Carlo standard errors in brackets. Intervals: {method}.", *incomplete(self)]

    def _check_scenario(self, scenario: int) -> int:
        count = len(self._definition["scenarios"])
        if check_whole("scenario", scenario, least=0) >= count:
            raise InputError(f"The scenarios run from 0 to {count - 1}, not {scenario}.")
        return int(scenario)

    def _computed_again(self, pieces: list[Piece]) -> list[pa.Table]:
        """The replicates of these pieces, which make up whole scenarios."""
        from jaxpeb.studies.storage.table import to_table

        prepared = self._study
        assert prepared is not None
        tables = []
        totals: _Totals = {}
        outcomes = in_parallel(partial(run_piece, prepared, keep_columns=True), pieces)
        for piece, outcome in zip(pieces, outcomes, strict=True):
            tables.append(to_table(self._definition, piece, outcome.columns))
            _add(totals, piece, outcome.moments)
        for scenario, again in totals.items():
            same = same_moments(self._totals[scenario], again, prepared.study.precision)
            if prepared.own_things and not same:
                raise InputError(
                    f"Your own code no longer gives the replicates behind the summary of scenario "
                    f"{scenario}. It has changed since the run, or draws random numbers other than "
                    "the replicate's. Restore it, or run the study with `out`, which keeps them."
                )
        return tables

    def _scenario(self, index: int) -> Scenario | GeneratedScenario:
        """The source of a scenario's fleets: the study's, or else rebuilt from the definition."""
        if self._study:
            return self._study.cells[index].scenario
        if "generator" in self._definition:
            raise InputError("A generator drew them. Open the folder as load_study(path, study).")
        stored = self._definition["scenarios"][index]
        design = build_design(self._definition["designs"][stored["design"]], Path())
        observation = observation_of(design)
        name = str(stored["labels"]["data_model"])
        if self._is_own_model(name):
            raise InputError(f"{name} is not built in. Open the folder as load_study(path, study).")
        model = resolve(name).suited_to((), observation.maintained)
        linked = model.parameters(observation.coding.terms).link_values(stored["truth"])
        sampling = check_choice("sampling", stored["labels"]["sampling"], get_args(Sampling))
        return Scenario(model, linked, observation, self._definition["seed"], sampling)

    def _is_own_model(self, name: str) -> bool:
        """Whether it is the user's, which may have taken the name of a built-in one."""
        if not is_built_in(name):
            return True
        if self._folder is None:
            return False
        return own_model_key(name) in self._folder.manifest().get("own_code", {})
