"""What became of every column and every code."""

import shlex
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxpeb.data.text import counted

_MOST_LISTED = 12  # A round choice, which keeps a message to a few lines.


class ColumnUse(NamedTuple):
    """A column of the log or of the register, and its role or "unused"."""

    column: str
    role: str
    table: str


class CodeUse(NamedTuple):
    """A code of the event column, and what its rows became."""

    code: str
    rows: int
    became: str


class Skipped(NamedTuple):
    """A row of the log or of the register that --skip-bad-rows left out."""

    table: str
    row: int
    problem: str


@dataclass
class Account:
    """It is filled in as the stages run.

    Attributes:
        notes: What was skipped, supplied or converted.
        doubts: Why the reading may be wrong. Each becomes a warning.
    """

    columns: list[ColumnUse] = field(default_factory=list)
    codes: list[CodeUse] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)

    def line(self) -> str:
        """All but the doubts, in one line."""
        used = []
        unused = []
        for column, role, table in self.columns:
            name = column if table == "log" else f"{column} of the register"
            if role == "unused":
                unused.append(name)
            else:
                used.append(name if name == role else f"{name} as {role}")
        codes = [f"{x.code} = {x.became} in {counted(x.rows, 'row')}" for x in self.codes]
        parts = {"columns": used, "unused": unused, "codes": codes}
        return "; ".join([f"{name} {listed(x)}" for name, x in parts.items() if x] + self.notes)


def listed(names: list[str], most: int = _MOST_LISTED) -> str:
    """The first names, and how many more there are."""
    text = ", ".join(names[:most])
    if len(names) > most:
        text += f" and {len(names) - most:,} more"
    return text


def choose(role: str, header: str) -> str:
    """The option that gives a column a role, as it is typed."""
    return f"--columns {shlex.quote(f'{role}={header}')}"


def exclusion(header: str, value: str) -> str:
    """The option that passes over the rows with this value, as it is typed."""
    return f"--exclude {shlex.quote(f'{header}={value}')}"
