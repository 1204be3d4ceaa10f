"""Maintenance logs are read rightly, or with a warning or refusal whose advice leads there."""

# ruff: noqa: E501 (the tables have one case in each line)

import bz2
import datetime as dt
import gzip
import io
import json
import lzma
import shlex
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxpeb as peb
from jaxpeb.studies.study import as_study
from tests.helpers import DATA, assert_same_fleet, command, public, read, strict_json

LOGS = DATA / "logs"
CASES = [
    case | {"folder": folder}
    for folder in (LOGS, DATA / "episodes")
    for case in json.loads((folder / "cases.json").read_text())
]
ORDERS = {"register": LOGS / "register.csv", "end": "2022-12-31", "failure_codes": ["CM", "EM"]}


def totals_of(fleet):
    found = {
        "systems": len(fleet),
        "failures": fleet.failures.sum(),
        "exposure": fleet.exposure.sum(),
    }
    return found | {"sum_of_times": 0 if fleet.times is None else fleet.times.sum()}


def attempt(source, **options):
    """The fleet or None, and what the reader said against it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", peb.JaxpebWarning)
        try:
            return peb.read_fleet(source, **options), " ".join(str(x.message) for x in caught)
        except peb.InputError as error:
            return None, str(error)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_each_log_is_right_or_questioned(case, monkeypatch):
    monkeypatch.chdir(case["folder"])
    given, right = case.get("given", {}), case.get("right")
    fleet, said = attempt(case["file"], **given)
    if said:
        assert case["ask_about"] in said
    else:
        assert right.items() <= totals_of(fleet).items()
    if "settled_by" in case:
        settled = peb.read_fleet(case["file"], **given | case["settled_by"])
        assert right.items() <= totals_of(settled).items()


DATED = "Pump,Installed,Date,{}\nA,2020-01-01,2020-03-01,{}\nA,2020-01-01,2020-08-01,{}\nB,2020-01-01,2020-05-01,{}"
YEAR = "--end 2020-12-31"
# A log, its first options, words of the advice, the options that follow it, and the right totals.
ADVICE = [
    ("preventive", "", "--failure-codes", "--failure-codes Corrective", (2, 1, 1794)),
    ("preventive", "", "'other=Order Type'", "--columns 'other=Order Type'", (2, 3, 1794)),
    ("pm-code", "", "--failure-codes", "--failure-codes Failure", (2, 1, 1800)),
    ("two-end-codes", "", "--failure-codes and --end-code", "--failure-codes 1 --end-code 0 --end-code 2", (4, 3, 42)),
    ("two-end-codes", "--end-code 0", "repeat --end-code", "--end-code 2", (4, 3, 42)),
    ("history-starts-late", "", "--records-from DATE", "--records-from 2019-01-01", (8, 34, 14600)),
    ("history-starts-late", "", "--records-from 2005-04-26", "--records-from 2005-04-26", (8, 34, 50202)),
    ("parts-quantity", "", "--columns frequency= ", "--columns frequency=", (2, 3, 10000)),
    ("parts-quantity", "", "frequency=Quantity", "--columns frequency=Quantity", (2, 11, 10000)),
    ("sap-open-end", "", "--end DATE", "--end 2023-12-31", (2, 5, 2371)),
    ("outage-windows", "", "--columns time=Start,stop=", "--columns time=Start,stop= --end 5000", (2, 3, 10000)),
    ("outage-windows", "", "--layout start-stop", "--layout start-stop", (2, 3, 26.5)),
    ("meter-reset", "", "other=Date", "--columns other=Date", (1, 3, 9500)),
    ("retired", "", "--end DATE", "--end 2022-12-31", (2, 3, 1429)),
    ("two-sites", "--end 1000", "system=Site+Pump", "--columns system=Site+Pump", (4, 4, 4000)),
    ("site-taken-for-system", "", "system=Compressor", "--columns system=Compressor", (6, 53, 620)),
    ("minitab-last-row", "", "--end last-row", "--end last-row", (3, 3, 2187)),
    ("several-non-event-rows", "", "--end last-row", "--end last-row", (2, 3, 310)),
    ("no-exposure", "", "--end T", "--end 1", (4, 23, 4)),
    (DATED.format("Auftragsart", "Z1", "Z2", "Z1"), YEAR, "event=Auftragsart", "--columns event=Auftragsart --failure-codes Z1", (2, 2, 730)),
    (DATED.format("Status", *["CLOSE"] * 3), YEAR, "--failure-codes", "--failure-codes CLOSE", (2, 3, 730)),
    (DATED.format("Abbau", "", "", "2020-07-01"), YEAR, "retired=Abbau", "--columns retired=Abbau", (2, 3, 547)),
    ("Pump,Installed,Wann\nA,2020-01-01,2020-03-01", YEAR, "date=Wann", "--columns date=Wann", (1, 1, 365)),
    ("Pump,Installed,Hours\nA,2020-01-01,100", YEAR, "--time-unit", "--time-unit hours", (1, 1, 8760)),
    ("Pump,Installed,Date,Hours\nA,2020-01-01,2020-03-01,6", YEAR, "date=HEADER", "--columns date=Date", (1, 1, 365)),
    ("Pump,Hours,Event,Order\nA,1,Failure,Corrective\nA,5,Failure,Preventive\nA,9,End,", "", "--failure-codes", "--failure-codes Corrective", (1, 1, 9)),
    ("Site,Pump,time,event\nN,A,3,1\nN,A,9,0\nS,A,8,0", "", "system=Site+Pump", "--columns system=Site+Pump", (2, 1, 17)),
    ("Plant,Pump,time,event\nN,A,3,1\nN,A,9,0\nS,A,8,0", "", "system=Plant+Pump", "--columns system=Plant+Pump", (2, 1, 17)),
    ("Pump,Hours,Status\nA,100,F\nA,400,F\nA,50,S", "", "--layout gaps", "--layout gaps", (1, 2, 550)),
    ("Pump,Hours\nA,100\nA,400\nA,250\nA,300\nA,20", "--end last-failure", "--layout gaps", "--layout gaps", (1, 5, 1070)),
    ("Pump,Hours,Life hours\nA,10,40\nB,20,90", "--end 100", "'stop=Life hours'", "--columns 'stop=Life hours'", (2, 2, 130)),
    ("Pump,Hours,End\nA,100,101\nB,200,202\nC,300,305", "", "stop= and --end", "--columns stop= --end 400", (3, 3, 1200)),
    ("failures,exposure\n3,10\n4,20", "", "system=row-number", "--columns system=row-number", (2, 7, 30)),
    ("system,time,failures\nA,10,2\nA,25,5", "", "cumulative=failures", "--columns cumulative=failures", (1, 5, 25)),
    ("start,stop,count\n" + "".join(f"{i},{i + 1},{2 * i}\n" for i in range(7)), "", "cumulative=count", "--columns cumulative=count", (1, 12, 7)),
    ("id,age,status,start,end\nA,40,1,20,900\nB,55,1,0,700", "", "--layout events", "--layout events", (2, 2, 1580)),
    ("system,failures,exposure\nTotal Oil 1,9,10\nB,3,10", "", "system=system", "--columns system=system", (2, 12, 20)),
]  # fmt: skip


@pytest.mark.parametrize(
    ("log", "first", "advice", "more", "right"), ADVICE, ids=range(len(ADVICE))
)
def test_following_the_advice_gives_the_right_reading(log, first, advice, more, right, capsys):
    path = LOGS / f"{log}.csv" if "," not in log else Path("log.csv")
    if "," in log:
        path.write_text(log)
    line = ["read", path, "--json", *shlex.split(first)]
    with warnings.catch_warnings():
        warnings.simplefilter("always", peb.JaxpebWarning)
        assert advice in command(capsys, line)[2]
    code, out, error = command(capsys, [*line, *shlex.split(more)])
    assert (code, error) == (0, "")
    assert tuple(strict_json(out)[key] for key in ("systems", "failures", "exposure")) == right


@pytest.mark.parametrize(
    ("log", "options", "words"),
    [
        ("system,failures,exposure\nA,4,20\nB,2,40\nNorth,6,60\nC,1,10\nD,3,35\nSouth,4,45", {}, r"2 rows \(4, 7\) are the sums"),
        ("system,time,event\nA,3,1\nA,99999,0\nB,50,0", {}, "far beyond"),
        ("system,time\nA,3\nA,6\nB,2", {"end": 8760}, "first 2%"),
        ("WO,system,time\n7,A,3\n7,A,3\n8,B,5", {"end": 9}, "'WO' 7 has several rows"),
        ("system,time,type,status\nA,3,CM,CLOSE\nA,6,CM,CAN", {"end": 9, "failure_codes": "CM"}, "is CAN count as failures"),
        ("system,time,type\nA,3,CM\nA,6,EM", {"end": 9, "failure_codes": "CM,EN"}, "no EN of --failure-codes"),
        ("system,installed,date\nA,1900-01-01,2020-01-01", {"end": "2021-01-01"}, "placeholder"),
        (DATED.format("Note", *"aaa"), {"end": "2020-06-01"}, r"1 failure outside the dates left out \(row 3\)"),
        ("Truck,Date,Hours\nT,2020-01-01,10\nT,2020-01-03,900", {"end": 999}, "outruns the calendar"),
        ("system,start,stop,status\nA,100,102,1\nB,200,203,1", {}, "as outages do"),
        ("system,installed,date\nA,2020-01-01,2020-06-01", {"end": "2120-01-01"}, "has not come"),
        ("system,time,Type,Status\nA,5,CM,Failure\nA,9,,Suspended", {"end": 20, "failure_codes": "CM"}, "are no ends"),
        ("system,time\nA,5\nB,7", {"end": 20, "register": {"system": ["A", "B"], "State": ["Active", "Scrapped"]}}, "watched up to --end"),
        ("system,time,Site\nA,5,N\nB,7,S\nB,9,S\nC,3,S\nC,8,S", {"end": 20, "where": "Site=N"}, "never changes within"),
    ],
    ids=range(14),
)  # fmt: skip
def test_other_doubts(log, options, words):
    with pytest.warns(peb.JaxpebWarning, match=words):
        read(log, **options)


def test_a_refusal_says_which_roles_were_found_and_which_are_missing():
    with pytest.raises(
        peb.InputError,
        match=r"(?s)Missing: the time.*Found 'Pump' as the system; no role for 'Zeit'",
    ):
        read("Pump,Zeit\nA,3")
    with pytest.raises(peb.InputError, match=r"units differ.*hours.*days"):
        read("system,failures,exposure,uom\nA,1,10,h\nB,2,3,days")


def test_work_orders_and_a_register_keep_every_fact(capsys):
    fleet = peb.read_fleet(LOGS / "work-orders.csv", maintenance_codes="PM", **ORDERS)
    assert fleet.names.tolist() == ["P-101", "P-102", "P-103"]
    assert (fleet.time_unit, fleet.retired.tolist()) == ("days", [False, True, False])
    assert fleet.columns["MANUFACTURER"].tolist() == ["Acme", "Borg", "Acme"]
    assert fleet.failure_columns["PROBLEMCODE"].tolist() == ["LEAK", "LEAK", "NOISE"]
    assert fleet.failure_columns["ACTTOTALCOST"].tolist() == [1250, 1400, 2300]
    assert fleet.actions.time == pytest.approx([395 + 7 / 24, 487 + 7 / 24])
    for words in (
        "ASSETNUM as system",
        "unused WONUM",
        "CM = failure in 2 rows",
        "PM = preventive action in 2 rows",
    ):
        assert words in fleet.describe()

    flags = [
        f"--{k.replace('_', '-')}={x}" for k, x in (ORDERS | {"failure_codes": "CM,EM"}).items()
    ]
    line = ["read", LOGS / "work-orders.csv", *flags, "--maintenance-codes=PM", "--out=clean.csv"]
    code, out, _ = command(capsys, line)
    assert code == 0
    assert all(word in out for word in ("METERREADING", "unused", "preventive action", "P-103"))
    fit = peb.fit(fleet, "constant")
    fit.save("fit.json")
    extended = fit.update(read("system,time,event\nP-104,5,0")).fleet
    for other in (peb.read_fleet("clean.csv"), peb.load_fit("fit.json").fleet, extended):
        np.testing.assert_array_equal(other.times, fleet.times)
        np.testing.assert_array_equal(other.actions, fleet.actions)
        assert (other.time_unit, other.retired[:3].tolist()) == ("days", [False, True, False])
        for name in ("PROBLEMCODE", "ACTTOTALCOST"):
            np.testing.assert_array_equal(other.failure_columns[name], fleet.failure_columns[name])


def test_a_record_whose_system_is_not_in_the_register_is_reported():
    log = (LOGS / "work-orders.csv").read_text().replace("1003,P-102", "1003,p102")
    with pytest.warns(peb.JaxpebWarning, match="lacks p102, so 1 row.*row 4.*may be its 'P-102'"):
        assert read(log, **ORDERS).failures.tolist() == [2, 0, 0]
    twice = pd.read_csv(LOGS / "register.csv").iloc[[0, 1, 1]]
    with pytest.raises(peb.InputError, match="register row 3, system P-102: it is listed twice"):
        read(log, **ORDERS | {"register": twice})


def test_a_register_serves_ages_totals_and_other_headers():
    register = {"Nr": ["A", "B"], "Hours": [50, 70], "make": ["x", "y"]}
    for log in ("system,time\nA,3\nA,9", "system,failures\nA,2"):
        fleet = read(log, register=register)
        assert (fleet.failures.tolist(), fleet.exposure.tolist(), fleet.time_unit) == (
            [2, 0],
            [50, 70],
            "hours",
        )
        assert fleet.columns["make"].tolist() == ["x", "y"]


def test_a_failure_later_on_the_last_day_is_kept():
    log = "system,installed,date\nA,2020-01-01,2020-01-11 12:00\nB,2020-01-01,"
    assert read(log, end=dt.date(2020, 1, 11)).end.tolist() == [10.5, 10]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    ("separator", "spelling"),
    [(";", "%d.%m.%Y %H:%M"), ("\t", "%m/%d/%Y %I:%M %p"), ("|", "%d-%b-%y %H:%M:%S"), (",", "%Y%m%dT%H%M%S")],
)  # fmt: skip
def test_work_orders_and_their_register_read_the_same_however_saved(encoding, separator, spelling):
    for name, dated in (
        ("work-orders", ["REPORTDATE"]),
        ("register", ["INSTALLDATE", "RETIREDDATE"]),
    ):
        frame = pd.read_csv(LOGS / f"{name}.csv", parse_dates=dated).replace("Borg", "Börg")
        decimal = "," if separator == ";" else "."
        frame.to_csv(
            name,
            sep=separator,
            decimal=decimal,
            date_format=spelling,
            encoding=encoding,
            index=False,
        )
    # The register's few dates do not show their order.
    order = {"%d.": "day-first", "%m/": "month-first"}.get(spelling[:3])
    fleet = peb.read_fleet("work-orders", **ORDERS | {"register": "register"}, register_dates=order)
    plain = peb.read_fleet(LOGS / "work-orders.csv", **ORDERS)
    assert (fleet.times.tolist(), fleet.end.tolist()) == (plain.times.tolist(), plain.end.tolist())
    assert fleet.columns["MANUFACTURER"][1] == "Börg"
    assert fleet.failure_columns["DOWNTIME"].tolist() == [6.5, 8, 12]


def test_compressed_files_and_tables_in_memory():
    content, zipped = (DATA / "forms/clean.csv").read_bytes(), io.BytesIO()
    with zipfile.ZipFile(zipped, "w") as archive:
        archive.writestr("log.csv", content)
    clean = read(content)
    packed = [x.compress(content) for x in (gzip, bz2, lzma)]
    for each in (*packed, zipped.getvalue(), pa.compress(content, "zstd", asbytes=True)):
        assert_same_fleet(read(each), clean)
    with pytest.raises(peb.InputError, match="compressed file is damaged"):
        read(packed[0][:-20])
    frame = clean.to_frame()
    arrays = {name: frame[name].to_numpy() for name in frame}
    tables = pa.table(arrays), pl.from_pandas(frame), pl.from_pandas(frame).lazy()
    for source in (arrays, frame.to_dict("list"), frame.to_dict("records"), *tables):
        assert_same_fleet(peb.read_fleet(source), clean)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig", "cp1252"])
def test_a_study_file_as_windows_saves_it(encoding):
    text = '# Größe\r\nseed = 4\r\n[truth]\r\nmodel = "constant"\r\nlambda = 1\r\n[design]\r\nsystems = 3\r\nend = 1\r\n'
    Path("study.toml").write_bytes(text.encode(encoding))
    assert as_study("study.toml").seed == 4


def test_clean_files_raise_no_warning():
    paths = [*(DATA / "hard").glob("*.csv"), *(DATA / "awkward").glob("*.csv")]
    paths.remove(DATA / "awkward/already-overhauled.csv")  # It has codes, which need options.
    paths.remove(DATA / "awkward/repeats-after-late-entry.csv")  # Its runs deserve a warning.
    paths += [*peb.datasets.FOLDER.glob("*.csv"), *(DATA / "forms").glob("[!r]*.[cx]*")]
    assert {path.name: said for path in paths if (said := attempt(path)[1])} == {}


def test_public_files_raise_no_warning():
    for path in public("ships.csv").parent.glob("*.csv"):
        codes = (
            {"failure_codes": "Failure", "maintenance_codes": "PM"}
            if path.stem == "engines"
            else {}
        )
        assert path.stem == "scrams-published" or attempt(path, **codes)[1] == ""


HEADERS = {
    "system": ["Asset", "Pump", "Equipment No", "TPLNR", "Anlage", "Object"],
    "installed": ["Installed", "Install Date", "Commissioned", "INBDT", "Seit"],
    "retired": ["Retired Date", "Decommissioned", "Abbau", "Out"],
    "date": ["Date", "Report Date", "AUSVN", "Raised"],
    "kind": ["Order Type", "Type", "AUART", "Class", "Tätigkeit", "Code"],
}
KINDS = [
    ("Corrective", "Preventive"),
    ("CM", "PM"),
    ("ZM01", "ZM02"),
    ("10", "20"),
    ("Panne", "Visite"),
]


def export(generator):
    """A log, the totals of the fleet behind it, and the options that say all about it."""
    names = {role: generator.choice(headers) for role, headers in HEADERS.items()}
    (failure, planned), first = KINDS[generator.integers(len(KINDS))], pd.Timestamp("2018-01-01")
    rows, exposure, subtotals = [], 0, generator.random() < 0.4
    share, systems = generator.choice([0, 0.5]), generator.integers(3, 9)
    for system in range(systems):
        born, days = generator.integers(300), 1825
        life = generator.integers(500, 1200) if generator.random() < 0.2 else None
        installed, own = first + pd.Timedelta(days=born), []
        exposure += life or days - born
        for age in np.sort(generator.integers(1, life or days - born, 2 + generator.poisson(3))):
            own.append({
                names["system"]: f"P-{system}",
                names["installed"]: installed.date(),
                names["retired"]: life and (installed + pd.Timedelta(days=life)).date(),
                names["date"]: (installed + pd.Timedelta(days=age)).date(),
                names["kind"]: planned if generator.random() < share else failure,
                "Cost": generator.integers(50, 5000),
                "Crew": generator.choice(["Red", "Blue"]),
                "Site": "NS"[system % 2],
            })  # fmt: skip
        total = {names["system"]: f"P-{system} Total", "Cost": sum(row["Cost"] for row in own)}
        rows += own + [total] * subtotals
    frame = pd.DataFrame(rows)
    frame = frame[
        [
            x
            for x in generator.permutation(frame.columns)
            if x in names.values() or generator.random() < 0.6
        ]
    ]
    right = {
        "systems": systems,
        "failures": (frame[names["kind"]] == failure).sum(),
        "exposure": exposure,
    }
    roles = dict(
        zip(("system", "in_service", "retired", "date", "event"), names.values(), strict=True)
    )
    return frame.to_csv(index=False).encode(), right, roles, failure


def test_an_export_gives_its_fleet_or_a_question_and_never_another_in_silence():
    generator, silent = np.random.default_rng(0), 0
    for _ in range(150):
        log, right, roles, failure = export(generator)
        for told in (0.0, 0.7):
            options = {"columns": {k: x for k, x in roles.items() if generator.random() < told}}
            options |= {"failure_codes": failure} if generator.random() < told else {}
            fleet, said = attempt(io.BytesIO(log), end="2022-12-31", **options)
            assert said or right.items() <= totals_of(fleet).items(), (log.decode(), options)
            silent += not said
        fleet, said = attempt(
            io.BytesIO(log), end="2022-12-31", columns=roles, failure_codes=failure
        )
        assert right.items() <= totals_of(fleet).items()
        assert not said or "no records before" in said
    assert silent > 36
