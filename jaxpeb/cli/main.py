"""The `jaxpeb` command."""

import gc
import os
import sys
import warnings
from typing import Annotated, TextIO

import typer

from jaxpeb._version import __version__
from jaxpeb.cli import (
    bayes,
    check,
    compare,
    datasets,
    devices,
    fit,
    overhaul,
    plan,
    predict,
    read,
    reproduce,
    simulate,
    study,
)
from jaxpeb.cli.console import activity, say
from jaxpeb.errors import JaxpebError, NoEstimateError

# A round choice, a few hundred times Python's own threshold. `run` says what it saves.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for module in (
    read,
    fit,
    check,
    predict,
    overhaul,
    plan,
    compare,
    bayes,
    study,
    simulate,
    reproduce,
    datasets,
    devices,
):
    name = module.__name__.removeprefix("jaxpeb.cli.")
    app.command(name, short_help=module.command.__doc__)(module.command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxpeb {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """How often the systems of a fleet fail, by parametric empirical Bayes.

    Exit status: 0; 1 where no estimate exists; 2 for bad input.
    """


def run() -> None:
    """The entry point of a process that ends with its one command."""
    # Importing and tracing make many objects and little garbage. Collecting it less often, and not
    # at the exit, saves a tenth of a short command.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        main()
    finally:
        gc.freeze()


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and turn its errors into a message and an exit status."""

    def show_warning(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        say(f"Warning: {message}")

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), activity():
        warnings.showwarning = show_warning
        try:
            app(arguments, prog_name="jaxpeb")
        except JaxpebError as error:
            say(f"Error: {error}")
            sys.exit(1 if isinstance(error, NoEstimateError) else 2)
        except BrokenPipeError:  # The reader, such as `head`, has all that it wants.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(0)
