"""Arrays whose coordinates are known by name: xarray's, and the columns of a table."""

import re
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import HDSAError
from .components import matrix_places
from .extras import require
from .names import axis_of, bare, is_time
from .samples import Grid, Points, from_arrays, numbers, without_fill
from .source import Source, StoredField
from .text import NUMBER

if TYPE_CHECKING:
    import xarray

_DEGREES = {"degrees_east": 0, "degree_east": 0, "degrees_north": 1, "degree_north": 1}
NAME_THEM = "Name them x, y and z, or pass their names as coordinates=."
VALID_MASK_NAME = "vtkValidPointMask"
COUNTER_NAMES = r"((node|cell|point|element)[ _]?)?(number|id|index|no)?|unnamed: \d+|vtk.*"


def _in_order(
    roles: Mapping[Hashable, int | None], label: str, given: Sequence[str]
) -> list[Hashable]:
    """Those ``given``, or one for each axis that is there. Of several, a plain x, y or z wins."""
    if given:
        roles = {
            name: next((i for i, own in enumerate(given) if own in (name, bare(name))), None)
            for name in roles
        }
    names = []
    for axis in sorted({role for role in roles.values() if role is not None}):
        found = [name for name, role in roles.items() if role == axis]
        found = [name for name in found if axis_of(name, plain=True) == axis] or found
        found = [name for name in found if bare(name).lower() == "xyz"[axis]] or found
        if len(found) > 1:
            raise HDSAError(f"In {label}, {found} could each be {'xyz'[axis]}. {NAME_THEM}")
        names += found
    if len(names) < max(len(given), 1):
        raise HDSAError(
            f"{label} has no coordinates {given or ''} among {list(roles)}. {NAME_THEM}"
        )
    return names


class Table(NamedTuple):
    """``rows`` are the labels by which the user knows them. The user may name ``coordinates``."""

    columns: Mapping[str, np.ndarray]
    label: str = "The table"
    rows: Sequence[object] | None = None
    coordinates: Sequence[str] = ()

    def _row(self, index: int) -> object:
        return self.rows[index] if self.rows else index

    def numbers(self, name: str) -> np.ndarray:
        column = self.columns[name]
        if column.dtype.kind not in "fiub":
            # In a file with decimal commas, pandas leaves all of such a column as text.
            cells = [str(cell).strip() or "nan" for cell in column]
            bad = [i for i, cell in enumerate(cells) if not NUMBER.fullmatch(cell)]
            for index in bad or [i for i, cell in enumerate(cells) if "," in cell]:
                row = self._row(index)
                raise HDSAError(
                    f"{self.label} has {cells[index]!r} in row {row} "
                    f"of the column {name!r}, which is no number. Correct it, or drop that row."
                )
            column = np.array(cells)
        return numbers(column)

    def is_text(self, name: str) -> bool:
        """A column with some numbers, or with only marks of an overflow, is a damaged field."""
        column = self.columns[name]
        if column.dtype.kind in "fiu":
            return False
        cells = {str(cell).strip() for cell in column} - {"nan"}
        return all(re.search(r"^[^#]*[^\W\d_]", c) and not NUMBER.fullmatch(c) for c in cells)

    def axes(self, dimension: int) -> list[str]:
        """A further column that varies is a field, such as a height, unless it is plainly z."""
        names = list(
            map(
                str,
                _in_order(
                    {name: axis_of(name) for name in self.columns}, self.label, self.coordinates
                ),
            )
        )
        is_plain = axis_of(names[-1], plain=True) is not None and len(self.columns) > len(names)
        varies = len(names) > dimension and len(np.unique(self.numbers(names[-1]))) > 2
        return names[:-1] if varies and not (is_plain or self.coordinates) else names

    def points(self, dimension: int) -> np.ndarray:
        points = np.stack(list(map(self.numbers, self.axes(dimension))), axis=1)
        for index in np.flatnonzero(np.isnan(points).any(axis=1)).tolist():
            raise HDSAError(
                f"{self.label} has an empty, NaN or infinite coordinate in row {self._row(index)}. "
                "Correct it, or drop that row."
            )
        return points


def table_source(table: Table, dimension: int) -> Source:
    columns = table.columns
    if len({np.shape(column)[:1] for column in columns.values()}) > 1:
        raise HDSAError("The table's columns differ in length. Give each one row for each point.")
    axes = table.axes(dimension)
    points = table.points(dimension)
    # A name such as travel_time may be a field's. It is the clock's if the points recur with it.
    clocks = [
        name
        for name in filter(is_time, columns)
        if bare(name).lower() in ("t", "time")
        or len(np.unique(columns[name])) == 1
        or len(np.unique(points, axis=0))
        < len(np.unique(np.c_[points, table.numbers(name)], axis=0))
    ]
    times = list(np.unique(columns[clocks[0]])) if clocks else []
    groups = {
        name: [name]
        for name in columns
        if name not in (*axes, VALID_MASK_NAME) and not table.is_text(name)
    }
    for name in list(groups):
        if component := re.fullmatch(r"(.+):\d", name):  # as ParaView writes a vector
            groups.setdefault(component[1], []).append(name)

    def load(names: list[str], step: int) -> Points:
        rows = columns[clocks[0]] == times[step] if clocks else slice(None)
        values = np.column_stack([table.numbers(name).reshape(len(points), -1) for name in names])
        if VALID_MASK_NAME in columns:
            values[table.numbers(VALID_MASK_NAME) == 0] = np.nan
        return from_arrays(points[rows], values[rows])

    def fields(step: int) -> dict[str, StoredField]:
        return {
            name: StoredField(
                [""] * len(names) if names[1:] else matrix_places(columns[names[0]].shape[1:]),
                partial(load, names, step),
                name in clocks or bool(re.fullmatch(COUNTER_NAMES, bare(name), re.IGNORECASE)),
            )
            for name, names in groups.items()
        }

    return Source(table.label, times, fields, coordinates=axes)


