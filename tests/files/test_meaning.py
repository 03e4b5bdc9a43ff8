"""Files and arrays that could be taken for something else."""

import json
import shutil

import meshio
import netCDF4
import numpy as np
import pytest
import pyvista
import xarray
from files.test_files import as_meshio, exact, square, write_openfoam
from firedrake import *
from helpers import error, values
from pyvista.examples import cells

from firedrake_hdsa import HDSAError, as_function, write_control


@pytest.fixture(scope="module")
def V():
    return FunctionSpace(UnitSquareMesh(2, 2), "CG", 1)


def test_an_openfoam_case_with_no_result(V, tmp_path):
    write_openfoam(tmp_path)
    (tmp_path / "system/controlDict").open("a").write("startTime 1.5;\n")
    for time in ("last", None):
        with pytest.raises(HDSAError, match="nothing after its start time"):
            as_function(V, tmp_path, name="T", time=time)
    assert error(as_function(V, tmp_path, name="T", time=1.5), exact(V, 1.5)) < 1e-6
    (tmp_path / "processors2/100").mkdir(parents=True)
    with pytest.raises(HDSAError, match="collated.*reconstructPar"):
        as_function(V, tmp_path, name="T", time="last")


def test_openfoam_regions_and_pieces(V, tmp_path):
    write_openfoam(whole := tmp_path / "whole")
    x = Function(V).interpolate(SpatialCoordinate(V.mesh())[0])
    before = write_control(None, x, at=whole, cells=True)
    shutil.copytree(whole / "constant", whole / "processor0/constant")
    points = whole / "processor0/constant/polyMesh/points"
    points.write_text(points.read_text().replace("(1.0 ", "(0.9 "))
    shutil.copytree(whole / "1", whole / "processor0/2")
    assert (write_control(None, x, at=whole, cells=True) == before).all()

    write_openfoam(case := tmp_path / "regions")
    for folder in ("constant", "0.5", "1", "1.5"):
        (case / folder).rename(case / "solid")
        (case / folder).mkdir()
        (case / "solid").rename(case / folder / "solid")
    assert error(as_function(V, case, name="T", time=1.0), exact(V)) < 1e-6
    shutil.copytree(case / "constant/solid", case / "constant/fluid")
    with pytest.raises(HDSAError, match="no one order"):
        write_control(None, x, at=case, cells=True)


def test_the_last_time_needs_times(V, tmp_path):
    for step, load in enumerate((0.25, 1.0)):
        square(load).save(tmp_path / f"a_{step}.vtu")
    files = [{"name": f"a_{step}.vtu", "time": step} for step in range(2)]
    (series := tmp_path / "a.vtu.series").write_text(json.dumps({"files": files}))
    for data in (series, tmp_path / "a_1.vtu"):
        assert error(as_function(V, data, name="T", time="last"), exact(V)) < 1e-12
    for data in (pyvista.read(series), tmp_path / "a_0.vtu"):
        with pytest.raises(HDSAError, match="has no times"):
            as_function(V, data, name="T", time="last")


@pytest.mark.parametrize(
    ("times", "asked", "step"),
    [
        ([1.7e9, 1.7e9 + 3600], 1.7e9 + 4 * 3600, None),
        ([1.7e9], 1.7e9 + 60, None),
        ([1000.0, 1000.001], 1000.0005, None),
        ([10.0, 20.0], "1", None),
        (np.float32([0.1, 0.3]), 0.1 * 3, 1),
        ([0.333333, 0.666667], 2 / 3, 1),
    ],
)
def test_a_time_that_is_only_near(V, times, asked, step):
    levels = np.arange(len(times))[:, None, None] * np.ones((2, 2))
    data = xarray.DataArray(levels, {"time": times, "y": [0.0, 1.5], "x": [0.0, 1.5]})
    if step is None:
        with pytest.raises(HDSAError, match="no single time"):
            as_function(V, data, time=asked)
    else:
        assert values(as_function(V, data, time=asked)) == pytest.approx(step)


@pytest.mark.parametrize(
    ("name", "kind"), [("a.msh", "gmsh"), ("a.msh", "gmsh22"), ("a.med", None)]
)
def test_formats_that_meshio_reads(V, tmp_path, name, kind):
    as_meshio().write(tmp_path / name, kind)
    assert error(as_function(V, tmp_path / name, name="T"), exact(V)) < 1e-12


