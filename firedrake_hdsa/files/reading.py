"""From data that is no Function on a mesh to the unknowns of a space."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from firedrake import Function

from ..errors import HDSAError
from ..fields.data import Name, PointValues, StateData, Time
from ..fields.evaluation import from_nodes
from ..fields.nodes import coordinates, has_point_values, nodal_space
from ..fields.vectors import Space, Vector, anywhere, read
from ..support.ensemble import failing_together
from .cells import interpolate_cells
from .neighbours import Neighbours
from .opening import load_fields, opened
from .points import at_own_nodes, interpolate_points
from .samples import Cells, Grid, Points, Samples, from_arrays, spanned_axes, spanned_components
from .walls import WalledNodes


def load_steps(
    V: Space, data: StateData, name: Name, times: Iterable[Time] | None, wanted: Sequence[bool]
) -> list[list[StateData]]:
    """What ``data`` holds for each field of ``V``, at these times or at all."""
    listed = () if times is None else list(times)
    with failing_together(V.comm, "rank {}"), opened(data, V, listed) as source:
        steps = range(len(source.times) or 1) if times is None else map(source.step, listed)
        return [load_fields(source, V, name, step, wanted) for step in steps]


def gather_points(function: Function) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and values of a Function of point values, on all ranks."""
    space = function.function_space()
    values = read(function).reshape(-1, *space.value_shape)
    return (
        np.concatenate(space.comm.allgather(coordinates(space))),
        np.concatenate(space.comm.allgather(values)),
    )


def at_same_points(space: Space, points: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """The ``values`` in the order of the space's nodes, or None if those are other points."""
    data = Points(points, values.reshape(len(points), -1))
    return at_own_nodes(data, list(range(points.shape[1])), WalledNodes(space, follows_cells=False))


def _checked(space: Space, data: StateData) -> Samples:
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


def point_values(space: Space, data: StateData) -> PointValues:
    """At the data's own points, with the coordinates and the components that ``space`` has."""
    if isinstance(data, Function):
        nodal = nodal_space(data.function_space())
        is_nodal = nodal is data.function_space()
        data = gather_points(data if is_nodal else Function(nodal).interpolate(data))
    data = _checked(space, data)
    axes = spanned_axes(data, space.mesh().geometric_dimension, may_be_a_patch=True)
    values = spanned_components(data.values, space.value_shape, axes)
    return PointValues(data.points[:, axes], values)


def read_samples(space: Space, data: StateData, reach: float | None) -> Vector:
    data = _checked(space, data)
    nodes = WalledNodes(nodal_space(space))
    axes = spanned_axes(data, nodes.x.shape[1] - (data.geographic and nodes.is_manifold))
    data = replace(data, values=spanned_components(data.values, space.value_shape, axes))
    if has_point_values(space):
        values = at_own_nodes(data, axes, nodes if nodes.space is space else WalledNodes(space))
        if values is not None:
            return values.ravel()
    unknown = int(np.isnan(data.values).any(axis=1).sum())
    return from_nodes(space, nodes, _from_samples(data, axes, nodes, reach), unknown)


def with_nearest_values(
    found: np.ndarray, source: Function, space: Space, reach: float
) -> np.ndarray:
    """``found``, with the nearest value of ``source`` for each node of ``space`` that has NaN."""
    rest = np.isnan(found).any(axis=1)
    nodal = Function(nodal_space(source.function_space())).interpolate(source)
    points, values = gather_points(nodal)
    neighbours = Neighbours(points, values.reshape(len(points), -1), WalledNodes(space), rest)
    found[rest] = neighbours.nearest(reach, joined=True)
    return found


def _from_samples(
    data: Samples, axes: list[int], nodes: WalledNodes, reach: float | None
) -> np.ndarray:
    if not data.geographic:
        nodes.check_extent(np.diff(data.bounds, axis=0)[0, axes])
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
