"""From the values that a run has given to its `View` of the cheap model's state."""

from collections.abc import Hashable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import HDSAError, warn
from ..fields.data import PointValues
from ..fields.vectors import Vector, norm, space_key
from ..model.shapes import Shapes
from .partial import Sample
from .probes import Probes
from .result import RunData
from .states import StateShape, StateVectors
from .times import INTERPOLATION_POINTS, all_series, require_overlap
from .view import Slice, View

# Of a run's difference from the cheap state: more error in that state, between two readings, warns.
MAX_INTERPOLATION_ERROR = 0.5


class Seen(NamedTuple):
    view: View
    fields: StateVectors  # those that it has whole, at the objective's own times
    is_partial: bool  # whether the objective reads more, or the run has other values too


class Viewer:
    """``is_computed`` says which fields the cheap model gives, and ``times`` when it is read.

    Attributes
    ----------
    series
        Each field of the state through time, by its index at the first reading.
    """

    def __init__(
        self,
        shape: StateShape,
        shapes: Shapes,
        is_computed: Sequence[bool],
        times: ArrayLike | None,
    ) -> None:
        self._shape = shape
        self._shapes = shapes
        self._is_computed = is_computed
        self._has_times = times is not None
        self.series = all_series(shape, times)
        self._readings = {
            index: (first, time)
            for first, series in self.series.items()
            for index, time in zip(*series)
        }
        self._probes: dict[Hashable, Probes] = {}

    def view(self, control: Vector, data: RunData) -> Seen:
        if data.times:
            self._require_times(data)
        whole = [Sample(i, None, part) for i, part in enumerate(data.fields) if part is not None]
        with self._shapes.placed(control) if data.samples else nullcontext():
            found = [self._slice(control, sample) for sample in [*whole, *data.samples]]
        slices = list({(part.field, part.time): part for part in found if part}.values())
        fields: StateVectors = [None] * len(data.fields)
        others = []
        for part in slices:
            if part.probes or len(part.weights) > 1:
                others.append(part)
            else:
                fields[next(iter(part.weights))] = part.values
        lacks = [
            index
            for index, (part, read) in enumerate(zip(fields, self._shape.reads))
            if read and part is None
        ]
        if lacks or any(part.probes for part in others):
            return Seen(View(slices), fields, True)
        return Seen(View([part for part in slices if part not in others]), fields, False)

    def _require_times(self, data: RunData) -> None:
        timed = {sample.field for sample in data.samples if sample.time is not None}
        if not self._has_times:
            raise HDSAError(
                "It has times, but the tape does not show the cheap model's. Pass those as times= "
                "to this call: one for each time that the objective reads the state."
            )
        if timed and data.times:
            require_overlap([self.series[index] for index in timed], data.times)

    def _slice(self, control: Vector, sample: Sample) -> Slice | None:
        """None for a field that the cheap model does not give then, or that has no value."""
        first, time = self._readings[sample.field]
        weights = {sample.field: 1.0}
        if sample.time is not None:
            weights = self.series[first].weights(sample.time)
            time = self._readings[next(iter(weights))][1] if len(weights) == 1 else sample.time
        if not (weights and all(self._is_computed[index] for index in weights)):
            return None
        if not isinstance(sample.values, PointValues):
            return Slice(first, time, weights, None, sample.values)
        points, values = sample.values
        is_known = ~np.isnan(values)
        if len(self.series[first].fields) > 1 and not is_known.any():
            return None
        space = self._shape.layout.fields[first].space
        shape = tuple(space.comm.allgather(hash(control.tobytes()))) if self._shapes else None
        key = space_key(space), points.tobytes(), is_known.tobytes(), shape
        if key not in self._probes:
            self._probes[key] = Probes(space, points, is_known)
        probes = self._probes[key]
        return Slice(first, time, weights, probes, probes.own(values))

    def check_times(self, view: View, cheap: Vector, name: str) -> None:
        """Warn if the readings are too far apart to give the ``cheap`` state at the run's times."""
        layout = self._shape.layout
        for first, series in self.series.items():
            error = difference = 0.0
            for part in view.only(first).slices:
                points = min(INTERPOLATION_POINTS, len(series.fields)) - 1
                rougher = replace(part, weights=series.weights(part.time, max(points, 1)))
                values = part.of(layout, cheap)
                error += norm(layout.comm, rougher.of(layout, cheap) - values) ** 2
                difference += norm(layout.comm, part.values - values) ** 2
            if error > MAX_INTERPOLATION_ERROR**2 * difference:
                warn(
                    f"{name} is at times where the cheap state is known only roughly, since it "
                    "changes much between two readings. That error is taken for a discrepancy. "
                    "Let the simulator write at some of the cheap model's times."
                )
                return