def exodus(path, x=(0.0, 1, 2), time=1.0):
    """A row of unit squares, in blocks whose numbers fall, all displaced by 0.5. u = time × x."""
    X, count = np.tile(x, 2), len(x) - 1
    sizes = {"len_name": 33, "time_step": None, "num_dim": 2, "num_nodes": X.size}
    sizes |= {"len_string": 33, "num_elem": count, "num_el_blk": count, "num_nod_var": 3}
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
        version = np.float32(5.1)
        file.setncatts({"api_version": version, "version": version, "title": "t"})
        file.setncatts({"floating_point_word_size": 8, "file_size": 1})
        for item in sizes.items():
            file.createDimension(*item)

        def put(name, kind, dims, data):
            file.createVariable(name, kind, dims.split())[:] = data
            return file[name]

        put("time_whole", "f8", "time_step", [time])
        put("eb_status", "i4", "num_el_blk", [1] * count)
        put("eb_prop1", "i4", "num_el_blk", range(count, 0, -1)).setncattr("name", "ID")
        put("coordx", "f8", "num_nodes", X)
        put("coordy", "f8", "num_nodes", np.repeat([0, 1], len(x)))
        for i in range(1, count + 1):
            dims = [file.createDimension(f"num_{n}{i}", k) for n, k in BLOCK]
            corners = [[i, i + 1, i + 1 + len(x), i + len(x)]]
            put(f"connect{i}", "i4", " ".join(d.name for d in dims), corners).elem_type = "QUAD4"
        names = np.array(["disp_x", "disp_y", "u"], "S33").view("S1").reshape(3, 33)
        put("name_nod_var", "S1", "num_nod_var len_name", names)
        for i, data in enumerate((0 * X + 0.5, 0 * X, time * X), 1):
            put(f"vals_nod_var{i}", "f8", "time_step num_nodes", [data])
    return path


BLOCK = ("el_in_blk", 1), ("nod_per_el", 4)


@pytest.fixture(scope="module")
def abscissa():
    mesh = RectangleMesh(2, 1, 2.0, 1.0)
    return Function(FunctionSpace(mesh, "CG", 1)).interpolate(SpatialCoordinate(mesh)[0])


@pytest.mark.parametrize("name", ["out.e", "out.e.1.0", "OUT.EXO", "out.e-s002", "out.nc", "out.n"])
def test_exodus_is_never_displaced(abscissa, tmp_path, name):
    found = as_function(abscissa.function_space(), exodus(tmp_path / name), name="u")
    assert error(found, abscissa) < 1e-6


def test_exodus_in_pieces_and_sequels(abscissa, tmp_path):
    for sequel, time in (("", 0.5), ("-s002", 1.0)):
        for rank in range(2):
            exodus(tmp_path / f"out.e{sequel}.2.{rank}", (rank, rank + 1.0), time)
    found = as_function(abscissa.function_space(), tmp_path / "out.e.2.0", name="u", time="last")
    assert error(found, abscissa) < 1e-6
    with pytest.raises(HDSAError, match="no one order"):
        write_control(None, abscissa, at=tmp_path / "out.e.2.0")


def test_a_control_is_in_the_order_of_the_exodus_file(abscissa, tmp_path):
    at = exodus(tmp_path / "mesh.e")
    assert write_control(tmp_path / "z.e", abscissa, at=at) == pytest.approx([0, 1, 2] * 2)
    assert write_control(None, abscissa, at=at, cells=True) == pytest.approx([0.5, 1.5])
    with netCDF4.Dataset(tmp_path / "z.e") as file:
        assert np.ravel(file["vals_nod_var1"][:]).tolist() == pytest.approx([0, 1, 2] * 2)


def test_a_point_that_no_cell_uses_keeps_its_place(V, tmp_path):
    points = [[0.5, 0.5, 0], [0, 0, 0], [1, 0, 0], [0, 1, 0]]
    mesh = meshio.Mesh(points, [("vertex", [[0]]), ("triangle", [[1, 2, 3]])])
    assert write_control(None, exact(V), at=mesh) == pytest.approx([0.5, 1, 2, -1])


def test_a_quadratic_slab_and_a_wedge(V):
    brick = cells.QuadraticHexahedron()
    x, r, side = np.meshgrid(np.linspace(0, 1, 4), np.linspace(0, 1, 4), [-1, 1], indexing="ij")
    wedge = pyvista.StructuredGrid(x, r, 0.04 * r * side).cast_to_unstructured_grid()
    for mesh in (brick, wedge):
        mesh["T"] = 1 + mesh.points[:, 0] - 2 * mesh.points[:, 1]
        assert error(as_function(V, mesh, name="T"), exact(V)) < 1e-3  # VTK's own search
    with pytest.raises(HDSAError, match="extends in 3 dimension"):
        as_function(V, square(depths=(0.0, 0.5, 1.0)), name="T")


def test_a_symmetric_tensor():
    mesh = square(depths=(0.0, 1.0))
    mesh["stress"] = np.tile([11.0, 22, 33, 12, 23, 13], (mesh.n_points, 1))
    whole = np.array([[11, 12, 13], [12, 22, 23], [13, 23, 33]])
    for ours, size in ((UnitCubeMesh(1, 1, 1), 3), (UnitSquareMesh(1, 1), 2)):
        found = as_function(TensorFunctionSpace(ours, "CG", 1), mesh)
        assert found.dat.data_ro[0] == pytest.approx(whole[:size, :size])


def test_the_order_of_a_symmetric_tensor_in_exodus():
    entries = {"xx": 11.0, "yy": 22, "zz": 33, "xy": 12, "xz": 13, "yz": 23}
    block = square(depths=(0.0, 1.0))
    block["stress"] = np.tile(list(entries.values()), (block.n_points, 1))
    as_read = pyvista.MultiBlock({"Element Blocks": pyvista.MultiBlock([block])})
    found = as_function(TensorFunctionSpace(UnitCubeMesh(1, 1, 1), "CG", 1), as_read)
    assert found.dat.data_ro[0, 2] == pytest.approx([13, 23, 33])
    assert block["stress"][0, 4] == 13


