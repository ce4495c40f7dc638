"""What a format's reader knows about an array, before any axis or channel is interpreted."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stc.errors import InputError
from stc.io.rulers import Ruler

Index = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Source:
    """An array on disk. `read` opens the file anew each time, so a source pickles and threads share it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], np.ndarray]  # takes one slice per axis, with start and stop inside the array
    axes: str = ""  # the file's own, in the letters of stc.io.axes; empty if it names none
    rulers: tuple[Ruler, ...] = ()  # along all axes, or along the last ones that hold no channels
    palette: np.ndarray | None = None  # (entries, 3) colours that the values index
    white_is_zero: bool = False
    inner: str = ""  # the array's path inside an HDF5 file or a store
    truncated: bool = False
    data_bar: int = 0  # rows at the bottom of each section that the file declares to be no image
    offset_in_voxels: bool = False  # whether it counts its offset so, and not in the unit of the steps
    copies_width: bool = (
        False  # whether the format's writers put the pixel width for a spacing that they lack
    )
    files: tuple[Path, ...] = ()  # all that it is read from, if that is more than the path that was given
    set_name: str = ""  # of an image that says that it lies in several files; and where this one starts in it
    first_section: int = 0
    url: str = ""  # as the user gave it, of one that is not on disk


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Name the file in any failure. On damaged files, decoders raise nearly every kind of exception."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(name)):
            raise
        raise InputError(f"{name}: {error}") from None
    except MemoryError:
        raise InputError(f"{name}: does not fit in memory. Save it as a tiled TIFF or as Zarr.") from None
    except PermissionError:
        raise InputError(f"{name}: permission denied. Make it readable.") from None
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(
            f"{name}: cannot be read, it may be damaged or truncated ({cause}). Copy or export it again."
        ) from error


def read_raw(path: Path, offset: int, dtype: np.dtype, shape: tuple[int, ...], index: Index) -> np.ndarray:
    """A window of uncompressed pixels. The mapping ends with the call, so it never adds up in memory."""
    return np.array(np.memmap(path, dtype, "r", offset, shape)[index])


def ends_early(path: Path, offset: int, dtype: np.dtype, shape: tuple[int, ...]) -> bool:
    return offset + dtype.itemsize * math.prod(shape) > path.stat().st_size


def unknown_codec(name: object) -> InputError:
    return InputError(f"is compressed with {name}, which cannot be decoded here. Save it with zlib (gzip).")


def no_such_array(inner: str, shapes: dict[str, tuple[int, ...]]) -> InputError:
    return InputError(f"has no array '{inner}'. It holds: {_listed(list(shapes)) or 'no arrays'}.")


def only_image(path: Path, shapes: dict[str, tuple[int, ...]]) -> str:
    """The name of the one image among the numeric arrays of a container."""
    images = [name for name, shape in shapes.items() if sum(size > 1 for size in shape) >= 2]
    # Small tables, such as a transform or a list of colours, do not compete with an image.
    images = [name for name in images if sorted(shapes[name])[-2] > 4] or images
    if not images:
        raise InputError("holds no array with two or more axes. Export the image again.")
    if len(images) > 1:
        raise InputError(f"holds several images ({_listed(images)}). Name one, as in {path / images[0]}")
    return images[0]


def _listed(names: list[str]) -> str:
    return ", ".join(names[:6]) + (", ..." if len(names) > 6 else "")
