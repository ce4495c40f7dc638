"""The output folder: who may write to it, which results are ours, and whether a job may resume in it.

`project/job.json` records the settings and, for each input file, its outputs and a hash of the settings and
its content. `project/result.json` marks the job as finished, and describes its result.
"""

import json
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import Timeout

from stc.errors import InputError
from stc.export.folder import CONTACTS, EXPORT_RECORD, KINDS, OF_THE_INPUT, ResultFolder, overviews
from stc.io.writers import write_json
from stc.migrations import results
from stc.models.folder import is_shipped
from stc.project.inputs import Series, signatures
from stc.project.project import AFFINITIES, DESCRIPTION, FOLDER, RECORD, RESULT, SUMMARY, Project
from stc.project.settings import OF_THE_SOLVER, settings_of
from stc.project.store import FORMAT, Store, digest, remove
from stc.proofreading.file import lock_of

if TYPE_CHECKING:
    from stc.jobs.preparing import Job

log = logging.getLogger(__name__)


class OutputFolder(ResultFolder):
    """`settings` are all that the labels depend on besides the input, whose `signatures` are by stem.

    `of_fragments` are those of them that the fragments depend on.
    """

    def __init__(
        self,
        path: Path,
        series: list[Series],
        settings: dict[str, Any],
        signatures: dict[str, Any],
        of_fragments: Any,
    ) -> None:
        super().__init__(path)
        self._series, self._settings = series, json.loads(json.dumps(settings))
        self._inputs = [each for one in series for each in one.inputs]
        self._files: dict[str, Any] = {}
        for one in series:
            key = digest([of_fragments, signatures[one.stem]])
            # Mending a file that cannot be read changes the signature, and must not make this another job.
            is_open = any(section.stack.is_missing for section in one.sections)
            for each in one.inputs:
                file = {"key": digest([settings, each.stem, signatures[each.stem]]), "outputs": each.outputs}
                self._files[each.stem] = file | {"project": one.stem, "fragments": key, "open": is_open}
        self._doomed: list[Path] = []
        self._before: dict[str, Any] = {}  # the files of the last job
        self._signatures = signatures
        self.inherited: dict[str, Any] = {}  # the files of this job whose stages an earlier release has named

    @classmethod
    def of(cls, job: "Job", corrections: str | None) -> "OutputFolder":
        """Returns the job's folder: without `output=`, one under outputs/ that only this very job gets.

        `corrections` is a hash of those that the job is given.
        """
        config, contents = job.config, signatures(job.inputs)
        settings = settings_of(config) | {"model": job.setup.fingerprint, "corrections": corrections}
        for series in job.series if config.link else ():  # a file's ids depend on its whole volume
            volume = digest(
                [[contents[each.stem] for each in series.inputs], series.numbers, series.thickness]
            )
            contents |= {each.stem: [volume] for each in series.inputs}
        if config.output is None:
            name = (
                job.inputs[0].stem
                if len(job.inputs) == 1
                else job.inputs[0].stack.path.absolute().parent.name
            )
            path = Path("outputs", f"{name[:80]}-{digest([settings, contents])[:8]}")
        else:
            last = ResultFolder(path := Path(config.output))
            earlier = last.result().get("config")
            is_same = isinstance(earlier, dict) and all(
                earlier.get(key) == getattr(config, key) for key in ("model", "classifier")
            )
            if is_same and is_shipped(job.setup.model) and not config.overwrite:
                # For a finished job, a shipped model counts as the same in every release.
                settings["model"] = last.recorded()[0].get("model") or settings["model"]
        later_stages = {"corrections", *(OF_THE_SOLVER if config.method == "stc" else ["block"])}
        if any(mode.source == AFFINITIES or mode.isotropic for mode in job.modes):
            later_stages.remove("block")  # their fragments are cut in blocks
        of_fragments = {key: value for key, value in settings.items() if key not in later_stages}
        return cls(path, job.series, settings, contents, [FORMAT, of_fragments])

    def project(self, series: Series) -> Store:
        return Store(self.path / FOLDER / series.stem, self.scratch)

    def fragments_key(self, series: Series) -> str:
        return self._files[series.stem]["fragments"]

    def is_written(self, series: Series, kinds: Sequence[str] = KINDS) -> bool:
        """Whether the last job was this one, and has left these images of a series."""
        paths = [path for each in series.inputs for kind, path in self.targets(each).items() if kind in kinds]
        is_same = not self._doomed and all(self._is_same(each.stem) for each in series.inputs)
        return is_same and all(map(Path.exists, paths))

    def is_finished(self) -> bool:
        has_overviews = all((self.path / name).exists() for name in overviews(self._settings))
        return has_overviews and all(map(self.is_written, self._series))

    def has_maps(self, series: Series, project: Project) -> bool:
        """Whether the probabilities that stay are those of all the project's sections."""
        if project.is_imported:
            return True
        if not project.store.has(DESCRIPTION) or project.store.path in self._doomed:
            return False
        before = Project.open(project.store)
        maps = (self.targets(e).get("probabilities") for e in series.inputs)
        is_current = before.hashes["fragments"] == project.hashes["fragments"] and not before.failed
        return is_current and all(map(Path.exists, filter(None, maps)))

    @contextmanager
    def not_edited(self) -> Iterator[None]:
        try:
            held = lock_of(self.path).acquire()
        except Timeout:
            raise InputError(
                f"{self.shown} is open in an editor. Close that, or choose another output=."
            ) from None
        with held:
            yield

    @contextmanager
    def claim(self, overwrite: bool) -> Iterator[None]:
        """Locks the folder or refuses the job, and changes no result."""
        with self.locked():
            self._doomed = self._in_the_way(overwrite)
            same = {stem: self._before[stem] for stem in self._files if self._is_same(stem)}
            self.inherited = {} if self._doomed else results.earlier_stages(same, self._files)
            self._files |= self.inherited
            yield

    def begin(self) -> None:
        """Removes what `claim` found in the way, and records this job."""
        stems = {one.stem for one in self._series}
        stale = [path for path in self.scratch.iterdir() if path.name not in stems]
        for path in (self.path / SUMMARY, self.path / FOLDER / RESULT, *self._doomed, *stale):
            remove(path, self.own)
        self._remove_export()
        for name in {FOLDER, *(kind for each in self._inputs for kind in each.outputs)}:
            (self.path / name).mkdir(exist_ok=True)
        record = {"settings": self._settings, "files": self._files}
        write_json(self.path / FOLDER / RECORD, record, self.scratch)

    def _remove_export(self) -> None:
        """Its shapes would pass for those of the new labels."""
        if (self.path / EXPORT_RECORD).exists():
            log.info("The meshes and other exports of the last labels are removed. Run stc-export again.")
            for places in map(self.places, self.exported_stems()):
                places.remove_shapes()
                remove(places.volume(""), self.own)
            for path in (self.own / "shapes", self.path / CONTACTS, self.path / EXPORT_RECORD):
                remove(path, self.own)

    def _is_same(self, stem: str) -> bool:
        before, now = self._before.get(stem, {}), self._files.get(stem, {})
        return all(before.get(key) == now.get(key) for key in ("key", "outputs"))

    def _in_the_way(self, overwrite: bool) -> list[Path]:
        settings, files = results.upgraded(*self.recorded(), self._signatures)
        self._before = files
        ours = self._existing(files) + [self.path / name for name in overviews(settings) if files]
        wanted = self._existing(self._files) + [self.path / name for name in overviews(self._settings)]
        known = set(ours)
        foreign = [path for path in wanted if path.exists() and path not in known]
        changed = [stem for stem in files if not self._is_same(stem) and self._has_results(stem, files[stem])]
        if settings == self._settings:
            changed = [stem for stem in changed if not (files[stem].get("open") and stem in self._files)]
        if not changed and not foreign and not (overwrite and self.result()):
            return []
        self._protect_sources([*ours, *foreign])
        # If only the solver's options or the corrections differ, the fragments and the maps stay.
        keys = {stem: files[stem].get("fragments") for stem in changed}
        kept = {stem: file for stem, file in self._files.items() if file["fragments"] == keys.get(stem)}
        if overwrite:
            stay = {path for path in self._existing(kept) if path.parent.name in OF_THE_INPUT}
            every = *files.items(), *self._files.items()
            gone = {str(file.get("project", stem)) for stem, file in every if stem not in kept}
            folders = *(self.path / FOLDER).glob("*/"), *self.scratch.glob("*/")
            projects = [path for path in folders if path.name in gone]
            return [path for path in (*ours, *foreign, *projects) if path not in stay]
        if not changed:
            cause = f"holds {foreign[0].relative_to(self.path)}, which this job did not write"
        elif settings != self._settings:
            keys = self._settings | settings
            differing = ", ".join(key for key in keys if settings.get(key) != self._settings.get(key))
            cause = f"holds the results of another job, which differs in: {differing}"
        else:
            cause = f"holds results for {changed[0]}, which has changed or is not in this input"
        cost = "; that repeats only the solve and the export" if kept else ""
        raise InputError(
            f"{self.shown} {cause}.\nChoose another output=, or add overwrite=true to replace them{cost}."
        )

    def _existing(self, files: dict[str, Any]) -> list[Path]:
        """Goes by what the folders hold, so that no name in a record can lead out of them."""
        named = {(kind, str(name)) for file in files.values() for kind, name in file["outputs"].items()}
        held = (path for kind in KINDS for path in sorted((self.path / kind).glob("*")))
        return [path for path in held if (path.parent.name, path.name) in named]

    def _has_results(self, stem: str, file: dict[str, Any]) -> bool:
        written = any((self.path / str(kind) / str(name)).exists() for kind, name in file["outputs"].items())
        return written or any((self.path / FOLDER / str(file.get("project", stem))).rglob("*.npz"))

    def _protect_sources(self, doomed: list[Path]) -> None:
        sources = {source.stack for each in self._inputs for source in each.sources}
        read = {stack.path.resolve() for stack in sources if not stack.in_memory}
        for path in doomed:
            if path.resolve() in read:
                raise InputError(
                    f"{path} is an input of this job, and would be replaced. Choose another output=."
                )
