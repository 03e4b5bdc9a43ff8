"""Each rule of reading, over all the formats that can express it."""

import shutil
import warnings

import h5py
import meshio
import netCDF4
import numpy as np
import pandas
import pytest
import pyvista
import xarray
from files.test_files import FILES, as_meshio, exact, square, write_openfoam, written
from files.test_meaning import exodus
from firedrake import *
from helpers import error, values
from problems import AdvectionDiffusion

from firedrake_hdsa import (
    HDSAError,
    RunFolder,
    RunResult,
    as_function,
    as_points,
    refine_control,
    update_control,
    write_control,
)

CORNERS = np.array([(0.0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)])
PLANE = 1 + CORNERS[:, 0] - 2 * CORNERS[:, 1]
TAGS = 30, 10, 40, 20


@pytest.fixture(scope="module")
def V():
    return FunctionSpace(UnitSquareMesh(2, 2), "CG", 1)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def text(name, *lines):
    with open(name, "w") as file:
        file.write("\n".join(lines) + "\n")
    return name


# These write T on one square at some times. NaN is a value that the file does not hold.


def gmsh(steps, version="2.2"):
    nodes = [f"{tag} {x} {y} {z}" for tag, (x, y, z) in zip(TAGS, CORNERS)]
    mesh = ["$Nodes", "4", *nodes, "$EndNodes", "$Elements", "1", "1 3 2 1 1 30 10 40 20"]
    if version == "4.1":
        nodes = [*map(str, TAGS), *(line[3:] for line in nodes)]
        mesh = ["$Nodes", "1 4 10 40", "2 1 0 4", *nodes, "$EndNodes"]
        mesh += ["$Elements", "1 1 1 1", "2 1 3 1", "1 30 10 40 20"]
    lines = ["$MeshFormat", f"{version} 0 8", "$EndMeshFormat", *mesh, "$EndElements"]
    for step, (time, T) in enumerate(steps):
        rows = [f"{tag} {value}" for tag, value in sorted(zip(TAGS, T)) if not np.isnan(value)]
        lines += [f'$NodeData\n1\n"T"\n1\n{time}\n3\n{step}\n1\n{len(rows)}', *rows, "$EndNodeData"]
    return text("a.msh", *lines)


def calculix(steps, kinds=(0, 0)):
    lines = ["    1C", f"    2C{4:30}{1:38}"]
    lines += [
        f" -1{tag:10}" + "{:12.5E}{:12.5E}{:12.5E}".format(*x) for tag, x in zip(TAGS, CORNERS)
    ]
    lines += [" -3", f"    3C{1:30}{1:38}", f" -1{1:10}    9    0    1"]
    lines += [" -2" + "".join(f"{tag:10}" for tag in TAGS), " -3"]
    for n, ((time, T), kind) in enumerate(zip(steps, kinds), 1):
        rows = [f" -1{tag:10}{value:12.5E}" for tag, value in zip(TAGS, T) if not np.isnan(value)]
        lines += [f"    1PSTEP{n:26}{1:12}{n:12}"]
        lines += [f"  100CL  10{n}{time:12.5E}{len(rows):12}{kind:22}{n:5}{1:12}"]
        lines += [" -4  T           1    1", " -5  T           1    1    0    0", *rows, " -3"]
    return text("a.frd", *lines, " 9999")


def tecplot(steps):
    lines = ['VARIABLES = "X", "Y", "T"']
    for time, T in steps:
        lines += [f'ZONE T="plate", I=2, J=2, DATAPACKING=POINT, STRANDID=1, SOLUTIONTIME={time}']
        lines += [
            f"{CORNERS[i, 0]} {CORNERS[i, 1]} {T[i]:.6E}".replace("E", "D") for i in (0, 1, 3, 2)
        ]
    return text("a.dat", *lines)


def comsol(steps):
    rows = np.c_[CORNERS[:, :2], np.transpose([T for _, T in steps])]
    header = "% x   y" + "".join(f"   T (K) @ t={time}" for time, _ in steps)
    return text("a.txt", header, *(" ".join(map(str, row)) for row in rows))


def table(steps):
    rows = (f"{time},{x},{y},{value}" for time, T in steps for (x, y, _), value in zip(CORNERS, T))
    return text("a.csv", "time,x,y,T", *rows)


