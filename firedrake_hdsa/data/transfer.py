"""Bring data from another mesh, another element or another code into a function space."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias, cast

import numpy as np
from firedrake import Function

from ..errors import HDSAError, positive, warn
from ..fields.ensemble import failing_together
from ..fields.internals import is_point_cloud
from ..fields.layout import Layout
from ..fields.reporting import stage
from ..fields.vectors import Space, Vector, anywhere, is_real, read, space_key, write
from .cells import interpolate_cells
from .functions import across_meshes, on_same_mesh
from .neighbours import Neighbours
from .nodes import Nodes, extent_of, gather_points, has_point_values, nodal_space
from .opening import holds_names, load_fields, opened
from .points import at_own_nodes, interpolate_points
from .samples import Cells, Grid, Samples, from_arrays, spanned_axes, spanned_components
from .source import Name, Time

# A Function, a pair (points, values), a path, or an object of PyVista, meshio, xarray or pandas;
# for several fields or times, a list of these. None is a field that is left out.
StateData: TypeAlias = Any

OTHER_UNITS = 8.0  # times the mesh's extent: data so large is likelier in other units than wider


@stage("transfer")
def as_function(
    V: Space,
    data: StateData,
    *,
    name: Name = None,
    time: Time | Sequence[Time] = None,
    max_distance: float | None = None,
) -> Function | list[Function]:
    """A new Function in ``V`` that holds ``data``.

    Parameters
    ----------
    V
        Any function space.
    data
        A Function on any mesh and element; the path of a result file; a PyVista or meshio mesh; an
        xarray DataArray or Dataset; a DataFrame or mapping of columns; or a pair (points, values).
        All but a Function must be the same on all ranks. For a mixed ``V``, also a list with such
        data for each field.
    name
        The field to take, where several have the right shape. A list has one name for each
        component of a vector, or for each field of a mixed ``V``.
    time
        The time to take, where there are several: its value, or ``"last"``. A list of times gives a
        list of Functions.
    max_distance
        The farthest that a node may be from the data. Within it, a node that the data does not
        cover takes the nearest value.

    Raises
    ------
    HDSAError
        If the data does not cover the mesh, has the wrong shape, or leaves the choice open.
    """
    layout, is_series = Layout(V), isinstance(time, (list, tuple, range, np.ndarray))
    reach = None if max_distance is None else positive(max_distance, "max_distance")

    def function(parts: list[StateData]) -> Function:
        vectors = [read_field(f.space, part, reach) for f, part in zip(layout.fields, parts)]
        return layout.function_list(np.concatenate(vectors))[0]

    if not holds_names(data):
        if name is not None or time is not None:
            raise HDSAError(f"A {type(data).__name__} has no names or times. Leave those out.")
        return function(split_fields(V, data, "The data"))
    times = list(cast(Sequence[Time], time)) if is_series else [cast(Time, time)]
    functions = list(map(function, load_steps(V, data, name, times, [True] * len(V))))
    return functions if is_series else functions[0]


def load_steps(
    V: Space, data: StateData, name: Name, times: list[Time], wanted: Sequence[bool]
) -> list[list[StateData]]:
    """For each time, and each field of ``V``, what ``data`` holds. Every rank reads all of it."""
    with failing_together(V.comm, "rank {}"), opened(data, V, times) as source:
        return [load_fields(source, V, name, source.step(time), wanted) for time in times]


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


def _one_field(space: Space, data: StateData) -> Function | Samples:
    if holds_names(data):
        data = load_steps(space, data, None, [None], [True])[0][0]
    if is_real(space) and not (isinstance(data, Function) and is_real(data.function_space())):
        raise HDSAError("Data for an R space must be a Function in an R space.")
    if isinstance(data, Function):
        source = data.function_space()
        if len(source) > 1 or source.value_shape != space.value_shape:
            raise HDSAError(
                f"The data has values of shape {source.value_shape} in {len(source)} field(s), "
                f"but one field of shape {space.value_shape} is needed. Pass the matching field."
            )
        return with_known_values(data)
    with failing_together(space.comm, "rank {}"):
        if isinstance(data, (list, tuple)) and len(data) == 2:
            data = from_arrays(*data)
        if not isinstance(data, Samples):
            raise HDSAError(
                "The data must be a Function, a path, a mesh, an xarray, a table or a pair "
                f"(points, values), but it is a {type(data).__name__}."
            )
    if len(set(space.comm.allgather((data.bounds.sum(), np.nansum(data.values))))) > 1:
        raise HDSAError("points and values must be the same on all ranks. Gather them first.")
    return data


def with_known_values(function: Function) -> Function:
    """A Function has no mask, so one with a NaN or a fill value is refused."""
    layout, values = Layout(function.function_space()), read(function)
    layout.finite(np.where(np.abs(values) > 0.99e30, np.nan, values), "The data")
    return function


def read_field(space: Space, given: StateData, reach: float | None = None) -> Vector:
    """The unknowns of ``given`` in the unmixed ``space``."""
    data = _one_field(space, given)
    if isinstance(data, Function):
        if is_real(space) or space_key(data.function_space()) == space_key(space):
            return read(data)
        if data.function_space().mesh() is space.mesh():
            return on_same_mesh(data, space)
        if is_point_cloud(data.function_space().mesh()):
            data = from_arrays(*gather_points(data))
    nodes = Nodes(nodal_space(space))
    if isinstance(data, Function):
        found, missing = _from_function(data, nodes, reach), 0
    else:
        axes = spanned_axes(data, nodes.x.shape[1] - (data.geographic and nodes.is_manifold))
        data = replace(data, values=spanned_components(data.values, space.value_shape, axes))
        missing = int(np.isnan(data.values).any(axis=1).sum())
        if has_point_values(space):
            own = nodes if nodes.space is space else Nodes(space)
            if (values := at_own_nodes(data, axes, own)) is not None:
                return values.ravel()
        found = _from_samples(data, axes, nodes, reach)
    _require_cover(nodes, found, missing)
    nodal = write(Function(nodes.space), found.ravel())
    return read(nodal) if nodes.space is space else on_same_mesh(nodal, space)


def _from_function(data: Function, nodes: Nodes, reach: float | None) -> np.ndarray:
    source = data.function_space()
    found = across_meshes(data, nodes)
    _check_extent(extent_of(source.mesh()), nodes)
    if reach is not None and anywhere(nodes.comm, rest := np.isnan(found).any(axis=1)):
        points, values = gather_points(Function(nodal_space(source)).interpolate(data))
        neighbours = Neighbours(points, values.reshape(len(points), -1), nodes, rest)
        found[rest] = neighbours.nearest(reach, joined=True)
    return found


def _from_samples(data: Samples, axes: list[int], nodes: Nodes, reach: float | None) -> np.ndarray:
    if not data.geographic:
        _check_extent(np.diff(data.bounds, axis=0)[0, axes], nodes)
    if isinstance(data, Cells):
        found = interpolate_cells(data, nodes, axes, reach)
        if reach is not None and anywhere(nodes.comm, rest := np.isnan(found).any(axis=1)):
            neighbours = Neighbours(data.points[:, axes], data.values, nodes, rest)
            found[rest] = neighbours.nearest(reach, joined=True)
        return found
    if not isinstance(data, Grid):
        return interpolate_points(replace(data, points=data.points[:, axes]), nodes, reach)
    layers = tuple(axis for axis in range(len(data.axes)) if axis not in axes)
    if layers:
        block = data.values.reshape(*map(len, data.axes), -1).mean(axis=layers)
        kept = tuple(data.axes[axis] for axis in axes)
        data = replace(data, axes=kept, values=block.reshape(-1, block.shape[-1]))
    return interpolate_points(data, nodes, reach)


def _check_extent(extent: np.ndarray, nodes: Nodes) -> None:
    spread = nodes.extent > 0
    if (ratio := (extent[spread] / nodes.extent[spread]).min()) > OTHER_UNITS:
        warn(
            f"The data's extent is {ratio:.3g} times the mesh's, so only a corner of it is used. "
            "Are its coordinates in other units, such as mm for m? If so, scale them."
        )


def _require_cover(nodes: Nodes, found: np.ndarray, unknown: int) -> None:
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
            "cell centres, pass max_distance to as_function."
        )
