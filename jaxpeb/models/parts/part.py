"""What baselines and frailties share."""

import abc


class Part(abc.ABC):  # noqa: B024
    """Instances of one class that hold no values are equal."""

    def __eq__(self, other: object) -> bool:
        return self is other or (type(self) is type(other) and not vars(self) and not vars(other))

    def __hash__(self) -> int:
        return hash(type(self))
