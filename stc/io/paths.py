"""From what a user typed to the files that are meant."""

import glob
import os
import re
from collections import Counter
from pathlib import Path

from stc.errors import InputError

HDF5 = (".h5", ".hdf5", ".hdf", ".he5")
MRC = (".mrc", ".mrcs", ".rec", ".st", ".ali", ".map")
SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".btf", ".tf8", ".npy", ".zarr", *HDF5, *MRC)
FORMATS = "PNG, JPEG, BMP, TIFF, MRC, HDF5, Zarr or .npy"


def is_zarr(path: Path) -> bool:
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zarray", ".zgroup"))  # noqa: PTH113


def natural_key(path: Path) -> tuple[list[list[str | int]], str]:
    """Sorts s2 before s10, and s before s2."""
    parts = [re.split("([0-9]+)", part.casefold()) for part in (*path.parent.parts, path.stem)]
    return [[int(run) if i % 2 else run for i, run in enumerate(part)] for part in parts], str(path)


def find(typed: str | Path) -> list[tuple[Path, str]]:
    """Each file or Zarr store, with the path inside it if one was given."""
    if not str(typed).strip():
        raise InputError("The path is empty. Give a file, a folder or a pattern such as 'sections/*.tif'.")
    if re.match(r"(https?|s3|gs):/", str(typed)):
        raise InputError("is a web address, and only local files are read. Download it first.")
    path = Path(typed)
    if not path.exists():
        path = Path(os.path.expanduser(path))  # noqa: PTH111 (Path.expanduser raises on ~name)
    existing = next(p for p in (path, *path.parents) if p.exists())
    rest = path.relative_to(existing).parts
    if existing.is_file():
        return [(existing, "/".join(rest))]
    if not any(map(glob.has_magic, rest)):
        if store := _store(existing.absolute()):
            return [(store, "/".join(path.absolute().relative_to(store).parts))]
        if rest:
            raise InputError("no such file or folder. Check the path.")
        return _images(list(path.iterdir()), "", "the folder holds no images")
    # Only the part that does not exist is a pattern, so brackets in a folder's name stay brackets.
    cut = next((i + 1 for i, part in enumerate(rest) if part.lower().endswith((*HDF5, ".zarr"))), len(rest))
    matches = glob.glob(str(Path(*rest[:cut])), root_dir=existing, recursive=True)  # noqa: PTH207
    return _images([existing / match for match in matches], "/".join(rest[cut:]), "no images match")


def _store(folder: Path) -> Path | None:
    """The root of the Zarr store that a folder is, or lies in."""
    root = None
    for parent in (folder, *folder.parents):
        if parent.suffix.lower() == ".zarr" and (root or is_zarr(parent)):
            return parent
        if is_zarr(parent):
            root = parent
        elif root:
            break
    return root


def _images(entries: list[Path], inner: str, complaint: str) -> list[tuple[Path, str]]:
    visible = [p for p in entries if not p.name.startswith(".") and p.parent.name != "__MACOSX"]
    images = [p for p in visible if (is_zarr(p) if p.is_dir() else p.suffix.lower() in SUFFIXES)]
    if not images:
        folders = sorted(p for p in visible if p.is_dir())
        way_out = f"Name a folder inside it, such as {folders[0]}" if folders else f"Give {FORMATS} files."
        raise InputError(f"{complaint}. {way_out}")
    return [(path, inner) for path in sorted(images, key=natural_key)]


def unique_stems(paths: list[Path]) -> list[str]:
    """Names for the outputs, distinct even on a file system that ignores case."""
    stems = [path.stem for path in paths]
    shared_stems = Counter(stem.casefold() for stem in stems)
    shared_names = Counter(path.name for path in paths)
    taken = {stem for stem, count in shared_stems.items() if count == 1}
    for i, path in enumerate(paths):
        if shared_stems[path.stem.casefold()] == 1:
            continue
        by_folder = shared_names[path.name] > 1
        base = f"{path.absolute().parent.name}_{path.stem}" if by_folder else f"{path.stem}_{path.suffix[1:]}"
        stems[i], number = base, 1
        while stems[i].casefold() in taken:
            number += 1
            stems[i] = f"{base}_{number}"
        taken.add(stems[i].casefold())
    return stems
