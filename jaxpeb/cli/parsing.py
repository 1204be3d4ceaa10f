"""The text of options as names, numbers and designs."""

import contextlib
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxpeb.errors import InputError

if TYPE_CHECKING:
    from jaxpeb.simulation.design import Design


def names(text: str | None) -> list[str]:
    """The names in "a,b". A comma in brackets is part of its name."""
    return [name.strip() for name in re.split(r",(?![^(]*\)|[^[]*\])", text or "") if name.strip()]


def assignments(
    option: str, texts: Sequence[str] | None, *, first_sign: bool = False
) -> dict[str, str]:
    """The pairs in texts such as "name=value". Of several signs the last divides, or the first."""
    pairs: dict[str, str] = {}
    for text in texts or ():
        parts = text.partition("=") if first_sign else text.rpartition("=")
        name, sign, value = (part.strip() for part in parts)
        if not sign or name in pairs:
            raise InputError(f"{option} takes NAME=VALUE, once for each name, not {text!r}.")
        pairs[name] = value
    return pairs


def to_number(option: str, text: str) -> float:
    """`text` as a number."""
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{option} takes a number, not {text!r}.") from None


def number_or_column(text: str) -> float | str:
    """`text` as a number if it is one."""
    with contextlib.suppress(ValueError):
        return float(text)
    return text


def values(texts: Sequence[str] | None, option: str = "--truth") -> dict[str, float]:
    """The numbers that `option` gives, as a=1,b=2 or by repetition."""
    parts = []
    for text in texts or ():
        parts += names(text)
    pairs = assignments(option, parts)
    return {name: to_number(f"{option} {name}", value) for name, value in pairs.items()}


def design(
    option: str,
    systems: int,
    end: str | None,
    failures: int | None = None,
    inspections: int | None = None,
) -> "Design":
    """The design whose end `option` gives as T or LOW,HIGH."""
    from jaxpeb.simulation.design import Design
    from jaxpeb.simulation.distributions import Uniform

    ends = [to_number(option, text) for text in names(end)]
    if len(ends) > 2:
        raise InputError(f"{option} takes T, or LOW,HIGH for uniform ends, not {end!r}.")
    if len(ends) == 2:
        return Design(systems, Uniform(*ends), failures, inspections)
    return Design(systems, ends[0] if ends else None, failures, inspections)
