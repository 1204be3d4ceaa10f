"""Files as people keep them are read rightly, or refused with the cause."""

import io
import json
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxpeb as peb
from jaxpeb.reading.cells import table as tables
from tests.helpers import DATA, assert_same_fleet, command, read, strict_json

FORMS = DATA / "forms"
CASES = json.loads((FORMS / "cases.json").read_text())
CLEAN = peb.read_fleet(FORMS / "clean.csv")
SMALL = "system,time,event\nÉa 1,1.5,1\nÉa 1,1234.5,0\n007,20,0\nNA,3,1\nNA,9,0\n"


@pytest.mark.parametrize("name", CASES["same_fit_as_clean"])
def test_forms_that_hold_the_same_fleet(name, capsys):
    assert_same_fleet(peb.read_fleet(FORMS / name), CLEAN)
    code, out, error = command(capsys, ["fit", FORMS / name, "--model", CASES["model"], "--json"])
    assert code == 0
    assert strict_json(out)["loglik"] == pytest.approx(peb.fit(CLEAN, CASES["model"]).loglik)
    assert "6 systems, 17 failures, 2 systems without failures, exposure 4,120" in error


@pytest.mark.parametrize(("name", "word"), CASES["refused_with_a_message_containing"].items())
def test_forms_that_are_refused(name, word, capsys):
    code, out, error = command(capsys, ["fit", FORMS / name, "--model", CASES["model"]])
    assert (code, out) == (2, "")
    assert word in error


@pytest.mark.parametrize(
    "content",
    [
        *(
            SMALL.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
        ),
        *(SMALL.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", "\n,,\n")),
        *(SMALL.replace(",", separator) for separator in (";", "\t", "|", " , ")),
        SMALL.replace(",", ";").replace(".", ","),
        SMALL.replace(",", ";").replace("1234.5", "1'234.5"),
        SMALL.replace("1234.5", '"1,234.5"'),
        SMALL.replace("1234.5", "１２３４．５"),
        SMALL.replace("Éa 1", "E\u0301a\xa01", 1),
        SMALL.replace("system,time,event", "Fleet log, 2021\n\n UNIT NO. ,Age [h],STATUS"),
        SMALL.replace("event\n", "event\n,hours,\n"),
        "sep=,\n" + SMALL + "# exported today\n",
        f"```csv\n{SMALL}```\n",
        SMALL.replace("007", "system,time,event\n007"),
        *(
            SMALL.replace(",1\n", f",{yes}\n").replace(",0\n", f",{no}\n")
            for yes, no in (
                ("TRUE", "false"),
                ("Yes", "No"),
                ("F", "S"),
                ("T", "F"),
                ("1.0", "0.0"),
            )
        ),
        SMALL.replace("event", "censor"),
        SMALL.replace("event", "Censored").replace(",1\n", ",no\n").replace(",0\n", ",yes\n"),
        '"time" "event" "id"\n"1" 1.5 1 "Éa 1"\n"2" 1234.5 0 "Éa 1"\n'
        '"3" 20 0 "007"\n"4" 3 1 "NA"\n"5" 9 0 "NA"\n',
        "system,time,end\nÉa 1,1.5,1234.5\n007,,20\nNA,3,9\n",
    ],
    ids=lambda _: "",
)
def test_variants_give_the_right_values(content):
    fleet = read(content)
    assert fleet.names.tolist() == ["Éa 1", "007", "NA"]
    assert (fleet.times.tolist(), fleet.end.tolist(), fleet.failures.tolist()) == (
        [1.5, 3],
        [1234.5, 20, 9],
        [1, 0, 1],
    )


def test_text_that_is_nearly_utf8_or_in_a_rare_code_page():
    head = "system,failures,exposure\n"
    assert read(f"{head}Vétö-Nuçmé,1,2\n".encode() + b"\xe9,1,2").names.tolist() == [
        "Vétö-Nuçmé",
        "é",
    ]
    russian = f"{head}Главный насос охлаждения,1,2".encode("cp1251")
    with pytest.warns(peb.JaxpebWarning, match="--encoding"):
        read(russian)
    assert read(russian, encoding="cp1251").names[0] == "Главный насос охлаждения"


def test_frames_parquet_workbooks_and_standard_input(monkeypatch):
    frame = CLEAN.to_frame()
    frame.to_parquet("log.parquet")
    with pd.ExcelWriter("log.xlsx") as book:
        frame.to_excel(book, sheet_name="old", index=False, startrow=2, startcol=1)
        frame.head(10).to_excel(book, sheet_name="new", index=False)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(frame.to_csv().encode())))
    for source in (
        frame,
        frame.set_index("system"),
        frame.astype({"event": bool}),
        "log.parquet",
        "-",
    ):
        assert_same_fleet(peb.read_fleet(source), CLEAN)
    assert_same_fleet(peb.read_fleet("log.xlsx", sheet="old"), CLEAN)
    with pytest.raises(peb.InputError, match="--sheet"):
        peb.read_fleet("log.xlsx")
    dated = pd.read_csv(FORMS / "dates-iso.csv", parse_dates=["in_service", "date"])
    dated.to_excel("dates.xlsx", index=False)
    for source in (dated, "dates.xlsx"):
        assert_same_fleet(peb.read_fleet(source), CLEAN)


