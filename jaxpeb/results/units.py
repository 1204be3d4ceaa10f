"""Words for a fleet's unit of time, which is "" where the records do not say."""

import math

from jaxpeb.results.tables import number


def per(unit: str) -> str:
    """Such as "per hour"."""
    return f"per {unit.removesuffix('s') or 'unit of time'}"


def span(time: float, unit: str) -> str:
    """Such as "250 hours", or "never"."""
    return f"{number(time)} {unit}".rstrip() if time < math.inf else "never"


def titled(title: str, unit: str) -> str:
    """Such as "Age (hours)"."""
    return f"{title} ({unit})" if unit else title
