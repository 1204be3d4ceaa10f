"""Read an event column: which rows are failures, ends, starts, or nothing."""

from shlex import quote

import numpy as np

from jaxpeb.data.fleet import Actions
from jaxpeb.data.text import shown
from jaxpeb.errors import InputError
from jaxpeb.reading.account import CodeUse, listed
from jaxpeb.reading.events.filters import without_unwanted
from jaxpeb.reading.events.records import Records
from jaxpeb.reading.roles.content import MOST_CODES
from jaxpeb.reading.roles.headers import plain
from jaxpeb.reading.roles.words import (
    BLANK,
    END,
    FAILURE,
    KIND_NAMES,
    MAINTENANCE,
    PASSED,
    PLANNED,
    RENEWAL,
    RETIREMENTS,
    START,
    UNKNOWN,
    WORDS,
    YES_NO,
    word_of,
)

# Packages disagree on whether 1 under these headers is a failure.
_EITHER_WAY = {"censor", "cens", "censoring", "censorflag", "retirement"}
# Among maintenance codes these may as well be emergency, corrective, service or type 0.
_MAYBE_ENDS = {"e", "c", "s", "0", "false", "no", "n", "stop"}
_MOST_ACCOUNTED = 40  # A round choice: more codes are taken for costs, and listed as one.


class Codes:
    """The codes of the column that plays `role`: `words` in their compared form, by label."""

    def __init__(self, records: Records, role: str) -> None:
        self.records = records
        self.role = role
        self.header = records.header(role)
        self.labels, self.codes = records.table.distinct(records.roles.take(role))
        self.words = [word_of(label) for label in self.labels]
        self.present = set(self.words) - {""}

    def rows(self, words: set[str]) -> np.ndarray:
        """Which rows hold one of `words`."""
        return np.array([word in words for word in self.words], bool)[self.codes]

    def kinds(self, meanings: dict[str, int], other: int = UNKNOWN) -> np.ndarray:
        """Each row's kind, by the meaning of its word."""
        return np.array([meanings.get(word, other) for word in self.words], np.int8)[self.codes]

    def shown(self, words: set[str] | None = None) -> str:
        """The codes as they are written, or those of `words`."""
        pairs = zip(self.labels, self.words, strict=True)
        return listed([shown(label) for label, word in pairs if word in (words or self.present)])


def event_codes(records: Records) -> Codes | None:
    """The event column, if there is one. Rows that are sure to be passed over are spared."""
    roles = records.roles
    options = records.options
    if not roles.has("event", "censored"):
        needs_column = options.renewal_codes and not roles.has("renewal")
        if options.failure_codes or options.maintenance_codes or needs_column:
            raise InputError("No column holds the codes. Name it with --columns event=HEADER.")
        records.spared = records.unwanted.copy()
        return None
    role = roles.first("event", "censored")
    if roles.has("censored") and not roles.is_own("event") and not options.failure_codes:
        role = "censored"
    codes = Codes(records, role)
    if options.failure_codes and not roles.has("kind"):
        failure_words = {word for word, kind in WORDS.items() if kind == FAILURE}
        unsure = {*_meanings(codes), *_MAYBE_ENDS, *WORDS} - failure_words
        records.spared = ~codes.rows(unsure | set(map(word_of, options.failure_codes)))
    others = {word for word, kind in (WORDS | _meanings(codes)).items() if kind != FAILURE}
    records.spared |= records.unwanted & ~codes.rows(others | _MAYBE_ENDS)
    return codes


def read_kinds(records: Records, codes: Codes | None, time: np.ndarray | None) -> np.ndarray:
    """Each row's kind. With `time`, the place of the ends checks what marks them."""
    kinds = np.full(len(records), FAILURE, np.int8) if codes is None else _kinds(codes, time)
    return without_unwanted(records, kinds)


def renewals(records: Records, time: np.ndarray) -> Actions:
    """Where a system was replaced, by a row with a code of renewal. That may be a failure too."""
    given = records.options.renewal_codes
    if not given:
        return Actions.none()
    role = next(filter(records.roles.has, ("renewal", "kind", "event", "censored")))
    holder = Codes(records, role)
    _doubt_absent(holder, "--renewal-codes", given)
    rows = holder.rows(set(map(word_of, given))) & ~records.void
    if (untimed := rows & np.isnan(time)).any():
        row = records.table.rows[untimed][0]
        records.account.doubts.append(f"The replacement in row {row} has no time, and is left out.")
    pairs = np.unique((records.system + 1j * time)[rows & np.isfinite(time)])
    return Actions(pairs.real.astype(np.int64), pairs.imag)


