"""The files that a command writes."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from jaxpeb.cli.console import say
from jaxpeb.errors import InputError


def draw(path: Path | None, plot: str, *arguments: object, **options: object) -> None:
    """Write the plot of this name, if there is a `path`."""
    if path:
        from jaxpeb.reporting import plots
        from jaxpeb.reporting.plots.style import canvas, save

        figure = canvas(7.5, 6 if plot == "forest" else 4.2)
        getattr(plots, plot)(*arguments, figure.add_subplot(), **options)
        save(figure, path)
        say(f"Wrote {path}")


def warn_of_unused(reason: str, given: Mapping[str, object]) -> None:
    """Say that each option whose entry in `given` is true has no effect, for this `reason`."""
    for option, is_given in given.items():
        if is_given:
            say(f"Warning: {option} has no effect {reason}.")


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[str | None]) -> None:
    """Refuse to write one file twice, or over an input."""
    seen = {_identity(source) for source in inputs if source}
    for path in filter(None, outputs):
        if _identity(path) in seen:
            raise InputError(f"{path} is an input or another output, and would be overwritten.")
        seen.add(_identity(path))


def _identity(path: str | Path) -> str | tuple[int, int]:
    """One file can have two real paths: by a hard link, or where letter case is ignored."""
    try:
        facts = Path(path).stat()
    except OSError:
        return os.path.realpath(path)
    return facts.st_dev, facts.st_ino