DATED = "system,in_service,date,event\nA,01/02/2021,03/02/2021,1\nA,01/02/2021,05/02/2021,0"


@pytest.mark.parametrize(
    ("content", "message", "options", "times", "end"),
    [
        (
            "system,time\nA,10\nA,25\nB,7",
            "never failed must be listed",
            {"end": 30},
            [10, 25, 7],
            [30, 30],
        ),
        ("system,time\nA,10\nA,25\nB,7", "--end", {"end": "last-failure"}, [10, 25, 7], [25, 7]),
        (
            "system,time,event\nA,10,1\nB,7,0",
            "row 2, system A: it has no end",
            {"end": 30},
            [10],
            [30, 7],
        ),
        (DATED, "--dates", {"dates": "day-first", "time_unit": "hours"}, [48], [96]),
        (DATED, "--dates", {"dates": "month-first"}, [59], [120]),
        (
            "system,time,event\nA,3,0\nA,5,0\nA,9,1",
            "polarity.*--end-code",
            {"end_code": 1},
            [3, 5],
            [9],
        ),
        ("system,start,stop,cens\nA,0,3,1\nA,3,9,0", "polarity", {"end_code": "0"}, [3], [9]),
        ("system,age,cost\nA,3,120.5\nA,9,0", "costs.*--end-code", {"end_code": 0}, [3], [9]),
        ("system;time;event\nA;950;1\nA;1.234;0", "--decimal", {"decimal": ","}, [950], [1234]),
        (
            "system,hours,miles,event\nA,3,50,1\nA,9,70,0",
            "--columns time=",
            {"columns": "time=miles"},
            [50],
            [70],
        ),
        (
            "Pumpe,Zeit,Art\nA,3,1\nA,9,0",
            "--columns",
            {"columns": {"system": "pumpe", "time": "Zeit", "event": "Art"}},
            [3],
            [9],
        ),
        (
            "Pumpe,failures,exposure\nA,3,10\nB,1,5",
            "system=Pumpe",
            {"columns": "system=Pumpe"},
            None,
            [10, 5],
        ),
        ("system,time,failures\nA,10,2\nA,25,1", "--layout", {"layout": "intervals"}, None, [25]),
    ],
)
def test_it_never_guesses_and_names_the_option_that_settles(content, message, options, times, end):
    with pytest.raises(peb.InputError, match=message):
        read(content)
    fleet = read(content, **options)
    assert (fleet.times if times is None else fleet.times.tolist(), fleet.end.tolist()) == (
        times,
        end,
    )


