"""The boundary of the problem's own mesh, as an obstacle between a node and a point of data."""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from scipy.spatial import KDTree

from ..fields.nodes import Nodes, at_nodes

CONTACT_DISTANCE = 1e-5  # of a segment's or a facet's length: so near, the two meet


def tree_of(points: np.ndarray) -> KDTree:
    """Splits at midpoints, which is quick to build.

    Firedrake's kernels can switch the processor to flush subnormal numbers. A median split then
    recurses without end on repeated zero coordinates.
    """
    return KDTree(points, balanced_tree=False, compact_nodes=False)


def _boundary_facets(mesh: fd.MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """This rank's, cut into simplices: their vertices, and the centre of each one's cell."""
    space = fd.FunctionSpace(mesh, "CG", 1)
    dimension = mesh.geometric_dimension
    vertices = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    x = vertices.interpolate(ufl.SpatialCoordinate(mesh)).dat.data_ro_with_halos
    x = x.reshape(-1, dimension)
    cells = space.cell_node_list
    on_boundary = np.zeros(len(x), dtype=bool)
    on_boundary[fd.DirichletBC(space, 0, "on_boundary").nodes] = True
    near = np.flatnonzero(on_boundary[cells].any(axis=1))
    cells = cells[near]
    owned = near < mesh.cell_set.size
    if mesh.extruded:
        layers = range(mesh.layers - 1)
        cells = np.concatenate([cells + layer * space.offset for layer in layers])
        owned = np.tile(owned, len(layers))
    simplices = [np.empty((0, dimension, dimension))]
    centres = [np.empty((0, dimension))]
    for entity, corners in space.finat_element.entity_closure_dofs().items():
        if np.sum(entity) != dimension - 1 or (mesh.extruded and entity[1] == 0):
            continue
        facets = np.concatenate([cells[:, list(local)] for local in corners.values()])
        cell = np.tile(np.arange(len(cells)), len(corners))
        _, index, counts = np.unique(
            np.sort(facets), axis=0, return_inverse=True, return_counts=True
        )
        outer = (counts[index.ravel()] == 1) & owned[cell] & on_boundary[facets].all(axis=1)
        for first in range(facets.shape[1] - dimension + 1):  # a quadrilateral is two triangles
            simplices.append(x[facets[outer, first : first + dimension]])
            centres.append(x[cells[cell[outer]]].mean(axis=1))
    return np.concatenate(simplices), np.concatenate(centres)


class Walls:
    """The boundary facets that have some of the mesh in front of them. Every rank holds all."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        dimension = mesh.geometric_dimension
        comm = mesh.comm
        self._facets = np.empty((0, dimension, dimension))
        self._normals = np.empty((0, dimension))
        if mesh.topological_dimension < dimension or not comm.allreduce(
            mesh.exterior_facets.set.size
        ):
            return
        facets, centres = map(np.concatenate, zip(*comm.allgather(_boundary_facets(mesh))))
        if not len(facets):
            return
        # The last column of a complete QR factor is normal to the facet's edges.
        edges = np.swapaxes(facets[:, 1:] - facets[:, :1], 1, 2)
        normals = np.linalg.qr(edges, mode="complete")[0][..., -1]
        normals *= np.sign(np.einsum("fi,fi->f", normals, facets[:, 0] - centres))[:, None]
        corners = facets.reshape(-1, dimension)
        headings = np.random.default_rng(0).standard_normal((100, dimension))
        extremes = corners[[np.argmax(corners @ heading) for heading in headings]]
        ahead = (normals @ extremes.T).max(axis=1) - np.einsum("fi,fi->f", normals, facets[:, 0])
        faces_mesh = ahead > CONTACT_DISTANCE * np.linalg.norm(facets[:, 0] - centres, axis=1)
        self._facets = facets[faces_mesh]
        self._normals = normals[faces_mesh]

    def __bool__(self) -> bool:
        return bool(len(self._facets))

    def between(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """For each segment, whether it enters the mesh from outside. Leaving it does no harm."""
        blocked = np.zeros(len(starts), dtype=bool)
        if not (self and len(starts)):
            return blocked
        ways = ends - starts
        centres = self._facets.mean(axis=1)
        radius = np.linalg.norm(self._facets - centres[:, None], axis=2).max()
        reach = (1 + 4 * CONTACT_DISTANCE) * (radius + np.linalg.norm(ways, axis=1) / 2)
        nearby = tree_of(centres).query_ball_point(starts + ways / 2, reach)
        segment = np.repeat(np.arange(len(starts)), list(map(len, nearby)))
        facet = np.concatenate(list(nearby)).astype(int)
        approach = np.einsum("si,si->s", ways[segment], self._normals[facet])
        enters = approach < -1e-9 * np.linalg.norm(ways[segment], axis=1)
        segment = segment[enters]
        corners = self._facets[facet[enters]]
        # start + t way = corner_0 + Σ_i s_i (corner_i − corner_0)
        columns = np.concatenate([ways[segment, None], corners[:, :1] - corners[:, 1:]], axis=1)
        offsets = corners[:, 0] - starts[segment]
        shares = np.linalg.solve(np.swapaxes(columns, 1, 2), offsets[..., None])[..., 0]
        meets = (shares >= -CONTACT_DISTANCE).all(axis=1) & (shares[:, 0] <= 1 + CONTACT_DISTANCE)
        blocked[segment[meets & (shares[:, 1:].sum(axis=1) <= 1 + CONTACT_DISTANCE)]] = True
        return blocked

    def hold(self, points: np.ndarray, width: float) -> np.ndarray:
        """For each point, whether a wall is within about ``width`` of it."""
        step = width * np.sqrt([2, 3, 5][: points.shape[1]])
        return self.between(points - step, points + step) | self.between(
            points + step, points - step
        )


class WalledNodes(Nodes):
    """With what lies between them and a point of data."""

    @cached_property
    def periods(self) -> np.ndarray:
        """For each axis, the period of a periodic mesh, or zero."""
        if self.mesh.coordinates.ufl_element().sobolev_space == ufl.H1:
            return np.zeros(self.x.shape[1])
        x = ufl.SpatialCoordinate(self.mesh)
        shared = fd.VectorFunctionSpace(self.mesh, "CG", 1)
        broken = fd.FunctionSpace(self.mesh, "DG", 1, variant="equispaced")
        jumps = np.abs(at_nodes(broken, x - fd.Function(shared).interpolate(x)))
        jumps = np.array([self.comm.allreduce(j.max(initial=0.0), MPI.MAX) for j in jumps.T])
        return np.where(jumps > 1e-6 * self.extent, jumps, 0.0)

    @cached_property
    def walls(self) -> Walls:
        return Walls(self.mesh)


def on_wall(nodes: Nodes) -> np.ndarray:
    return Walls(nodes.mesh).hold(nodes.x, 1e-9 * nodes.extent.max())
