"""The errors and the warning that jaxpeb raises, and the argument checks that raise them."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import TypeVar

Choice = TypeVar("Choice", bound=str)

_MOST_LISTED = 40  # valid names in one message: a round choice that fills a few lines


class JaxpebError(Exception):
    """Base of every error that jaxpeb raises.

    Example:
        >>> issubclass(InputError, JaxpebError) and issubclass(NoEstimateError, JaxpebError)
        True
    """


class InputError(JaxpebError, ValueError):
    """The data, a model name or an argument cannot be used as given.

    Example:
        >>> import jaxpeb as peb
        >>> peb.Design(systems=0, end=10)
        Traceback (most recent call last):
        jaxpeb.errors.InputError: systems must be a whole number of at least 1, not 0.
    """


class NoEstimateError(JaxpebError):
    """The input is valid, but it has no estimate. `status` names the reason.

    Example:
        >>> import jaxpeb as peb
        >>> try:
        ...     peb.fit(peb.read_fleet({"failures": [0], "exposure": [100]}))
        ... except NoEstimateError as error:
        ...     print(error.status)
        no_failures
    """

    def __init__(self, message: str, status: str = "no_maximum") -> None:
        super().__init__(message)
        self.status = status


class JaxpebWarning(UserWarning):
    """A result was produced, but it needs a second look.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=JaxpebWarning):
        ...     pass  # In here, each of them raises.
    """


def unknown(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a name that is not in `valid`, with the nearest spelling."""
    choices = list(valid)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listed = ", ".join(choices[:_MOST_LISTED]) or "none"
    if len(choices) > _MOST_LISTED:
        listed += f" and {len(choices) - _MOST_LISTED:,} more"
    return InputError(f"Unknown {kind} {name!r}.{hint} Valid: {listed}.")


def check_choice(kind: str, name: object, valid: Iterable[Choice]) -> Choice:
    """`name`, if it is one of `valid`."""
    choices = list(valid)
    if not isinstance(name, str) or name not in choices:
        raise unknown(kind, name, choices)
    return next(choice for choice in choices if choice == name)  # with the type of `valid`


def check_finite(name: str, value: object) -> float:
    """`value` as a float, if it is a finite number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def check_positive(name: str, value: object, *, or_zero: bool = False) -> float:
    """`value` as a float, if it is finite and above zero, or is zero and `or_zero` allows it."""
    number = check_finite(name, value)
    if number < 0 or (number == 0 and not or_zero):
        allowed = "0 or more" if or_zero else "above 0"
        raise InputError(f"{name} must be {allowed}, not {value}.")
    return number


def check_whole(name: str, value: object, *, least: int = 1) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    number = check_finite(name, value)
    if number < least or not number.is_integer():
        raise InputError(f"{name} must be a whole number of at least {least}, not {value}.")
    if isinstance(value, numbers.Integral):
        return int(value)  # The float may have rounded a large seed.
    return int(number)


def check_probability(name: str, value: object) -> float:
    """`value` as a float, if it lies strictly between 0 and 1."""
    number = check_finite(name, value)
    if not 0 < number < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as 0.95, not {value}.")
    return number
