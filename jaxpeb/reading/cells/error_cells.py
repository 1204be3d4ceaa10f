"""The error cells of an .xlsx workbook, such as #REF!, which python-calamine gives as blanks."""

import io
import re
import zipfile
from xml.etree import ElementTree

from jaxpeb.data.text import Cell

_ERROR_TYPE = re.compile(rb"""\st=["']e["']""")


def restore_errors(content: bytes, sheet: str, grid: list[list[Cell]]) -> None:
    """Put the text of each error of this `sheet` into its `grid`, which starts at A1."""
    if not content.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return
        page = archive.read(_path_of(archive, sheet))
    if not _ERROR_TYPE.search(page):
        return
    row = -1
    for line in ElementTree.fromstring(page).iterfind(".//{*}row"):
        row = int(line.get("r", row + 2)) - 1  # A writer may leave out the positions.
        column = -1
        for cell in line.iterfind("{*}c"):
            column = _column_of(cell.get("r", ""), otherwise=column + 1)
            if cell.get("t") == "e":
                grid[row][column] = cell.findtext("{*}v") or "#VALUE!"


def _path_of(archive: zipfile.ZipFile, sheet: str) -> str:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    (entry,) = (x for x in book.iterfind(".//{*}sheet") if x.get("name") == sheet)
    (link,) = (value for name, value in entry.items() if name.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    (target,) = (x.attrib["Target"] for x in links if x.get("Id") == link)
    return target.lstrip("/") if target.startswith("/") else f"xl/{target}"


def _column_of(reference: str, otherwise: int) -> int:
    """From 0, for a reference such as "AB12"."""
    number = 0
    for letter in reference.rstrip("0123456789"):
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1 if number else otherwise
