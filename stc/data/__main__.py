"""`python -m stc.data NAME FOLDER` puts a public labelled stack into a new folder, to try stc on."""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

from stc.data import download
from stc.data.catalogue import MASK_FOLDERS, STACKS
from stc.errors import InputError


def copy_stack(name: str, folder: Path) -> list[str]:
    """Copies a public stack into a new folder, and returns the names of its subfolders."""
    if folder.exists():
        raise InputError(f"{folder} exists already. Use it, or name a new folder.")
    source = download.find(name) or download.fetch(name)
    folder.parent.mkdir(parents=True, exist_ok=True)
    parts = [part for part in ("images", "labels", *MASK_FOLDERS.values()) if (source / part).is_dir()]
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        for part in parts:
            shutil.copytree(source / part, Path(scratch, name, part), copy_function=shutil.copyfile)
        Path(scratch, name).rename(folder)
    return parts


def main() -> None:
    parser = argparse.ArgumentParser("python -m stc.data", description=__doc__)
    parser.add_argument("name", choices=STACKS)
    parser.add_argument("folder", type=Path)
    given = parser.parse_args()
    try:
        parts = copy_stack(given.name, given.folder)
    except (InputError, OSError) as error:
        sys.exit(str(error))
    print(f"{given.folder} holds {', '.join(f'{part}/' for part in parts)}.\n{STACKS[given.name].credit}")


if __name__ == "__main__":
    main()
