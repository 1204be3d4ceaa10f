"""Bytes to text."""

import codecs
import re
import warnings
from unicodedata import normalize

from jaxpeb.errors import InputError, JaxpebWarning

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "big5", "mac_roman"]
_DETECTED_FROM = 100_000  # bytes that the detector reads: a round choice, which bounds its time
# A few accents fit many code pages equally well, so the commonest wins within this of the best.
# It is a round choice on the detector's scale of chaos, which runs from 0 to 1.
_NEAR_TIE = 0.1
_STRAY = re.compile("[\udc80-\udcff]")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a")) | {0xA0: " "}


def decode(content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text, and a note where its code page had to be inferred. That affects only names."""
    chosen = encoding or _declared(content)
    notes = []
    try:
        try:
            text = content.decode(chosen or "utf-8")
        except UnicodeDecodeError:
            if chosen:
                raise
            text, chosen = _undeclared(content)
            notes = [f"text read as {chosen}"]
    except (UnicodeError, LookupError) as error:
        raise InputError(f"Cannot read the text as {chosen}: {error}. Set --encoding.") from error
    if "\0" in text:
        raise InputError("The input is not text, a workbook or Parquet. Save it as CSV.")
    if text.isascii():
        return text.rstrip("\x1a"), notes
    return normalize("NFC", text.translate(_INVISIBLE)), notes


def _declared(content: bytes) -> str | None:
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    head = content[:400]
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        # In UTF-16 the high byte of every ASCII character is 0, and most characters are ASCII.
        if high_bytes.count(0) > 0.6 * len(high_bytes):
            return name
    return None


def _undeclared(content: bytes) -> tuple[str, str]:
    """The text of bytes that are not valid UTF-8, and what they were read as."""
    text = content.decode("utf-8", "surrogateescape")
    stray = len(_STRAY.findall(text))
    if len(re.findall("[^\0-\x7f]", text)) > 3 * stray:
        mended = _STRAY.sub(lambda found: chr(ord(found[0]) - 0xDC00), text)
        return mended, "UTF-8 with stray Latin-1 bytes"
    page = _code_page(content)
    if page != _CODE_PAGES[0]:
        message = (
            f"The file does not say its encoding, and {page} was inferred. If names look wrong, "
            "set --encoding."
        )
        warnings.warn(message, JaxpebWarning, stacklevel=7)
    return content.decode(page), page


def _code_page(content: bytes) -> str:
    from charset_normalizer import from_bytes

    lines = (line for line in content.splitlines() if not line.isascii())
    sample = b"\n".join(lines)[:_DETECTED_FROM]
    chaos: dict[str, float] = {}
    for match in from_bytes(sample, cp_isolation=_CODE_PAGES):
        chaos |= dict.fromkeys(match.could_be_from_charset, match.chaos)
    for name in _CODE_PAGES:
        if name in chaos and chaos[name] <= min(chaos.values()) + _NEAR_TIE:
            return name
    return "latin-1"
