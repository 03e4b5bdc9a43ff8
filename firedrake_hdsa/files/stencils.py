"""Which points of the data give a node its value, and with what weights.

The weights are NaN for a node that the points do not surround.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay, QhullError

from ..errors import HDSAError
from .samples import Grid, Points
from .walls import tree_of

PRINTED_COORDINATE_ERROR = 1e-6  # of the cloud's size: what a text file or single precision loses
SMALLEST_HOLE = 0.03  # of the cloud's size: narrower gaps are interpolated across
# Of the data's spacing: how far a node may lie outside, as on a curved boundary.
POINT_OVERHANG = 0.25
MOST_POINTS = {2: 1_000_000, 3: 200_000}  # by dimension: each takes Qhull about ten seconds


class Stencil(NamedTuple):
    """One row for each node."""

    indices: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray  # from the node to each of its points


def as_grid(samples: Points) -> Grid | None:
    """The grid that the points make in any order, if they do."""
    axes = []
    place = np.zeros(len(samples.points), dtype=int)
    count = 1
    for column in samples.points.T:
        levels = np.unique(column)
        axis = levels[np.r_[True, np.diff(levels) > 1e-10 * (levels[-1] - levels[0])]]
        if (count := count * len(axis)) > len(column):
            return None
        place = place * len(axis) + np.searchsorted(axis, column, side="right") - 1
        axes.append(axis)
    if count < len(samples.points) or not np.bincount(place, minlength=count).all():
        return None
    values = np.empty_like(samples.values)
    values[place] = samples.values
    return Grid(tuple(axes), values, samples.geographic)


def _along_axis(axis: np.ndarray, x: np.ndarray, period: float, centred: bool) -> Stencil:
    indices = np.arange(len(axis))
    if len(axis) == 1:
        weights = np.where(np.isclose(x, axis[0]), 1.0, np.nan)
        return Stencil(np.zeros((len(x), 1), int), weights[:, None], axis - x[:, None])
    if period and 0 < axis[0] + period - axis[-1] <= 1.5 * np.diff(axis).max():
        axis = np.append(axis, axis[0] + period)
        indices = np.append(indices, 0)
    if period:
        middle = (axis[0] + axis[-1]) / 2
        x = np.where(
            (x < axis[0]) | (x > axis[-1]), x - period * np.round((x - middle) / period), x
        )
    pairs = np.searchsorted(axis[1:-1], x)[:, None] + np.arange(2)
    offsets = axis[pairs] - x[:, None]
    weights = offsets[:, ::-1] * [1, -1] / np.diff(offsets)
    widths = np.diff(offsets)[:, 0]
    overhang = 0.5 if centred else np.minimum(POINT_OVERHANG, SMALLEST_HOLE * np.ptp(axis) / widths)
    weights[weights.min(axis=1) < -overhang - 1e-4] = np.nan
    return Stencil(indices[pairs], weights, offsets)


def on_grid(grid: Grid, x: np.ndarray, periods: np.ndarray) -> Stencil:
    """Multilinear interpolation, which extends to the edge of the outer cells of a centred grid."""
    corners = np.array(list(np.ndindex(*(min(2, len(axis)) for axis in grid.axes))))
    indices = np.zeros((len(x), 1), int)
    weights = np.ones((len(x), 1))
    offsets = []
    for axis, column, period, corner in zip(grid.axes, x.T, periods, corners.T):
        along = _along_axis(axis, column, period, grid.centred)
        indices = indices * len(axis) + along.indices[:, corner]
        weights = weights * along.weights[:, corner]
        offsets.append(along.offsets[:, corner])
    return Stencil(indices, weights, np.stack(offsets, axis=-1))


class Triangulation:
    """Of distinct points, stretched to a unit box so that thin domains need no special care."""

    def __init__(self, points: np.ndarray) -> None:
        self._points = points
        self._extent = np.ptp(points, axis=0)
        self._extent[self._extent == 0] = self._extent.max() or 1.0
        self._corner = points.min(axis=0) - self._extent
        self._unit = self._in_box(points)
        self._tree = tree_of(self._unit)
        try:
            self._cells: Delaunay | None = Delaunay(self._unit)
        except (QhullError, ValueError):  # the points lie in a plane or on a line
            self._cells = None

    def _in_box(self, points: np.ndarray) -> np.ndarray:
        return (points - self._corner) / self._extent

    def stencil(self, x: np.ndarray) -> Stencil:
        """Linear interpolation in each node's simplex."""
        nodes = self._in_box(x)
        shape = (len(x), x.shape[1] + 1)
        indices = np.zeros(shape, int)
        weights = np.full(shape, np.nan)
        distance, nearest = self._tree.query(nodes)
        if self._cells is not None:
            simplex = self._cells.find_simplex(nodes)
            outside = simplex < 0
            nodes[outside] += (
                4 * PRINTED_COORDINATE_ERROR * (self._unit.mean(axis=0) - nodes[outside])
            )
            simplex[outside] = self._cells.find_simplex(nodes[outside])
            maps = self._cells.transform[simplex]
            indices = self._cells.simplices[simplex]
            weights[:, :-1] = np.einsum("nij,nj->ni", maps[:, :-1], nodes - maps[:, -1])
            weights[:, -1] = 1 - weights[:, :-1].sum(axis=1)
            weights[simplex < 0] = np.nan
        met = distance <= PRINTED_COORDINATE_ERROR
        indices[met] = nearest[met, None]
        weights[met] = 1 / shape[1]
        return Stencil(indices, weights, self._points[indices] - x[:, None])

    def in_hole(self, x: np.ndarray) -> np.ndarray:
        """Whether each node lies in a gap that is wide, and far wider than the data's spacing."""
        nodes = self._in_box(x)
        tree = self._tree
        cells = self._cells
        distance, nearest = tree.query(nodes)
        count = min(len(self._unit), 3 ** x.shape[1])
        spacing = tree.query(self._unit[nearest], k=[count])[0][:, 0]
        holes = distance > np.maximum(1.5 * spacing, SMALLEST_HOLE)
        if holes.any() and cells is not None:
            # On a stretched grid, there is a like gap behind the points around the node.
            around = self._unit[cells.simplices[cells.find_simplex(nodes[holes], tol=1e-3)]]
            behind = np.concatenate(
                [around + f * (around - nodes[holes, None]) for f in (0.5, 1)], axis=1
            )
            gaps = tree.query(behind)[0] * (cells.find_simplex(behind) >= 0)
            holes[holes] = gaps.max(axis=1) < distance[holes] / 3
        return holes


def require_few(count: int, dimension: int) -> None:
    if count > (most := MOST_POINTS.get(dimension, np.inf)):
        raise HDSAError(
            f"The data has {count:,} bare points that are not a grid, and the limit in "
            f"{dimension}D is {most:,}. Bring the cells too: pass the result file itself, or a "
            "PyVista or meshio mesh."
        )
