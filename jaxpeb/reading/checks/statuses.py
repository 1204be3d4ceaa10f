"""Could rows that count as failures be orders that never took place?"""

import re

import numpy as np

from jaxpeb.data.text import shown
from jaxpeb.reading.account import exclusion, listed
from jaxpeb.reading.events.records import Records
from jaxpeb.reading.roles.headers import plain
from jaxpeb.reading.roles.words import FAILURE, WORDS, YES_NO, word_of

_CALLED_OFF = re.compile(
    r"\b(cancel|canc\b|cncl|void(ed)?\b|rejected|duplicate|deleted|withdrawn"
    r"|annulé|annullat|anulad|stornier)",
    re.IGNORECASE,
)
_DONE = re.compile(r"clos|clsd|comp|done|finish|fixed|repaired|resolved|teco", re.IGNORECASE)
# Such an order is not finished, but its failure has happened.
_UNDER_WAY = re.compile(
    r"open|new|progress|inprg|appr|wait|wmatl|wsch|sched|pend|hold|releas|assign|active",
    re.IGNORECASE,
)
_MOST_STATUSES = 30  # A round choice. A column with more words is free text.


def called_off(records: Records, i: int, rows: np.ndarray, texts: list[str]) -> str:
    """Words for column i if it may say so of some failures' `rows`, whose cells are the `texts`."""
    header = records.table.headers[i]
    if _CALLED_OFF.match(plain(header).removeprefix("is")):
        doubted = [x for x in texts if word_of(x) == "x" or YES_NO.get(word_of(x)) == FAILURE]
    elif usual := _usual_status(records, i, rows, texts):
        doubted = [x for x in texts if x != usual and not _took_place(x)]
    else:
        doubted = list(filter(_CALLED_OFF.match, texts))[:_MOST_STATUSES]
    if not doubted:
        return ""
    return (
        f"Orders whose {header!r} is {listed(doubted, 6)} count as failures. If none took place, "
        f"give {exclusion(header, ','.join(doubted))}."
    )


def _usual_status(records: Records, i: int, rows: np.ndarray, texts: list[str]) -> str:
    """The commonest cell, if the header or that cell shows a column of the orders' statuses."""
    if not 1 < len(texts) <= _MOST_STATUSES:
        return ""
    labels, codes = records.table.distinct(i)
    usual = shown(labels[np.argmax(np.bincount(codes[rows]))])
    is_status = re.search("statu|outcome", plain(records.table.headers[i])) is not None
    is_done = re.fullmatch(r"closed?|comp|completed?|done|finished|resolved", usual.casefold())
    known = is_done or (is_status and records.changes(i).any())
    return usual if known and not _CALLED_OFF.search(usual) else ""


def _took_place(status: str) -> bool:
    if _CALLED_OFF.search(status):
        return False
    is_plain = not word_of(status) or WORDS.get(word_of(status)) == FAILURE
    return is_plain or bool(_DONE.search(status) or _UNDER_WAY.search(status))
