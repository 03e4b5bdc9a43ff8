"""A control for the other code, at that code's own points or cells."""

import csv
import json
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
from firedrake import Function
from mpi4py import MPI

from ..errors import HDSAError, one_of
from ..fields.data import Name, StateData
from ..fields.evaluation import on_each_side
from ..fields.layout import Fields, Layout, as_list
from ..fields.nodes import INWARD_SHIFT, extent_of, nodal_space
from ..fields.numbers import named_numbers
from ..fields.vectors import is_real
from ..support.ensemble import failing_together
from ..support.reporting import stage
from .components import matrix_places
from .extras import require
from .formats import in_own_order
from .labelled import array_axes, is_geographic, with_coordinates
from .meshes import name_components, whole_mesh
from .opening import (
    as_dataset,
    as_mesh,
    as_table,
    existing,
    file_source,
    is_path,
    open_netcdf,
    reading,
    table_in,
)
from .reading import gather_points
from .samples import Cells, Points, from_arrays, incidence, numbers, spanned_axes
from .sniffing import EXODUS, format_of
from .walls import Walls, tree_of

if TYPE_CHECKING:
    import pyvista
    import xarray

READ_BACK_TOLERANCE = 1e-5  # of the largest value or coordinate: some formats keep only six digits
# Writes values under a name to a path.
Writer: TypeAlias = Callable[[np.ndarray, str, Path], None]


def _bare_points(at: StateData) -> np.ndarray:
    """The first of a pair (points, values), or an array of points."""
    is_pair = isinstance(at, (list, tuple)) and len(at) == 2 and np.size(at[0]) > 3
    points = numbers(at[0] if is_pair else at)
    return from_arrays(points, np.zeros(points.shape[:1])).points