def _role(variable: "xarray.DataArray") -> int | None:
    """By the CF conventions, or else by name."""
    axis, units = (str(variable.attrs.get(key, "")).lower() for key in ("axis", "units"))
    if axis in ("x", "y", "z"):
        return "xyz".index(axis)
    return None if axis == "none" else _DEGREES.get(units, axis_of(variable.name))


def _is_index(variable: "xarray.DataArray") -> bool:
    counts = np.arange(variable.size)
    is_counting = any(np.array_equal(variable.values, counts + first) for first in (0, 1))
    return is_counting and str(variable.attrs.get("units", "1")) in ("", "1")


def array_axes(array: "xarray.DataArray") -> list["xarray.DataArray"]:
    """An axis that only counts gives way to a coordinate that varies along it."""
    roles = {name: _role(c) for name, c in array.coords.items() if c.ndim}
    for name in [name for name in roles if _is_index(array.coords[name])]:
        others = (array.coords[key] for key in roles if key != name and roles[key] == roles[name])
        if any(name in other.dims for other in others):
            roles[name] = None
    return [array.coords[name] for name in _in_order(roles, f"the array {array.name!r}", ())]


def is_geographic(axes: Sequence["xarray.DataArray"]) -> bool:
    is_east = "lon" in str(axes[0].name).lower() or str(axes[0].attrs.get("units")) in _DEGREES
    return len(axes) > 1 and is_east


def _other_dims(array: "xarray.DataArray") -> list[Hashable]:
    spatial = {dim for axis in array_axes(array) for dim in axis.dims}
    return [dim for dim in array.dims if dim not in spatial]


def _samples(array: "xarray.DataArray") -> Points | Grid:
    axes = array_axes(array)
    others = _other_dims(array)
    geographic = is_geographic(axes)
    spatial = list(dict.fromkeys(dim for axis in axes for dim in axis.dims))
    values = without_fill(array.transpose(*spatial, *others).values)
    low, high = array.attrs.get("valid_range", (-np.inf, np.inf))
    limits = np.array([array.attrs.get("valid_min", low), array.attrs.get("valid_max", high)])
    if limits.dtype.kind in "iu":  # then they are those of the packed values
        limits = limits * array.encoding.get("scale_factor", 1) + array.encoding.get(
            "add_offset", 0
        )
    values[(values < limits.min()) | (values > limits.max())] = np.nan
    values = values.reshape(*values.shape[: len(spatial)], -1)
    if len(spatial) == len(axes) and all(axis.ndim == 1 for axis in axes):
        levels = [numbers(axis.values) for axis in axes]
        if geographic and (np.abs(np.diff(levels[0])) > 180).any():
            levels[0] = np.unwrap(levels[0], period=360)
        return Grid.of(levels, values, geographic=geographic, centred=True)
    like = array.isel(dict.fromkeys(others, 0), drop=True)
    columns = [axis.broadcast_like(like).transpose(*spatial).values.ravel() for axis in axes]
    points = numbers(np.stack(columns, axis=1))
    placed = ~np.isnan(points).any(axis=1)
    return Points(points[placed], values.reshape(len(points), -1)[placed], geographic)


def with_coordinates(data: "xarray.Dataset", given: Sequence[str]) -> "xarray.Dataset":
    """Unpacked and masked. Many files store their coordinates as ordinary variables."""
    data = require("xarray").decode_cf(data, decode_times=False, decode_timedelta=False)
    if given:  # they get the CF convention's mark, and all others one that means no axis
        names = _in_order(dict.fromkeys(data.variables), "The array", given)
        data = data.set_coords(names)
        marks = dict(zip(names, "XYZ"))
        return data.assign_coords(
            {
                n: c.assign_attrs(axis=marks.get(n, "none"))
                for n, c in data.coords.items()
                if _role(c) is not None or n in marks
            }
        )
    if any(_role(c) in (0, 1) and not _is_index(c) for c in data.coords.values()):
        return data
    has_axes = any(_role(c) in (0, 1) for c in data.coords.values())
    named = [name for name in data.data_vars if _role(data[name]) is not None]
    in_degrees = [name for name in named if data[name].attrs.get("units") in _DEGREES]
    return data.set_coords(in_degrees if has_axes else named)


def dataset_source(data: "xarray.Dataset", label: str, given: Sequence[str]) -> Source:
    data = with_coordinates(data, given)
    clocks = [d for d in data.dims if is_time(d) or data[d].attrs.get("axis") == "T"]
    clocks += [d for d in data.dims if data[d].dtype.kind in "mM"]
    times = list(data[clocks[0]].values) if clocks else []

    def fields(step: int) -> dict[str, StoredField]:
        found = {}
        refusal = None
        for name, array in data.isel(dict.fromkeys(clocks[:1], step)).data_vars.items():
            if array.dtype.kind in "fiu" and not str(name).endswith(("_bnds", "_bounds")):
                try:
                    others = _other_dims(array)
                    components = matrix_places(tuple(array.sizes[d] for d in others))
                    if len(others) == 1 and array[others[0]].dtype.kind in "OU":
                        components = list(map(str, array[others[0]].values))
                    found[str(name)] = StoredField(components, partial(_samples, array))
                except HDSAError as error:  # not a field in space
                    refusal = error
        if refusal and not found:
            raise refusal
        return found

    axes = [
        str(name) for name, axis in data.coords.items() if axis.ndim and _role(axis) is not None
    ]
    return Source(label, times, fields, coordinates=axes)
