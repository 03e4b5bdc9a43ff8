"""Linear interpolation from a cloud of points, with NaN wherever the cloud does not reach."""

from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay, KDTree, QhullError

from ..errors import HDSAError, positive

ROUND_OFF = 1e-6  # of the cloud's size: what a text file or single precision loses
SMALLEST_HOLE = 0.03  # of the cloud's size: narrower gaps are interpolated across


def _checked_arrays(
    points: ArrayLike, values: ArrayLike, dimension: int, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    try:
        points, values = np.asarray(points, dtype=float), np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise HDSAError("points and values must be arrays of numbers.") from None
    if points.ndim == 1 and dimension == 1:
        points = points[:, None]
    if not shape and values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if points.ndim != 2 or points.shape[1] != dimension or not len(points):
        raise HDSAError(f"points must have the shape (n, {dimension}), but has {points.shape}.")
    if values.shape != (len(points), *shape):
        raise HDSAError(
            f"values must have the shape {(len(points), *shape)}, but has {values.shape}."
        )
    if bad := int((~np.isfinite(points)).sum() + (~np.isfinite(values)).sum()):
        raise HDSAError(f"The data has {bad} NaN or infinite value(s). Repair or drop them.")
    # A point that is listed several times, once for each cell say, gets the mean.
    points, where, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    sums = np.zeros((len(points), int(np.prod(shape))))
    np.add.at(sums, where.ravel(), values.reshape(len(values), -1))
    return points, sums / counts[:, None]


class _Cloud:
    """Points stretched to a unit box, so that thin domains need no special care."""

    def __init__(self, points: np.ndarray) -> None:
        self.points, self.tree = points, KDTree(points)

    @cached_property
    def _cells(self) -> Delaunay | None:
        try:
            return Delaunay(self.points)
        except (QhullError, ValueError):  # the points lie in a plane or on a line
            return None

    def linear(self, values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        points = self.points
        if points.shape[1] == 1:
            columns = [np.interp(nodes[:, 0], points[:, 0], v, np.nan, np.nan) for v in values.T]
            return np.stack(columns, axis=1)
        if self._cells is None:
            return np.full((len(nodes), values.shape[1]), np.nan)
        interpolant = LinearNDInterpolator(self._cells, values)
        found = interpolant(nodes)
        outside = np.isnan(found[:, 0])
        inward = 4 * ROUND_OFF * (points.mean(axis=0) - nodes[outside])
        found[outside] = interpolant(nodes[outside] + inward)
        return found

    def in_hole(self, nodes: np.ndarray) -> np.ndarray:
        """Whether each node lies in a gap that is wide, and far wider than the data's spacing."""
        distance, nearest = self.tree.query(nodes)
        count = min(len(self.points), 3 ** self.points.shape[1])
        spacing = self.tree.query(self.points[nearest], k=[count])[0][:, 0]
        holes = distance > np.maximum(1.5 * spacing, SMALLEST_HOLE)
        if holes.any() and self._cells is not None:
            # On a stretched grid, there is a like gap behind the points around the node.
            around = self.points[
                self._cells.simplices[self._cells.find_simplex(nodes[holes], tol=1e-3)]
            ]
            behind = np.concatenate(
                [around + f * (around - nodes[holes, None]) for f in (0.5, 1)], axis=1
            )
            gaps = self.tree.query(behind)[0] * (self._cells.find_simplex(behind) >= 0)
            holes[holes] = gaps.max(axis=1) < distance[holes] / 3
        return holes


def interpolate_scattered(
    comm: MPI.Comm,
    given_points: ArrayLike,
    given_values: ArrayLike,
    nodes: np.ndarray,
    shape: tuple[int, ...],
    reach: float | None,
) -> np.ndarray:
    """One row of values for each of this rank's ``nodes``."""
    complaint = None
    try:
        points, values = _checked_arrays(given_points, given_values, nodes.shape[1], shape)
    except HDSAError as error:
        complaint = str(error)
    for message in filter(None, comm.allgather(complaint)):
        raise HDSAError(message)
    if len(set(comm.allgather((len(points), points.sum(), values.sum())))) > 1:
        raise HDSAError("points and values must be the same on all ranks. Gather them first.")
    corner, extent = points.min(axis=0), np.ptp(points, axis=0)
    extent[extent == 0] = extent.max() or 1.0
    # Firedrake's kernels can switch the processor to flush subnormal numbers. KDTree then recurses
    # without end on repeated zero coordinates, so the box is [1, 2].
    corner = corner - extent
    cloud, unit_nodes = _Cloud((points - corner) / extent), (nodes - corner) / extent
    distance, nearest = cloud.tree.query(unit_nodes)
    found, between = values[nearest], distance > ROUND_OFF
    if between.any():
        found[between] = cloud.linear(values, unit_nodes[between])
    if reach is None:
        found[cloud.in_hole(unit_nodes)] = np.nan
    else:
        distance, nearest = KDTree(points - corner).query(nodes - corner)
        found = np.where(np.isnan(found), values[nearest], found)
        found[distance > positive(reach, "max_distance")] = np.nan
    return found
