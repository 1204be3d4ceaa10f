"""What a failed formula leaves in a cell is never taken for data in silence."""

import re

import openpyxl
import pandas as pd
import pytest

import jaxpeb as peb
from tests.helpers import DATA

EPISODES = DATA / "episodes"
LOG = {"system": list("AAABB"), "time": [2, 30, 60, 20, 70]}


@pytest.mark.parametrize("suffix", ["xls", "ods"])
def test_error_cells_are_errors_in_other_workbooks_too(suffix):
    path = EPISODES / f"errors.{suffix}"
    with pytest.raises(peb.InputError, match=r"row 7.*#DIV/0!"):
        peb.read_fleet(path, end=9, failure_codes="CM")
    with pytest.warns(peb.JaxpebWarning, match=r"#VALUE!.*error, first in row 5"):
        peb.read_fleet(path, end=9, failure_codes="CM", skip_bad_rows=True)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("error", ["#CALC!", "#BEZUG!", "#¿NOMBRE?", "#Н/Д", "#NV", "Err:502"])
def test_an_error_among_codes_is_noticed_in_any_language(error, suffix):
    rows = [["system", "time", "event"], ["A", 2, "CM"], ["A", 5, error], ["B", 7, "CM"]]
    pd.DataFrame(rows).to_csv("log.csv", index=False, header=False)
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.active["C3"].data_type = "e"
    book.save("log.xlsx")
    with pytest.warns(peb.JaxpebWarning, match=f"{re.escape(error)}.*error, first in row 3"):
        peb.read_fleet(f"log.{suffix}", end=9, failure_codes="CM")


@pytest.mark.parametrize("error", ["#REF!", "#N/A"])
def test_an_error_among_ids_is_noticed_and_can_be_left_out(error):
    log = LOG | {"system": ["A", error, "A", "B", "B"]}
    with pytest.warns(peb.JaxpebWarning, match=f"'system' is {error}.*--exclude 'system={error}'"):
        peb.read_fleet(log, end=99)
    fleet = peb.read_fleet(log, end=99, exclude=f"system={error}")
    assert list(fleet.names) == ["A", "B"]
    assert fleet.times.tolist() == [2, 60, 20, 70]

    register = {"system": ["A", "B", error]}
    with pytest.warns(peb.JaxpebWarning, match=f"register row .*'system' is {error}"):
        peb.read_fleet(LOG, register=register, end=99)
    fleet = peb.read_fleet(LOG, register=register, end=99, exclude=f"system={error}")
    assert list(fleet.names) == ["A", "B"]


def test_ids_may_begin_as_errors_do():
    names = ["#7", "#A12", "#1/2", "#REF", "Err:1"]
    assert list(peb.read_fleet(LOG | {"system": names}, end=99).names) == names


@pytest.mark.parametrize(
    ("cells", "options", "fate"),
    [
        (["1", "2", "3"], {"columns": "incident=extra"}, "taken for no incident"),
        (["", "", "New"], {"columns": "renewal=extra", "renewal_codes": "New"}, "no replacement"),
        (["Done", "Done", "Void"], {"exclude": "extra=Void"}, "--exclude keeps"),
    ],
)
def test_an_error_neither_merges_nor_removes_a_failure(cells, options, fate):
    log = LOG | {"extra": [cells[0], "#REF!", "#REF!", *cells[1:]]}
    with pytest.warns(peb.JaxpebWarning, match=f"'extra' is #REF!.*{fate}"):
        fleet = peb.read_fleet(log, end=99, **options)
    assert fleet.times[:3].tolist() == [2, 30, 60]

    log["extra"][1:3] = ["#N/A", "#N/A"]  # A lookup that found nothing is a blank.
    assert peb.read_fleet(log, end=99, **options).times.tolist() == fleet.times.tolist()


def test_an_error_is_no_level_of_a_covariate():
    register = {"system": ["A", "B"], "maker": ["Alfa", "#REF!"]}
    fleet = peb.read_fleet(LOG, register=register, end=99)
    with pytest.raises(peb.InputError, match="system B: '#REF!' is a spreadsheet's error"):
        peb.fit(fleet, "constant", covariates=["maker"])
