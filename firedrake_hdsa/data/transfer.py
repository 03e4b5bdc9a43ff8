"""Bring data from another mesh, another element or another code into a function space."""

from collections.abc import Sequence
from typing import TypeAlias, cast

import firedrake as fd
import numpy as np
import ufl
from firedrake import Function
from numpy.typing import ArrayLike

from ..errors import HDSAError
from ..fields.internals import is_point_cloud
from ..fields.layout import Layout
from ..fields.reporting import stage
from ..fields.vectors import Space, Vector, is_real, read, space_key, write
from .scattered import interpolate_scattered

# One field: a Function on any mesh, or (points, values).
FieldData: TypeAlias = Function | tuple[ArrayLike, ArrayLike]
# A Function of a possibly mixed space, or a list of them. None is a field that is left out.
StateData: TypeAlias = FieldData | Sequence["StateData"] | None

# How far outside the source mesh a node may lie, in cells. It allows for curved boundaries.
REACH = 0.1


@stage("transfer")
def as_function(V: Space, data: StateData, *, max_distance: float | None = None) -> Function:
    """A new Function in ``V`` that holds ``data``.

    Parameters
    ----------
    V
        Any function space.
    data
        A Function on any mesh and element, or a pair (points, values) of arrays that are the same
        on all ranks. For a mixed ``V``: a mixed Function, or a list with such data for each field.
    max_distance
        For points and values: the farthest that a node may be from the nearest point. Within it,
        a node outside the points' convex hull takes the nearest value.

    Raises
    ------
    HDSAError
        If the data does not cover the mesh, has the wrong shape, or is not finite.
    """
    layout = Layout(V)
    parts = split_fields(V, data, "The data")
    vectors = [read_field(f.space, part, max_distance) for f, part in zip(layout.fields, parts)]
    return layout.function_list(np.concatenate(vectors))[0]


def split_fields(V: Space, data: StateData, name: str) -> list[StateData]:
    """``data`` as a list with one item for each field of ``V``."""
    if len(V) == 1:
        return [data]
    parts = data.subfunctions if isinstance(data, Function) else data
    if not isinstance(parts, (list, tuple)) or len(parts) != len(V):
        raise HDSAError(
            f"{name} must have {len(V)} fields, like its mixed space. Pass a mixed Function, or a "
            "list with one item for each field."
        )
    return list(parts)


def _one_field(space: Space, data: StateData) -> FieldData:
    if isinstance(data, Function):
        source = data.function_space()
        Layout(source).vector(data, "The data")
        if len(source) > 1 or source.value_shape != space.value_shape:
            raise HDSAError(
                f"The data has values of shape {source.value_shape} in {len(source)} field(s), "
                f"but one field of shape {space.value_shape} is needed. Pass the matching field."
            )
    elif not (isinstance(data, (list, tuple)) and len(data) == 2):
        raise HDSAError(
            "The data must be a Function or a pair (points, values), but it is a "
            f"{type(data).__name__}."
        )
    if is_real(space) and not (isinstance(data, Function) and is_real(data.function_space())):
        raise HDSAError("Data for an R space must be a Function in an R space.")
    return cast(FieldData, data)


def read_field(space: Space, given: StateData, max_distance: float | None = None) -> Vector:
    """The unknowns of ``given`` in the unmixed ``space``."""
    data = _one_field(space, given)
    if isinstance(data, Function):
        if is_real(space) or space_key(data.function_space()) == space_key(space):
            return read(data)
        if data.function_space().mesh() is space.mesh():
            return _on_same_mesh(data, space)
    nodal = Function(_nodal_space(space))
    if isinstance(data, Function) and not is_point_cloud(data.function_space().mesh()):
        _across_meshes(data, nodal)
    else:
        points, values = gather_points(data) if isinstance(data, Function) else data
        nodes = coordinates(nodal.function_space())
        found = interpolate_scattered(
            space.comm, points, values, nodes, space.value_shape, max_distance
        )
        write(nodal, found.ravel())
    _require_cover(nodal)
    return read(nodal) if nodal.function_space() is space else _on_same_mesh(nodal, space)


def _on_same_mesh(source: Function, space: Space) -> Vector:
    try:
        return read(Function(space).interpolate(source))
    except NotImplementedError:  # an element such as MINI has no interpolation
        return read(fd.project(source, space, solver_parameters={"ksp_rtol": 1e-14}))


def _nodal_space(space: Space) -> Space:
    """``space`` if its unknowns are unambiguous point values, else a DG space that contains it."""
    element, mesh = space.ufl_element(), space.mesh()
    pointwise = (
        space.finat_element.has_pointwise_dual_basis and space.block_size == space.value_size
    )
    if is_point_cloud(mesh) or (pointwise and element.sobolev_space == ufl.H1):
        return space
    degree = element.embedded_superdegree
    if not space.value_shape:
        return fd.FunctionSpace(mesh, "DG", degree)
    return fd.TensorFunctionSpace(mesh, "DG", degree, shape=space.value_shape)


def coordinates(space: Space) -> np.ndarray:
    """The owned nodes of a space of point values, one a row."""
    mesh, element = space.mesh(), space.ufl_element()
    if is_point_cloud(mesh):
        nodes = mesh.coordinates
    else:
        scalar = element.sub_elements[0] if element.sub_elements else element
        nodes = Function(fd.VectorFunctionSpace(mesh, scalar)).interpolate(
            ufl.SpatialCoordinate(mesh)
        )
    return read(nodes).reshape(-1, mesh.geometric_dimension)


def gather_points(function: Function) -> tuple[np.ndarray, np.ndarray]:
    """The points and values of point observations, on all ranks."""
    space = function.function_space()
    values = read(function).reshape(-1, *space.value_shape)
    return (
        np.concatenate(space.comm.allgather(coordinates(space))),
        np.concatenate(space.comm.allgather(values)),
    )


def _across_meshes(source: Function, target: Function) -> None:
    """Interpolate, and leave NaN where ``source`` does not reach."""
    mesh, space = source.function_space().mesh(), target.function_space()
    if (
        mesh.geometric_dimension != space.mesh().geometric_dimension
        or mesh.comm.size != space.comm.size
    ):
        raise HDSAError(
            "The data's mesh has another dimension or another communicator than the problem's. "
            "Load it with comm=mesh.comm, or pass points and values in the problem's coordinates."
        )
    nodes, tolerance = coordinates(space), mesh.tolerance
    try:
        mesh.tolerance = REACH
        cloud = fd.VertexOnlyMesh(mesh, nodes, missing_points_behaviour="ignore", redundant=False)
    finally:
        mesh.tolerance = tolerance
    shape = space.value_shape

    def on(points: fd.MeshGeometry) -> Function:
        if shape:
            return Function(fd.TensorFunctionSpace(points, "DG", 0, shape=shape))
        return Function(fd.FunctionSpace(points, "DG", 0))

    found = on(cloud.input_ordering)
    found.dat.data_wo[...] = np.nan
    found.interpolate(on(cloud).interpolate(source))
    write(target, read(found))


def _require_cover(function: Function) -> None:
    values = read(function).reshape(-1, function.function_space().value_size)
    missing = function.comm.allreduce(int(np.isnan(values).any(axis=1).sum()))
    count = function.comm.allreduce(len(values))
    if missing:
        raise HDSAError(
            f"The data does not cover the mesh: {missing} of {count} nodes "
            f"({100 * missing / count:.3g}%) are missing. Check the units and origin of the "
            "coordinates, and export the whole domain. For points that stop just short of the "
            "boundary, such as cell centres, pass max_distance to as_function."
        )
