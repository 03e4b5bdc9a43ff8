"""The points at which a space needs values, and what its mesh looks like around them."""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake import Function

from ..errors import warn
from .internals import is_point_cloud, mesh_with_cells
from .vectors import Space, largest, read

CARRIED_DISTANCE = 1e-9  # of the mesh's extent: a point that has moved less is where it was
INWARD_SHIFT = 1e-3  # of the way to a cell's centre: more than single precision moves a wall by
# Times the mesh's extent: data so large is likelier in other units than wider.
MAX_EXTENT_RATIO = 8.0


def interior_space(space: Space, degree: int | None = None) -> Space:
    """A DG space that contains ``space``, or is of ``degree``. None of its nodes is on a facet."""
    mesh = space.mesh()
    if degree is None:
        degree = space.ufl_element().embedded_superdegree
    if not space.value_shape:
        return fd.FunctionSpace(mesh, "DG", degree)
    return fd.TensorFunctionSpace(mesh, "DG", degree, shape=space.value_shape)


def has_point_values(space: Space) -> bool:
    return is_point_cloud(space.mesh()) or bool(
        space.finat_element.has_pointwise_dual_basis and space.block_size == space.value_size
    )


def nodal_space(space: Space) -> Space:
    """``space`` if its unknowns are unambiguous point values, else its `interior_space`."""
    continuous = is_point_cloud(space.mesh()) or space.ufl_element().sobolev_space == ufl.H1
    return space if continuous and has_point_values(space) else interior_space(space)


def at_nodes(space: Space, position: ufl.core.expr.Expr) -> np.ndarray:
    mesh = space.mesh()
    element = space.ufl_element()
    scalar = element.sub_elements[0] if element.sub_elements else element
    nodes = Function(fd.VectorFunctionSpace(mesh, scalar)).interpolate(position)
    return read(nodes).reshape(-1, mesh.geometric_dimension)


def coordinates(space: Space) -> np.ndarray:
    """The owned nodes of a space of point values, one a row."""
    mesh = space.mesh()
    if is_point_cloud(mesh):
        return read(mesh.coordinates).reshape(-1, mesh.geometric_dimension)
    return at_nodes(space, ufl.SpatialCoordinate(mesh))


def cell_centres(mesh: fd.MeshGeometry) -> Function:
    return Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(ufl.SpatialCoordinate(mesh))


def extent_of(mesh: fd.MeshGeometry) -> np.ndarray:
    """Along each axis."""
    corners = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    ends = [(sign * corners).max(axis=0, initial=-np.inf) for sign in (1, -1)]
    return np.max(mesh.comm.allgather(ends), axis=0).sum(axis=0)


class Nodes:
    """This rank's nodes ``x`` of a space of point values. The properties are collective.

    The points of a ``VertexOnlyMesh`` keep their places in their cells when its mesh moves, though
    its own coordinates stay. ``follows_cells`` takes them where they are now.
    """

    def __init__(self, space: Space, *, follows_cells: bool = True) -> None:
        self.space = space
        self.comm = space.comm
        self.x = coordinates(space)
        self._is_cloud = is_point_cloud(space.mesh())
        self.mesh = mesh_with_cells(space)
        self.is_manifold = self.mesh.topological_dimension < self.mesh.geometric_dimension
        if self._is_cloud and follows_cells and not self.is_manifold:
            carried = at_nodes(space, ufl.SpatialCoordinate(self.mesh))
            if largest(self.comm, carried - self.x) > CARRIED_DISTANCE * self.extent.max():
                self.x = carried

    @cached_property
    def inside(self) -> np.ndarray:
        """Each node, moved a little into a cell of its own, and so onto its side of any wall."""
        if self._is_cloud:
            return self.x
        x = ufl.SpatialCoordinate(self.mesh)
        return at_nodes(self.space, x + INWARD_SHIFT * (cell_centres(self.mesh) - x))

    @cached_property
    def extent(self) -> np.ndarray:
        return extent_of(self.mesh)

    def check_extent(self, extent: np.ndarray) -> None:
        """Warn if data of this ``extent`` is far larger than the mesh."""
        spread = self.extent > 0
        ratio = (extent[spread] / self.extent[spread]).min()
        if ratio > MAX_EXTENT_RATIO:
            warn(
                f"The data's extent is {ratio:.3g} times the mesh's, so only a corner of it is "
                "used. Are its coordinates in other units, such as mm for m? If so, scale them."
            )
