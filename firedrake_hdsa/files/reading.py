"""From data that is no Function on a mesh to the unknowns of a space."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from firedrake import Function

from ..errors import HDSAError
from ..fields.data import Name, PointValues, StateData, Time
from ..fields.evaluation import from_nodes
from ..fields.layout import as_list
from ..fields.nodes import coordinates, has_point_values, nodal_space
from ..fields.vectors import Space, Vector, anywhere, read
from ..support.ensemble import failing_together
from .cells import interpolate_cells
from .neighbours import Neighbours
from .opening import load_fields, opened
from .points import at_own_nodes, interpolate_points
from .samples import (
    Cells,
    Grid,
    Points,
    Samples,
    from_arrays,
    require_one_copy,
    spanned_axes,
    spanned_components,
)
from .source import Loaded, Source
from .walls import WalledNodes


def load_steps(
    V: Space,
    data: StateData,
    name: Name,
    times: Iterable[Time] | None,
    wanted: Sequence[bool],
    coordinates: Name,
    format: str | None,
) -> tuple[list[list[StateData]], str]:
    """What ``data`` holds for each field of ``V``, at these times or at all, and a note on that."""
    listed = () if times is None else list(times)
    axes: list[str] = as_list(coordinates or [])
    with failing_together(V.comm, "rank {}"), opened(data, V, listed, axes, format) as stored:
        source = stored.with_named_times(name)
        steps = source.in_order() if times is None else list(map(source.step, listed))
        found = [load_fields(source, V, name, step, wanted) for step in steps]
    loaded = [[part and part.data for part in parts] for parts in found]
    return loaded, _note(source, steps, found)


def _note(source: Source, steps: Sequence[int], found: Sequence[Sequence[Loaded | None]]) -> str:
    """The fields, their components, points and ranges, the times, and the coordinates."""
    texts = []
    for parts in zip(*found):
        if parts[0]:
            arrays = [_values(part.data) for part in parts]
            low, high = (
                end([end(a, axis=None) for a in arrays]) for end in (np.fmin.reduce, np.fmax.reduce)
            )
            count = np.sum(~np.isnan(arrays[0]).all(axis=1))
            places = "cells" if getattr(parts[0].data, "in_cells", False) else "points"
            texts.append(f"{parts[0].name} at {count} {places}, from {low:.6g} to {high:.6g}")
    times = [str(source.times[step]) for step in steps if len(source.times)]
    when = (
        f"{len(times)} times, {times[0]} to {times[-1]}"
        if times[1:]
        else f"time {[*times, 'none'][0]}"
    )
    where = ", ".join(source.coordinates) or "the mesh's"
    return f"{source.label}: {'; '.join(texts)}; {when}; coordinates {where}"


def _values(data: Samples | Function) -> np.ndarray:
    """A row for each point. Of a Function, only each rank's least and greatest are gathered."""
    if not isinstance(data, Function):
        return data.values
    own = read(data)
    ends = data.comm.allgather([own.min(initial=np.inf), own.max(initial=-np.inf)])
    extremes = [np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]]
    return np.broadcast_to(
        extremes, (data.function_space().dim() // data.function_space().block_size, 2)
    )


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
    is_function = isinstance(data, Function)
    if is_function:
        nodal = nodal_space(data.function_space())
        is_nodal = nodal is data.function_space()
        data = gather_points(data if is_nodal else Function(nodal).interpolate(data))
    data = _checked(space, data)
    if not (is_function or isinstance(data, Cells)):
        require_one_copy(data.points, data.values, "The data", in_cells=False)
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
