"""What a header suggests: a role, and a unit of time."""

import re
from collections.abc import Mapping, Sequence
from unicodedata import normalize

from jaxpeb.errors import InputError, check_choice

_THINGS = (
    "system sys unit serial asset equipment machine item device subject plant plane aircraft valve "
    "pump vehicle engine truck car turbine component tag tail sample patient"
)
_UNITS = "hours hrs hour days months years weeks cycles miles km kilometres kilometers mileage"
_RETIRED = "retired retirement decommissioned decommissioning scrapped disposal outofservice"

# The first name of a role is its own, and wins over the others.
_NAMES = {
    "system": [
        *(
            thing + tail
            for thing in _THINGS.split()
            for tail in ("", "id", "no", "nr", "num", "number", "name")
        ),
        *("id", "i", "sn", "name", "systems", "units"),
    ],
    "time": [
        *"time age t x times timetoevent eventtime failuretime failuretimes timetofailure".split(),
        *"timetofors stateendtime cumulativetime runtime failureage ageatfailure odometer".split(),
        *(
            head + unit
            for head in ("", "age", "time", "agein", "timein", "operating", "running", "cumulative")
            for unit in _UNITS.split()
        ),
    ],
    "event": [
        *"event status state type eventtype eventcode failed failure fail indicator".split(),
        *"statefors fs fe sfe cost costs repaircost outcome isfailure".split(),
    ],
    "censored": [
        *"censored c suspended suspension iscensored".split(),
        *"retired censor cens censoring censorflag retirement".split(),
    ],
    "count": [
        *"failures count counts n events errors numberoffailures nfailures numfailures".split(),
        *"failurecount nooffailures numberofevents nevents incidents repairs".split(),
        *"failuresininterval failuresinperiod".split(),
    ],
    "cumulative": [
        *"cumulative runningtotal failurestodate cumfailures".split(),
        *(f"cumulative{x}" for x in "failures count events repairs numberoffailures".split()),
    ],
    "frequency": "frequency freq quantity qty numberinstate numberingroup".split(),
    "exposure": [
        *"exposure exposuretime operatingtime servicetime".split(),
        *"totaltime totalhours timeatrisk".split(),
    ],
    "start": [
        *"start tstart from begin entry".split(),
        *"starttime startage intervalstart entrytime entryage origin tl".split(),
        *"starttimestamp startdatetime timeatstartofinterval".split(),
    ],
    "stop": [
        *"stop tstop to end stoptime".split(),
        *"endtime endage stopage intervalend exit endofobservation enddate tr".split(),
        *"endtimestamp enddatetime stopdate timeatendofinterval".split(),
    ],
    "gap": [
        *"timebetweenfailures timesbetweenfailures timebetweenfailure tbf gap gaptime".split(),
        *"interarrival interarrivaltime timebetweenevents timesincelastfailure".split(),
    ],
    "date": [
        *"date eventdate failuredate timestamp datetime eventtimestamp".split(),
        *"reportdate reporteddate datereported dateoffailure".split(),
    ],
    "in_service": [
        *"inservice inservicedate installed installdate installationdate commissioned".split(),
        *"commissioningdate dateinservice startdate".split(),
    ],
    "retired": [
        head + stem + tail
        for stem in _RETIRED.split()
        for head, tail in (("", "date"), ("", "on"), ("date", ""))
    ],
}
#: No header suggests the last six. `other` says that a column has no role, and `register_system`
#: names the register's ids.
ROLES = (*_NAMES, "incident", "outage", "renewal", "amount", "other", "register_system")
_ROLE_OF = {name: role for role, names in _NAMES.items() for name in names}
_OWN = {names[0] for names in _NAMES.values()} | {"count", "status"}
_ALIASES = {"status": "event", "failures": "count", "end": "stop", "in-service": "in_service"}
NUMBERED = re.compile(r"(failure|fail|failuretime|time|event|t|f)\d+")

