"""From what a user typed to the files that are meant."""

import glob
import os
import re
from collections import Counter
from pathlib import Path

from stc.errors import InputError
from stc.io.foreign import foreign_folder
from stc.io.places import numbers_in
from stc.io.skipped import describe_skipped, log_skipped
from stc.io.stores import DESCRIPTIONS, PROPERTIES, some_names, store_format, volume_root, zarr_root
from stc.io.texts import read_object

HDF5 = (".h5", ".hdf5", ".hdf", ".he5")
MRC = (".mrc", ".mrcs", ".rec", ".st", ".ali", ".map")
SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".btf", ".tf8", ".npy", ".zarr", *HDF5, *MRC)
CONTAINERS = (*HDF5, ".zarr", ".n5")
FORMATS = "PNG, JPEG, BMP, TIFF, MRC, HDF5, Zarr, N5 or .npy"


def natural_key(path: Path) -> tuple[list[list[str | int]], str]:
    """Sorts s2 before s10, and s before s2."""
    parts = [re.split("([0-9]+)", part.casefold()) for part in (*path.parent.parts, path.stem)]
    return [[int(run) if i % 2 else run for i, run in enumerate(part)] for part in parts], str(path)


def find(typed: str | Path) -> list[tuple[Path, str]]:
    """Each file or store, with the path inside it if one was given."""
    if not str(typed).strip():
        raise InputError("The path is empty. Give a file, a folder or a pattern such as 'sections/*.tif'.")
    path = Path(typed)
    if not path.exists():
        path = Path(os.path.expanduser(path))  # noqa: PTH111 (Path.expanduser raises on ~name)
    existing = next(p for p in (path, *path.parents) if p.exists())
    rest = path.relative_to(existing).parts
    if existing.name in DESCRIPTIONS and existing.is_file() and store_format(existing.parent):
        path = existing = existing.parent
    if existing.is_file() and not rest and ".ome" in existing.name.lower():
        from stc.io.readers.ome import files_with

        return [(file, "") for file in files_with(existing)]
    if existing.is_file():
        return [(existing, "/".join(rest))]
    if not any(map(glob.has_magic, rest)):
        if store := _store(existing.absolute()):
            return [(store, "/".join(path.absolute().relative_to(store).parts))]
        if rest:
            raise InputError("no such file or folder. Check the path.")
        entries = list(path.iterdir())
        for name in DESCRIPTIONS if not any(p.suffix.lower() in SUFFIXES for p in entries) else ():
            read_object(path / name)  # names the one that is damaged
        if not any(p.suffix.lower() in SUFFIXES for p in entries) and (foreign := foreign_folder(path)):
            raise InputError(foreign.refusal())
        return [(image, "") for image in _images(typed, entries, "the folder holds no images")]
    # Only the part that does not exist is a pattern, so brackets in a folder's name stay brackets.
    cut = next((i + 1 for i, part in enumerate(rest) if part.lower().endswith(CONTAINERS)), len(rest))
    matches = glob.glob(str(Path(*rest[:cut])), root_dir=existing, recursive=True)  # noqa: PTH207
    images = _images(typed, [existing / match for match in matches], "no images match")
    return [(image, "/".join(rest[cut:])) for image in images]


def _store(folder: Path) -> Path | None:
    """The root of the store that a folder is, or lies in. Image files that lie in an N5 tree stay files."""
    if root := next(
        (p for p in (folder, *folder.parents[:2]) if (p / PROPERTIES).is_file()), None
    ) or zarr_root(folder):
        return root
    root = volume_root(folder)
    if not root or store_format(folder):
        return root
    return None if any(Path(name).suffix.lower() in SUFFIXES for name in some_names(folder)) else root


def _images(typed: str | Path, entries: list[Path], complaint: str) -> list[Path]:
    visible = [p for p in entries if not p.name.startswith(".") and p.parent.name != "__MACOSX"]
    folders = {p for p in visible if p.is_dir()}
    images = {p for p in visible if (store_format(p) if p in folders else p.suffix.lower() in SUFFIXES)}
    skipped = [p for p in visible if p not in folders and images.isdisjoint((p, *p.parents))]
    if not images:
        way_out = f"Name a folder inside it, such as {min(folders)}" if folders else f"Give {FORMATS} files."
        found = describe_skipped(skipped)
        raise InputError(f"{complaint}. {found} {way_out}" if found else f"{complaint}. {way_out}")
    log_skipped(typed, skipped, list(images))
    ordered = sorted(images, key=natural_key)
    numbers = numbers_in(ordered)
    return [path for _, path in sorted(zip(numbers, ordered, strict=True))] if numbers else ordered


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
