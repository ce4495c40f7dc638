"""What is said about the files of a folder or a pattern that are not taken as images."""

import logging
from collections import Counter
from pathlib import Path

from stc.io.foreign import foreign_file

log = logging.getLogger(__name__)

# Notes, tables, scripts and the side files of microscopes and viewers: nobody expects them to be segmented.
_CLUTTER = (
    *(".txt", ".md", ".rst", ".pdf", ".html", ".doc", ".docx", ".log", ".csv", ".tsv", ".xls", ".xlsx"),
    *(".json", ".xml", ".ome", ".yaml", ".yml", ".toml", ".ini", ".cfg", ".db", ".md5", ".sha256"),
    *(".py", ".ipynb", ".sh", ".m", ".ijm", ".ilp", ".roi", ".mdoc", ".idoc", ".tlt", ".rawtlt", ".xf"),
    *("readme", "license", "licence", "makefile"),
)
_NAMED_KINDS = 3


def describe_skipped(files: list[Path]) -> str:
    """Counts the files that may hold images, by format, with the ways out. Empty if there are none."""
    suspects = [file for file in files if not file.name.lower().endswith(_CLUTTER)]
    kinds = Counter(foreign_file(file) or file.suffix.lower() for file in suspects)
    sentences = []
    for kind, count in kinds.most_common(_NAMED_KINDS):
        counted = f"{_files(count)} {'is' if count == 1 else 'are'}"
        if isinstance(kind, str):
            ending = f"the unknown suffix {kind}" if kind else "no suffix"
            sentences.append(f"{counted} named with {ending}. Rename or convert any that are images.")
        else:
            sentences.append(f"{counted} {kind.name}, which is not read here. {kind.way_out}")
    return " ".join(sentences)


def log_skipped(typed: str | Path, skipped: list[Path], taken: list[Path]) -> None:
    """Warns if images may be lost. An original beside its converted copy is not, unless that is a JPEG."""
    copies = {
        (p.parent, name)
        for p in taken
        if p.suffix.lower() not in (".jpg", ".jpeg")
        for name in (p.stem, p.name)
    }
    lost = describe_skipped([file for file in skipped if (file.parent, file.stem) not in copies])
    if lost:
        log.warning("%s: skipped %s, and took %d. %s", typed, _files(len(skipped)), len(taken), lost)
    elif skipped:
        log.info("%s: skipped %s, such as %s.", typed, _files(len(skipped)), min(skipped).name)


def _files(count: int) -> str:
    return f"{count} file{'s' * (count != 1)}"
