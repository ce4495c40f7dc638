"""Picks the reader for a file by its first bytes, since suffixes are often wrong."""

import importlib
from pathlib import Path

from stc.errors import InputError
from stc.io.foreign import foreign_file
from stc.io.paths import FORMATS, HDF5, MRC
from stc.io.source import Source
from stc.io.stores import store_format

_MAGIC = {
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "picture": (b"\x89PNG", b"\xff\xd8\xff"),
    "hdf5": (b"\x89HDF",),
    "npy": (b"\x93NUMPY",),
}
# MRC and BMP have no safe signature, and HDF5's may follow a block of text.
_SUFFIXES = {"mrc": MRC, "picture": (".bmp",), "hdf5": HDF5, "bdv": (".xml",)}


def open_source(path: Path, inner: str = "", *, axistags: bool = True) -> Source:
    """`axistags=False` passes over ilastik's tags in HDF5 and Zarr, for when the user has given the axes."""
    if path.suffix.lower() == ".ilp" and not inner:
        raise InputError("is an ilastik project. Export its Probabilities, or train with data=ilastik.")
    name = (store_format(path) or "zarr") if path.is_dir() else _format(path)
    reader = importlib.import_module(f"stc.io.readers.{name}")
    if name in ("hdf5", "zarr"):
        try:
            return reader.open_source(path.absolute(), inner, axistags)
        except InputError:
            if not inner and (foreign := foreign_file(path)):  # Imaris and EMD are HDF5 inside
                raise InputError(foreign.refusal()) from None
            raise
    if name in ("n5", "precomputed", "webknossos", "bdv"):
        return reader.open_source(path.absolute(), inner)
    if inner:
        raise InputError(f"is a single image, with no '{inner}' inside it. Give the file's path alone.")
    return reader.open_source(path.absolute())


def _format(path: Path) -> str:
    if not path.is_file():
        raise InputError("is no regular file, or is a link to a file that is gone. Check the path.")
    with path.open("rb") as file:
        head = file.read(212)
    if not head:
        raise InputError("is empty. Copy or export it again.")
    names = [name for name, magic in _MAGIC.items() if head.startswith(magic)]
    names += [name for name, suffixes in _SUFFIXES.items() if path.suffix.lower() in suffixes]
    names += ["mrc"] * (head[208:] == b"MAP ")
    if not names:
        foreign = foreign_file(path, head)
        raise InputError(
            foreign.refusal() if foreign else f"is not an image in a known format. Save it as {FORMATS}."
        )
    return names[0]
