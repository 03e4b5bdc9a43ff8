"""The simulator's noise, from the roughness of the differences between runs.

A discrepancy may be rough itself, but then in the same way in each run. Noise is not.
"""

from itertools import combinations

import numpy as np

from ..fields.matrices import FieldMatrices
from ..fields.vectors import Rows, total

MEAN_ROOT_OF_NORMAL = 0.8222  # E √|x| for a standard normal x


def nodal_variance(matrices: FieldMatrices, data: Rows) -> float:
    """σ² of noise that is independent at each node of one field, or zero if none shows.

    B = diag(K)⁻¹ K takes from each node the mean of its neighbours. That shrinks a smooth field at
    each application, and enlarges noise. The two runs that differ least are used, and a mean of
    square roots, on which kinks and boundaries have little effect.
    """
    if matrices.discrete or len(data) < 2:
        return 0.0
    stiffness = matrices.stiffness
    comm = matrices.comm
    starts, _, entries = stiffness.mat.getValuesCSR()
    diagonal = np.where(stiffness.diagonal() > 0, stiffness.diagonal(), np.inf)
    rows = np.repeat(np.arange(len(diagonal)), np.diff(starts))
    growth = np.sqrt(np.bincount(rows, entries**2, len(diagonal))) / diagonal
    growth = np.repeat(np.maximum(growth, 1.0), matrices.components)

    def roughened(fields: Rows) -> Rows:
        return np.array(
            [matrices.componentwise(lambda x: stiffness.apply(x) / diagonal, y) for y in fields]
        )

    def deviation(fields: Rows, pair: tuple[int, int]) -> float:
        roots = np.sqrt(np.abs(fields[pair[0]] - fields[pair[1]]) / growth)
        return (
            total(comm, roots) / comm.allreduce(roots.size) / MEAN_ROOT_OF_NORMAL
        ) ** 2 / np.sqrt(2)

    once = roughened(data)
    twice = roughened(once)
    pair = min(combinations(range(len(data)), 2), key=lambda pair: deviation(twice, pair))
    return deviation(once, pair) ** 2 if deviation(twice, pair) > deviation(once, pair) else 0.0
