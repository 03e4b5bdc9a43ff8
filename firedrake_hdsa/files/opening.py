"""Which kind of output some data is, and from it the data of each field of a state."""

import numbers
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from ..errors import HDSAError
from ..fields.data import Name
from ..fields.vectors import Space
from .checkpoints import checkpoint_source
from .extras import is_from, require
from .formats import NOT_VTKS, from_meshio, steps_of
from .labelled import Table, dataset_source, table_source
from .meshes import mesh_fields
from .sniffing import format_of
from .source import Loaded, Source
from .steps import read_checked
from .tagged import frd_modes
from .text import read_table

if TYPE_CHECKING:
    import pandas
    import xarray


def is_path(data: object) -> bool:
    return isinstance(data, (str, os.PathLike))


def _column(series: "pandas.Series") -> np.ndarray:
    return np.asarray(series) if series.dtype == "category" else series.to_numpy(na_value=np.nan)


def as_table(data: object, label: str = "The table") -> Table | None:
    if is_from(data, "pandas", "DataFrame"):
        frame = cast("pandas.DataFrame", data)
        frame = frame.reset_index() if any(frame.index.names) else frame
        columns = {str(name): _column(frame[name]) for name in frame.columns}
        return Table(columns, label, frame.index.tolist())
    if isinstance(data, np.ndarray) and data.dtype.names:
        return Table({name: data[name] for name in data.dtype.names}, label)
    if isinstance(data, Mapping) and not is_from(data, "xarray", "Dataset"):
        return Table({str(name): np.asanyarray(column) for name, column in data.items()}, label)
    return None


def table_in(path: Path, kind: str, coordinates: Sequence[str]) -> Table:
    table = as_table(np.load(path) if kind == "npz" else read_table(path, coordinates), str(path))
    if table is None:
        raise HDSAError(f"{path} does not name its columns. Load it, and pass (points, values).")
    return table._replace(coordinates=coordinates)


def as_mesh(data: object) -> object | None:
    if is_from(data, "meshio", "Mesh"):
        return from_meshio(data)
    return data if is_from(data, "pyvista", "DataObject") else None


def as_dataset(data: object) -> "xarray.Dataset | None":
    if is_from(data, "xarray", "DataArray"):
        array = cast("xarray.DataArray", data)
        return array.to_dataset(name="values" if array.name is None else array.name)
    return cast("xarray.Dataset", data) if is_from(data, "xarray", "Dataset") else None


def holds_names(data: object) -> bool:
    """Whether ``data`` has named fields, unlike a Function or a pair (points, values)."""
    kinds = ("pyvista", "DataObject"), ("meshio", "Mesh"), ("xarray", "DataArray")
    return (
        is_path(data)
        or isinstance(data, Mapping)
        or any(is_from(data, *kind) for kind in (*kinds, ("pandas", "DataFrame")))
        or (isinstance(data, np.ndarray) and bool(data.dtype.names))
    )


def existing(data: object) -> Path:
    path = Path(cast(str, data)).expanduser()
    if not (path.exists() or (path.suffix == ".foam" and (path.parent / "system").is_dir())):
        raise HDSAError(f"The data is a str or a path, but there is no file {path.absolute()}.")
    return path


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Each library has errors of its own for a file that is damaged or of another kind."""
    try:
        yield
    except (HDSAError, MemoryError, Warning):
        raise
    except (Exception, SystemExit) as error:  # meshio exits
        raise HDSAError(f"{path} cannot be read ({type(error).__name__}: {error}).") from error


@contextmanager
def open_netcdf(path: Path, *, dates: bool) -> Iterator["xarray.Dataset"]:
    require("netCDF4")
    with require("xarray").open_dataset(path, decode_times=dates, decode_timedelta=False) as data:
        yield data


@contextmanager
def opened(
    data: object,
    space: Space,
    times: Sequence[object],
    coordinates: Sequence[str],
    format: str | None,
) -> Iterator[Source]:
    """``data``, which `holds_names`. ``times`` are those that will be asked for."""
    dimension = next(iter(space)).mesh().geometric_dimension
    # A field that is given both ways is taken from the cells only for piecewise constants.
    prefer_cells = all(part.ufl_element().embedded_superdegree == 0 for part in space)
    if (dataset := as_dataset(data)) is not None:
        yield dataset_source(dataset, "The array", coordinates)
    elif (mesh := as_mesh(data)) is not None:
        fields = mesh_fields(mesh, "The mesh", prefer_cells=prefer_cells)
        yield Source("The mesh", [], lambda step: fields)
    elif (table := as_table(data)) is not None:
        yield table_source(table._replace(coordinates=coordinates), dimension)
    else:
        numbers_given = [isinstance(time, numbers.Real) for time in times]
        dates = any(not flag and t not in (None, "last") for t, flag in zip(times, numbers_given))
        with reading(path := existing(data)), ExitStack() as stack:
            kind = format_of(path, format)
            if kind == "nc":
                dataset = stack.enter_context(open_netcdf(path, dates=dates))
                source = dataset_source(dataset, str(path), coordinates)
            elif kind == "checkpoint":
                source = checkpoint_source(path, space.comm)
            elif kind in ("csv", "npz"):
                source = table_source(table_in(path, kind, coordinates), dimension)
            else:
                source = file_source(path, kind, prefer_cells, needs_result=not any(numbers_given))
            yield replace(source, is_whole=not _has_successor(path))


def file_source(path: Path, kind: str, prefer_cells: bool, *, needs_result: bool) -> Source:
    steps = steps_of(path, kind, needs_result=needs_result)
    times = sorted(time for time in steps if time is not None)

    @lru_cache(1)
    def fields(step: int) -> dict:
        data = read_checked(steps[times[step] if times else None], path)
        return mesh_fields(data, str(path), prefer_cells=prefer_cells, is_vtks=kind not in NOT_VTKS)

    return Source(str(path), times, fields, modes=frd_modes(path) if kind == "frd" else ())


def _has_successor(path: Path) -> bool:
    """Whether a file beside it has the same name but for a higher number, as a later step has."""
    parts = re.fullmatch(r"(.*?)(\d+)(\D*)", path.name)
    if not parts:
        return False
    form = re.compile(rf"{re.escape(parts[1])}(\d+){re.escape(parts[3])}")
    others = filter(None, map(form.fullmatch, os.listdir(path.parent)))
    return any(int(other[1]) > int(parts[2]) for other in others)


def load_fields(
    source: Source, space: Space, name: Name, step: int, wanted: Sequence[bool]
) -> list[Loaded | None]:
    """For each field of a possibly mixed ``space``, its data, or None if it is not ``wanted``."""
    shapes = [part.value_shape for part in space]
    if len(shapes) == 1:
        return [source.load(name, step, shapes[0])]
    whole = [key for key, parts in source.mixed.items() if len(parts) == len(shapes)]
    if name in whole or (name is None and len(whole) == 1):
        name = source.mixed[cast(str, name) or whole[0]]
    distinct = {shape for shape, flag in zip(shapes, wanted) if flag}
    if name is None and len(distinct) == sum(wanted):
        return [source.load(None, step, s) if flag else None for s, flag in zip(shapes, wanted)]
    if not isinstance(name, (list, tuple)) or len(name) != len(shapes):
        raise HDSAError(
            f"The space has {len(shapes)} fields, so as_function needs name= with a list of as "
            f"many names. {source.label} holds {source.contents(step)}."
        )
    return [source.load(own, step, shape) for own, shape in zip(name, shapes)]