LAYOUTS = ("events", "counts", "intervals", "start-stop", "gaps", "wide", "columns")
_PLACE = re.compile(
    r"site|plant|location|station|facility|factory|depot|area|building|farm|region|fleet|vessel|\bline\b|standort|\bwerk\b",
    re.IGNORECASE,
)
_ORDER_NUMBER = re.compile(
    r"(wo|(work|maintenance|service)?order|ticket|notification)(id|no|nr|num|number)?"
)
_GAP = re.compile(r"since (the )?(last|prev)|\bbetween\b", re.IGNORECASE)
_UNIT_WORDS = {
    word: unit
    for unit, words in {
        "seconds": "s sec secs",
        "minutes": "min mins",
        "hours": "h hr hrs hour",
        "days": "d day",
        "weeks": "wk week",
        "months": "mo month",
        "years": "y yr yrs year",
        "cycles": "cycle",
        "miles": "mi mile",
        "km": "kilometres kilometers",
    }.items()
    for word in (unit, *words.split())
}
UNITS = tuple(dict.fromkeys(_UNIT_WORDS.values()))

#: Role to header, to several for an id or for `other`, or to None for no column.
ColumnChoices = Mapping[str, str | Sequence[str] | None] | str


def plain(header: str) -> str:
    """A header without case, punctuation or a unit in brackets."""
    without_unit = re.sub(r"[(\[].*?[)\]]", "", normalize("NFKC", header))
    return re.sub(r"[\W_]+", "", without_unit.casefold())


def role_of(header: str) -> str:
    """The role that a header suggests, or ""."""
    role = _ROLE_OF.get(plain(header), "")
    if role in ("", "time") and _GAP.search(header):
        measures_time = role == "time" or unit_of(header) or "time" in plain(header)
        if measures_time:
            return "gap"
    return role


def is_place(header: str) -> bool:
    """Whether a header names where systems stand, so that their ids may repeat under it."""
    return _PLACE.search(header) is not None


def is_order_number(header: str) -> bool:
    """Whether a header is over the numbers of work orders."""
    return _ORDER_NUMBER.fullmatch(plain(header)) is not None


def is_own_name(header: str) -> bool:
    """Whether a header is a role's own name, which wins over its other names."""
    return plain(header) in _OWN


def unit_of(header: str) -> str:
    """The unit of time that a header names, or "". A short form counts only in brackets."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).casefold())
    bracketed = re.findall(r"[(\[]\s*([a-z]+)\.?\s*[)\]]", header.casefold())
    named = [x for x in words if x in UNITS or x in ("hrs", "kilometres", "kilometers")]
    return next((_UNIT_WORDS[x] for x in (*bracketed, *named) if x in _UNIT_WORDS), "")


def parse_columns(columns: ColumnChoices | None) -> dict[str, list[str]]:
    """The user's choices as role -> headers; none means that no column has the role."""
    if isinstance(columns, str):
        pairs = [part.partition("=") for part in re.split(r",(?=\s*[\w-]+\s*=)", columns)]
        if not all(sign for _, sign, _ in pairs):
            raise InputError(f"Write --columns as system=Unit,time=Age, not {columns!r}.")
        columns = {role: header for role, _, header in pairs}
    if not isinstance(columns, Mapping | None):
        raise InputError('Give the columns as a dict, such as {"system": "Unit"}.')
    chosen = {}
    for given, header in (columns or {}).items():
        role = str(given).strip().lower()
        role = check_choice("role in --columns", _ALIASES.get(role, role), ROLES)
        if header is None:
            header = []
        listed = header if isinstance(header, list | tuple) else [header]
        chosen[role] = [str(x).strip() for x in listed if str(x).strip()]
    return chosen


def header_score(cells: Sequence[str], chosen: Mapping[str, Sequence[str]]) -> int:
    """How many different known headers the row holds."""
    names = {plain(cell) for cell in cells[:500] if len(cell) < 200}
    declared: set[str] = set()
    for headers in chosen.values():
        for header in headers:
            declared.update(map(plain, [header, *header.split("+")]))
    declared.discard("")
    roles = {_ROLE_OF[name] for name in names - declared if name in _ROLE_OF}
    score = len(roles) + len(names & declared)
    if any(NUMBERED.fullmatch(name) for name in names):
        score += 1
    return score
