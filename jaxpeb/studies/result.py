"""The `StudyResult`: a summary, with a way back to every replicate."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError, check_whole
from jaxpeb.files import write_atomically
from jaxpeb.models.registry import is_built_in, resolve
from jaxpeb.numerics.execution.threads import in_parallel
from jaxpeb.results.tables import as_frame, as_html, from_rows, paragraphs
from jaxpeb.simulation.design import observation_of
from jaxpeb.simulation.replicates import Replicates
from jaxpeb.simulation.scenario import Scenario
from jaxpeb.studies.designs import build_design
from jaxpeb.studies.execution.pieces import Piece, run_piece, tally_rows
from jaxpeb.studies.execution.schedule import describe, remaining
from jaxpeb.studies.run import Definition, Run, extras_of
from jaxpeb.studies.storage.identity import stored_order
from jaxpeb.studies.study import Study
from jaxpeb.studies.summaries import formats
from jaxpeb.studies.summaries.measures import summary_rows
from jaxpeb.studies.summaries.tally import Moments

if TYPE_CHECKING:
    import pandas as pd

    from jaxpeb.studies.storage.folder import Folder


def load_study(path: str | os.PathLike[str], study: Study | None = None) -> StudyResult:
    """The study stored in this folder, whole or not, summarised without running anything.

    `study` is needed only to rebuild fleets of a true model that is your own.

    Example:
        >>> import jaxpeb as peb
        >>> _ = peb.run_study("asfaw-lindqvist", replicates=100, out="stored")
        >>> load_study("stored").missing
        []
    """
    from jaxpeb.studies.storage.folder import Folder

    folder = Folder(path)
    manifest, run = folder.manifest(), Run(study) if study else None
    definition = manifest["study"]
    if run:
        run.renumber(stored_order(folder.path, manifest, run))
    tallies = in_parallel(
        lambda p: (p, tally_rows(definition, p, folder.rows(definition, p))), folder.pieces()
    )
    return StudyResult(
        definition, manifest["replicates"], manifest["piece_sizes"], tallies, run, folder
    )


class Contents(NamedTuple):
    """What plots and tables read of a result.

    Attributes:
        rows: Those of the summary.
        factors: The labels that differ between scenarios.
    """

    definition: Definition
    rows: formats.Rows
    factors: list[str]


def contents_of(result: StudyResult) -> Contents:
    """The engine's form of `result`."""
    return result._contents  # noqa: SLF001 (the one way in, which keeps it off the public class)


def incomplete(result: StudyResult) -> list[str]:
    """A paragraph on the replicates that are missing, if any are."""
    missing = result.missing
    more = [f"and {len(missing) - 30} more runs"] * (len(missing) > 30)
    return ["\n  ".join(["The study is incomplete. Missing:", *missing[:30], *more])] * bool(
        missing
    )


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
        tallies: Iterable[tuple[Piece, list[Moments]]],
        study: Run | None = None,
        folder: Folder | None = None,
    ) -> None:
        self._definition, self._replicates, self._study, self._folder = (
            definition,
            replicates,
            study,
            folder,
        )
        self._pieces: list[Piece] = []
        totals: dict[tuple[int, int], Moments] = {}
        for piece, parts in tallies:
            self._pieces.append(piece)
            for i, part in enumerate(parts):
                key = piece.scenario, i
                totals[key] = totals[key].merged(part) if key in totals else part
        self.missing = describe(remaining(replicates, sizes, self._pieces))
        labels = dict.fromkeys(
            name for scenario in definition["scenarios"] for name in scenario["labels"]
        )
        rows = [
            {"scenario": index, "model": fit["model"], **labels, **scenario["labels"], **row}
            for (index, i), moments in sorted(totals.items())
            for scenario in [definition["scenarios"][index]]
            for fit in [scenario["fits"][i]]
            for row in summary_rows(moments, fit["truth"], extras_of(definition, fit))
        ]
        factors = [
            k for k in labels if len({str(s["labels"].get(k)) for s in definition["scenarios"]}) > 1
        ]
        self._contents = Contents(definition, rows, factors)

    def summary(self) -> pd.DataFrame:
        """One row for each scenario, estimator and quantity; see `docs/studies.md`."""
        return as_frame(from_rows(self._contents.rows))

    def replicates(self, scenario: int | None = None) -> pd.DataFrame:
        """One row for each replicate and estimator, of one scenario or of all.

        Without a folder they were not kept, and are computed again.
        """
        import pyarrow as pa

        from jaxpeb.studies.storage.table import WORDS, to_table

        def table(piece: Piece) -> pa.Table:
            if self._folder:
                return self._folder.read(piece)
            assert self._study is not None
            rows = run_piece(self._study, piece, with_rows=True).rows
            return to_table(self._definition, piece, rows or [])

        index = None if scenario is None else self._index(scenario)
        pieces = [piece for piece in self._pieces if index in (None, piece.scenario)]
        if not pieces:
            raise InputError("None of these replicates is stored yet. Run the study to its end.")
        # A folder that gained scenarios may have gained columns.
        whole = pa.concat_tables(in_parallel(table, pieces), promote_options="default")
        for name in WORDS:
            whole = whole.set_column(
                whole.column_names.index(name), name, whole[name].cast(pa.string())
            )
        asked = whole["replicate"].to_numpy() < self._replicates
        return (whole if asked.all() else whole.filter(asked)).to_pandas()

    def fleet(self, scenario: int, replicate: int) -> Fleet:
        """The fleet of this replicate, drawn again with its failure times. Both count from 0."""
        if check_whole("replicate", replicate, least=0) >= self._replicates:
            raise InputError(
                f"The replicates run from 0 to {self._replicates - 1}, not {replicate}."
            )
        return Replicates(
            self._scenario(self._index(scenario)), int(replicate), 1, whole=True
        ).fleet(0)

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

    def _index(self, scenario: int) -> int:
        count = len(self._definition["scenarios"])
        if check_whole("scenario", scenario, least=0) >= count:
            raise InputError(f"The scenarios run from 0 to {count - 1}, not {scenario}.")
        return int(scenario)

    def _scenario(self, index: int) -> Scenario:
        if self._study:
            return self._study.cells[index].scenario
        stored = self._definition["scenarios"][index]
        name, design = (
            stored["labels"]["data_model"],
            observation_of(build_design(self._definition["designs"][stored["design"]], Path())),
        )
        if not is_built_in(name) or (
            self._folder and f"the model {name}" in self._folder.manifest().get("own_code", ())
        ):
            raise InputError(f"{name} is not built in. Open the folder as load_study(path, study).")
        model = resolve(name).suited_to((), design.maintained)
        linked = model.parameters(design.coding.terms).link_values(stored["truth"])
        return Scenario(
            model, linked, design, self._definition["seed"], stored["labels"]["sampling"]
        )
