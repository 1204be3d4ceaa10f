"""Could --failure-codes pass over a failure, an end or a renewal, or take in what is none?"""

import difflib
import re
from shlex import quote

import numpy as np

from jaxpeb.data.text import counted, shown
from jaxpeb.reading.account import exclusion
from jaxpeb.reading.cells.table import is_spreadsheet_error
from jaxpeb.reading.events.codes import Codes
from jaxpeb.reading.events.records import Records
from jaxpeb.reading.events.windows import Windows
from jaxpeb.reading.roles.words import BLANK, FAILURE, PASSED, word_of

_ALIKE = 0.8  # difflib's ratio, which one slip in a word of five letters still reaches
_STEM = 4  # letters, as Failed and Failure share
_LONGEST_ENDING = 2  # beside that, in the shorter word. WorkPlanned and WorkUrgent are not alike.
_RENEWAL = re.compile(r"repl$|replac|renew|swap|exchang|tausch")
_DENIALS = {"no", "non", "not", "without"}
_BY_CHANCE = 0.03  # A round choice, for a code that is last in every system that has it.
_MOST_CODES = 100  # that are looked at


def doubt_passed_codes(records: Records, windows: Windows) -> None:
    """Note each code that may matter, with the options that settle it either way.

    Such a code is a spreadsheet's error, speaks of a replacement, resembles a failure's, is blank,
    or is always its system's last.
    """
    kinds = windows.row_kinds
    time = windows.row_time
    failure_codes = records.options.failure_codes
    if kinds is None or time is None or not failure_codes:
        return
    codes = Codes(
        records, next(x for x in ("kind", "event", "censored") if x in records.roles.used)
    )
    _doubt_remarks(codes, kinds)
    passed = (kinds == PASSED) & ~records.unwanted & ~np.isnan(time)
    listed = set(map(word_of, failure_codes))
    for code in np.unique(codes.codes[passed])[:_MOST_CODES].tolist():
        word = codes.words[code]
        rows = np.flatnonzero(passed & (codes.codes == code))
        label = shown(codes.labels[code]) if word else BLANK
        is_flag = len(codes.present) < 2  # Beside one code, a blank means no.
        if word in listed:
            continue
        if is_spreadsheet_error(codes.labels[code]):
            label = codes.labels[code]
            remedy = f"It is a spreadsheet's error, first in row {records.table.rows[rows[0]]}"
        elif _RENEWAL.search(word) and not records.options.renewal_codes:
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
        stem = shorter[: max(_STEM, len(shorter) - _LONGEST_ENDING)]
        if len(stem) >= _STEM and longer.startswith(stem) and word.isalpha():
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
    time = windows.row_time[rows]
    stop = windows.ends[system]
    if (time < records.greatest(windows.row_time)[system]).any() or (time >= stop).all():
        return False
    # The chance that a system's other rows all come first: in any order, or at any ages.
    others = np.bincount(records.system)[system] - 1
    in_any_order = np.prod(1 / (others + 1))
    at_any_ages = np.prod((time[time < stop] / stop[time < stop]) ** others[time < stop])
    return bool(min(in_any_order, at_any_ages) < _BY_CHANCE)


def _doubt_remarks(codes: Codes, kinds: np.ndarray) -> None:
    """Codes match without what stands in brackets, so "CM (cancelled)" is a CM."""
    named = {code.casefold() for code in codes.records.options.failure_codes}
    for code in np.unique(codes.codes[kinds == FAILURE])[:_MOST_CODES].tolist():
        label = shown(codes.labels[code])
        if re.search(r"[(\[]", label) and label.casefold() not in named:
            codes.records.account.doubts.append(
                f"Rows whose {codes.header!r} is {label} count as failures. If they are none, give "
                f"{exclusion(codes.header, label)}; listing it among the --failure-codes confirms "
                "the reading."
            )
