"""jaxpeb reproduce"""

import importlib
from typing import TYPE_CHECKING, Annotated

import typer

from jaxpeb.cli import options
from jaxpeb.cli.console import JsonObject, show
from jaxpeb.errors import check_choice
from jaxpeb.reporting.papers import PAPERS

if TYPE_CHECKING:
    from jaxpeb.reporting.papers.section import Section


def command(
    paper: Annotated[
        str | None, typer.Argument(help=f"{', '.join(PAPERS)}. By default, all.")
    ] = None,
    *,
    as_json: options.Json = False,
) -> None:
    """Compute each paper's printed results, and show them beside the print."""
    asked = "lindqvist" if paper == "asfaw-lindqvist" else paper
    names = list(PAPERS) if asked is None else [check_choice("paper", asked, PAPERS)]
    found = {name: _sections(name) for name in names}
    show(as_json, lambda: _data(found), lambda: _text(found))


def _sections(paper: str) -> list["Section"]:
    module = importlib.import_module(f"jaxpeb.reporting.papers.{paper.replace('-', '_')}")
    return module.sections()


def _data(found: dict[str, list["Section"]]) -> JsonObject:
    data: JsonObject = {}
    for paper, sections in found.items():
        data[paper] = [{"title": x.title, "rows": x.rows, "notes": x.notes} for x in sections]
    return data


def _text(found: dict[str, list["Section"]]) -> str:
    papers = []
    for paper, sections in found.items():
        papers.append("\n\n".join([f"== {PAPERS[paper]} ==", *map(str, sections)]))
    return "\n\n\n".join(papers)
