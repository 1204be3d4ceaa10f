"""What a command says before its answer: the checks that fail, and the answer of a better model."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from jaxpeb.cli.console import JsonObject, show
from jaxpeb.data.text import printable
from jaxpeb.errors import JaxpebError

if TYPE_CHECKING:
    from jaxpeb.inference.hypotheses.checks import Checks
    from jaxpeb.results.fit import Fit
    from jaxpeb.results.groups import Fits

Verdicts = Annotated[
    bool, typer.Option(help="Check the model first. Without that, the command is faster.")
]


class Answer(NamedTuple):
    """A command's answer, as data and as text.

    Attributes:
        brief: Its gist, as a clause such as "the best age is 6.1".
    """

    data: JsonObject
    text: str
    brief: str


def check_rows(checks: "Checks") -> list[JsonObject]:
    """For JSON. A check that failed is a `cause` unless another explains it as well or better."""
    return [
        {"check": name, **check._asdict(), "cause": name in checks.causes}
        for name, check in checks.items()
    ]


def show_checked(
    result: "Fit | Fits",
    asked: Answer,
    answer_of: "Callable[[Fit | Fits], Answer]",
    as_json: bool,
    *,
    overhauled: bool = False,
) -> None:
    """Print the answer that was `asked` of `result`, after what its checks say.

    Args:
        answer_of: The same question, to be put to a better fit.
        overhauled: Whether the answer counts ages from each system's last preventive action.
    """
    from jaxpeb.reporting.findings.review import review

    checks, failures, better, remedies = review(result, overhauled=overhauled)
    rows = []
    for name, of_part in checks.items():
        part: JsonObject = {"part": name} if name else {}
        rows += [part | row for row in check_rows(of_part)]
    data = asked.data | {"checks": rows, "better": None}

    lines = [f"{headline} {support}" for headline, support in failures]
    if better is not None:
        try:
            other = answer_of(better)
        except JaxpebError as error:
            lines.append(f"Under {remedies}, there is no answer. {error}")
        else:
            data["better"] = other.data | {"remedy": remedies}
            lines.append(
                f"Under {remedies}, which fits better, {other.brief}. Under the model asked for, "
                f"which gives the rest of this answer, {asked.brief}."
            )
    opening = "\n".join(printable(f"- {line}") for line in lines)
    show(as_json, lambda: data, lambda: f"{opening}\n\n{asked.text}" if lines else asked.text)
