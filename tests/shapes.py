"""Meshes on which data is hard to bring over."""

import numpy as np
from firedrake import *
from firedrake.mesh import plex_from_cell_list


def slit(n, width):
    """The points and triangles of a unit square with a wall at x = 1/2, up to y = 2/3."""
    x = np.r_[
        np.linspace(0, 0.5 - width / 2, n // 2 + 1), np.linspace(0.5 + width / 2, 1, n // 2 + 1)
    ]
    y = np.linspace(0, 1, n + 1)
    points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
    corner = ((n + 1) * np.arange(n + 1)[:, None] + np.arange(n)).ravel()
    cells = np.r_[corner[:, None] + [0, n + 1, 1], corner[:, None] + [1, n + 1, n + 2]]
    centres = points[cells].mean(axis=1)
    between = abs(centres[:, 0] - 0.5) <= width / 2 + 1e-12
    cells = cells[~(between & ((centres[:, 1] < 2 / 3) | (width == 0)))]
    if width == 0:  # above the wall, the two halves share their points
        right = (cells // (n + 1) == n // 2 + 1) & (points[cells, 1] > 2 / 3 - 1e-12)
        cells[right] -= n + 1
    used, cells = np.unique(cells, return_inverse=True)
    return points[used], cells.reshape(-1, 3)


def slit_mesh(n, width, comm=COMM_WORLD):
    points, cells = slit(n, width)
    return Mesh(plex_from_cell_list(2, cells.astype("i4"), points, comm), comm=comm)


def sphere(level, comm=COMM_WORLD):
    mesh = UnitIcosahedralSphereMesh(level, comm=comm)
    mesh.init_cell_orientations(SpatialCoordinate(mesh))
    return mesh


def vertices(mesh):
    """Of a mesh that every rank has whole."""
    V = VectorFunctionSpace(mesh, "CG", 1)
    return Function(V).interpolate(SpatialCoordinate(mesh)).dat.data_ro.copy()


def grid(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