def _kinds(codes: Codes, time: np.ndarray | None) -> np.ndarray:
    records = codes.records
    options = records.options
    if records.roles.has("kind"):
        kinds = _by_usage(codes, time, {})
        by_kind = Codes(records, "kind")
        _check_given(by_kind)
        return np.where(kinds == FAILURE, by_kind.kinds(_meanings(by_kind), PASSED), kinds)
    _check_given(codes)
    if options.failure_codes:
        return _by_list(codes, time)
    return _by_usage(codes, time, _meanings(codes))


def retirements(codes: Codes | None, kinds: np.ndarray) -> np.ndarray:
    """Which rows are ends whose word says that the system has left service."""
    if codes is None:
        return np.zeros(len(kinds), bool)
    return (kinds == END) & codes.rows(RETIREMENTS)


def account_for(codes: Codes | None, kinds: np.ndarray) -> None:
    """Note how many rows of each code became what."""
    if codes is None:
        return
    records = codes.records
    records.account.codes += _uses(codes, kinds)
    if records.roles.has("kind"):
        records.account.codes += _uses(Codes(records, "kind"), kinds)


def _uses(codes: Codes, kinds: np.ndarray) -> list[CodeUse]:
    rows = np.bincount(codes.codes * len(KIND_NAMES) + kinds)
    uses = []
    for pair in np.flatnonzero(rows):
        code, kind = divmod(pair, len(KIND_NAMES))
        label = shown(codes.labels[code]) or BLANK
        uses.append(CodeUse(label, int(rows[pair]), KIND_NAMES[kind]))
    if len(uses) <= _MOST_ACCOUNTED:
        return uses
    common = max(KIND_NAMES, key=lambda kind: sum(x.became == kind for x in uses))
    rest = CodeUse("any other", sum(x.rows for x in uses if x.became == common), common)
    return [*(x for x in uses if x.became != common), rest]


def _meanings(codes: Codes) -> dict[str, int]:
    """What the options say."""
    options = codes.records.options
    given = {
        END: options.end_codes,
        MAINTENANCE: options.maintenance_codes,
        RENEWAL: options.renewal_codes,
        FAILURE: options.failure_codes,
    }
    meanings: dict[str, int] = {}
    for kind, of_kind in given.items():
        meanings |= dict.fromkeys(map(word_of, of_kind), kind)
    return meanings


def _check_given(codes: Codes) -> None:
    options = codes.records.options
    failures = options.failure_codes
    if failures and not any(word_of(code) in codes.words for code in failures):
        raise InputError(
            f"The column {codes.header!r} holds {codes.shown()}, and none of the --failure-codes "
            f"{', '.join(failures)}."
        )
    _doubt_absent(codes, "--failure-codes", failures)
    _doubt_absent(codes, "--maintenance-codes", options.maintenance_codes)


def _doubt_absent(codes: Codes, flag: str, given: tuple[str, ...]) -> None:
    if absent := [code for code in given if word_of(code) not in codes.words]:
        codes.records.account.doubts.append(
            f"The column {codes.header!r} holds {codes.shown()}, and no {absent[0]} of {flag}. "
            "Check its spelling."
        )


def _by_list(codes: Codes, time: np.ndarray | None) -> np.ndarray:
    """Only the listed codes are failures. Ends and starts keep their usual words."""
    records = codes.records
    options = records.options
    usual = {w: kind for w, kind in WORDS.items() if kind != FAILURE and w not in _MAYBE_ENDS}
    meanings = usual | _meanings(codes)
    elsewhere = options.supplies_ends or any(
        records.holder(x) is not None for x in ("stop", "retired")
    )
    flag = len(codes.present) == 2 and not options.has_register
    if not options.end_codes and (flag or not elsewhere or time is None):
        for word in sorted((codes.present & _MAYBE_ENDS) - set(meanings)):
            if time is None or _are_last(records, codes.rows({word}), time):
                meanings[word] = END
    kinds = codes.kinds(meanings, PASSED)
    records.spared = kinds == PASSED
    return kinds


def _by_usage(codes: Codes, time: np.ndarray | None, given: dict[str, int]) -> np.ndarray:
    """Codes that say what they mean; or with --end-code, any other is one failure."""
    records = codes.records
    header = codes.header
    blank = codes.rows({""})
    records.complain(blank, f"the {header} is blank or missing")
    if records.options.end_codes:
        return _by_end_codes(codes, given)
    present = codes.present - set(given)
    _refuse_other_numbers(codes, present)
    yes_no = {**YES_NO, "f": END} if present <= {"t", "f"} and "t" in present else YES_NO
    if present <= set(yes_no) and not given:
        return _with_polarity(codes, codes.kinds(yes_no), time)
    # S is a start in ReliaSoft's S/F/E, and a suspension in its F/S.
    has_end = any(WORDS.get(word) == END for word in present)
    known = {**WORDS, "s": START if has_end and time is not None else END}
    if codes.role == "event":
        known |= {word: kind for word, kind in YES_NO.items() if word != "t"}
    kinds = codes.kinds(known | given)
    unknown = np.flatnonzero((kinds == UNKNOWN) & ~blank & ~records.spared)
    _, firsts = np.unique(codes.codes[unknown], return_index=True)
    first_of_each = unknown[firsts]
    cells = codes.labels[codes.codes]
    problem = "the event '{}' is no known code"
    advice = "; list the codes of failures with --failure-codes, and give any end's with --end-code"
    records.complain(first_of_each[:1], problem + advice, cells)
    records.complain(first_of_each[1:], problem, cells)
    records.blame(unknown, problem)
    return kinds


