"""JSON and XML from users' files. What is damaged, huge or deeply nested is refused before it is parsed."""

import json
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

from stc.errors import InputError

LARGEST = 2**24  # bytes of a description
DEEPEST, MOST_ELEMENTS = 100, 10**6
AGAIN = "Copy or export it again."


class DamagedXml(InputError):
    pass


def read_small(path: Path, largest: int = LARGEST) -> bytes:
    with path.open("rb") as file:
        content = file.read(largest + 1)
    if len(content) > largest:
        raise InputError(f"{path} is over the limit of {largest >> 20} MB for such a file. {AGAIN}")
    return content


def parse_json(content: bytes) -> Any:
    """Raises `ValueError`. Many small lists take thirty times the room of their text."""
    if content.count(b"[") + content.count(b"{") > 4 * MOST_ELEMENTS:
        raise ValueError("it holds too many lists")
    try:
        return json.loads(content)  # from bytes, it detects marks and UTF-16
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def read_object(path: Path, largest: int = LARGEST) -> dict[str, Any]:
    """Empty where there is no such file."""
    try:
        value = parse_json(read_small(path, largest)) if path.is_file() else {}
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path} is damaged, and no valid JSON ({str(error)[:80]}). {AGAIN}") from None
    if not isinstance(value, dict):
        raise InputError(f"{path} is damaged: it holds no JSON object. {AGAIN}")
    return value


def read_json(path: Path, largest: int = LARGEST) -> dict[str, Any]:
    """The same, but empty also where it cannot be read."""
    try:
        return read_object(path, largest)
    except (OSError, InputError):
        return {}


def parse_xml(text: str | bytes) -> ElementTree.Element:
    """Without namespaces. No format that we read needs entities, which can swell or name other files."""
    if len(text) > LARGEST:
        raise InputError(f"its XML is over the limit of {LARGEST >> 20} MB. {AGAIN}")
    parser, builder, depth, count = expat.ParserCreate(), ElementTree.TreeBuilder(), 0, 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth, count
        depth, count = depth + 1, count + 1
        if depth > DEEPEST or count > MOST_ELEMENTS:
            raise InputError(f"its XML is nested too deeply, or has too many elements. {AGAIN}")
        builder.start(tag.rpartition(":")[2], attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag.rpartition(":")[2])

    def refuse(*_: Any) -> None:
        raise InputError(f"its XML declares entities, which are not read. {AGAIN}")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.EntityDeclHandler = builder.data, refuse
    try:
        parser.Parse(text, True)
    except InputError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise DamagedXml(f"its XML is damaged ({str(error)[:80]}). {AGAIN}") from None
    return builder.close()
