"""What a run has besides whole fields and numbers, in files beside those.

``run.json`` has its failure, its times, whether it is partial, what was read, and the field and
time of each sample. ``points.npz`` has the samples that are values at points.
"""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..fields.data import PointValues
from ..fields.vectors import Vector
from ..runs.partial import Sample
from ..runs.result import RunData

NOTES = "run.json"
POINTS = "points.npz"


def sample_name(index: int) -> str:
    """Of a sample that is a whole field, among the run's Functions."""
    return f"sample_{index}"


def write_extras(folder: Path, data: RunData) -> None:
    """On one rank."""
    if not (data.failure or data.times or data.is_partial or data.notes):
        return
    notes = {
        "failure": data.failure,
        "times": data.times,
        "is_partial": data.is_partial,
        "notes": list(data.notes),
        "samples": [[sample.field, sample.time] for sample in data.samples],
    }
    (folder / NOTES).write_text(json.dumps(notes), encoding="utf-8")
    arrays: dict[str, Any] = {}
    for index, sample in enumerate(data.samples):
        if isinstance(sample.values, PointValues):
            arrays[f"points_{index}"], arrays[f"values_{index}"] = sample.values
    if arrays:
        np.savez_compressed(folder / POINTS, **arrays)


class Extras:
    """Those files, as one rank reads them."""

    def __init__(self, folder: Path) -> None:
        self._notes = {}
        self._arrays = {}
        if (folder / NOTES).exists():
            self._notes = json.loads((folder / NOTES).read_text(encoding="utf-8"))
        if (folder / POINTS).exists():
            with np.load(folder / POINTS) as file:
                self._arrays = dict(file)

    @property
    def fields(self) -> dict[str, int]:
        """The field of each sample, by its `sample_name`."""
        return {
            sample_name(i): field for i, (field, _) in enumerate(self._notes.get("samples", []))
        }

    def added_to(self, data: RunData, functions: Mapping[str, Vector]) -> RunData:
        """``functions`` are the run's own, by their names."""
        if not self._notes:
            return data
        samples = []
        for index, (field, time) in enumerate(self._notes["samples"]):
            values: Vector | PointValues | None = functions.get(sample_name(index))
            if values is None:
                values = PointValues(
                    self._arrays[f"points_{index}"], self._arrays[f"values_{index}"]
                )
            samples.append(Sample(field, time, values))
        own = {key: self._notes[key] for key in ("failure", "times", "is_partial", "notes")}
        return replace(data, samples=samples, **own)
