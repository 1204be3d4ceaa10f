"""The error cells of a workbook, such as #REF!, which python-calamine gives as blanks."""

import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

from jaxpeb.data.text import Cell

_XLSX_ERROR = re.compile(rb"""\st=["']e["']""")
_ODS_ERROR = b'value-type="error"'
_ANY_ERROR = "#VALUE!"  # for one without a text, or with one of LibreOffice's own, such as Err:502


class _Error(NamedTuple):
    row: int
    column: int
    text: str


def restore_errors(content: bytes, sheet: str, grid: list[list[Cell]]) -> None:
    """Put the text of each error of this `sheet` into its `grid`, which starts at A1."""
    for row, column, text in _errors(content, sheet):
        # The grid ends at its last cell that is not blank.
        grid.extend([] for _ in range(row + 1 - len(grid)))
        grid[row] += [""] * (column + 1 - len(grid[row]))
        grid[row][column] = text if text.startswith("#") else _ANY_ERROR


def _errors(content: bytes, sheet: str) -> Iterator[_Error]:
    if not content.startswith(b"PK"):
        yield from _xls_errors(content, sheet)
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" in archive.namelist():
            yield from _xlsx_errors(archive.read(_path_of(archive, sheet)))
        elif "content.xml" in archive.namelist():
            yield from _ods_errors(archive.read("content.xml"), sheet)


def _xls_errors(content: bytes, sheet: str) -> Iterator[_Error]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, logfile=io.StringIO(), ignore_workbook_corruption=True
    )
    if sheet not in book.sheet_names():  # It is a chart.
        return
    for row, cells in enumerate(book.sheet_by_name(sheet).get_rows()):
        for column, cell in enumerate(cells):
            if cell.ctype == xlrd.XL_CELL_ERROR:
                yield _Error(row, column, xlrd.error_text_from_code.get(cell.value, ""))


def _ods_errors(document: bytes, sheet: str) -> Iterator[_Error]:
    if _ODS_ERROR not in document:
        return
    tables = ElementTree.fromstring(document).iterfind(".//{*}spreadsheet/{*}table")
    (table,) = (x for x in tables if _attribute(x, "name") == sheet)
    for rows, line in _positions(table.findall(".//{*}table-row"), "number-rows-repeated"):
        for columns, cell in _positions(list(line), "number-columns-repeated"):
            if "error" in (x for name, x in cell.items() if name.endswith("}value-type")):
                for row, column in itertools.product(rows, columns):
                    yield _Error(row, column, cell.findtext("{*}p", ""))


def _positions(
    elements: list[ElementTree.Element], repeats: str
) -> Iterator[tuple[range, ElementTree.Element]]:
    """Each element with the rows or columns that it fills, since ODS writes equal ones once."""
    first = 0
    for element in elements:
        count = int(_attribute(element, repeats) or 1)
        yield range(first, first + count), element
        first += count


def _attribute(element: ElementTree.Element, name: str) -> str:
    """In any namespace; or ""."""
    return next((value for key, value in element.items() if key.endswith(f"}}{name}")), "")


def _xlsx_errors(page: bytes) -> Iterator[_Error]:
    if not _XLSX_ERROR.search(page):
        return
    row = -1
    for line in ElementTree.fromstring(page).iterfind(".//{*}row"):
        row = int(line.get("r", row + 2)) - 1  # A writer may leave out the positions.
        column = -1
        for cell in line.iterfind("{*}c"):
            column = _column_of(cell.get("r", ""), otherwise=column + 1)
            if cell.get("t") == "e":
                yield _Error(row, column, cell.findtext("{*}v", ""))


def _path_of(archive: zipfile.ZipFile, sheet: str) -> str:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    (entry,) = (x for x in book.iterfind(".//{*}sheet") if x.get("name") == sheet)
    link = _attribute(entry, "id")
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    (target,) = (x.attrib["Target"] for x in links if x.get("Id") == link)
    return target.lstrip("/") if target.startswith("/") else f"xl/{target}"


def _column_of(reference: str, otherwise: int) -> int:
    """From 0, for a reference such as "AB12"."""
    number = 0
    for letter in reference.rstrip("0123456789"):
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1 if number else otherwise