def med(steps):
    meshio.write("a.med", meshio.Mesh(CORNERS, [("quad", [[0, 1, 2, 3]])], {"T": PLANE}))
    with h5py.File("a.med", "r+") as file:
        field = file["CHA/T"]
        (first,) = field
        for n, (time, T) in enumerate(steps, 2):
            field.copy(first, key := f"{n:020}{1:020}")
            field[key].attrs["PDT"] = time
            field[key]["NOE/MED_NO_PROFILE_INTERNAL/CO"][:] = T
        del field[first]
    return "a.med"


def quad(T):
    mesh = pyvista.UnstructuredGrid({pyvista.CellType.QUAD: np.array([[0, 1, 2, 3]])}, CORNERS)
    mesh["T"] = T
    return mesh


def pvd(steps):
    for n, (_, T) in enumerate(steps):
        quad(T).save(f"part{n}.vtu")
    rows = (f'<DataSet timestep="{time}" file="part{n}.vtu"/>' for n, (time, _) in enumerate(steps))
    return text(
        "a.pvd", '<VTKFile type="Collection"><Collection>', *rows, "</Collection></VTKFile>"
    )


def netcdf(steps):
    data = np.array([T[[0, 1, 3, 2]].reshape(2, 2) for _, T in steps])
    axes = {"time": [time for time, _ in steps], "y": [0, 1.0], "x": [0, 1.0]}
    xarray.DataArray(data, axes, name="T").to_netcdf("a.nc")
    return "a.nc"


def gmsh_4(steps):
    return gmsh(steps, "4.1")


WRITERS = [gmsh, gmsh_4, calculix, tecplot, comsol, table, med, pvd, netcdf]


def each(*without):
    writers = [writer for writer in WRITERS if writer not in without]
    return pytest.mark.parametrize("write", writers, ids=lambda writer: writer.__name__)


@each(tecplot)
def test_a_value_that_the_file_lacks_is_missing(V, write):
    """The value 0 at the node (1, 1) is data, and is kept."""
    path = write([(1.0, np.where(CORNERS[:, 0] > 0, PLANE, np.nan))])
    with pytest.raises(HDSAError, match="does not cover the mesh.*2 NaN"):
        as_function(V, path, name="T")
    points, T = as_points(V, path, name="T")
    is_known = ~np.isnan(T[:, 0])
    assert sorted(np.c_[points, T][is_known].tolist()) == [[1, 0, 2], [1, 1, 0]]


@each(calculix, comsol, med)
def test_two_copies_that_differ_are_refused(V, write):
    path = write([(1.0, PLANE), (1.0, 2 * PLANE)])
    for time in (1.0, "last"):
        with pytest.raises(HDSAError, match="copies|no single time|not distinct"):
            as_function(V, path, name="T", time=time)


@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_gmshs_cells_have_tags_too(version):
    """The view leaves out the line on the boundary, and has the triangles in another order."""
    path = gmsh([], version)
    cells = "3\n1 1 2 1 1 30 10\n7 2 2 1 1 30 10 40\n5 2 2 1 1 30 40 20"
    if version == "4.1":
        cells = "2 3 1 7\n1 1 1 1\n1 30 10\n2 1 2 2\n7 30 10 40\n5 30 40 20"
    nodes = open(path).read().partition("$Elements")[0]
    view = '$ElementData\n1\n"T"\n1\n0\n3\n0\n1\n2\n5 50\n7 70\n$EndElementData'
    text(path, nodes + "$Elements", cells, "$EndElements", view)
    points, T = as_points(FunctionSpace(UnitSquareMesh(1, 1), "DG", 0), path)
    assert T[:, 0].tolist() == [70, 50] and points[0, 0] > points[0, 1]


def test_copies_are_named_and_equal_ones_or_the_sides_of_a_jump_are_read(V):
    with pytest.raises(HDSAError, match="whose parts are 'early', 'late'.*2 copies"):
        as_function(V, pyvista.MultiBlock({"early": quad(PLANE), "late": quad(2 * PLANE)}))
    with pytest.raises(HDSAError, match="2 copies"):
        as_points(V, {"x": [0.1, 0.1, 0.3, 0.3], "y": [0.0] * 4, "T": [1, 2, 3, 4]})
    assert error(as_function(V, pyvista.MultiBlock([quad(PLANE), quad(PLANE)])), exact(V)) < 1e-12
    broken = square().separate_cells()
    broken["T"] = np.repeat(broken.cell_centers().points[:, 0] > 0.5, 4) * 1.0
    assert set(values(as_function(V, broken, name="T")).round(9)) <= {0, 1}


