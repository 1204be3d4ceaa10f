"""Could a code that --failure-codes passes over be a failure, or an end?"""

import difflib
import re
from shlex import quote

import numpy as np

from jaxpeb.data.text import counted, shown
from jaxpeb.reading.account import exclusion
from jaxpeb.reading.cells.table import SPREADSHEET_ERRORS
from jaxpeb.reading.events.codes import Codes
from jaxpeb.reading.events.records import Records
from jaxpeb.reading.events.windows import Windows
from jaxpeb.reading.roles.words import BLANK, PASSED, word_of

_ALIKE = 0.8  # difflib's ratio, which one slip in a word of five letters still reaches
_RENEWALS = {"replaced", "renewed", "renewal"}
_DENIALS = {"no", "non", "not", "without"}
_BY_CHANCE = 0.005  # A round choice, for a code that is last in every system that has it.
_MOST_CODES = 100  # that are looked at


def doubt_passed_codes(records: Records, windows: Windows) -> None:
    """Note each, with the options that settle it either way."""
    kinds = windows.row_kinds
    time = windows.row_time
    failure_codes = records.options.failure_codes
    if kinds is None or time is None or not failure_codes:
        return
    codes = Codes(
        records, next(x for x in ("kind", "event", "censored") if x in records.roles.used)
    )
    passed = (kinds == PASSED) & ~records.unwanted & ~np.isnan(time)
    listed = set(map(word_of, failure_codes))
    for code in np.unique(codes.codes[passed])[:_MOST_CODES].tolist():
        word = codes.words[code]
        rows = np.flatnonzero(passed & (codes.codes == code))
        label = shown(codes.labels[code]) if word else BLANK
        is_flag = len(codes.present) < 2  # Beside one code, a blank means no.
        if word in listed:
            continue
        if codes.labels[code] in SPREADSHEET_ERRORS:
            label = codes.labels[code]
            remedy = f"It is a spreadsheet's error, first in row {records.table.rows[rows[0]]}"
        elif word in _RENEWALS:
            remedy = f"If a new system took its place, give --renewal-codes {quote(label)}"
        elif _resembles(word, listed) or _holds(label, listed) or not (word or is_flag):
            wider = quote(",".join([*failure_codes, label]))
            remedy = f"If they are failures, give --failure-codes {wider}"
        elif word and _are_last(records, windows, rows):
            option = f"--end-code {quote(label)}"
            remedy = f"Each is its system's last. If it ends the system, give {option}"
        else:
            continue
        records.account.doubts.append(
            f"{counted(len(rows), 'row')} whose {codes.header!r} is {label} passed over. {remedy}; "
            f"{exclusion(codes.header, label)} confirms the reading."
        )


def _resembles(word: str, failure_words: set[str]) -> bool:
    """As CM-E and Corective do. A word that ends in another, as Unplanned does, may deny it."""
    if not word or word.isdigit():
        return False
    for other in failure_words:
        shorter, longer = sorted([word, other], key=len)
        if len(shorter) > 1 and longer.startswith(shorter):
            return True
        if len(word) > 2 and sorted(word) == sorted(other):  # Two letters changed places.
            return True
        denies = longer.endswith(shorter) and len(longer) > len(shorter) + 1
        if not denies and difflib.SequenceMatcher(None, word, other).ratio() >= _ALIKE:
            return True
    return False


def _holds(label: str, failure_words: set[str]) -> bool:
    """As "Urgent CM" holds CM, and "No fault" does not hold Fault."""
    words = set(re.findall(r"[^\W\d_]{2,}", label.casefold()))
    return bool(words & failure_words) and not words & _DENIALS


def _are_last(records: Records, windows: Windows, rows: np.ndarray) -> bool:
    """Whether each of the `rows` is its system's last, beyond chance, and yet it is watched on."""
    assert windows.row_time is not None
    size = len(records.names)
    if len(rows) > size:
        return False
    system = records.system[rows]
    latest = np.full(size, -np.inf)
    np.fmax.at(latest, records.system, windows.row_time)
    stop = np.zeros(size)
    np.maximum.at(stop, windows.owner, windows.stop)
    time = windows.row_time[rows]
    chance = np.prod(1 / np.bincount(records.system)[system])
    return bool(
        (time == latest[system]).all() and (time < stop[system]).any() and chance < _BY_CHANCE
    )
