"""What the words in a column of codes mean."""

import re

import numpy as np

from jaxpeb.data.text import shown
from jaxpeb.reading.cells.numbers import to_numbers
from jaxpeb.reading.cells.table import MISSING
from jaxpeb.reading.roles.headers import plain

# The kinds of row. An end is 0 and a failure 1, as in a column of flags.
END, FAILURE, START, UNKNOWN, PASSED, MAINTENANCE, RENEWAL = range(7)
#: What a row became, for the account.
KIND_NAMES = ("end", "failure", "start", "unknown", "passed over", "preventive action", "renewal")
#: How the account and the options write a blank code.
BLANK = "(blank)"

YES_NO = {
    **dict.fromkeys(("1", "true", "yes", "y", "t"), FAILURE),
    **dict.fromkeys(("0", "false", "no", "n"), END),
}
RETIREMENTS = set("retired retirement scrapped decommissioned disposed endofservice".split())
WORDS = {
    **dict.fromkeys("f failure failed fail event repair recurrence replacement".split(), FAILURE),
    **dict.fromkeys("e end ended c censored censor cens suspension suspended".split(), END),
    **dict.fromkeys(("stop", "endofobservation", *RETIREMENTS), END),
    **dict.fromkeys(("start", "begin", "entry"), START),
    "preventiveaction": MAINTENANCE,  # as a clean file has it
}
#: Work that is no failure.
PLANNED = re.compile(
    r"\b(p?pm|pdm|pr[eé]vent\w*|predictive|(?<!non-)(?<!not )(planned|scheduled)|routine|insp|"
    r"inspe[ck]tion"
    r"|calibration|lubrication|overhaul|service|servicing|wartung|vorbeugend\w*)\b",
    re.IGNORECASE,
)


def word_of(label: object) -> str:
    """A code in the form in which codes are compared: 1.0 is 1, and a missing one is ""."""
    if str(label).casefold() in MISSING or label == BLANK:
        return ""
    for mark in ".,":
        number = to_numbers(np.array([label], object), mark)[0]
        if not np.isnan(number):
            return shown(float(number))
    return plain(str(label)) or str(label)


def holds_flags(labels: np.ndarray, at_least: int = 2) -> bool:
    """Whether a column's distinct `labels` are only known codes, and at least this many."""
    words = {word_of(label) for label in labels[:10]} - {""}
    return len(words) >= at_least and words <= {*YES_NO, *WORDS, "s"}
