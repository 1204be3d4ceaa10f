"""jaxpeb devices"""

from typing import Annotated

import typer

from jaxpeb.cli import options
from jaxpeb.cli.console import show


def command(
    source: Annotated[
        str, typer.Argument(metavar="[NAME|FILE.toml]", help="The study to run.")
    ] = "asfaw-lindqvist",
    *,
    replicates: Annotated[int, typer.Option(help="Fleets for each scenario.")] = 100_000,
    as_json: options.Json = False,
) -> None:
    """Check a GPU's replicates against the CPU's, and time both."""
    from jaxpeb.studies.devices import compare_devices
    from jaxpeb.studies.study import as_study

    found = compare_devices(as_study(source), replicates)
    ours, cpu = found.microseconds
    lines = [
        f"Default device ({found.device}): {ours:.3g} µs per fleet. CPU: {cpu:.3g} µs, which is "
        f"{cpu / ours:.2g} times as long.",
        f"Of {found.compared:,} replicates, {found.differing:.3%} differ. The estimates of the "
        f"others are within {found.largest_gap:.1g} standard errors.",
        "They agree." if found.agree else "They DO NOT agree, so do not trust this device.",
    ]
    if set(found.device.split(", ")) == {"cpu"}:
        lines.append(
            "JAX found no GPU, so both runs used the CPU. Install the cuda or cuda12 extra."
        )
    show(as_json, lambda: found._asdict() | {"agree": found.agree}, lambda: "\n".join(lines))
    if not found.agree:
        raise typer.Exit(1)
