"""Ranges of sections and of pixels, as users type them."""

import re

from stc.errors import InputError
from stc.volume.boxes import Window

_RANGE = re.compile(r"([0-9]{1,18})(?:\s*[-\u2013]\s*([0-9]{1,18}))?")
_REGION = re.compile(",".join([":".join(["([0-9]{0,18})"] * 2)] * 2))


def parse_region(text: object) -> Window | None:
    """Returns the slices along y and x for text such as "2000:3000,500:1500". An end may be left open."""
    if text is None:
        return None
    if not (match := _REGION.fullmatch(str(text).replace(" ", ""))):
        raise InputError(f"region={text} is not a box. Write y, then x, as in region=2000:3000,500:1500.")
    top, bottom, left, right = (int(number) if number else None for number in match.groups())
    region = slice(top or 0, bottom), slice(left or 0, right)
    if any(side.stop is not None and side.stop <= side.start for side in region):
        raise InputError(f"region={text} is empty. Give each start before its end, which is left out.")
    return region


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
