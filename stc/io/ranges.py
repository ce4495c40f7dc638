"""Section ranges as users type them."""

import re

from stc.errors import InputError

_RANGE = re.compile(r"([0-9]{1,18})(?:\s*[-\u2013]\s*([0-9]{1,18}))?")


def parse_sections(text: str | int | None, count: int) -> list[int]:
    """Sorted indices from 0 for text such as "1,3,5-7", which counts from 1. None means all."""
    if text is None:
        return list(range(count))
    chosen: set[int] = set()
    # A list from a config prints with brackets.
    for part in str(text).strip().removeprefix("[").removesuffix("]").split(","):
        match = _RANGE.fullmatch(part.strip(" '\""))
        if not match:
            raise InputError(f"sections={text!r} is not a range. Write it as 5, 21-30 or 1,3,5-7.")
        first, last = int(match[1]), int(match[2] or match[1])
        if first > last:
            raise InputError(f"sections={first}-{last} runs backwards. Write it as {last}-{first}.")
        if first < 1 or last > count:
            raise InputError(f"sections={match[0]} is outside the input, whose sections are 1 to {count}.")
        chosen.update(range(first - 1, last))
    return sorted(chosen)
