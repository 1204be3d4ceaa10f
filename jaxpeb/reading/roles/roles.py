"""Which column plays which role."""

from collections.abc import Mapping, Sequence

from jaxpeb.errors import InputError, unknown
from jaxpeb.reading.roles.headers import NUMBERED, is_own_name, plain, role_of

_SEVERAL = ("system", "other", "amount")


class Roles:
    """The candidates for each role. One is chosen only when a layout asks for it.

    Attributes:
        used: For each role that was taken, its columns. Only the system has several.
        declared: The roles that the user chose, even as no column.
        other: The columns that the user says have no role.
    """

    def __init__(self, headers: Sequence[str], chosen: Mapping[str, Sequence[str]]) -> None:
        self.headers = list(headers)
        self.used: dict[str, list[int]] = {}
        self.declared = set(chosen)
        self._candidates = {role: self._named(role, names) for role, names in chosen.items()}
        taken = set().union(*self._candidates.values())
        self.other = set(self._candidates.pop("other", []))
        free = [i for i in range(len(headers)) if i not in taken]
        self.numbered = [i for i in free if NUMBERED.fullmatch(plain(headers[i]))]
        for i in free:
            if (role := role_of(headers[i])) and role not in chosen:
                self._candidates.setdefault(role, []).append(i)

    def candidates(self, role: str) -> list[int]:
        """The columns that could play `role`."""
        return list(self._candidates.get(role, []))

    def assign(self, role: str, *columns: int) -> None:
        """Make these the candidates for `role`, and for no other."""
        for found in self._candidates.values():
            found[:] = [i for i in found if i not in columns]
        self._candidates[role] = list(columns)
        self.used.pop(role, None)

    def has(self, *roles: str) -> bool:
        """Whether some column could play one of `roles`."""
        return any(self._candidates.get(role) for role in roles)

    def first(self, *roles: str) -> str:
        """The first of `roles` that the user chose, else that some column could play."""
        present = sorted(filter(self.has, roles), key=lambda role: role not in self.declared)
        if not present:
            raise InputError(
                f"No column holds the {roles[0]}. Name it with --columns {roles[0]}=HEADER."
            )
        return present[0]

    def best(self, role: str) -> list[int]:
        """The candidates for `role` whose headers have the strongest claim."""
        found = self._candidates[self.first(role)]
        if role in self.declared:
            return found
        own = [i for i in found if is_own_name(self.headers[i])]
        return [i for i in own if plain(self.headers[i]) == role] or own or found

    def take(self, role: str) -> int:
        """The position of the column that plays `role`."""
        found = self.best(role)
        names = [self.headers[i] for i in found]
        composite = role == "system" and role in self.declared and len(set(names)) == len(names)
        if len(found) > 1 and not composite:
            both = f" If it takes both, give system={'+'.join(names)}." if role == "system" else ""
            raise InputError(
                f"The columns {' and '.join(map(repr, names))} could each hold the {role}. Choose "
                f"with --columns {role}=HEADER, and rename a header that is repeated.{both}"
            )
        self.used[role] = found
        return found[0]

    def is_own(self, role: str) -> bool:
        """Whether the user, or a header that is the role's own name, assigns `role`."""
        own = any(is_own_name(self.headers[i]) for i in self.candidates(role))
        return self.has(role) and (own or role in self.declared)

    def header(self, role: str) -> str:
        """The header of the likeliest column for `role`."""
        return "+".join(self.headers[i] for i in self.used.get(role, self.best(role)[:1]))

    def unknown(self) -> list[int]:
        """The columns whose headers suggest no role."""
        known = self.other.union(*self._candidates.values())
        return [i for i, header in enumerate(self.headers) if header and i not in known]

    def unused(self) -> list[int]:
        """The columns that play no role so far."""
        used = set().union(*self.used.values())
        return [i for i in range(len(self.headers)) if i not in used]

    def found(self) -> str:
        """The roles that have a candidate, and the headers without one, for a refusal."""
        roles = [
            f"{self.header(role)!r} as the {role}" for role in self._candidates if self.has(role)
        ]
        rest = [repr(self.headers[i][:40]) for i in self.unknown()[:20]]
        parts = [", ".join(roles)] if roles else []
        if rest:
            parts.append(f"no role for {', '.join(rest)}")
        return f"Found {'; '.join(parts) or 'no role'}"

    def _named(self, role: str, names: Sequence[str]) -> list[int]:
        if role in _SEVERAL:
            names = self._split(names)
        elif len(names) > 1:
            raise InputError(f"Only the system can have several columns, not the {role}.")
        columns = []
        for name in names:
            found = locate(name, self.headers)
            if not found:
                raise unknown(f"column for {role}", name, self.headers)
            columns += found
        return columns

    def _split(self, names: Sequence[str]) -> list[str]:
        """The name "a+b" is of two columns, unless one has that very header."""
        parts = []
        for name in names:
            parts += [name] if locate(name, self.headers) else name.split("+")
        return parts


def locate(name: str, headers: Sequence[str]) -> list[int]:
    """The columns of this header: as spelt, or else in any letter case."""
    exact = [i for i, header in enumerate(headers) if header == name.strip()]
    return exact or [i for i, x in enumerate(headers) if x.casefold() == name.strip().casefold()]
