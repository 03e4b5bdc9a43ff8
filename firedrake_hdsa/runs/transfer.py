"""Bring data from another mesh, another element or another code into a function space."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from firedrake import Function

from ..errors import HDSAError, positive
from ..fields.data import Name, PointValues, ReadPoints, StateData, Time
from ..fields.evaluation import from_nodes, on_each_side, on_same_mesh
from ..fields.internals import is_point_cloud, mesh_with_cells
from ..fields.layout import Layout
from ..fields.nodes import Nodes, extent_of, nodal_space
from ..fields.vectors import Space, Vector, anywhere, is_real, largest, read, space_key
from ..support.reporting import stage
from .door import files, holds_names, load_steps
from .notes import attach, collecting, recall

# Notes on a result of `as_function` where its mesh was at the time.
COORDINATES_ATTRIBUTE = "hdsa_read_at"
COORDINATE_TOLERANCE = 1e-6  # of a mesh's extent
MIN_FILL_VALUE = 0.99e30  # codes mark missing data by 1e30 or more


@stage("transfer")
def as_function(
    V: Space,
    data: StateData,
    *,
    name: Name = None,
    time: Time | Sequence[Time] = None,
    max_distance: float | None = None,
    coordinates: Name = None,
    format: str | None = None,
) -> Function | list[Function]:
    """A new Function in ``V`` that holds ``data``.

    Parameters
    ----------
    V
        Any function space.
    data
        A Function on any mesh and element; the path of a result file or a text table; a PyVista or
        meshio mesh; an xarray; a DataFrame or mapping of columns; or a pair (points, values).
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
    coordinates
        The columns or variables that hold the coordinates of a table or an array, in the mesh's
        order. By default they are those whose whole names say so, such as ``x`` and ``Y [m]``.
    format
        The format of a file, where its content is misjudged: ``"table"``, ``"gmsh"``, ``"exodus"``
        and so on, or the usual suffix, such as ``"vtu"``.

    Returns
    -------
    Function or list of Function
        A list if ``time`` is one.

    Raises
    ------
    HDSAError
        If the data does not cover the mesh, has the wrong shape, or leaves the choice open.

    Examples
    --------
    >>> u_high = as_function(V, "case.foam", name="U", time="last")
    """
    layout = Layout(V)
    is_series = isinstance(time, (list, tuple, range, np.ndarray))
    reach = None if max_distance is None else positive(max_distance, "max_distance")
    places = {f.space.mesh(): read(mesh_with_cells(f.space).coordinates) for f in layout.fields}

    def function(parts: list[StateData]) -> Function:
        vectors = [read_field(f.space, part, reach) for f, part in zip(layout.fields, parts)]
        result = layout.function_list(np.concatenate(vectors))[0]
        for field, part, own in zip(layout.fields, parts, result.subfunctions):
            mesh = field.space.mesh()
            if not (isinstance(part, Function) and part.function_space().mesh() is mesh):
                setattr(own.dat, COORDINATES_ATTRIBUTE, places[mesh])
        attach(result, notes)
        return result

    if not holds_names(data) and any(x is not None for x in (name, time, coordinates, format)):
        raise HDSAError(f"A {type(data).__name__} has no names or times. Leave those out.")
    with collecting() as notes:
        if holds_names(data):
            times = cast(Sequence[Time], time if is_series else [time])
            steps = load_steps(V, data, name, times, [True] * len(V), coordinates, format)
        else:
            steps = [split_fields(V, data, "The data")]
        functions = list(map(function, steps))
    return functions if is_series else functions[0]


@stage("transfer")
def as_points(
    V: Space,
    data: StateData,
    *,
    name: Name = None,
    time: Time | Sequence[Time] = None,
    coordinates: Name = None,
    format: str | None = None,
) -> StateData:
    """One field of a file or a table at its own points, for ``RunResult(..., partial=True)``.

    It is needed only to pick the field or the time. Nothing is interpolated.

    Parameters
    ----------
    V
        The space of the field.
    data
        Anything with names that `as_function` reads. It need not cover the mesh.
    name, time, coordinates, format
        As for `as_function`.

    Returns
    -------
    tuple or list
        The pair (points, values). For a mixed ``V`` it is a list of pairs, and for a list of times
        a list of those results.

    Examples
    --------
    >>> run = RunResult(as_points(V, "wall.vtp", name="T"), partial=True)
    """
    Layout(V)
    if not holds_names(data):
        raise HDSAError(
            f"A {type(data).__name__} has no names or times. Give it to the run as it is."
        )
    is_series = isinstance(time, (list, tuple, range, np.ndarray))
    found = []
    with collecting() as notes:
        times = cast(Sequence[Time], time if is_series else [time])
        steps = load_steps(V, data, name, times, [True] * len(V), coordinates, format)
    for parts in steps:
        pairs = [ReadPoints(*files().point_values(space, part)) for space, part in zip(V, parts)]
        for pair in pairs:
            pair.notes = notes
        found.append(pairs if len(V) > 1 else pairs[0])
    return found if is_series else found[0]


def read_points(space: Space, data: StateData) -> Vector | PointValues:
    """``data`` at its own points. Only a whole Function on the space's mesh gives unknowns."""
    recall(data)
    if holds_names(data):
        data = load_steps(space, data, None, [None], [True])[0][0]
    is_whole = isinstance(data, Function) and data.function_space().mesh() is space.mesh()
    if is_real(space) or (
        is_whole and not anywhere(space.comm, ~(abs(read(data)) < MIN_FILL_VALUE))
    ):
        return read_field(space, data)
    return files().point_values(space, data)