@each()
def test_the_times_are_seen_and_the_last_is_the_latest(V, write):
    path = write([(10.0, 2 * PLANE), (9.5, PLANE)])
    assert (
        error(as_function(V, path, name="T", time=[9.5, "last"]), [exact(V), exact(V, 2)]) < 1e-12
    )
    with pytest.raises(HDSAError, match="several times"):
        as_function(V, path, name="T")


@pytest.mark.parametrize("order", [1, -1])
def test_a_mode_is_no_state(V, order):
    path = calculix([(1.0, PLANE), (440.0, 7 * PLANE)][::order], (0, 2)[::order])
    assert error(as_function(V, path, time=["last", 440]), [exact(V), exact(V, 7)]) < 1e-12


@pytest.mark.parametrize(
    ("early", "late", "is_clear"),
    [
        ("9/30/2025", "10/1/2025", True),
        ("30.09.2025", "01.10.2025", True),
        ("2025-01-12", "2025-02-01", True),
        ("1/2/2025", "2/1/2025", False),
        ("start", "end", False),
    ],
)
def test_a_date_is_not_sorted_as_text(V, early, late, is_clear):
    path = table([(early, 2 * PLANE), (late, PLANE)])
    assert error(as_function(V, path, time=late), exact(V)) < 1e-12
    if is_clear:
        assert error(as_function(V, path, time="last"), exact(V)) < 1e-12
    else:
        with pytest.raises(HDSAError, match="have no order"):
            as_function(V, path, time="last")


def test_openfoam_started_from_its_latest_time(V, tmp_path):
    write_openfoam(tmp_path)
    (tmp_path / "system/controlDict").open("a").write("startFrom latestTime;\nstartTime 100;\n")
    assert error(as_function(V, tmp_path, name="T", time="last"), exact(V, 1.5)) < 1e-6
    for time in "0.5", "1":
        shutil.rmtree(time)
    with pytest.raises(HDSAError, match="nothing after its start time, 1.5"):
        as_function(V, tmp_path, name="T", time="last")


STRESS = {"xy": 12.0, "xx": 11.0, "zz": 33.0, "yy": 22.0}


def stress_in(kind, prefix):
    names, data = [prefix + name for name in STRESS], np.tile([*STRESS.values()], (4, 1))
    if kind == "med":
        mesh = meshio.Mesh(CORNERS, [("quad", [[0, 1, 2, 3]])], {"S": data})
        mesh.field_data["med:nom"] = [names]
        mesh.write("a.med")
        return "a.med"
    if kind == "xarray":
        axes = {"y": [0, 1.0], "x": [0, 1.0], "part": names}
        return xarray.DataArray(data.reshape(2, 2, 4), axes, name="S")
    mesh = quad(PLANE)
    mesh["S"] = data
    for index, name in enumerate(names if kind == "vtu" else ()):
        mesh.GetPointData().GetArray("S").SetComponentName(index, name)
    mesh.save("a.vtu")
    return "a.vtu"


@pytest.mark.parametrize("kind", ["vtu", "med", "xarray"])
def test_components_go_where_their_names_say(V, kind):
    data, tensors = stress_in(kind, "SI"), TensorFunctionSpace(V.mesh(), "CG", 1)
    assert values(as_function(tensors, data)) == pytest.approx([11, 12, 12, 22] * 9)
    assert values(as_function(V, data, name="SIyy")) == pytest.approx(22)


def test_components_with_no_names_are_refused_or_listed(V):
    data, tensors = stress_in("unnamed", ""), TensorFunctionSpace(V.mesh(), "CG", 1)
    with pytest.raises(HDSAError, match="4 components with no names"):
        as_function(tensors, data)
    found = as_function(tensors, data, name=["S:1", "S:0", "S:0", "S:3"])
    assert values(found) == pytest.approx([11, 12, 12, 22] * 9)
    control = Function(tensors).assign(Constant([[1, 2], [3, 4]]))
    write_control("z.vtu", control, at=data)
    assert error(as_function(tensors, "z.vtu"), control) < 1e-12


def test_exodus_components_by_the_files_own_names(tmp_path):
    mesh = RectangleMesh(2, 1, 2.0, 1.0)
    path = exodus(tmp_path / "a.e")
    for space, name, expected in [
        (FunctionSpace(mesh, "DG", 0), "disp_x", [0.5]),
        (VectorFunctionSpace(mesh, "DG", 0), ["disp_y", "disp_x"], [0, 0.5]),
    ]:
        assert values(as_function(space, path, name=name)) == pytest.approx(expected * 4)
    with netCDF4.Dataset(path, "a") as file:
        file["name_nod_var"][:] = (
            np.array(["s_xy", "s_yy", "s_xx"], "S33").view("S1").reshape(3, 33)
        )
    assert values(as_function(FunctionSpace(mesh, "CG", 1), path, name="s_xy")) == pytest.approx(
        0.5
    )


