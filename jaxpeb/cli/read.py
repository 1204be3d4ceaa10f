"""jaxpeb read"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxpeb.cli import inputs, options, outputs
from jaxpeb.cli.console import JsonObject, say, show

if TYPE_CHECKING:
    from jaxpeb.reading.attempts import Reading

# Round choices: enough to hold against the file by eye.
_FIRST_SYSTEMS = 8
_FIRST_TIMES = 4


@options.reads_data
def command(
    source: options.Source,
    *,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv", help="Write the clean file, which needs no option."),
    ] = None,
    as_json: options.Json = False,
    reading: options.Reading,
) -> None:
    """Show how a file is read: each column, each code and the first systems."""
    from jaxpeb.data.text import frame_to_csv
    from jaxpeb.errors import InputError
    from jaxpeb.files import write_atomically
    from jaxpeb.reading.clean import clean_frame
    from jaxpeb.reading.stages import read

    outputs.check_outputs([out], [source, reading["register"]])
    if inputs.is_saved_fit(source):
        raise InputError(f"{source} is a saved fit. Show it with jaxpeb fit.")
    found = read(inputs.data_path(source), **reading)
    if out:
        write_atomically(out, frame_to_csv(clean_frame(found.fleet)))
        say(f"Wrote {out}")
    show(as_json, lambda: _data(found), lambda: _text(found))


def _data(found: "Reading") -> JsonObject:
    fleet, account = found
    return {
        "layout": fleet.layout,
        "systems": len(fleet),
        "failures": fleet.failures.sum(),
        "exposure": fleet.exposure.sum(),
        "time_unit": fleet.time_unit or None,
        "retired": fleet.retired.sum(),
        "columns": [x._asdict() for x in account.columns],
        "codes": [x._asdict() for x in account.codes],
        "notes": account.notes,
        "warnings": account.doubts,
        "skipped": [x._asdict() for x in account.skipped],
        "first_systems": _first_systems(found),
    }


def _first_systems(found: "Reading") -> list[JsonObject]:
    fleet = found.fleet
    rows = []
    for i, name in enumerate(fleet.names[:_FIRST_SYSTEMS]):
        count = fleet.failures[i]
        row: JsonObject = {"system": name, "failures": count, "exposure": fleet.exposure[i]}
        if fleet.layout != "counts":
            row |= {"start": fleet.start[fleet.owner == i][0], "end": fleet.end[i]}
        if fleet.retired.any():
            row["retired"] = bool(fleet.retired[i])
        if fleet.times is not None:
            first = fleet.failures[:i].sum()
            row["first_failures"] = fleet.times[first : first + min(count, _FIRST_TIMES)].tolist()
        rows.append(row)
    return rows


def _text(found: "Reading") -> str:
    """The account for people: the fleet, each column's role, the codes, notes and a few systems."""
    from dataclasses import replace

    from jaxpeb.data.text import printable
    from jaxpeb.results.tables import as_text, from_rows, number

    fleet, account = found
    columns = from_rows([x._asdict() for x in account.columns])
    if set(columns["table"]) == {"log"}:
        del columns["table"]
    systems = _first_systems(found)
    for row in systems:
        times = row.get("first_failures")
        if isinstance(times, list):
            row["first_failures"] = f"at {', '.join(map(number, times))}" if times else ""
    more = ""
    if len(fleet) > len(systems):
        more = f"\nand {len(fleet) - len(systems):,} more systems"
    parts = [
        printable(replace(fleet, origin="").describe()),
        as_text(columns),
        as_text(from_rows([x._asdict() for x in account.codes])),
        "\n".join(printable(f"Note: {note}.") for note in account.notes),
        as_text(from_rows([x._asdict() for x in account.skipped])),
        as_text(from_rows(systems)) + more,
    ]
    return "\n\n".join(filter(None, parts))
