"""Personal links. A result's folder keeps only hashes of their secrets, so a copy of it opens no server."""

import hashlib
import secrets
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from stc.errors import InputError
from stc.io.texts import read_json
from stc.io.writers import write_json

OWNER, EDITOR, VIEWER = "owner", "editor", "viewer"
LONGEST_NAME = 40
OWNER_LINKS = 8  # each start prints a new one, and so many of the last stay valid


@dataclass(frozen=True)
class Person:
    name: str
    role: str


class Links:
    """With a `path` they outlast the server."""

    def __init__(self, path: Path | None) -> None:
        self._path, self._people = path, dict[str, Person]()
        with suppress(TypeError):  # a damaged file lets no one in
            self._people = {key: Person(**each) for key, each in (read_json(path) if path else {}).items()}

    @property
    def guests(self) -> list[Person]:
        return [person for person in self._people.values() if person.role != OWNER]

    def person_with(self, secret: str) -> Person | None:
        return self._people.get(_hashed(secret))

    def give(self, name: str, role: str) -> str:
        """Returns a new secret. A guest's earlier one no longer works."""
        if role != OWNER and not (0 < len(name) <= LONGEST_NAME and name.isprintable()):
            raise InputError(f"Give a name of up to {LONGEST_NAME} letters.")
        owners = [key for key, person in self._people.items() if person.role == OWNER]
        if role != OWNER and any(self._people[key].name == name for key in owners):
            raise InputError(f"{name} is the owner. Give another name.")
        stale = owners[: 1 - OWNER_LINKS] if role == OWNER else self._keys_of(name)
        secret = secrets.token_urlsafe(24)
        self._replace(stale, {_hashed(secret): Person(name, role)})
        return secret

    def withdraw(self, name: str) -> None:
        if not (keys := self._keys_of(name)):
            raise InputError(f"{name} has no link.")
        self._replace(keys, {})

    def _keys_of(self, guest: str) -> list[str]:
        return [key for key, person in self._people.items() if person.name == guest and person.role != OWNER]

    def _replace(self, stale: list[str], new: dict[str, Person]) -> None:
        people = {key: person for key, person in self._people.items() if key not in stale} | new
        if self._path:
            write_json(self._path, {key: asdict(person) for key, person in people.items()})
        self._people = people


def _hashed(secret: str) -> str:
    return hashlib.sha256(secret.encode()).hexdigest()
