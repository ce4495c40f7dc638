"""The job of `stc-export`: brings a finished folder up to date with its corrections, and adds the shapes."""

import logging
import math
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from stc.config import Config
from stc.errors import InputError
from stc.export import annotations, precomputed, summary, tables, wiring
from stc.export.placement import frame_of
from stc.export.shape_files import MESHES, PRECOMPUTED, SKELETONS, Places
from stc.export.tables import Exported
from stc.io.texts import read_json
from stc.io.units import USUAL_THICKNESS
from stc.io.writers import inert, write_json
from stc.jobs import corrections
from stc.jobs.engines import Engine, explained
from stc.jobs.folder import CONTACTS, EXPORT_RECORD, ResultFolder
from stc.jobs.series import SeriesRun
from stc.jobs.shaping import Shaping
from stc.pipeline.work import Setup, Work
from stc.progress import Bar
from stc.project.inputs import Series
from stc.project.project import Project
from stc.project.store import Store, digest, remove
from stc.proofreading.corrections import NOTES, Correction, effective, of_kind
from stc.proofreading.notes import Notes
from stc.proofreading.proofreader import Proofreader

CONTACT_COLUMNS = ("file", "id_a", "id_b", "area_um2", "x_nm", "y_nm", "z_nm", "synapses")
WORTH_A_WORKER = 2**23  # voxels

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Choice:
    """Which neurons get a mesh and a skeleton."""

    neurons: Collection[int] | None = None
    min_volume: float = 0.0  # µm³

    def __call__(self, neuron: int, volume: float) -> bool:
        return volume >= self.min_volume and (self.neurons is None or neuron in self.neurons)


@dataclass(frozen=True)
class Stored:
    """A series of a finished job."""

    series: Series
    project: Project
    rows: Sequence[dict[str, Any]]  # as summary.json lists them


def export(
    folder: ResultFolder, stored: Sequence[Stored], said: Sequence[Correction], choice: Choice, engine: Engine
) -> None:
    """The folder must be locked. An editor may have it open."""
    earlier, before = folder.result(), read_json(folder.path / EXPORT_RECORD)
    runs = [_run(folder, each, earlier, effective(said)) for each in stored]
    groups = _groups(runs)
    record = {"stems": [*groups], "choice": asdict(choice)}
    _protect_others(folder, [stem for stem in record["stems"] if stem not in before.get("stems", ())], before)
    write_json(folder.path / EXPORT_RECORD, record, folder.scratch)
    useful = math.ceil(sum(math.prod(run.work.project.shape) for run in runs) / WORTH_A_WORKER)
    with explained(folder.shown), engine(useful) as workers:
        workers.run(run.exports() for run in runs)
        # Only now, as the layers go by the outcomes of the corrections.
        volumes = [(_shaping(folder.places(stem), group, choice), group[0]) for stem, group in groups.items()]
        parts = {id(run): run.exported() for run in runs}
        _check_choice(choice, [parts[id(run)] for each, run in volumes if each.is_linked])
        with Bar("Exporting", 0) as bar:
            for shaping, _ in volumes:
                try:
                    workers.run([shaping.steps(bar)])
                finally:
                    if shaping.places.cache.is_dir():
                        shaping.remember()
        linked = [(each, parts[id(run)], _notes(run, said)) for each, run in volumes if each.is_linked]
        state = digest([corrections.fingerprint(said), [each.measures for each, _ in volumes]])
        wanted = [summary.SEGMENTS, summary.REPORT, *[summary.NEURONS, CONTACTS] * bool(linked)]
        paths = [each.places.volume(precomputed.NEURONS) / precomputed.TABLE for each, *_ in linked]
        for shaping, part, _ in linked:
            if part.wiring and part.wiring.candidates is not None:
                wanted += [wiring.SYNAPSES, wiring.CONNECTIONS]
                paths.append(shaping.places.volume(annotations.SYNAPSES))
            if part.wiring and part.wiring.mitochondria is not None:
                wanted.append(wiring.MITOCHONDRIA)
        if before.get("state") != state or not all(
            p.exists() for p in [*paths, *map(folder.path.joinpath, wanted)]
        ):
            _write_tables(folder, [*parts.values()], linked, earlier)
        record["state"] = state
        write_json(folder.path / EXPORT_RECORD, record, folder.scratch)


def _run(folder: ResultFolder, stored: Stored, earlier: dict[str, Any], said: list[Correction]) -> SeriesRun:
    """With no model, as all that needs one is stored."""
    series, config = stored.series, earlier["config"]
    options = Config(config["method"]["name"], link=stored.project.linked)
    scratch, thickness = (
        Store(folder.scratch / series.stem, folder.scratch),
        series.thickness or USUAL_THICKNESS,
    )
    work = Work(Setup("", "", {}, options), "", stored.project, scratch, thickness)
    run = SeriesRun(work, series.sections, series.numbers, series=series, folder=folder, warned=Counter())
    run.failures = {z: row["error"] for z, row in enumerate(stored.rows) if "error" in row}
    run.keeps_maps, run.earlier = False, stored.rows
    return run.taking(said, [row["section"] for row in earlier["sections"]])


