"""Names that matplotlib's own font cannot draw. It warns of each box, which fails a test."""

import pytest

import jaxpeb as peb
from jaxpeb.errors import JaxpebWarning
from jaxpeb.reporting.plots.style import canvas, label, render


def drawn_names(*names):
    fleet = peb.read_fleet({"system": names, "failures": [1, 2], "exposure": 10})
    figure = canvas(4, 2)
    ax = peb.plots.events(fleet, figure.add_subplot())
    render(figure)
    return [text.get_text() for text in ax.get_yticklabels()]


def test_another_font_draws_what_the_usual_one_lacks():
    name = "\N{HIRAGANA LETTER NO}-1"  # matplotlib brings a font that has it, but not as its usual.
    assert drawn_names(name, "B") == [name, "B"]


def test_without_a_font_a_name_has_a_stand_in_and_a_warning(monkeypatch):
    monkeypatch.setattr("jaxpeb.reporting.plots.fonts._fallback_for", lambda _: None)
    with pytest.warns(JaxpebWarning, match="Unicode numbers"):
        assert drawn_names("水泵-1", "B") == ["[6C34 6CF5]-1", "B"]


def test_a_long_name_keeps_both_its_ends():
    assert label("Hydraulic pump, north line 07", 19) == "Hydrauli... line 07"
