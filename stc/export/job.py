"""The job of `stc-export`: brings a finished folder up to date with its corrections, and adds the shapes."""

import logging
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from stc.errors import InputError
from stc.export import annotations, precomputed, summary, tables, wiring
from stc.export.folder import CONTACTS, EXPORT_RECORD, ResultFolder
from stc.export.meshing import Meshing
from stc.export.placement import frame_of
from stc.export.series import SeriesExport, shown_of
from stc.export.shape_files import MESHES, PRECOMPUTED, SKELETONS, ShapePaths
from stc.export.tables import Exported
from stc.io.texts import read_json
from stc.io.units import USUAL_THICKNESS
from stc.io.writers import inert, write_json
from stc.pipeline.runner import Engine
from stc.progress import Bar
from stc.project.inputs import Series
from stc.project.project import SUMMARY, Project
from stc.project.store import digest, remove
from stc.proofreading.corrections import NOTES, Correction, effective, of_kind
from stc.proofreading.hashes import fingerprint, share_of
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
class StoredSeries:
    """A series of a finished job."""

    series: Series
    project: Project
    rows: Sequence[dict[str, Any]]  # as summary.json lists them


def export(
    folder: ResultFolder,
    stored: Sequence[StoredSeries],
    said: Sequence[Correction],
    choice: Choice,
    engine: Engine,
) -> None:
    """The folder must be locked. An editor may have it open."""
    earlier, before = folder.result(), read_json(folder.path / EXPORT_RECORD)
    exports = [_export_of(folder, each, earlier, effective(said)) for each in stored]
    groups = _groups(exports)
    record = {"stems": [*groups], "choice": asdict(choice)}
    _protect_others(folder, [stem for stem in record["stems"] if stem not in before.get("stems", ())], before)
    write_json(folder.path / EXPORT_RECORD, record, folder.scratch)
    useful = math.ceil(sum(math.prod(one.project.shape) for one in exports) / WORTH_A_WORKER)
    with engine(useful) as workers:
        workers.run(one.exports() for one in exports)
        # Only now, as the layers go by the outcomes of the corrections.
        volumes = [(_meshing(folder.places(stem), group, choice), group[0]) for stem, group in groups.items()]
        parts = {id(one): one.exported() for one in exports}
        _check_choice(choice, [parts[id(one)] for each, one in volumes if each.is_linked])
        with Bar("Exporting", 0) as bar:
            for meshing, _ in volumes:
                try:
                    workers.run([meshing.steps(bar)])
                finally:
                    if meshing.places.cache.is_dir():
                        meshing.remember()
        linked = [(each, parts[id(one)], _notes(one, said)) for each, one in volumes if each.is_linked]
        state = digest([fingerprint(said), [each.measures for each, _ in volumes]])
        wanted = [SUMMARY, summary.SEGMENTS, summary.REPORT, *[summary.NEURONS, CONTACTS] * bool(linked)]
        paths = [each.places.volume(precomputed.NEURONS) / precomputed.TABLE for each, *_ in linked]
        for meshing, part, _ in linked:
            if part.wiring and part.wiring.candidates is not None:
                wanted += [wiring.SYNAPSES, wiring.CONNECTIONS]
                paths.append(meshing.places.volume(annotations.SYNAPSES))
            if part.wiring and part.wiring.mitochondria is not None:
                wanted.append(wiring.MITOCHONDRIA)
        if before.get("state") != state or not all(
            p.exists() for p in [*paths, *map(folder.path.joinpath, wanted)]
        ):
            _write_tables(folder, [*parts.values()], linked, earlier)
        record["state"] = state
        write_json(folder.path / EXPORT_RECORD, record, folder.scratch)


def _export_of(
    folder: ResultFolder, stored: StoredSeries, earlier: dict[str, Any], said: list[Correction]
) -> SeriesExport:
    series, numbers = stored.series, [row["section"] for row in earlier["sections"]]
    return SeriesExport(
        *(series, stored.project, folder, earlier["config"]["method"]["name"]),
        thickness=series.thickness or USUAL_THICKNESS,
        shown=shown_of(series, numbers),
        failures={z: row["error"] for z, row in enumerate(stored.rows) if "error" in row},
        corrections=share_of(said, series),
        earlier=stored.rows,
    )


