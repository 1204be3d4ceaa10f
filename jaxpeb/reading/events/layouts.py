"""Which layout a table has, by its roles and by how their cells relate."""

from shlex import quote

import numpy as np

from jaxpeb.errors import InputError
from jaxpeb.reading.cells.dates import looks_like_dates, looks_like_years
from jaxpeb.reading.cells.numbers import to_numbers
from jaxpeb.reading.events import histories, intervals
from jaxpeb.reading.events.records import Records
from jaxpeb.reading.roles.words import END, WORDS, YES_NO, holds_flags, word_of

READERS = {
    "events": histories.read_events,
    "gaps": histories.read_gaps,
    "wide": histories.read_wide,
    "counts": intervals.read_counts,
    "intervals": intervals.read_intervals,
    "start-stop": intervals.read_start_stop,
}


def assign_limits(records: Records) -> None:
    """Tell the start and stop of an observation from the in-service date, and from a job's."""
    roles = records.roles

    def changes(role: str) -> bool:
        return (
            roles.has(role)
            and role not in roles.declared
            and bool(records.changes(roles.best(role)[0]).any())
        )

    if roles.has("stop") and not roles.has("start"):
        starts = [
            i for i in roles.candidates("in_service") if "start" in roles.headers[i].casefold()
        ]
        beside_another = (
            len(roles.candidates("in_service")) > 1 or records.holder("in_service") is not records
        )
        if (
            starts
            and (beside_another or changes("in_service"))
            and "in_service" not in roles.declared
        ):
            roles.assign("start", *starts)
    # Beside the time of each record, limits that differ from row to row are those of the work.
    chosen = roles.declared & {"time", "date"} or (
        records.register is not None and roles.has("date")
    )
    if (
        chosen
        and roles.has("stop")
        and records.options.layout in (None, "events")
        and not roles.has("count")
    ):
        of_work = changes("stop") or (records.register is not None and "stop" not in roles.declared)
        if of_work:
            for role in {"start", "stop"} - roles.declared:
                roles.assign(role)


def choose_layout(records: Records) -> str:
    """The layout that the columns imply. The first rule that fits decides."""
    roles = records.roles
    flagged = roles.has("event", "censored")
    timed = roles.has("time", "date")
    if roles.has("start") and roles.has("stop"):
        if roles.has("count") and flagged and roles.is_own("count") == roles.is_own("event"):
            raise InputError(
                "There is both a status and a count column. Choose with --layout start-stop "
                "(exact times) or --layout intervals (grouped counts)."
            )
        if roles.has("count") and not roles.is_own("event"):
            return "intervals"
        if flagged:
            return _beside_a_time(records) if timed else "start-stop"
        if roles.has("frequency", "cumulative") and not timed:
            return "intervals"
    if roles.has("exposure") and roles.has("count") and not (roles.is_own("time") and flagged):
        return "counts"
    has_time_of_events = roles.is_own("time") or (timed and not roles.has("stop"))
    if roles.numbered and not roles.is_own("event") and not has_time_of_events:
        return "wide"
    dates_give_ages = roles.has("date") and records.holder("in_service") is not None
    prefers_dates = dates_give_ages and "gap" not in roles.declared
    if roles.has("gap") and not roles.is_own("time") and not prefers_dates:
        return "gaps"
    if (
        roles.has("cumulative")
        and not flagged
        and not roles.has("count")
        and (timed or roles.has("stop"))
    ):
        return "events" if timed and _counts_rows(records) else "intervals"
    if timed:
        loose = not roles.has("censored") and (roles.is_own("count") or not roles.is_own("event"))
        return _time_and_count(records) if roles.has("count") and loose else "events"
    if roles.has("count") and not roles.has("start"):
        return "intervals" if roles.has("stop") and records.has_repeats else "counts"
    raise InputError(_no_layout(records))


def _beside_a_time(records: Records) -> str:
    """Beside a start, a stop and a flag, a time is the event's age, the length, or neither."""
    roles = records.roles
    role = roles.first("time", "date")
    own = roles.is_own("time") and roles.is_own("event")
    if records.has_repeats and not any(
        records.changes(roles.best(x)[0]).any() for x in ("start", "stop")
    ):
        return "events"  # As windows, they would overlap.
    columns = [records.peek(x) for x in ("start", "stop", role)]
    if any(map(looks_like_dates, columns)):
        at_stop = columns[1] == columns[2]
        return "start-stop" if records.has_repeats or at_stop.all() else "events"
    records.decide_mark(columns)
    start, stop, time = (to_numbers(cells, records.mark) for cells in columns)
    is_length = np.allclose(time, stop - start, rtol=1e-6, atol=0)
    if is_length or np.allclose(time, stop, rtol=1e-9, atol=0):
        return "start-stop"
    flag_column = roles.best(roles.first("event", "censored"))[0]
    labels, codes = records.table.distinct(flag_column)
    only_ends = all((WORDS | YES_NO).get(word_of(label)) == END for label in labels)
    if only_ends and roles.has("event") and not roles.is_own("time"):  # Then none needs a time.
        return "start-stop"
    early = time < stop
    within = not ((time < start) | (time > stop)).any() and len(set(codes[early])) == 1
    if within and not records.has_repeats and not own and early.all():
        raise InputError(
            f"{roles.header(role)!r} lies within each row's start and stop. Give --layout events "
            "if it is the age at the failure, or --layout start-stop if the failure comes at the "
            "stop."
        )
    return "events" if own or (within and not records.has_repeats) else "start-stop"


def _time_and_count(records: Records) -> str:
    roles = records.roles
    if roles.has("event") and holds_flags(records.table.labels(roles.best("event")[0]), 1):
        return "events"
    if not records.has_repeats:
        return (
            "counts"
            if roles.has("time") and not looks_like_dates(records.peek("time"))
            else "intervals"
        )
    raise InputError(
        "A time and a count on several rows per system can mean four things. Choose with --layout "
        "intervals (failures since the last inspection), --layout counts (the time is an "
        "exposure), --layout events (that many failures at that time) or --columns "
        f"cumulative={quote(roles.header('count'))} (failures so far)."
    )


def _counts_rows(records: Records) -> bool:
    """Whether a running total only numbers each system's rows, which are then single failures."""
    totals = to_numbers(records.peek("cumulative"), ".")
    order = np.lexsort((totals, records.system))
    system = records.system[order]
    return bool(
        (totals[order] == np.arange(len(order)) - np.searchsorted(system, system) + 1).all()
    )


def _no_layout(records: Records) -> str:
    roles = records.roles
    table = records.table
    missing = [] if roles.has("system") else ["system"]
    if roles.has("start") and roles.has("stop"):
        missing.append("event or count")
    else:
        missing.append("time, date, or count with exposure")
    dated = [table.headers[i] for i in roles.unknown() if looks_like_dates(table.columns[i])]
    dated = dated or [
        x for x, y in zip(table.headers, table.columns, strict=True) if looks_like_years(y)
    ]
    example = f"date={quote(dated[0])}" if len(dated) == 1 else "system=Unit,time=Age,event=Flag"
    return (
        f"The columns fit no layout. Missing: the {'; the '.join(missing)}. Name them with "
        f"--columns, as in {example}. The usual layouts are system,time,event; "
        "system,failures,exposure; system,start,stop,count; and system,start,stop,status."
    )