def _placed(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """One row for each number in ``values``: its point, and then itself."""
    return np.c_[points.repeat(values.size // len(points), axis=0), values.ravel()]


def _require_read_back(path: Path, points: np.ndarray, values: np.ndarray) -> None:
    """Writers drop fields, or shuffle them, without a word. Each value is sought at its point."""
    source = file_source(path, format_of(path), False, needs_result=False)
    stored = [cast(Cells, field.load()) for field in source.fields(0).values()]
    read = np.vstack([np.empty((0, 4)), *(_placed(item.points, item.values) for item in stored)])
    sizes = np.repeat([np.abs(array).max() or 1.0 for array in (points, values)], [3, 1])
    gaps = tree_of(np.nan_to_num(read / sizes)).query(_placed(points, values) / sizes)[0]
    if gaps.max() > READ_BACK_TOLERANCE:
        raise HDSAError(
            f"The format {path.suffix} cannot hold the field. Pass None as the path, and put the "
            "values that are returned into the solver's input."
        )


def _write_table(path: Path, header: list[str], rows: np.ndarray) -> None:
    # A spreadsheet would take such a name for a formula.
    header = ["'" * text.startswith(tuple("=+-@\t\r")) + text for text in header]
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows.tolist()])


def _write_once(
    comm: MPI.Comm, path: str | os.PathLike[str] | None, write: Callable[[Path], object]
) -> None:
    with failing_together(comm, "rank {}"):
        if path is not None and comm.rank == 0:
            try:
                # A draft takes the place of an older file only once it is whole and checked.
                target = Path(path).resolve()
                with TemporaryDirectory(dir=target.parent) as folder:
                    write(Path(folder, Path(path).name))
                    for draft in Path(folder).iterdir():
                        draft.replace(
                            target
                            if draft.name == Path(path).name
                            else target.with_name(draft.name)
                        )
            except Exception as error:
                raise HDSAError(f"{path} cannot be written: {error}") from error


def _write_numbers(path: str | os.PathLike[str] | None, control: Fields) -> np.ndarray:
    layout = Layout.of(control, "control")
    if not all(is_real(field.space) for field in layout.fields):
        raise HDSAError("A control that is a field needs at=, the other code's mesh or points.")
    named = named_numbers(as_list(control))
    values = np.array([*named.values()])

    def write(path: Path) -> None:
        if one_of(path.suffix, "Its suffix", (".csv", ".json")) == ".json":
            path.write_text(json.dumps(named, indent=2) + "\n", encoding="utf-8")
        else:
            _write_table(path, list(named), values[None])

    _write_once(layout.comm, path, write)
    return values


class _Target:
    """The other code's points, each one moved a little into a cell of its own, and a writer."""

    def __init__(
        self,
        at: StateData,
        cells: bool,
        dimension: int,
        axes: str | None,
        coordinates: Sequence[str],
        format: str | None,
    ) -> None:
        self._coordinates = coordinates
        self._dimension = dimension
        self._given_axes = axes
        self._write = cast(Writer | None, None)
        self.is_geographic = False
        table = as_table(at)
        if is_path(at):
            with reading(path := existing(at)):
                kind = format_of(path, format)
                if kind == "nc":
                    with open_netcdf(path, dates=False) as dataset:
                        self._on_array(dataset)
                elif kind in ("csv", "npz"):
                    table = table_in(path, kind, coordinates)
                else:
                    self._on_mesh(in_own_order(path, kind), cells)
        elif (mesh := as_mesh(at)) is not None:
            self._on_mesh(mesh, cells)
        elif (dataset := as_dataset(at)) is not None:
            self._on_array(dataset)
        elif table is None:
            self._on_points(_bare_points(at))
        if table is not None:
            table = table._replace(coordinates=coordinates)
            self.is_geographic = "lon" in table.axes(dimension)[0].lower()
            self._on_points(_bare_points(table.points(dimension)))
        if cells and not hasattr(self, "_mesh"):
            raise HDSAError("cells=True needs a mesh with cells, but at holds points alone.")

    def _on_points(
        self, points: np.ndarray, shape: tuple[int, ...] = (), cells: Cells | None = None
    ) -> None:
        self.all_coordinates = points
        self.shape = shape or points.shape[:1]
        names = "xyz"[: points.shape[1]]
        given = self._given_axes
        if given is None:
            samples = cells or Points(points, points[:, :0])
            self.axes = spanned_axes(samples, self._dimension, may_be_a_patch=True)
        elif (
            isinstance(given, str) and len(given) == len(set(given) & set(names)) == self._dimension
        ):
            self.axes = list(map(names.index, given))
        else:
            raise HDSAError(
                f"axes must be {self._dimension} of the letters {names!r}, not {given!r}."
            )
        self.x = self.inside = points[:, self.axes]

    def _on_mesh(self, data: "pyvista.DataObject", cells: bool) -> None:
        mesh = whole_mesh(data, "The mesh", all_points=not cells)
        self._mesh = mesh.copy(deep=False)
        self._in_cells = cells
        centres = Cells(mesh, np.empty(0), in_cells=True)
        points = centres.points if cells else np.asarray(mesh.points, float)
        volume = Cells(whole_mesh(mesh, "The mesh"), np.empty(0), in_cells=True)
        self._on_points(points, cells=volume if mesh.GetMaxSpatialDimension() else None)
        if not cells and mesh.n_cells:
            rows, columns = incidence(mesh).nonzero()
            towards = self.x.copy()
            towards[columns] = centres.points[rows][:, self.axes]
            self.inside = self.x + INWARD_SHIFT * (towards - self.x)
        self._write = self._write_mesh

    def _on_array(self, dataset: "xarray.Dataset") -> None:
        xarray = require("xarray")
        dataset = with_coordinates(dataset, self._coordinates)
        arrays = sorted(dataset.data_vars.values(), key=lambda array: -array.ndim)
        like = arrays[0] if arrays else xarray.broadcast(*dataset.coords.values())[0]
        axes = [axis.load() for axis in array_axes(like)]
        self.is_geographic = is_geographic(axes)
        dims = [dim for dim in like.dims if any(dim in axis.dims for axis in axes)]
        grids = [grid.transpose(*dims) for grid in xarray.broadcast(*axes)]
        self._on_points(
            np.stack([g.values.ravel() for g in grids], 1).astype(float), grids[0].shape
        )

        def write(values: np.ndarray, name: str, path: Path) -> None:
            extra = [f"component_{i}" for i in range(values.ndim - len(dims))]
            coordinates = {axis.name: axis.variable for axis in axes}
            xarray.DataArray(values, coordinates, dims + extra, name).to_netcdf(path)

        self._write = write

    def _write_mesh(self, values: np.ndarray, name: str, path: Path) -> None:
        if values.shape[1:] == (2,):  # as VTK's formats hold vectors
            plane = values
            values = np.zeros((len(values), 3))
            values[:, self.axes if len(self.axes) == 2 else [0, 1]] = plane
        mesh = self._mesh
        mesh.clear_data()
        arrays = mesh.cell_data if self._in_cells else mesh.point_data
        arrays[name] = values if values.ndim < 3 else values.reshape(len(values), -1)
        if values.ndim == 3:
            name_components(arrays, name, matrix_places(values.shape[1:]))
        if path.suffix in (".vti", ".vtr", ".vts", ".vtp", ".vtk"):
            mesh.save(path)
        elif path.suffix in (".vtu", ".vtkhdf"):
            mesh.cast_to_unstructured_grid().save(path)
        elif EXODUS.fullmatch(path.name):
            writer = require("vtkmodules.vtkIOExodus").vtkExodusIIWriter()
            writer.SetFileName(os.fspath(path))
            writer.SetStoreDoubles(1)
            writer.SetInputData(mesh.cast_to_unstructured_grid())
            writer.Write()
        else:
            require("meshio")
            grid = require("pyvista").to_meshio(mesh.cast_to_unstructured_grid())
            grid.write(path, "gmsh22" if path.suffix == ".msh" else None)  # or it is ANSYS's
        _require_read_back(path, self.all_coordinates, values)

    def write(self, values: np.ndarray, name: str, path: Path) -> None:
        if path.suffix == ".npy":
            np.save(path, values)
        elif path.suffix == ".csv":
            table = np.hstack([self.all_coordinates, values.reshape(len(self.x), -1)])
            count = values.size // len(table)
            labels = [name] if count == 1 else [f"{name}_{i}" for i in range(count)]
            header = [*"xyz"[: table.shape[1] - count], *labels]
            if len(set(header)) < len(header):
                raise HDSAError(f"{name!r} is also a coordinate's column. Pass another name=.")
            _write_table(path, header, table)
        elif self._write is None:
            raise HDSAError(f"Bare points can be written as .csv or .npy, but not as {path.name}.")
        else:
            self._write(values, name, path)


@stage("transfer")
def write_control(
    path: str | os.PathLike[str] | None,
    control: Fields,
    *,
    at: StateData = None,
    name: str = "control",
    cells: bool = False,
    outside: float | None = None,
    axes: str | None = None,
    coordinates: Name = None,
    format: str | None = None,
) -> np.ndarray:
    """Write ``control`` at another code's points, in that code's order, and return those values.

    Parameters
    ----------
    path
        The file to write, or None. ``.csv`` and ``.npy`` always work. Where ``at`` is a mesh, so do
        the formats of PyVista and meshio, and where it is an xarray or NetCDF, so does ``.nc``.
        A format that cannot hold the field is refused.
    control
        One Function that is not mixed. Without ``at``, it is a control of numbers: Functions in R
        spaces, which are written under their own names, as ``.csv`` or ``.json``.
    at
        The other code's mesh or grid, as a path or any object that `as_function` takes, or an array
        of points. It must be the same on all ranks.
    name
        The field's name in the file.
    cells
        Take the centres of the mesh's cells, and not its points.
    outside
        The value at points outside the control's mesh. Without it, such points are refused.
    axes
        Which of the other code's axes the control's are, such as ``"xz"``. By default they are the
        first, unless the points spread along a later one.
    coordinates, format
        Those of ``at``, as for `as_function`.

    Returns
    -------
    numpy.ndarray
        The values, with one row for each point or cell, or in the shape of the grid. Without
        ``at``, they are the numbers in their order.

    Examples
    --------
    >>> write_control("source.vtu", z, at="their_mesh.vtu", name="source")
    >>> forces = write_control(None, z, at="case", cells=True)
    """
    if at is None:
        return _write_numbers(path, control)
    if not isinstance(control, Function) or len(control.function_space()) > 1:
        raise HDSAError("control must be one Function that is not mixed. Write each by itself.")
    space = control.function_space()
    mesh = space.mesh()
    comm = space.comm
    if isinstance(at, Function):
        at = gather_points(Function(nodal_space(at.function_space())))[0]
    with failing_together(comm, "rank {}"):
        target = _Target(
            at, cells, mesh.geometric_dimension, axes, as_list(coordinates or []), format
        )
    if target.is_geographic:
        west = comm.allreduce(mesh.coordinates.dat.data_ro[:, 0].min(initial=np.inf), min)
        middle = west + extent_of(mesh)[0] / 2
        target.x[:, 0] -= 360 * np.round((target.x[:, 0] - middle) / 360)
    if is_real(space):
        values = np.tile(control.dat.data_ro.ravel(), (len(target.x), 1))
    else:
        x, inside = (np.array_split(a, comm.size)[comm.rank] for a in (target.x, target.inside))
        on_wall = Walls(mesh).hold(x, 1e-9 * extent_of(mesh).max())
        values = np.concatenate(comm.allgather(on_each_side(control, x, inside, on_wall)))
    missing = np.isnan(values).any(axis=1)
    if missing.any() and outside is None:
        raise HDSAError(
            f"{missing.sum()} of the {len(values)} points lie outside the control's mesh. Check "
            "the units and origin of the coordinates, or give their value as outside=."
        )
    values[missing] = outside
    values = values.reshape(*target.shape, *space.value_shape)
    _write_once(comm, path, partial(target.write, values, name))
    return values
