"""Runs that gave nothing, and the retreat from their controls."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..fields.vectors import Rows, Vector
from ..hessian.scaling import Scaling

RETREAT_SHARE = 0.5  # of the way from a failed run to the nearest one that has finished
STEP_SHARES = 1025  # the lengths of a step that are tried
SQUARE_ROUND_OFF = 1e-9  # of a squared distance


@dataclass(frozen=True)
class FailedRun:
    control: Vector
    reason: str
    number: int | None = None  # in its folder


def retreated(
    scaling: Scaling, z: Vector, start: Vector, finished: Rows, failed: Sequence[FailedRun]
) -> Vector:
    """``z``, moved back towards ``start`` until it keeps away from the ``failed`` runs.

    One failure may be chance. It blocks a ball, which shrinks as the ``finished`` runs come nearer.
    Several show a region where the simulator fails: all that is nearer to them than to the others.
    """
    step = z - start
    rows = np.array([step, *(finished - start), *(run.control - start for run in failed)])
    gram = scaling.layout.gram(rows, np.array(list(map(scaling.metric, rows))))
    sizes = gram.diagonal()[1:]
    shares = np.linspace(0, 1, STEP_SHARES)[:, None]
    count = len(finished)
    # Squared distances: from each share of the step to each run, and between the runs.
    to_runs = shares**2 * gram[0, 0] - 2 * shares * gram[0, 1:] + sizes
    between = sizes[:count, None] - 2 * gram[1 : count + 1, count + 1 :] + sizes[count:]
    least = RETREAT_SHARE**2 * between.min(axis=0)
    if len(failed) > 1:
        least = np.maximum(least, to_runs[:, :count].min(axis=1, keepdims=True))
    is_clear = (to_runs[:, count:] >= least - SQUARE_ROUND_OFF * sizes.max()).all(axis=1)
    return z if is_clear[-1] else start + shares[is_clear].max(initial=0.0) * step