def _groups(exports: list[SeriesExport]) -> dict[str, list[SeriesExport]]:
    """Groups them by the stem of their volume. Unlinked single sections of one size are shown as one."""
    groups: dict[Any, list[SeriesExport]] = {}
    for one in exports:
        project = one.project
        is_single = project.shape[0] == 1 and one.series.sections[0].stack.shape[0] == 1
        groups.setdefault(tuple(project.shape) if is_single else id(one), []).append(one)
    named: dict[str, list[SeriesExport]] = {}
    for group in (each for each in groups.values() if any(one.sound for one in each)):
        series = _series_of(group)
        named[series.stem if series.whole.stem in named else series.whole.stem] = group
    return named


def _series_of(group: list[SeriesExport]) -> Series:
    return Series([each for one in group for each in one.series.inputs])


def _meshing(places: ShapePaths, group: list[SeriesExport], choice: Choice) -> Meshing:
    series, layers = _series_of(group), [layer for one in group for layer in one.layers]
    frame = frame_of(series, next(one for one in group if one.sound).project.pixel_size)
    if not frame.is_stated and layers[0].project.linked:
        sizes = zip(("section_thickness=", "pixel_size="), series.voxel, strict=False)
        log.warning(
            "%s: its voxel size is not known, so it gets no meshes, skeletons or sizes. "
            "Give it in nm: run stc-infer again with %s and overwrite=true, and then export.",
            *(series.name, ", ".join(option for option, size in sizes if not size)),
        )
    pages = [None if z is None else layers[z] for z in frame.pages]
    return Meshing(places, pages, frame, choice if frame.is_stated else Choice(()))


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


def _notes(one: SeriesExport, said: Sequence[Correction]) -> dict[int, Notes]:
    if not of_kind(said, *NOTES):
        return {}
    places = {number - 1: (one.project, z) for z, number in enumerate(one.series.numbers) if z in one.sound}
    return Proofreader(places, said).notes(min(places))


def _write_tables(
    folder: ResultFolder,
    parts: list[Exported],
    linked: list[tuple[Meshing, Exported, dict[int, Notes]]],
    earlier: dict[str, Any],
) -> None:
    neurons: dict[str, list[dict[str, Any]]] = {}
    for meshing, part, notes in linked:
        measures = {neuron: each._asdict() for neuron, each in meshing.measures.items()}
        rows = neurons[part.series.stem] = [*tables.fuller_rows(part, measures, notes)]
        table = meshing.places.volume(precomputed.NEURONS) / precomputed.TABLE
        table.mkdir(exist_ok=True)
        write_json(table / "info", precomputed.table_of(rows), folder.scratch)
        _write_annotations(meshing, part, folder)
    if linked:
        contacts = (row for meshing, part, _ in linked for row in _contact_rows(meshing, part))
        summary.write_csv(folder.path / CONTACTS, CONTACT_COLUMNS, contacts, folder.scratch)
    folder.conclude(summary.write(folder.path, folder.scratch, parts, earlier, neurons))


def _write_annotations(meshing: Meshing, part: Exported, folder: ResultFolder) -> None:
    target, staged = meshing.places.volume(annotations.SYNAPSES), meshing.places.cache / annotations.SYNAPSES
    for path in (target, staged):
        remove(path, folder.own)
    if part.wiring and part.wiring.candidates is not None:
        found, frame = part.wiring.candidates.accepted, meshing.frame
        ends, neurons = found.points.copy(), part.wiring.project.public_ids(found.neurons)
        ends[..., 0] = np.flatnonzero([z is not None for z in frame.pages])[ends[..., 0]]
        for name, content in annotations.synapse_files(found.ids, ends, neurons, found.scores, frame).items():
            (staged / name).parent.mkdir(parents=True, exist_ok=True)
            (staged / name).write_bytes(content)
        staged.rename(target)


def _contact_rows(meshing: Meshing, part: Exported) -> Iterator[tuple[Any, ...]]:
    """A size that was only assumed gives no area and no point."""
    found, frame = meshing.contacts(), meshing.frame
    counts = part.wiring.counts_by_contact() if part.wiring and part.wiring.candidates is not None else None
    points = (found.points * frame.voxel + frame.origin)[:, ::-1].round(1)
    for pair, area, point in zip(found.pairs.tolist(), found.areas.tolist(), points.tolist(), strict=True):
        sizes = [tables.cell(area / 1e6), *point] if frame.is_stated else [None] * 4
        yield inert(part.series.name), *pair, *sizes, None if counts is None else counts.get(tuple(pair), 0)