def test_a_uniform_tensor_in_openfoam(V, tmp_path):
    write_openfoam(tmp_path)
    source = (
        (tmp_path / "1/p")
        .read_text()
        .replace("volScalar", "volSymmTensor")
        .replace("object p", "object R")
    )
    uniform = "internalField uniform (11 12 13 22 23 33);\nboundaryField"
    text(
        "1/R", source.partition("internalField")[0] + uniform + source.partition("boundaryField")[2]
    )
    found = as_function(TensorFunctionSpace(V.mesh(), "DG", 0), tmp_path, name="R", time=1)
    assert values(found) == pytest.approx([11, 12, 12, 22] * 8)


@pytest.mark.parametrize("kind", ["file", "DataFrame", "xarray"])
@pytest.mark.parametrize("field", ["x-velocity", "X_H2O", "Y Velocity (m/s)"])
def test_a_column_is_a_coordinate_only_by_its_whole_name(V, kind, field):
    data = pandas.DataFrame(
        {"r": CORNERS[:, 0], field: 5 + CORNERS[:, 1], "z": CORNERS[:, 1], "T": PLANE}
    )
    data.to_csv("a.csv", index=False)
    data = {"file": "a.csv", "DataFrame": data, "xarray": data.to_xarray()}[kind]
    with pytest.raises(HDSAError, match="coordinates="):
        as_function(V, data, name="T")
    assert error(as_function(V, data, name="T", coordinates=["r", "z"]), exact(V)) < 1e-12
    assert write_control(None, exact(V), at=data, coordinates=["r", "z"]) == pytest.approx(PLANE)
    with pytest.raises(HDSAError, match="coordinates="):
        as_function(V, data, name="T", coordinates=["r", "s"])


def test_a_table_is_read_to_the_last_digit_with_no_warning(V):
    T = np.random.default_rng(0).random(4)
    frame = pandas.DataFrame({"x": CORNERS[:, 0], "y": CORNERS[:, 1], "T": T})
    with warnings.catch_warnings(action="error"):
        for data in table([(1.0, T)]), frame.assign(zone=pandas.Categorical([1, 2, 1, 2])):
            assert (as_points(V, data, name="T")[1][:, 0] == T).all()


def test_what_vtk_would_misread_is_refused(V, tmp_path):
    header = 'VARIABLES = "X", "Y", "T"\nZONE I=2, J=2, F=BLOCK'
    with pytest.raises(HDSAError, match=r"misread '4\*3.5'"):
        as_function(V, text("a.dat", header, "0 1 0 1", "0 0 1 1", "4*3.5"))
    with pytest.raises(HDSAError, match="single precision"):
        as_function(V, text("a.dat", header, "0 1 0 1", "5e6 5e6 5000001 5000001", "1 2 3 4"))
    write_openfoam(tmp_path)
    points = tmp_path / "constant/polyMesh/points"
    points.write_text(
        points.read_text().replace("\n(0.", "\n(5412345.").replace("\n(1.", "\n(5412346.")
    )
    with pytest.raises(HDSAError, match="single precision"):
        write_control(None, exact(V), at=tmp_path, cells=True)


@each()
@pytest.mark.parametrize("name", ["result", "result.raw", "result.dat"])
def test_the_content_decides_the_format(V, write, name):
    shutil.move(write([(1.0, PLANE)]), name)
    assert error(as_function(V, name, name="T"), exact(V)) < 1e-12


@pytest.mark.parametrize("name", ["a.vtu", "a.vtkhdf", "a.xdmf", "a.e", "a.h5"])
def test_so_it_does_for_these(V, tmp_path, name):
    shutil.move(written(tmp_path, name), "result.txt")
    time = 1.0 if FILES[name][1] else None
    assert error(as_function(V, "result.txt", name="T", time=time), exact(V)) < 1e-6


def test_a_format_can_be_given(V):
    shutil.move(table([(1.0, PLANE)]), "a.vtu")
    with pytest.raises(HDSAError, match="cannot be read"):
        as_function(V, "a.vtu")
    assert error(as_function(V, "a.vtu", format="table"), exact(V)) < 1e-12


