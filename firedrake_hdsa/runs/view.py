"""What a run has seen of the state: each field at some times, whole or at some points."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..fields.layout import Layout
from ..fields.matrices import Geometry
from ..fields.vectors import Vector
from .probes import Probes


@dataclass(frozen=True, eq=False)
class Slice:
    """The ``values`` of one field at one ``time``. Without ``probes`` they are all its unknowns.

    ``field`` is the field's index at its first reading. ``weights`` interpolate a state to that
    time, and are listed by the indices of the readings' fields.
    """

    field: int
    time: float
    weights: Mapping[int, float]
    probes: Probes | None
    values: Vector

    def of(self, layout: Layout, state: Vector) -> Vector:
        """The values that ``state`` would have given."""
        parts = [weight * state[layout.fields[i].span] for i, weight in self.weights.items()]
        field = np.sum(parts, axis=0)
        return self.probes.apply(field) if self.probes else field

    def weighted(self, geometry: Geometry, values: Vector) -> Vector:
        """Its dot product with other values is the mean of their product."""
        if self.probes:
            return values / self.probes.count
        matrices = geometry.fields[self.field][1]
        return matrices.componentwise(matrices.mass.apply, values) / matrices.volume


class View:
    """The observation operator H of one run, and the values d that it gave.

    Attributes
    ----------
    design
        Equal for runs that have seen the same places at the same times.
    """

    def __init__(self, slices: Sequence[Slice]) -> None:
        self.slices = sorted(slices, key=lambda part: (part.field, part.time))
        self.design: Hashable = tuple((part.field, part.time, part.probes) for part in self.slices)

    def only(self, field: int) -> "View":
        """Of one field, at all its times."""
        return View([part for part in self.slices if part.field == field])

    @property
    def detail(self) -> tuple[int, int]:
        """It is greater for a run that has seen more."""
        probes = [part.probes for part in self.slices if part.probes]
        return len(self.slices) - len(probes), sum(item.count for item in probes)

    def misfits(self, layout: Layout, state: Vector) -> list[Vector]:
        """d − H state, for each slice."""
        return [part.values - part.of(layout, state) for part in self.slices]

    def load(self, geometry: Geometry, values: Sequence[Vector]) -> Vector:
        """Hᵀ W values, where W takes the mean over each slice."""
        fields = geometry.layout.fields
        result = np.zeros(geometry.layout.size)
        for part, own in zip(self.slices, values):
            weighted = part.weighted(geometry, own)
            dual = part.probes.transpose(weighted) if part.probes else weighted
            for index, weight in part.weights.items():
                result[fields[index].span] += weight * dual
        return result

    def mass(self, geometry: Geometry, state: Vector) -> Vector:
        """Hᵀ W H state: the mass matrix, as far as this run sees."""
        return self.load(geometry, [part.of(geometry.layout, state) for part in self.slices])