SERVED = "system,date,event,in service\n"


@pytest.mark.parametrize(
    ("content", "first", "settled", "failures", "exposure"),
    [
        (
            "system,time,Censoring Indicator\nA,3,0\nA,9,1\nB,9,1",
            {"end": 9},
            {"columns": "censored=Censoring Indicator"},
            1,
            18,
        ),
        ("system,start,stop,status\nA,0,3,1\nA,3,9,0", {"end_code": "End"}, {"end_code": 0}, 1, 9),
        ("id,futime,status,age\nA,300,1,62\nA,900,0,62", {}, {"columns": "time=futime"}, 1, 900),
        (
            "system,failures,hours,operating time\nA,3,10,1",
            {},
            {"columns": "exposure=hours"},
            3,
            10,
        ),
        (
            "system,time,event,in service\nA,43900,1,43831\nA,44000,0,43831",
            {},
            {"columns": "in_service=in service"},
            1,
            169,
        ),
        (
            SERVED + "A,21/03/15,1,20/01/10\nA,22/11/20,0,20/01/10",
            {},
            {"dates": "year-first"},
            1,
            1045,
        ),
        ("system,start,time,failures\nA,5,10,2", {}, {"layout": "intervals"}, 2, 5),
        (
            "system,time,exposure\nA,3,20",
            {"end": "last-failure"},
            {"columns": "stop=exposure"},
            1,
            20,
        ),
        (
            "id,start,stop,failed,n\nA,0,3,1,4\nA,3,9,0,4",
            {},
            {"layout": "start-stop", "columns": "count="},
            1,
            9,
        ),
        ("system,time,event,repairs\nA,1,1,1\nA,2,1,2\nA,9,0,", {}, {"columns": "count="}, 2, 9),
        (
            "Compressor,failures,exposure,unit\nA,2,10,h\nB,3,10,h",
            {},
            {"columns": "system=Compressor"},
            5,
            20,
        ),
        ("system\tfailures\texposure\nA\t1\t1.200\nB\t1\t12.500", {}, {"decimal": ","}, 2, 13700),
        ('system,"Time, h",Art\nA,3,1\nA,9,0', {}, {"columns": "time=Time, h,event=Art"}, 1, 9),
    ],
    ids=lambda _: "",
)
def test_a_column_that_suggests_another_reading_is_a_question(
    content, first, settled, failures, exposure
):
    with pytest.raises(peb.InputError, match="--"):
        read(content, **first)
    fleet = read(content, **settled)
    assert (fleet.failures.sum(), fleet.exposure.sum()) == (failures, exposure)


@pytest.mark.parametrize(
    ("content", "options", "failures", "exposure"),
    [
        ("system,failures,exposure\nFleet total,5,20\nA,2,10\nB,3,10", {}, 5, 20),
        (SERVED + "# 1,2020-01-03,Failure,2020-01-01\n# 1,2020-01-09,End,2020-01-01", {}, 1, 8),
        (SERVED + "A,18/02/21,1,28/01/21\nA,14/03/21,0,28/01/21", {}, 1, 45),
        (SERVED + "A,01Mar2020:12:00:00,0,28Feb2020", {}, 0, 2.5),
        ("system,date,time,event,installed\nA,2020-01-03,12:00,0,2020-01-01", {}, 0, 2.5),
        ("system,tbf,end\nA,3,20\nA,5,20\nB,9,40", {}, 3, 60),
        ("i,x,c,tl\nA,6,0,4\nA,9,1,4", {}, 1, 5),
        ("system,time,end,f1\nA,3,100,1\nA,5,100,1", {}, 2, 100),
        ("system,failures,hours,type\nA,3,100,gate\nB,1,200,ball", {}, 4, 300),
        ("system,event,time\nA,S,4\nA,F,6\nA,E,9", {"end_code": "E"}, 1, 5),
    ],
    ids=lambda _: "",
)
def test_less_usual_tables(content, options, failures, exposure):
    fleet = read(content, **options)
    assert (fleet.failures.sum(), fleet.exposure.sum()) == (failures, exposure)


