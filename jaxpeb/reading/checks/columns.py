"""Could a column that played no role be the system, the kind of event, or the end?"""

import re

import numpy as np

from jaxpeb.data.text import shown
from jaxpeb.reading.account import choose, exclusion, listed
from jaxpeb.reading.cells.dates import DATE_ORDERS, looks_like_dates, to_days
from jaxpeb.reading.cells.numbers import is_numeric, to_numbers
from jaxpeb.reading.checks.statuses import called_off
from jaxpeb.reading.events.records import Records
from jaxpeb.reading.events.windows import Windows
from jaxpeb.reading.roles.headers import is_order_number, is_place, role_of, unit_of
from jaxpeb.reading.roles.words import BLANK, END, PLANNED, RETIREMENTS, WORDS, word_of


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern, re.IGNORECASE)


# Headers of columns that describe a failure or a system, and so select no rows.
_DESCRIPTIVE = _words(
    "cause|mode|part|component|problem|symptom|remedy|descr|comment|note|remark|text|severity"
    "|priority|crew|technician|shift|make|manufactur|model|supplier|vendor|cost|downtime"
)
_KIND = _words("type|kind|class|categ|activity|order|job|work|art$")
_PERIOD = _words(r"year|month|quarter|week|period|season|^q[1-4]\b|^(19|20)\d\d")
_NOT_AN_END = _words("clos|complet|finish|warrant|next|last|modif|creat|updat|due|built|manufactur")

# Round choices, which trade a missed doubt against a needless one.
_MOST_KINDS = 30  # distinct words in a column that can be the kind of work, or the place
_MOST_NUMBERED_KINDS = 6  # the same for numbers, which are more often amounts
_MOST_SEARCHED = 2000  # distinct cells that are searched for planned work
_REPEATED_IDS = 0.7  # Ids of systems repeat, so they are fewer than this share of the rows.
_CLOSED_WITHIN = 60  # days. The day on which the work was closed follows its failure so soon.


def doubt_unused_columns(records: Records, windows: Windows, layout: str) -> None:
    """Note each doubt in the account, with the options that settle it either way."""
    for source in records.with_register():
        checks = (_system, _kind, _end) if source is records else (_end, _status)
        for i in source.spare():
            doubts = (check(source, i, windows, layout) for check in checks)
            if doubt := next(filter(None, doubts), None):
                header = source.table.headers[i]
                records.account.doubts.append(
                    f"{doubt} {choose('other', header)} confirms the reading."
                )


def _system(records: Records, i: int, windows: Windows, layout: str) -> str:
    """Rows that no end row or window tells apart may be of several systems."""
    roles = records.roles
    header = records.table.headers[i]
    if (
        not roles.has("system")
        or layout not in ("counts", "events", "gaps")
        or records.register is not None
    ):
        return ""
    labels, codes = records.table.distinct(i)
    own = roles.header("system")
    changes = records.changes(i)
    text = not is_numeric(labels) and not looks_like_dates(labels)
    if not changes.any() or _PERIOD.search(header) or _PERIOD.search(str(labels[0])):
        return ""
    both = f"{header}+{own}" if is_place(header) else f"{own}+{header}"
    if is_place(header) and (text or len(labels) <= _MOST_KINDS):
        name = records.names[np.argmax(changes)]
        return (
            f"The rows of system {name} have different values of {header!r}. If ids repeat between "
            f"places, give {choose('system', both)}."
        )
    if "system" in roles.declared or _DESCRIPTIVE.search(header) or _KIND.search(header):
        return ""
    thing = role_of(header) == "system" or re.search(
        r"(\b|_)(id|no|nr|tag)$", header, re.IGNORECASE
    )
    nested = len(np.unique(codes * np.int64(len(records.names)) + records.system)) == len(labels)
    repeated = len(labels) < _REPEATED_IDS * len(records)
    if layout == "counts":
        likely = (text or thing) and (nested or not roles.is_own("system"))
    else:
        likely = (
            (text or thing) and repeated and (is_place(own) or (nested and len(records.names) > 2))
        )
    # Under System there may be words such as Brakes, with the ids in another column.
    own_are_words = not any(map(str.isdigit, "".join(records.names[:_MOST_KINDS])))
    are_ids = text and all(re.search(r"\d", shown(x)) for x in labels[:_MOST_KINDS])
    if own_are_words and are_ids and repeated and 1 < len(records.names) < len(labels):
        likely = nested = True
    if not likely or is_order_number(header):
        return ""
    return (
        f"Rows with different values of {header!r} are read as one system, by {own!r}. If it "
        f"names the systems, give {choose('system', header if nested else both)}."
    )


def _kind(records: Records, i: int, windows: Windows, layout: str) -> str:
    """Rows that count as failures may be planned work, or cancelled."""
    labels, codes = records.table.distinct(i)
    rows = _failure_rows(windows)
    texts = [shown(label) for label in labels[np.unique(codes[rows])[:_MOST_SEARCHED]]]
    if doubt := called_off(records, i, rows, texts):
        return doubt
    if records.options.failure_codes or not len(rows) or layout == "wide":
        return _other_ends(records, i) if layout == "events" else ""
    if doubt := _planned_work(records, i, windows, texts):
        return doubt
    if windows.times is None:
        return ""
    return _kinds_of_work(records, i, texts, len(rows))


def _failure_rows(windows: Windows) -> np.ndarray:
    if windows.times is not None:
        return windows.failure_row
    assert windows.row is not None
    return windows.row[windows.counts > 0]


