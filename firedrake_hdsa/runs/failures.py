"""Runs that gave nothing, and the retreat from their controls."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..fields.vectors import Rows, Vector
from ..hessian.scaling import Scaling

RETREAT_SHARE = 0.5  # of the way from a failed run to the nearest one that has finished


@dataclass(frozen=True)
class FailedRun:
    control: Vector
    reason: str
    number: int | None = None  # in its folder


def retreated(
    scaling: Scaling,
    z: Vector,
    start: Vector,
    finished: Rows,
    failed: Sequence[FailedRun],
) -> Vector:
    """``z``, moved back towards ``start`` until it is outside a ball about each ``failed`` run.

    A ball shrinks as the ``finished`` runs come nearer, so a job that died by chance blocks little.
    """
    step = z - start
    length = scaling.length(step) if failed else 0.0
    if not length:
        return z
    chords = []
    for run in failed:
        radius = RETREAT_SHARE * min(scaling.length(run.control - other) for other in finished)
        offset = run.control - start
        along = scaling.layout.dot(offset, scaling.metric(step)) / length
        half = np.sqrt(max(0.0, radius**2 - scaling.length(offset) ** 2 + along**2))
        chords.append((along - half, along + half))
    reach = length
    for first, last in sorted(chords, reverse=True):
        if first < reach < last:
            reach = max(first, 0.0)
    return z if reach == length else start + reach / length * step