def test_subtotals_footnotes_and_inclusive_days_do_not_pass_in_silence():
    for rows in ("A,2,10\nA Total,3,10\nB,1,5\nB Total,1,5", "A,2,3²"):
        with pytest.raises(peb.InputError, match="row"):
            read("system,failures,exposure\n" + rows)
    with pytest.warns(peb.JaxpebWarning, match="read as a gap"):
        read(
            "from,to,count,installed\n2020-01-01,2020-01-31,1,2020-01-01\n2020-02-01,2020-02-29,2,"
        )


def test_frames_keep_their_index_categories_and_durations():
    exposure = pd.to_timedelta([10, 20], "h")
    frame = pd.DataFrame(
        {"failures": [1, 5], "exposure": exposure, "size": pd.Categorical([10, 20])}, ["A", "B"]
    )
    assert peb.read_fleet(frame).names.tolist() == ["A", "B"]
    fleet = peb.read_fleet(frame, columns="system=index", time_unit="hours")
    assert (fleet.exposure.tolist(), fleet.columns["size"].tolist()) == ([10, 20], ["10", "20"])


def test_a_spare_column_never_replaces_the_layouts_own():
    fleet = read("id,failures,hours,exposure\nA,1,1000,1\nB,9,2000,2", columns="exposure=hours")
    assert read(fleet.to_frame().to_csv(index=False)).exposure.sum() == 3000
    assert (
        peb.fit(fleet, "constant")
        .update(read("system,failures,exposure\nC,0,10"))
        .fleet.exposure.sum()
        == 3010
    )


def test_contradictions_are_reported_together():
    with pytest.raises(peb.InputError) as error:
        read(
            "system,time,event\nA,-4,1\nA,,1\nA,20,0\nB,30,0\nB,45,1\nC,5,0\nC,6,0\nD,1,maybe\nD,2,0"
        )
    for line in (
        "row 2, system A: the time -4",
        "row 3, system A: the time is blank",
        "row 6, system B: the failure at 45",
        "row 8, system C: it has a second end",
        "row 9, system D: the event 'maybe'",
    ):
        assert line in str(error.value)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ("1,,2", "row 3, system A: the value is missing"),
        ("1,1,2kg", "'2kg' is not a number"),
        ("1,2,3", "changes from 1 to 2"),
        ("n,n,N", "letter case"),
    ],
)
def test_a_faulty_column_matters_only_as_a_covariate(column, message):
    fleet = read("system,time,event,z\nA,1,1,{}\nA,5,0,{}\nB,5,0,{}".format(*column.split(",")))
    with pytest.raises(peb.InputError, match=message):
        peb.fit(fleet, "constant", covariates=["z"])


def test_starts_ties_and_totals_rows():
    late = read("system,event,time\nA,S,4\nA,F,6\nA,E,9")
    assert (late.start.tolist(), late.exposure.tolist()) == ([4], [5])
    assert read("start,stop,status\n0,3,1\n3,3,1\n3,8,0").times.tolist() == [3, 3]
    summed = read("system,failures,exposure\nA,2,10\nB,3,20\nTotal,5,30")
    assert len(summed) == 2
    assert "totals in row 4 skipped" in summed.describe()


def test_input_past_the_limits_is_refused(monkeypatch):
    with Path("huge.csv").open("wb") as file:
        file.truncate(tables.MOST_BYTES + 1)
    with pytest.raises(peb.InputError, match="limit of 500 MB"):
        peb.read_fleet("huge.csv")
    with pytest.raises(peb.InputError, match="frequencies add up"):
        read("system,time,event,frequency\nA,1,1,1e12\nA,2,0,1")
    monkeypatch.setattr(tables, "MOST_ROWS", 3)
    with pytest.raises(peb.InputError, match="the limit is 3"):
        read(SMALL)
