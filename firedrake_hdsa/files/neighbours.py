"""Values for nodes with no whole stencil: beside a wall, a mask or the edge, or on a surface."""

from collections.abc import Iterator

import numpy as np
import scipy.optimize

from .stencils import POINT_OVERHANG, SMALLEST_HOLE
from .walls import WalledNodes, tree_of


class Neighbours:
    """For each of the ``wanted`` nodes, the nearest points that have a value and no wall between.

    Each method returns one row for each of those nodes, with NaN where it finds no value.
    """

    def __init__(
        self, points: np.ndarray, values: np.ndarray, nodes: WalledNodes, wanted: np.ndarray
    ) -> None:
        known = ~np.isnan(values).any(axis=1)
        self._points = points[known]
        self._values = values[known]
        self._x = nodes.x[wanted]
        self._dimension = nodes.mesh.topological_dimension
        self._farthest = SMALLEST_HOLE * nodes.extent.max()
        self._blank = np.full((len(self._x), values.shape[1]), np.nan)
        self._rows: list[np.ndarray] = []
        if count := min(len(self._points), 2 * 3**self._dimension):
            tree = tree_of(self._points)
            near = tree.query(self._x, k=range(1, count + 1))[1]
            ring = min(count, 2 * self._dimension + 1)  # the nearest point, and those around it
            self._spacings = tree.query(self._points[near[:, 0]], k=[ring])[0][:, 0]
            starts = np.repeat(nodes.inside[wanted], count, axis=0)
            hidden = nodes.walls.between(starts, self._points[near.ravel()]).reshape(near.shape)
            self._rows = [row[~blocked] for row, blocked in zip(near, hidden)]

    def _each(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        for node, row in enumerate(self._rows):
            if len(row):
                yield node, self._points[row] - self._x[node], self._values[row]

    def fitted(self, surrounded: np.ndarray) -> np.ndarray:
        """A linear fit, for the nodes that are ``surrounded`` or hardly overhang the points."""
        found = self._blank.copy()
        for node, offsets, values in self._each():
            spacing = self._spacings[node]
            if surrounded[node] or (
                np.linalg.norm(offsets[0]) <= 2 * spacing
                and _nearest_in_hull(offsets)[0] <= min(POINT_OVERHANG * spacing, self._farthest)
                and len(offsets) > self._dimension
            ):
                found[node] = _linear_fit(offsets, values, self._dimension)
        return found

    def nearest(self, reach: float, *, joined: bool) -> np.ndarray:
        """The nearest value within ``reach``: at a point, or between ``joined`` points."""
        found = self._blank.copy()
        for node, offsets, values in self._each():
            distance, weights = _nearest_in_hull(offsets[: None if joined else 1])
            if distance <= reach:
                found[node] = weights @ values[: len(weights)]
        return found


def _nearest_in_hull(offsets: np.ndarray) -> tuple[float, np.ndarray]:
    """min ‖Σ_i w_i offsets_i‖ with w ≥ 0 and Σ w = 1, and those w."""
    matrix = np.vstack([offsets.T / (np.abs(offsets).max() or 1.0), np.ones(len(offsets))])
    weights = scipy.optimize.nnls(matrix, np.eye(len(matrix))[-1])[0]
    weights /= weights.sum()
    return float(np.linalg.norm(weights @ offsets)), weights


def _linear_fit(offsets: np.ndarray, values: np.ndarray, dimension: int) -> np.ndarray:
    """At offset zero, by least squares. On a surface the slope lies in the points' own plane."""
    squares = (offsets**2).sum(axis=1)
    weights = 1 / (squares / (squares.max() or 1.0) + 0.02) ** 2
    weights /= weights.sum()
    centre = weights @ offsets
    mean = weights @ values
    roots = np.sqrt(weights)[:, None]
    left, sizes, right = np.linalg.svd(roots * (offsets - centre), full_matrices=False)
    rank = np.count_nonzero(sizes[:dimension] > 1e-2 * sizes[0])
    slope = right[:rank].T @ (left[:, :rank].T @ (roots * (values - mean)) / sizes[:rank, None])
    return mean - centre @ slope
