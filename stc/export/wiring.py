"""The wiring diagram as tables: synapses.csv, connections.csv, mitochondria.csv, and the report's matrix."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stc.export.placement import Frame
from stc.project.project import Project
from stc.wiring.pieces import Table
from stc.wiring.synapses import Synapses

Row = dict[str, Any]

SYNAPSES, CONNECTIONS, MITOCHONDRIA = "synapses.csv", "connections.csv", "mitochondria.csv"
PLACE = ("x_nm", "y_nm", "z_nm")
COLUMNS = {
    SYNAPSES: ("file", "id", "pre_id", "post_id", *PLACE, "area_um2", "score", "checked"),
    CONNECTIONS: (
        *("file", "pre_id", "post_id", "pre_name", "post_name", "pre_type", "post_type"),
        *("synapses", "area_um2"),
    ),
    MITOCHONDRIA: ("file", "id", "neuron_id", "volume_um3", *PLACE, "touches_border"),
}
NEURON_COLUMNS = ("inputs", "outputs", "mitochondria_um3")
IN_MATRIX = 25  # neurons along each side


@dataclass(frozen=True)
class Wiring:
    """The synapses and mitochondria of one volume. A size that was only assumed gives no area or volume."""

    name: str
    project: Project
    frame: Frame
    candidates: Synapses | None  # None where the model has no such channel, and the user has marked none
    mitochondria: Table | None

    def synapse_rows(self) -> Iterator[Row]:
        if self.candidates is None:
            return
        found = self.candidates.accepted
        found = found[found.ids.argsort()]
        ids, pairs = found.ids.tolist(), self.project.public_ids(found.neurons).tolist()
        for row, (number, pair) in enumerate(zip(ids, pairs, strict=True)):
            facts = (
                self._size(found.areas[row], 1e6),
                float(found.scores[row].round(4)),
                bool(found.checked[row]),
            )
            values = self.name, number, *pair, *self._place(found.centres[row]), *facts
            yield dict(zip(COLUMNS[SYNAPSES], values, strict=True))

    def connection_rows(self, neurons: Sequence[Row]) -> Iterator[Row]:
        """`neurons` are the rows of neurons.csv, with the names and types."""
        notes, pairs = {row["id"]: row for row in neurons}, dict[tuple[int, int], list[Any]]()
        for row in self.synapse_rows():
            pairs.setdefault((row["pre_id"], row["post_id"]), []).append(row["area_um2"])
        for pair, areas in sorted(pairs.items()):
            texts = (notes.get(neuron, {}).get(key, "") for key in ("name", "type") for neuron in pair)
            values = self.name, *pair, *texts, len(areas), sum(filter(None, areas)) or None
            yield dict(zip(COLUMNS[CONNECTIONS], values, strict=True))

    def mitochondrion_rows(self) -> Iterator[Row]:
        if (found := self.mitochondria) is None:
            return
        for row, neuron in enumerate(self.project.public_ids(found["neuron"]).tolist()):
            facts = self._size(found["volume"][row], 1e9), *self._place(found["centre"][row])
            values = self.name, int(found["id"][row]), neuron, *facts, bool(found["touches_border"][row])
            yield dict(zip(COLUMNS[MITOCHONDRIA], values, strict=True))

    def completed(self, neurons: Sequence[Row]) -> list[Row]:
        """Returns the rows of neurons.csv with `NEURON_COLUMNS`, which are empty where nothing is known."""
        synapses, volumes = [*self.synapse_rows()], Counter[int]()
        inputs, outputs = (Counter(row[key] for row in synapses) for key in ("post_id", "pre_id"))
        for row in self.mitochondrion_rows():
            volumes[row["neuron_id"]] += row["volume_um3"] or 0
        is_known = [self.candidates is not None] * 2 + [
            self.mitochondria is not None and self.frame.is_stated
        ]
        columns = [*zip(NEURON_COLUMNS, (inputs, outputs, volumes), is_known, strict=True)]
        return [
            row | {key: of[row["id"]] if known else None for key, of, known in columns} for row in neurons
        ]

    def counts_by_contact(self) -> Mapping[tuple[int, ...], int]:
        """Returns how many synapses each two neurons share, the lower id first."""
        return Counter(tuple(sorted((row["pre_id"], row["post_id"]))) for row in self.synapse_rows())

    def matrix(self, neurons: Sequence[Row]) -> dict[str, Any] | None:
        """Returns the counts between the neurons with the most outputs and those with the most inputs."""
        counts = {(row["pre_id"], row["post_id"]): row["synapses"] for row in self.connection_rows(neurons)}
        if not counts:
            return None
        receivers = sorted((row for row in neurons if row["inputs"]), key=lambda row: -row["inputs"])[
            :IN_MATRIX
        ]
        shown = Counter[int]()
        for (pre, post), count in counts.items():
            shown[pre] += count if any(post == row["id"] for row in receivers) else 0
        senders = sorted((row for row in neurons if shown[row["id"]]), key=lambda row: -shown[row["id"]])[
            :IN_MATRIX
        ]
        rows, columns = (
            [f"{r['id']} {r.get('name', '')}".strip() for r in each] for each in (senders, receivers)
        )
        cells = [[counts.get((pre["id"], post["id"]), 0) for post in receivers] for pre in senders]
        return {"rows": rows, "columns": columns, "cells": cells, "total": sum(counts.values())}

    def _size(self, size: float, unit: float) -> float | None:
        return float(size) / unit if self.frame.is_stated and not np.isnan(size) else None

    def _place(self, centre: np.ndarray) -> list[int]:
        return np.rint(centre + self.frame.origin)[::-1].astype(int).tolist()