def test_packing_masks_and_longitudes():
    V = FunctionSpace(RectangleMesh(2, 2, 10.0, 45.0, originX=-10.0, originY=35.0), "CG", 1)
    axes = {"y": [30.0, 50.0], "x": [-20.0, 20.0]}
    packing = {"scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32767}
    packed = xarray.DataArray(np.full((2, 2), 1000, "i2"), axes, attrs=packing)
    assert values(as_function(V, packed)) == pytest.approx(290)
    with pytest.raises(HDSAError, match="masked"):
        as_function(V, packed.assign_attrs(valid_range=np.int16([0, 999])))

    i = np.arange(100)
    lon, lat = np.meshgrid(i / 4 - 12, 30 + i / 4)
    real = {
        "lon": (("y", "x"), lon, {"units": "degrees_east"}),
        "lat": (("y", "x"), lat, {"units": "degrees_north"}),
    }
    array = xarray.DataArray(lat, {"x": i, "y": i, **real}, ("y", "x"), "T")
    for data in (array, array.reset_coords()):
        assert values(as_function(V, data)).max() == pytest.approx(45)

    globe = xarray.DataArray(np.zeros((2, 72)), {"lat": [38, 42], "lon": np.arange(2.5, 360, 5)})
    assert write_control(None, Function(V).assign(1), at=globe, outside=0.0).sum() == 8


@pytest.mark.parametrize("order", [[0, 1, 2], [0, 2, 1]])
def test_a_control_on_a_patch_of_a_slab(V, order):
    heights = np.linspace(0, 1, 5)
    inlet = pyvista.RectilinearGrid([0.0], heights, [0.0, 0.1]).cast_to_unstructured_grid()
    inlet.points = inlet.points[:, order]
    expected = 1 - (heights[1:] + heights[:-1])
    assert write_control(None, exact(V), at=inlet, cells=True) == pytest.approx(expected)
    assert write_control(None, exact(V), at=[[0.5, 0.1, 1]], axes="xz") == pytest.approx([-0.5])
    with pytest.raises(HDSAError, match="axes must be 2 of the letters"):
        write_control(None, exact(V), at=inlet, axes="xx")


def test_a_format_that_would_drop_the_control(V, tmp_path):
    at = square().triangulate()
    for name in ("a.inp", "a.bdf", "a.stl"):
        with pytest.raises(HDSAError, match="cannot hold the field"):
            write_control(tmp_path / name, exact(V), at=at)
    assert not list(tmp_path.iterdir())
    write_control(tmp_path / "a.msh", exact(V), at=at, name="heat")
    assert error(as_function(V, tmp_path / "a.msh", name="heat"), exact(V)) < 1e-12


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "vtkhdf", "e", "xdmf", "msh", "med", "dat"])
@pytest.mark.parametrize("cells", [False, True])
def test_a_control_on_mixed_cells_is_in_its_place_or_refused(V, tmp_path, suffix, cells):
    """Writers sort the cells by their kind."""
    points = [[x, y, 0] for y in (0.0, 1.0) for x in (0.0, 0.3, 0.6, 1.0)]
    corners = [3, 0, 1, 5, 4, 1, 2, 6, 5, 3, 0, 5, 4, 4, 2, 3, 7, 6]
    at = pyvista.UnstructuredGrid(corners, [5, 9, 5, 9], points)
    path = tmp_path / f"z.{suffix}"
    try:
        write_control(path, exact(V), at=at, cells=cells, name="heat")
    except HDSAError:
        assert not suffix.startswith("vt") and not path.exists()
        return
    space = FunctionSpace(V.mesh(), "DG", 0) if cells else V
    write_control(tmp_path / "known.vtu", exact(V), at=at, cells=cells, name="heat")
    found, known = (as_function(space, p, name="heat") for p in (path, tmp_path / "known.vtu"))
    assert values(found) == pytest.approx(values(known), abs=1e-6)


def test_a_writer_that_shuffles_the_values(V, tmp_path, monkeypatch):
    save = pyvista.UnstructuredGrid.save

    def shuffling(mesh, path):
        mesh.point_data["control"] = mesh.point_data["control"][::-1].copy()
        save(mesh, path)

    monkeypatch.setattr(pyvista.UnstructuredGrid, "save", shuffling)
    with pytest.raises(HDSAError, match="cannot hold the field"):
        write_control(tmp_path / "z.vtu", exact(V), at=square())
    assert not list(tmp_path.iterdir())


def test_a_control_at_a_pair_or_a_function(V):
    points = np.array([[0.1, 0.2], [0.5, 0.5], [0.9, 0.1]])
    assert write_control(None, exact(V), at=(points, np.zeros(3))) == pytest.approx([0.7, 0.5, 1.7])
    assert write_control(None, exact(V), at=exact(V)) == pytest.approx(values(exact(V)))
