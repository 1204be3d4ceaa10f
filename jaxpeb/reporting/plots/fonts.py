"""Names in a script that matplotlib's own font lacks, such as Chinese."""

import contextlib
import contextvars
import functools
import itertools
import warnings
from collections.abc import Iterator

import matplotlib
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.text import Text

from jaxpeb.errors import JaxpebWarning

_REGULAR_WEIGHT = 400  # as in CSS
_for_browser = contextvars.ContextVar("for_browser", default=False)


@contextlib.contextmanager
def text_for_browser() -> Iterator[None]:
    """Inside it an SVG keeps its text as text, which a browser draws with the reader's fonts."""
    token = _for_browser.set(True)
    try:
        with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")  # They are only measured.
            yield
    finally:
        _for_browser.reset(token)


def drawable(text: str) -> str:
    """`text`, with the Unicode numbers of any characters that no installed font has."""
    if _for_browser.get() or all(map(_can_draw, text)):
        return text
    warnings.warn(
        "No installed font has every character of these names, so the plot gives their "
        "Unicode numbers. Install one, such as Noto Sans CJK, or use the HTML report.",
        JaxpebWarning,
        stacklevel=2,
    )
    parts: list[str] = []
    for can_draw, run in itertools.groupby(text, _can_draw):
        if can_draw:
            parts.extend(run)
        else:
            numbers = " ".join(f"{ord(character):04X}" for character in run)
            parts.append(f"[{numbers}]")
    return "".join(parts)


def with_fallback_fonts(ax: Axes) -> Axes:
    """`ax`, after each of its texts got the installed fonts that its characters need."""
    for text in ax.findobj(Text):
        needed = {_fallback_for(x) for x in text.get_text() if not _in_usual_font(x)}
        if families := sorted(filter(None, needed)):
            text.set_fontfamily([*text.get_fontfamily(), *families])
    return ax


def _can_draw(character: str) -> bool:
    return _in_usual_font(character) or _fallback_for(character) is not None


def _in_usual_font(character: str) -> bool:
    if character.isascii():
        return True
    usual = font_manager.findfont(font_manager.FontProperties())
    return ord(character) in _characters_of(usual)


@functools.cache
def _fallback_for(character: str) -> str | None:
    """The family of an installed font that has it."""
    if family := _listed_family(character):
        return family
    # matplotlib lists the fonts once, and so misses any that were installed later.
    for path in sorted(font_manager.findSystemFonts()):
        if ord(character) in _characters_of(path):
            with contextlib.suppress(NotImplementedError):  # It cannot scale a font of bitmaps.
                font_manager.fontManager.addfont(path)
    return _listed_family(character)


def _listed_family(character: str) -> str | None:
    """Among those that matplotlib knows: an upright, regular sans-serif if possible."""

    def plainest_first(font: font_manager.FontEntry) -> tuple[bool, bool, bool, str]:
        is_sans = "Sans" in font.name
        return font.style != "normal", font.weight != _REGULAR_WEIGHT, not is_sans, font.name

    for font in sorted(font_manager.fontManager.ttflist, key=plainest_first):
        if font.name.startswith("Last Resort"):  # It has every character, as a box.
            continue
        if ord(character) in _characters_of(font.fname):
            return font.name
    return None


@functools.cache
def _characters_of(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):  # matplotlib's list may name a font that has gone.
        return frozenset()
