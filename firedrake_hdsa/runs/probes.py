"""H: the values that one field has at some points, as a matrix."""

from functools import cached_property

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

from ..errors import HDSAError
from ..fields.evaluation import cloud_in, values_on
from ..fields.internals import is_point_cloud
from ..fields.linalg import Matrix
from ..fields.nodes import Nodes
from ..fields.vectors import Space, Vector, largest, read, write

SAME_POINT_DISTANCE = 1e-5  # of the mesh's extent, as when a point is written with six digits
LOCAL_SWEEPS = 8  # of `Probes.near_the_points`
FAINT_WEIGHT = 1e-3  # of the largest: an unknown that the points see less of is hardly changed


class Probes:
    """``is_known`` has a row for each of the ``points``, with a flag for each component.

    Each value lives on the rank that has its point. Points outside the mesh are left out.

    Attributes
    ----------
    count, places
        The number of values on all ranks, and the place among those of each of this rank's.
    """

    def __init__(self, space: Space, points: np.ndarray, is_known: np.ndarray) -> None:
        self.comm = comm = space.comm
        self._matrix = None
        if is_point_cloud(space.mesh()):
            self._rows = _matching_rows(space, points)
        else:
            self._rows, self._matrix = _evaluation(space, points)
        self._mask = (is_known[self._rows] & (self._rows >= 0)[:, None]).ravel()
        places = np.arange(is_known.size).reshape(is_known.shape)[self._rows].ravel()[self._mask]
        known = np.sort(np.concatenate(comm.allgather(places)))
        self.count = len(known)
        self.places = np.searchsorted(known, places)
        given = int(is_known.any(axis=1).sum())
        inside = len(np.unique(known // is_known.shape[1]))
        if not given or 2 * inside < given:
            raise HDSAError(
                f"Only {inside} of the {given} points that have a value lie where the state is. "
                "Check the units and origin of the coordinates, and leave out points beyond the "
                "cheap model's domain."
            )

    def own(self, values: np.ndarray) -> Vector:
        """This rank's part of ``values``, which have a row for each point."""
        return values[self._rows].ravel()[self._mask]

    def apply(self, field: Vector) -> Vector:
        """H field"""
        return (self._matrix.apply(field) if self._matrix else field)[self._mask]

    def transpose(self, values: Vector) -> Vector:
        """Hᵀ values"""
        padded = np.zeros(len(self._mask))
        padded[self._mask] = values
        return self._matrix.transpose(padded) if self._matrix else padded

    @cached_property
    def _sweep_weights(self) -> Vector:
        """The row sums of |H|ᵀ |H|, with which Richardson's iteration converges for any H."""
        if not self._matrix:
            return np.ones(len(self._mask))
        starts, columns, values = self._matrix.mat.getValuesCSR()
        sizes = self._matrix.mat.duplicate()
        sizes.setValuesCSR(starts, columns, np.abs(values))
        sizes.assemble()
        matrix = Matrix(sizes)
        sums = matrix.transpose(self._mask * matrix.apply(np.ones(sizes.local_size[1])))
        matrix.destroy()
        return np.maximum(sums, FAINT_WEIGHT * largest(self.comm, sums))

    def near_the_points(self, values: Vector) -> Vector:
        """A field that has about these ``values``, and is zero in the cells that have no point."""
        field = self.transpose(values) / self._sweep_weights
        for _ in range(LOCAL_SWEEPS):
            field = field + self.transpose(values - self.apply(field)) / self._sweep_weights
        return field


def _evaluation(space: Space, points: np.ndarray) -> tuple[np.ndarray, Matrix]:
    """Which of the ``points`` this rank has, and the matrix that evaluates a field there."""
    share = np.array_split(np.arange(len(points)), space.comm.size)[space.comm.rank]
    cloud = cloud_in(space.mesh(), points[share])
    numbers = write(fd.Function(values_on(cloud.input_ordering, ())), share.astype(float))
    rows = read(fd.Function(values_on(cloud, ())).interpolate(numbers)).round().astype(int)
    evaluation = fd.interpolate(fd.TrialFunction(space), values_on(cloud, space.value_shape))
    return rows, Matrix(fd.assemble(evaluation).petscmat)


def _matching_rows(space: Space, points: np.ndarray) -> np.ndarray:
    """For each of this rank's points of a ``VertexOnlyMesh``, its row in ``points``, or −1."""
    nodes = Nodes(space)
    reach = SAME_POINT_DISTANCE * nodes.extent.max()
    distances, rows = KDTree(points, balanced_tree=False).query(nodes.x)
    return np.where(distances <= reach, rows, -1)
