"""Which axis of an array is which.

Letters: y and x span a section, z and t count sections, c holds channels and s the samples of a colour.
A reader writes q for an axis without a name, and ? for channels that may well be sections.
"""

import json
from collections.abc import Callable, Iterable
from typing import Any

from stc.errors import InputError

MAX_CHANNELS = 32


def parse_axistags(text: Any, ndim: int | None = None) -> tuple[str, list[Any]]:
    """The letters and resolutions in ilastik's JSON attribute `axistags`."""
    try:
        entries = json.loads(text)["axes"]
        keys = [entry["key"].lower() for entry in entries]
        resolutions = [entry.get("resolution") for entry in entries]
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise InputError("its axistags are not ilastik's JSON. Export it again, or set axes=.") from None
    if not all(len(key) == 1 for key in keys) or not valid("".join(keys), ndim or len(keys)):
        raise InputError(f"its axistags {keys[:8]} do not fit its shape. Export it again, or set axes=.")
    return "".join(keys), resolutions


def valid(axes: str, ndim: int) -> bool:
    return len(axes) == len(set(axes)) == ndim and set("yx") <= set(axes) <= set("tzyxc")


def named_axes(names: Iterable[Any], ndim: int) -> str:
    """The letters for names such as "z", "time" or "channel". Empty unless they name y and x."""
    axes = "".join(_letter(str(name).lower()) for name in names)
    known = axes.replace("q", "")
    # Beside z, an axis that we do not know is more likely channels than further sections.
    if len(axes) != ndim or not valid(known, len(known)) or {"q", "z"} <= set(axes):
        return ""
    return axes


def _letter(name: str) -> str:
    if name == "c" or name.endswith("^") or name.startswith(("ch", "class", "colo")):
        return "c"
    return name[0] if name.startswith(tuple("tzyx")) else "q"


def typed_axes(typed: Any, shape: tuple[int, ...]) -> str:
    """The user's `axes=`, which may leave out axes of length 1."""
    axes = str(typed).lower().replace("s", "c")
    if valid(axes, len(shape)):
        return axes
    if valid(axes, sum(size > 1 for size in shape)):
        letters = iter(axes)
        return "".join(next(letters) if size > 1 else "q" for size in shape)
    raise InputError(
        f"axes={typed} does not fit the shape {shape}. Give one of t, z, y, x and c for each axis, "
        "y and x among them."
    )


def guess_axes(stored: str, shape: tuple[int, ...], holds_channels: Callable[[str], bool]) -> str:
    """Fill in what the file leaves open. `holds_channels` judges a proposal by the pixels under its c."""
    axes = stored or _place_plane(shape, holds_channels)
    unnamed = [i for i, letter in enumerate(axes) if letter in "q?" and shape[i] > 1]
    if not any(letter in "cs" and size > 1 for letter, size in zip(axes, shape, strict=True)):
        for i in unnamed:
            proposal = axes[:i] + "c" + axes[i + 1 :]
            if shape[i] <= MAX_CHANNELS and holds_channels(proposal):
                axes = proposal
                unnamed.remove(i)
                break
    if len(unnamed) > 1:
        raise InputError(f"the shape {shape} does not say which axes are sections. Set axes=, as in zcyx.")
    if not unnamed and "z" not in axes and axes[0] == "q":
        unnamed = [0]  # a stack of one section stays a stack
    return "".join("z" if i in unnamed else letter for i, letter in enumerate(axes)).replace("?", "q")


def _place_plane(shape: tuple[int, ...], holds_channels: Callable[[str], bool]) -> str:
    """The last two axes are y and x, unless a short axis follows them."""
    long = [i for i, size in enumerate(shape) if size > 1]
    if len(long) < 2:
        long = list(range(len(shape)))

    def ending(letters: str) -> str:
        named = dict(zip(reversed(long), reversed(letters), strict=False))
        return "".join(named.get(i, "q") for i in range(len(shape)))

    if len(long) > 2:
        *_, height, width, last = (shape[i] for i in long)
        short = last <= MAX_CHANNELS and last < min(height, width)
        if short and (last <= 4 or holds_channels(ending("yxc"))):
            return ending("yxc")
        if 4 * last <= min(height, width):
            raise InputError(
                f"the shape {shape} may have its sections first or last. Set axes=, as in zyx or yxz."
            )
    return ending("yx")