def _by_end_codes(codes: Codes, given: dict[str, int]) -> np.ndarray:
    """Any code that marks no end or start, and has no `given` meaning, is one failure."""
    end_codes = codes.records.options.end_codes
    ends = set(map(word_of, end_codes))
    if ends.isdisjoint(codes.present) and len(codes.present) > 1:
        raise InputError(f"No row of {codes.header!r} holds the --end-code {', '.join(end_codes)}.")
    starts = {"start", "begin", "entry"}
    if any(WORDS.get(word) == END for word in ends):
        starts.add("s")
    _doubt_other_codes(codes, codes.present - set(given) - starts - ends)
    meanings = dict.fromkeys(starts, START) | dict.fromkeys(ends, END) | given
    return codes.kinds(meanings | {"": UNKNOWN}, FAILURE)


def _refuse_other_numbers(codes: Codes, present: set[str]) -> None:
    """Only 0 and 1 explain themselves, and not even those as costs."""
    header = codes.header
    numeric = {word for word in present if _is_number(word)}
    others = numeric - {"0", "1"}
    if others or (numeric and "cost" in plain(header)):
        first = next((i for i, word in enumerate(codes.words) if word in others), 0)
        row = codes.records.table.rows[np.argmax(codes.codes == first)]
        raise InputError(
            f"The event column {header!r} holds {shown(codes.labels[first])} (row {row}), so it "
            "may be costs, counts or other codes. For costs of which one value marks the end, give "
            f"--end-code, as in --end-code 0; for counts, add --columns frequency={quote(header)}. "
            "For codes, give --failure-codes and --end-code. If every row is a failure, give "
            "--columns event="
        )


def _is_number(word: str) -> bool:
    return word.lstrip("-").replace(".", "", 1).isdigit()


def _doubt_other_codes(codes: Codes, others: set[str]) -> None:
    """Costs may differ from row to row, but different codes seldom all mean a failure."""
    small = all(word.isdigit() and int(word) < 100 for word in others if _is_number(word))
    amounts = not small or "cost" in plain(codes.header) or len(others) > MOST_CODES
    counted = codes.records.roles.candidates("frequency") == codes.records.roles.used[codes.role]
    unsure = {word for word in others if WORDS.get(word) != FAILURE}
    suspect = any(PLANNED.search(word) or word in WORDS for word in unsure)
    if not amounts and not counted and unsure and (len(others) > 1 or suspect):
        codes.records.account.doubts.append(
            f"The codes {codes.shown(others)} of {codes.header!r} all count as failures. List "
            "those that are with --failure-codes, and repeat --end-code for each that is an end."
        )


def _with_polarity(codes: Codes, flags: np.ndarray, time: np.ndarray | None) -> np.ndarray:
    """The `flags`, or their opposite where 1 marks an end."""
    records = codes.records
    header = codes.header
    opposite = np.where(flags == UNKNOWN, UNKNOWN, 1 - flags).astype(np.int8)
    usual, other = (flags, opposite) if codes.role == "event" else (opposite, flags)
    fits = [
        time is not None and _are_last(records, kinds == END, time, every=True)
        for kinds in (usual, other)
    ]
    either_way = plain(header) in _EITHER_WAY and codes.role not in records.roles.declared
    if either_way and any(fits):
        return usual if fits[0] else other
    one_kind = len(set(flags.tolist())) == 1
    if either_way or (fits == [False, True] and not one_kind and records.options.end != "last-row"):
        raise InputError(
            f"The polarity of {header!r} is ambiguous: its name and its rows do not agree on "
            "whether 1 is a failure or the end of observation. Give the value that marks an end, "
            "with --end-code 0 or --end-code 1."
        )
    return usual


def _are_last(records: Records, rows: np.ndarray, time: np.ndarray, *, every: bool = False) -> bool:
    """Whether nothing comes after `rows`, and no system has two. With `every`, each has one."""
    system = records.system
    latest = records.greatest(time)
    of_each = np.bincount(system[rows], minlength=len(latest))
    if every and (of_each != 1).any():
        return False
    if (of_each[np.isfinite(latest)] > 1).any():
        return False
    return bool((time[rows] == latest[system[rows]]).all())
