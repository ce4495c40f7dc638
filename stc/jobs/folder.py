"""The output folder: who may write to it, which results are ours, and whether a job may resume in it.

`.stc/job.json` records the settings and, for each input file, a key and the outputs that it makes. The key
is a hash of the settings and the file's content, and names the folder of its unfinished work, so that work
of different jobs cannot meet.
"""

import hashlib
import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from stc.errors import InputError
from stc.io.writers import write_json
from stc.project.inputs import Input

KINDS = ("labels", "membranes", "probabilities", "image")
SUMMARY, SEGMENTS, REPORT = "summary.json", "segments.csv", "report.html"
NEURON_TABLE = "neurons.csv"


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]


def overviews(settings: dict[str, Any]) -> list[str]:
    """The files that describe a whole job."""
    return [SEGMENTS, REPORT, SUMMARY, *[NEURON_TABLE] * bool(settings.get("link"))]


def remove(path: Path, scratch: Path) -> None:
    """Removes a file or a folder so that no half of it is ever left under its name."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(scratch / "removed", ignore_errors=True)
        shutil.rmtree(path.rename(scratch / "removed"))
    else:
        path.unlink(missing_ok=True)


class OutputFolder:
    """`settings` are all that the labels depend on besides the input, whose `signatures` are by stem."""

    def __init__(
        self, path: Path, inputs: list[Input], settings: dict[str, Any], signatures: dict[str, Any]
    ) -> None:
        self.shown, self.path = path, path.absolute()
        self.own = self.path / ".stc"
        self.scratch = self.own / "work"
        self._inputs, self._settings = inputs, json.loads(json.dumps(settings))
        self._files: dict[str, Any] = {}
        for each in inputs:
            stem = each.stem
            self._files[stem] = {"key": digest([settings, stem, signatures[stem]]), "outputs": each.outputs}
        self._doomed: list[Path] = []

    def work(self, each: Input) -> Path:
        return self.scratch / self._files[each.stem]["key"]

    def targets(self, each: Input) -> dict[str, Path]:
        return {kind: self.path / kind / name for kind, name in each.outputs.items()}

    @contextmanager
    def claim(self, overwrite: bool) -> Iterator[bool]:
        """Locks the folder or refuses the job, and changes no result. Yields whether old work counts."""
        lock = FileLock(self.own / "lock", blocking=False)
        try:
            self.scratch.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise InputError(
                f"Another job is writing to {self.shown}. Wait for it, or choose another output=."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.shown}: {error.strerror}. Choose another output=."
            ) from None
        try:
            self._doomed = self._in_the_way(overwrite)
            yield not self._doomed
        finally:
            lock.release()

    def begin(self) -> None:
        """Removes what `claim` found in the way, and records this job."""
        for path in [self.path / SUMMARY, *self._doomed]:
            remove(path, self.own)
        for each in self._inputs:
            for folder in (self.work(each), *(target.parent for target in self.targets(each).values())):
                folder.mkdir(parents=True, exist_ok=True)
        keys = {file["key"] for file in self._files.values()}
        for path in list(self.scratch.iterdir()):
            if path.name not in keys:
                remove(path, self.own)
        write_json(self.own / "job.json", {"settings": self._settings, "files": self._files}, self.scratch)

    def _in_the_way(self, overwrite: bool) -> list[Path]:
        settings, files = self._recorded()
        ours = self._existing(files) + [self.path / name for name in overviews(settings) if files]
        wanted = self._existing(self._files) + [self.path / name for name in overviews(self._settings)]
        known = set(ours)
        foreign = [path for path in wanted if path.exists() and path not in known]
        changed = [
            stem for stem, file in files.items() if self._files.get(stem) != file and self._has_results(file)
        ]
        if not changed and not foreign and not (overwrite and (self.path / SUMMARY).exists()):
            return []
        doomed = [*ours, *foreign]
        self._protect_sources(doomed)
        if overwrite:
            return [*doomed, self.scratch]
        if not changed:
            cause = f"holds {foreign[0].relative_to(self.path)}, which this job did not write"
        elif settings != self._settings:
            keys = self._settings | settings
            differing = ", ".join(key for key in keys if settings.get(key) != self._settings.get(key))
            cause = f"holds the results of another job, which differs in: {differing}"
        else:
            cause = f"holds results for {changed[0]}, which has changed or is not in this input"
        raise InputError(
            f"{self.shown} {cause}.\nChoose another output=, or add overwrite=true to replace them."
        )

    def _recorded(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The last job's settings and files. Without a sound record, nothing counts as ours."""
        try:
            record = json.loads((self.own / "job.json").read_bytes())
            files = {
                stem: {"key": str(file["key"]), "outputs": dict(file["outputs"])}
                for stem, file in record["files"].items()
            }
            return dict(record["settings"]), files
        except (FileNotFoundError, ValueError, LookupError, TypeError, AttributeError):
            return {}, {}

    def _existing(self, files: dict[str, Any]) -> list[Path]:
        """Goes by what the folders hold, so that no name in a record can lead out of them."""
        named = {(kind, str(name)) for file in files.values() for kind, name in file["outputs"].items()}
        held = (path for kind in KINDS for path in sorted((self.path / kind).glob("*")))
        return [path for path in held if (path.parent.name, path.name) in named]

    def _has_results(self, file: dict[str, Any]) -> bool:
        written = any((self.path / str(kind) / str(name)).exists() for kind, name in file["outputs"].items())
        return written or any((self.scratch / file["key"]).rglob("*.npz"))

    def _protect_sources(self, doomed: list[Path]) -> None:
        sources = {source.stack for each in self._inputs for source in each.sources}
        read = {stack.path.resolve() for stack in sources if not stack.in_memory}
        for path in doomed:
            if path.resolve() in read:
                raise InputError(
                    f"{path} is an input of this job, and would be replaced. Choose another output=."
                )
