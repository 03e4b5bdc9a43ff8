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
from firedrake import Function

from ..errors import HDSAError
from ..fields.data import Name
from ..fields.vectors import Space
from .checkpoints import checkpoint_source, is_checkpoint
from .extras import is_from, require
from .formats import head_of, is_exodus, read_checked, steps_of
from .labelled import Table, dataset_source, table_source
from .meshes import mesh_fields, whole_mesh
from .samples import Samples
from .source import Source
from .text import read_table

if TYPE_CHECKING:
    import pandas
    import xarray

NETCDF_SUFFIXES = ".nc", ".nc4", ".cdf", ".netcdf"
TABLE_SUFFIXES = ".csv", ".txt", ".tsv", ".dat", ".tab", ".asc"


def is_path(data: object) -> bool:
    return isinstance(data, (str, os.PathLike))


def is_netcdf(path: Path) -> bool:
    return path.suffix.lower() in NETCDF_SUFFIXES and not is_exodus(path)


def as_table(data: object, label: str = "The table") -> Table | None:
    if is_from(data, "pandas", "DataFrame"):
        frame = cast("pandas.DataFrame", data)
        frame = frame.reset_index() if any(frame.index.names) else frame
        columns = {str(name): frame[name].to_numpy(na_value=np.nan) for name in frame.columns}
        return Table(columns, label, frame.index.tolist())
    if isinstance(data, np.ndarray) and data.dtype.names:
        return Table({name: data[name] for name in data.dtype.names}, label)
    if isinstance(data, Mapping) and not is_from(data, "xarray", "Dataset"):
        return Table({str(name): np.asanyarray(column) for name, column in data.items()}, label)
    return None


def table_in(path: Path) -> Table | None:
    """None for another kind of file. One whose name ends in .dat may be Tecplot's."""
    suffix = path.suffix.lower()
    if suffix in (".npy", ".npz"):
        table = as_table(np.load(path), str(path))
        if table is None:
            raise HDSAError(
                f"{path} does not name its columns. Load it, and pass (points, values)."
            )
        return table
    if suffix in TABLE_SUFFIXES and not re.search(rb"^\s*ZONE\b.*=", head_of(path), re.M | re.I):
        return as_table(read_table(path), str(path))
    return None


def as_mesh(data: object) -> object | None:
    if is_from(data, "meshio", "Mesh"):
        return require("pyvista").from_meshio(data)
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
def opened(data: object, space: Space, times: Sequence[object] = ()) -> Iterator[Source]:
    """``data``, which `holds_names`. ``times`` are those that will be asked for."""
    dimension = next(iter(space)).mesh().geometric_dimension
    if (dataset := as_dataset(data)) is not None:
        yield dataset_source(dataset, "The array")
    elif (mesh := as_mesh(data)) is not None:
        fields = mesh_fields(whole_mesh(mesh, "The mesh"), space)
        yield Source("The mesh", [], lambda step: fields)
    elif (table := as_table(data)) is not None:
        yield table_source(table, dimension)
    else:
        numbers_given = [isinstance(time, numbers.Real) for time in times]
        dates = any(not flag and t not in (None, "last") for t, flag in zip(times, numbers_given))
        with reading(path := existing(data)), ExitStack() as stack:
            if is_netcdf(path):
                dataset = stack.enter_context(open_netcdf(path, dates=dates))
                source = dataset_source(dataset, str(path))
            elif is_checkpoint(path):
                source = checkpoint_source(path, space.comm)
            elif (table := table_in(path)) is not None:
                source = table_source(table, dimension)
            else:
                source = _file_source(path, space, needs_result=not any(numbers_given))
            yield replace(source, is_whole=not _has_successor(path))


def _file_source(path: Path, space: Space, *, needs_result: bool) -> Source:
    steps = steps_of(path, needs_result=needs_result)
    times = sorted(time for time in steps if time is not None)

    @lru_cache(1)
    def fields(step: int) -> dict:
        data = read_checked(steps[times[step] if times else None], path)
        return mesh_fields(whole_mesh(data, str(path)), space)

    return Source(str(path), times, fields)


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
) -> list[Samples | Function | None]:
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
