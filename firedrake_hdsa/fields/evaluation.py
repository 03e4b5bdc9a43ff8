"""Data that is a Function already, on the same mesh or another."""

import firedrake as fd
import numpy as np
from firedrake import Function

from ..errors import HDSAError
from .nodes import Nodes, interior_space
from .vectors import Space, Vector, read, write

MAX_CELLS_OUTSIDE = 0.1  # in cells: how far outside a mesh a point may lie, as on a curved boundary
ONE_SIDED_STEP = 1e-3  # of the way to `Nodes.inside`: enough to tell the two sides of a slit apart


def _require_orientations(*spaces: Space) -> None:
    """On a manifold, Firedrake crashes on a Piola map with no ``init_cell_orientations``."""
    for space in spaces:
        mesh = space.mesh()
        is_manifold = mesh.topological_dimension < mesh.geometric_dimension
        mapping = space.ufl_element().mapping()
        if is_manifold and mapping not in ("identity", "covariant Piola", "symmetries"):
            try:
                mesh.cell_orientations()
            except (AttributeError, RuntimeError):
                raise HDSAError(
                    "An H(div) field on a manifold needs the orientation of its cells. Call "
                    "mesh.init_cell_orientations(normal) first."
                ) from None


def on_same_mesh(source: Function, space: Space) -> Vector:
    _require_orientations(source.function_space(), space)
    try:
        return read(Function(space).interpolate(source))
    except NotImplementedError:  # an element such as MINI has no interpolation
        return read(fd.project(source, space, solver_parameters={"ksp_rtol": 1e-14}))


def with_point_values(source: Function) -> Function:
    """Firedrake evaluates a mapped element on a manifold without its cells' orientations."""
    space = source.function_space()
    if space.ufl_element().mapping() == "identity":
        return source
    _require_orientations(space)
    return Function(interior_space(space)).interpolate(source)


def values_on(cloud: fd.MeshGeometry, shape: tuple[int, ...]) -> Space:
    """The space with one value of that ``shape`` at each point of a ``VertexOnlyMesh``."""
    if shape:
        return fd.TensorFunctionSpace(cloud, "DG", 0, shape=shape)
    return fd.FunctionSpace(cloud, "DG", 0)


def cloud_in(mesh: fd.MeshGeometry, points: np.ndarray) -> fd.MeshGeometry:
    """Each rank's own ``points``, as far as they lie in ``mesh``."""
    tolerance = mesh.tolerance
    try:
        mesh.tolerance = MAX_CELLS_OUTSIDE
        return fd.VertexOnlyMesh(mesh, points, missing_points_behaviour="ignore", redundant=False)
    finally:
        mesh.tolerance = tolerance


class Evaluator:
    """The values of Functions on ``mesh`` at each rank's own ``points``, or NaN outside it."""

    def __init__(self, mesh: fd.MeshGeometry, points: np.ndarray) -> None:
        self._cloud = cloud_in(mesh, points)

    def __call__(self, source: Function) -> np.ndarray:
        space = source.function_space()
        if space.mesh().topological_dimension < space.mesh().geometric_dimension:
            source = with_point_values(source)
        found = Function(values_on(self._cloud.input_ordering, space.value_shape))
        found.dat.data_wo[...] = np.nan
        found.interpolate(Function(values_on(self._cloud, space.value_shape)).interpolate(source))
        return read(found).reshape(-1, space.value_size)


def on_each_side(
    source: Function, x: np.ndarray, inside: np.ndarray, on_wall: np.ndarray
) -> np.ndarray:
    """``source`` at ``x``. Points ``on_wall`` get its limit from the side of ``inside``."""
    near, far = ((x + k * ONE_SIDED_STEP * (inside - x))[on_wall] for k in (1, 2))
    found = Evaluator(source.function_space().mesh(), np.vstack([x, near, far]))(source)
    found, at_near, at_far = np.split(found, [len(x), len(x) + len(near)])
    limit = 2 * at_near - at_far
    found[on_wall] = np.where(np.isnan(limit), found[on_wall], limit)
    return found


def from_nodes(space: Space, nodes: Nodes, found: np.ndarray, unknown: int = 0) -> Vector:
    """The unknowns in ``space``, from one row of values for each node, which must not be NaN."""
    missing = nodes.comm.allreduce(int(np.isnan(found).any(axis=1).sum()))
    count = nodes.comm.allreduce(len(found))
    cause = ""
    if unknown:
        cause = f"It has {unknown} NaN, masked or fill value(s), which count as missing. "
    if missing:
        raise HDSAError(
            f"The data does not cover the mesh: {missing} of {count} nodes "
            f"({100 * missing / count:.3g}%) are missing. {cause}Check the units and origin of the "
            "coordinates, and export the whole domain. For data that stops just short, such as "
            "cell centres, pass max_distance to as_function. For probes, a surface or a part of "
            "the domain, give the run as RunResult(data, partial=True)."
        )
    nodal = write(Function(nodes.space), found.ravel())
    return read(nodal) if nodes.space is space else on_same_mesh(nodal, space)