def _planned_work(records: Records, i: int, windows: Windows, texts: list[str]) -> str:
    """`texts` are the column's distinct cells at the failures."""
    if "am" in map(str.casefold, texts):  # Then PM is the afternoon.
        return ""
    planned = list(filter(PLANNED.search, texts))
    if not planned:
        return ""
    header = records.table.headers[i]
    flagged = bool({"event", "censored"} & set(records.roles.used))
    selects_rows = records.changes(i).any() or _KIND.search(header)
    if not selects_rows and (flagged or records.has_repeats):
        return ""
    if flagged and _DESCRIPTIVE.search(header):
        return ""
    remedy = f"give {exclusion(header, planned[0])}"
    if windows.times is not None:
        remedy = "list the codes of failures with --failure-codes"
    return f"Rows whose {header!r} is {planned[0]!r} count as failures. If they are none, {remedy}."


def _kinds_of_work(records: Records, i: int, texts: list[str], failure_rows: int) -> str:
    """Without a column of events, one with a few distinct `texts` may be it."""
    roles = records.roles
    header = records.table.headers[i]
    labels = records.table.labels(i)
    if {"event", "censored"} & {*roles.used, *roles.declared} or len(texts) < 2:
        return ""
    if (
        _DESCRIPTIVE.search(header)
        or is_place(header)
        or looks_like_dates(labels)
        or is_order_number(header)
    ):
        return ""
    if is_numeric(labels):
        most = min(_MOST_NUMBERED_KINDS, failure_rows - 1)
        few = len(texts) <= most and all(map(str.isdigit, texts))
    else:
        few = len(texts) <= _MOST_KINDS
    if few and (records.changes(i).any() or _KIND.search(header) or not records.has_repeats):
        shown_texts = listed([text or BLANK for text in texts], 6)
        return (
            f"Every row counts as a failure, whatever its {header!r} ({shown_texts}). If "
            f"that is the kind of work, give {choose('event', header)} and the --failure-codes."
        )
    return ""


def _other_ends(records: Records, i: int) -> str:
    labels = records.table.labels(i)
    header = records.table.headers[i]
    ends = [x for x in labels[:_MOST_KINDS] if len(word_of(x)) > 2 and WORDS.get(word_of(x)) == END]
    if not ends or role_of(header) != "event" or records.register is not None:
        return ""
    return (
        f"The rows whose {header!r} is {ends[0]} are no ends. If they are, give "
        f"{choose('event', header)}."
    )


def _end(records: Records, i: int, windows: Windows, layout: str) -> str:
    """Where --end supplied the ends, a value after each system's last failure may be its end."""
    header = records.table.headers[i]
    cells = records.table.columns[i]
    if not records.options.supplies_ends or _NOT_AN_END.search(header) or records.changes(i).any():
        return ""
    last_failure = np.zeros(len(records.names))
    if windows.times is not None:
        np.maximum.at(last_failure, windows.failure_system, windows.times)
    stop = windows.ends

    clock = windows.clock
    if clock.dated and looks_like_dates(cells):
        systems = np.arange(len(stop))
        return _end_date(records, i, clock.day(systems, last_failure), clock.day(systems, stop))
    if not clock.dated and is_numeric(cells) and not _DESCRIPTIVE.search(header):
        return _end_age(records, i, last_failure, stop)
    return ""


def _end_date(records: Records, i: int, last_failure: np.ndarray, stop: np.ndarray) -> str:
    """Each system's `last_failure` and `stop` are days since the epoch."""
    header = records.table.headers[i]
    orders = [records.options.dates] if records.options.dates else DATE_ORDERS[:2]
    for order in orders:
        (days,) = to_days([records.table.columns[i]], order)
        day = records.greatest(days)
        apart = np.isnan(day).any() or np.median(day - last_failure) > _CLOSED_WITHIN
        if apart and not (day < np.floor(last_failure)).any() and (day < stop - 1).any():
            return (
                f"The dates of {header!r} follow their systems' failures. If they are "
                f"retirements, give {choose('retired', header)}."
            )
    return ""


def _end_age(records: Records, i: int, last_failure: np.ndarray, stop: np.ndarray) -> str:
    header = records.table.headers[i]
    end = records.options.end
    age = records.greatest(to_numbers(records.table.columns[i], records.mark))
    named = unit_of(header) or re.search("time|end|age|life|until|observ", header, re.IGNORECASE)
    within_end = len(age) > 3 and isinstance(end, float) and not (age > end).any()
    after_failures = last_failure.any() and not (age < last_failure).any()
    if (named or within_end) and after_failures and (abs(age - stop) > 0).any():
        return (
            f"No {header!r} is below its system's last failure. If it is the end, give "
            f"{choose('stop', header)}."
        )
    return ""


def _status(register: Records, i: int, windows: Windows, layout: str) -> str:
    """The register may call a system retired without saying when."""
    labels, codes = register.table.distinct(i)
    header = register.table.headers[i]
    gone = np.array([len(labels) <= _MOST_KINDS and word_of(x) in RETIREMENTS for x in labels])
    undated = gone[codes] & ~np.asarray(windows.retired)
    if not undated.any() or not register.options.supplies_ends:
        return ""
    return (
        f"The {header!r} of {register.names[np.argmax(undated)]} is "
        f"{labels[codes[np.argmax(undated)]]}, yet it is watched up to --end. If it left service "
        "before, give its retirement date."
    )