def require_same_place(data: StateData) -> None:
    """Refuse a result of `as_function` whose mesh has moved since."""
    then = getattr(data.dat, COORDINATES_ATTRIBUTE, None) if isinstance(data, Function) else None
    if then is None:
        return
    mesh = mesh_with_cells(data.function_space())
    if (
        largest(mesh.comm, then - read(mesh.coordinates))
        > COORDINATE_TOLERANCE * extent_of(mesh).max()
    ):
        raise HDSAError(
            "as_function read it while the mesh had another shape than this run's control gives. "
            "Pass the data itself, or read it into a space on moved_mesh(Jhat, control)."
        )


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


def read_field(space: Space, data: StateData, reach: float | None = None) -> Vector:
    """The unknowns of ``data`` in the unmixed ``space``."""
    recall(data)
    if holds_names(data):
        data = load_steps(space, data, None, [None], [True])[0][0]
    if is_real(space) and not (isinstance(data, Function) and is_real(data.function_space())):
        raise HDSAError("Data for an R space must be a Function in an R space.")
    if not isinstance(data, Function):
        return files().read_samples(space, data, reach)
    source = data.function_space()
    if len(source) > 1 or source.value_shape != space.value_shape:
        raise HDSAError(
            f"The data has values of shape {source.value_shape} in {len(source)} field(s), "
            f"but one field of shape {space.value_shape} is needed. Pass the matching field."
        )
    # A Function has no mask, so one with a NaN or a fill value is refused.
    values = read(data)
    Layout(source).finite(np.where(np.abs(values) > MIN_FILL_VALUE, np.nan, values), "The data")
    if is_real(space) or space_key(source) == space_key(space):
        return values
    if source.mesh() is space.mesh():
        return on_same_mesh(data, space)
    if is_point_cloud(source.mesh()):
        return files().read_samples(space, files().gather_points(data), reach)
    nodes = Nodes(nodal_space(space))
    found = across_meshes(data, nodes)
    nodes.check_extent(extent_of(source.mesh()))
    if reach is not None and anywhere(nodes.comm, np.isnan(found)):
        found = files().with_nearest_values(found, data, nodes.space, reach)
    return from_nodes(space, nodes, found)


def across_meshes(source: Function, nodes: Nodes) -> np.ndarray:
    """One row for each node, with NaN where ``source`` does not reach."""
    mesh = source.function_space().mesh()
    if mesh.geometric_dimension != nodes.x.shape[1] or mesh.comm.size != nodes.comm.size:
        raise HDSAError(
            "The data's mesh has another dimension or another communicator than the problem's. "
            "Load it with comm=mesh.comm, or pass points and values in the problem's coordinates."
        )
    try:
        on_wall = files().on_wall(nodes)
    except HDSAError:  # without that package, any node may be on one
        on_wall = np.ones(len(nodes.x), dtype=bool)
    inside = nodes.inside if anywhere(nodes.comm, on_wall) else nodes.x
    return on_each_side(source, nodes.x, inside, on_wall)