def _groups(runs: list[SeriesRun]) -> dict[str, list[SeriesRun]]:
    """Returns the runs of each volume, by its stem. Unlinked single sections of one size are shown as one."""
    groups: dict[Any, list[SeriesRun]] = {}
    for run in runs:
        project = run.work.project
        is_single = project.shape[0] == 1 and run.sections[0].stack.shape[0] == 1
        groups.setdefault(tuple(project.shape) if is_single else id(run), []).append(run)
    named: dict[str, list[SeriesRun]] = {}
    for group in (each for each in groups.values() if any(run.sound for run in each)):
        series = _series_of(group)
        named[series.stem if series.whole.stem in named else series.whole.stem] = group
    return named


def _series_of(group: list[SeriesRun]) -> Series:
    return Series([each for run in group for each in run.series.inputs])


def _shaping(places: Places, group: list[SeriesRun], choice: Choice) -> Shaping:
    series, layers = _series_of(group), [layer for run in group for layer in run.layers]
    frame = frame_of(series, next(run for run in group if run.sound).work.project.pixel_size)
    if not frame.is_stated and layers[0].project.linked:
        sizes = zip(("section_thickness=", "pixel_size="), series.voxel, strict=False)
        log.warning(
            "%s: its voxel size is not known, so it gets no meshes, skeletons or sizes. "
            "Give it in nm: run stc-infer again with %s and overwrite=true, and then export.",
            *(series.name, ", ".join(option for option, size in sizes if not size)),
        )
    pages = [None if z is None else layers[z] for z in frame.pages]
    return Shaping(places, pages, frame, choice if frame.is_stated else Choice(()))


def _protect_others(folder: ResultFolder, stems: list[str], before: dict[str, Any]) -> None:
    paths = [folder.path / kind / stem for stem in stems for kind in (MESHES, SKELETONS, PRECOMPUTED)]
    for path in paths + [folder.path / CONTACTS] * (not before):
        if path.is_file() or any(each.is_file() for each in path.rglob("[!.]*")):
            shown = folder.shown / path.relative_to(folder.path)
            raise InputError(f"{shown} was not written by stc-export, and would be replaced. Move it away.")


def _check_choice(choice: Choice, volumes: list[Exported]) -> None:
    if choice.neurons is not None and volumes:
        present = {row["id"] for volume in volumes for row in tables.neuron_rows(volume)}
        if absent := sorted({*choice.neurons} - present):
            raise InputError(f"There is no neuron {absent[0]}. A merge may have given it another id.")


def _notes(run: SeriesRun, said: Sequence[Correction]) -> dict[int, Notes]:
    if not of_kind(said, *NOTES):
        return {}
    places = {number - 1: (run.work.project, z) for z, number in enumerate(run.numbers) if z in run.sound}
    return Proofreader(places, said).notes(min(places))


def _write_tables(
    folder: ResultFolder,
    parts: list[Exported],
    linked: list[tuple[Shaping, Exported, dict[int, Notes]]],
    earlier: dict[str, Any],
) -> None:
    neurons: dict[str, list[dict[str, Any]]] = {}
    for shaping, part, notes in linked:
        measures = {neuron: each._asdict() for neuron, each in shaping.measures.items()}
        rows = neurons[part.series.stem] = [*tables.fuller_rows(part, measures, notes)]
        table = shaping.places.volume(precomputed.NEURONS) / precomputed.TABLE
        table.mkdir(exist_ok=True)
        write_json(table / "info", precomputed.table_of(rows), folder.scratch)
        _write_annotations(shaping, part, folder)
    if linked:
        contacts = (row for shaping, part, _ in linked for row in _contact_rows(shaping, part))
        summary.write_csv(folder.path / CONTACTS, CONTACT_COLUMNS, contacts, folder.scratch)
    folder.conclude(summary.write(folder.path, folder.scratch, parts, earlier, neurons))


def _write_annotations(shaping: Shaping, part: Exported, folder: ResultFolder) -> None:
    target, staged = shaping.places.volume(annotations.SYNAPSES), shaping.places.cache / annotations.SYNAPSES
    for path in (target, staged):
        remove(path, folder.own)
    if part.wiring and part.wiring.candidates is not None:
        found, frame = part.wiring.candidates.accepted, shaping.frame
        ends, neurons = found.points.copy(), part.wiring.project.public_ids(found.neurons)
        ends[..., 0] = np.flatnonzero([z is not None for z in frame.pages])[ends[..., 0]]
        for name, content in annotations.synapse_files(found.ids, ends, neurons, found.scores, frame).items():
            (staged / name).parent.mkdir(parents=True, exist_ok=True)
            (staged / name).write_bytes(content)
        staged.rename(target)


def _contact_rows(shaping: Shaping, part: Exported) -> Iterator[tuple[Any, ...]]:
    """A size that was only assumed gives no area and no point."""
    found, frame = shaping.contacts(), shaping.frame
    counts = part.wiring.counts_by_contact() if part.wiring and part.wiring.candidates is not None else None
    points = (found.points * frame.voxel + frame.origin)[:, ::-1].round(1)
    for pair, area, point in zip(found.pairs.tolist(), found.areas.tolist(), points.tolist(), strict=True):
        sizes = [tables.cell(area / 1e6), *point] if frame.is_stated else [None] * 4
        yield inert(part.series.name), *pair, *sizes, None if counts is None else counts.get(tuple(pair), 0)
