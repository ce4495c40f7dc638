"""Where a result's exports and records lie in its folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from stc.errors import InputError
from stc.export.shape_files import ShapePaths
from stc.export.summary import NEURONS, REPORT, SEGMENTS
from stc.io.texts import read_json
from stc.io.writers import write_json
from stc.migrations import results
from stc.project.inputs import Input, Series
from stc.project.project import FOLDER, RESULT, SCRATCH, SUMMARY
from stc.project.store import LARGEST_RECORD, Store

KINDS = ("labels", "membranes", "probabilities", "image")
OF_THE_INPUT = ("probabilities", "image")  # the kinds that no solution changes
CONTACTS = "contacts.csv"
EXPORT_RECORD = f"{FOLDER}/export.json"  # which volumes `stc-export` has written, and of which corrections


def overviews(settings: dict[str, Any]) -> list[str]:
    """The files that describe a whole job."""
    return [SEGMENTS, REPORT, SUMMARY, *([NEURONS] if settings.get("link") else [])]


class ResultFolder:
    """What a job and an export both need of it."""

    def __init__(self, path: Path) -> None:
        self.shown, self.path = path, path.absolute()
        self.own = self.path / SCRATCH
        self.scratch = self.own / "work"

    def targets(self, each: Input) -> dict[str, Path]:
        return {kind: self.path / kind / name for kind, name in each.outputs.items()}

    def scratch_of(self, series: Series) -> Store:
        return Store(self.scratch / series.stem, self.scratch)

    def places(self, stem: str) -> ShapePaths:
        return ShapePaths(self.path, stem, self.own / "shapes" / stem)

    def exported_stems(self) -> list[str]:
        """Only plain names, so that none in a record can lead out of the folder."""
        stems = read_json(self.path / EXPORT_RECORD).get("stems")
        names = [stem for stem in stems if isinstance(stem, str)] if isinstance(stems, list) else []
        return [name for name in names if name == Path(name).name and name not in ("", "..")]

    def result(self) -> dict[str, Any]:
        """Returns the description of the last job's result, if that job was finished."""
        return read_json(self.path / FOLDER / RESULT, LARGEST_RECORD) or results.described(self.path)

    def conclude(self, result: dict[str, Any]) -> None:
        """Stores that description, and exports it as summary.json."""
        write_json(self.path / FOLDER / RESULT, result, self.scratch)
        write_json(
            self.path / SUMMARY, {key: result[key] for key in result if key != "projects"}, self.scratch
        )

    def recorded(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Returns the last job's settings and files. Without a sound record, nothing counts as ours."""
        try:
            record = read_json(results.record_in(self.path), LARGEST_RECORD)
            files = {
                stem: {**file, "key": str(file["key"]), "outputs": dict(file["outputs"])}
                for stem, file in record["files"].items()
            }
            return dict(record["settings"]), files
        except (ValueError, LookupError, TypeError, AttributeError):
            return {}, {}

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Against other jobs."""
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
            yield
        finally:
            lock.release()