@pytest.mark.parametrize(
    "suffix", ["vtu", "vtk", "vtkhdf", "e", "xdmf", "msh", "med", "csv", "npy"]
)
def test_a_write_leaves_the_control_or_raises(V, tmp_path, suffix):
    at = as_meshio()
    with pytest.raises(HDSAError, match="cannot be written"):
        write_control(f"absent/z.{suffix}", exact(V), at=at)
    for factor in (2, 1):
        write_control(f"z.{suffix}", exact(V, factor), at=at)
    if suffix != "npy":
        assert error(as_function(V, f"z.{suffix}", name="control"), exact(V)) < 1e-6
    assert all(path.stem == "z" for path in tmp_path.iterdir())


def test_an_abaqus_deck_with_two_blocks_of_nodes(V):
    def plate(left, first):
        nodes = (f"{first + n}, {left + x / 2}, {y}" for n, (x, y, _) in enumerate(CORNERS))
        cell = ", ".join(map(str, [first, *range(first, first + 4)]))
        return "*NODE, NSET=all", *nodes, "*ELEMENT, TYPE=CPS4", cell

    deck = text("a.inp", "*HEADING", *plate(0, 1), *plate(0.5, 5), "*NODE PRINT, NSET=all", "U")
    assert write_control(None, exact(V), at=deck, cells=True) == pytest.approx([0.25, 0.75])
    with pytest.raises(HDSAError, match="several blocks of nodes"):
        write_control(None, exact(V), at=text("a.inp", *plate(0, 1), *plate(0.5, 1)))


@pytest.mark.parametrize("in_cells", [False, True])
def test_polyhedra(in_cells):
    """Each cube of a grid, given by its faces. The second half is cut into prisms."""
    grid = pyvista.RectilinearGrid(*3 * [np.linspace(0, 1, 5)]).cast_to_unstructured_grid()
    cube = [0, 4, 6, 2], [1, 3, 7, 5], [0, 1, 5, 4], [2, 6, 7, 3], [0, 2, 3, 1], [4, 5, 7, 6]
    lower = [0, 4, 6, 2], [0, 1, 5, 4], [1, 2, 6, 5], [0, 2, 1], [4, 5, 6]
    upper = [1, 3, 7, 5], [2, 6, 7, 3], [1, 5, 6, 2], [1, 2, 3], [5, 7, 6]
    cells = []
    for index, corners in enumerate(grid.cell_connectivity.reshape(-1, 8)):
        for faces in [cube] if index < 32 else [lower, upper]:
            cells.append([len(faces), *(n for face in faces for n in (len(face), *corners[face]))])
    stream = np.concatenate([[len(cell), *cell] for cell in cells])
    mesh = pyvista.UnstructuredGrid(stream, [pyvista.CellType.POLYHEDRON] * len(cells), grid.points)
    centres = np.array([cell.points.mean(axis=0) for cell in mesh.cell])
    mesh["T"] = (centres if in_cells else mesh.points) @ [1, 2, 3]
    mesh.save("a.vtu")
    space = FunctionSpace(UnitCubeMesh(3, 3, 3), "CG", 1)
    expected = Function(space).interpolate(
        dot(SpatialCoordinate(space.mesh()), as_vector([1, 2, 3]))
    )
    assert error(as_function(space, "a.vtu"), expected) < 1e-6
    assert write_control("z.vtu", expected, at="a.vtu", cells=True) == pytest.approx(
        centres @ [1, 2, 3]
    )


def test_the_report_says_what_was_read():
    line = AdvectionDiffusion(cells=30)
    z, u = line.first_run
    x, T = values(line.V.mesh().coordinates), values(u)
    frames = [pandas.DataFrame({"t": t, "X [m]": x, "T": t * T, "p": 0.0}) for t in (0.5, 1.0)]
    pandas.concat(frames).to_csv("a.csv", index=False)
    note = f"run 0 read a.csv: 'T' at {len(x)} points, from {T.min():.6g} to {T.max():.6g}; "
    note += "time 1.0; coordinates X [m]"
    choice = {"name": "T", "time": "last"}
    state, reports = as_function(line.V, "a.csv", **choice), []
    for run in state, RunResult(as_points(line.V, "a.csv", **choice), partial=True):
        update_control(*line.low, [(z, run)], report=reports.append, terms=False)
        assert reports[-1].files == (note,) and note in str(reports[-1])
    RunFolder("runs", line.Z, line.V).add(z, state)
    for runs in {"checkpoint": "runs"}, {"runs": RunFolder("runs", line.Z, line.V).runs()}:
        result = refine_control(*line.low, line.high_fidelity, budget=0, terms=False, **runs)
        assert note in str(result)
