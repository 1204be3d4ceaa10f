"""jaxpeb datasets"""

from typing import Annotated

import typer

from jaxpeb.cli import options
from jaxpeb.cli.console import emit, show


def command(
    name: Annotated[str | None, typer.Argument(help="Print this data set as CSV.")] = None,
    *,
    as_json: options.Json = False,
) -> None:
    """List the bundled data sets with their citations."""
    from jaxpeb.data.text import frame_to_csv
    from jaxpeb.reading import datasets
    from jaxpeb.results.tables import as_rows, from_frame

    if name:
        frame = datasets.load(name).to_frame()
        if as_json:
            show(as_json, lambda: {"rows": as_rows(from_frame(frame))}, str)
        else:
            emit(frame_to_csv(frame))
        return
    rows = as_rows(from_frame(datasets.catalogue()))
    entry = (
        "{name}: {layout}, systems {systems}, failures {failures}\n  {description}\n  {citation}"
    )
    show(
        as_json, lambda: {"datasets": rows}, lambda: "\n".join(entry.format(**row) for row in rows)
    )
