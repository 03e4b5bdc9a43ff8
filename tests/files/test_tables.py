"""Tables, as solvers and spreadsheets save them."""

import io

import numpy as np
import pandas
import pytest
from firedrake import *
from helpers import error

from firedrake_hdsa import HDSAError, as_function, write_control

POINTS = [(x, y) for x in (0, 0.25, 1) for y in (0, 0.75, 1)]
ROWS = [(x, y, 300.5 + x - 2 * y) for x, y in POINTS]


@pytest.fixture(scope="module")
def V():
    return FunctionSpace(UnitSquareMesh(2, 2), "CG", 1)


def exact(V):
    x, y = SpatialCoordinate(V.mesh())
    return Function(V).interpolate(300.5 + x - 2 * y)


def body(form="{},{},{}"):
    return "".join(form.format(*row, n=n) + "\n" for n, row in enumerate(ROWS, 1))


CLEAN = "x,y,T\n" + body()
ORDINARY = {
    "clean": CLEAN,
    "COMSOL's CSV": '% Model,a.mph\n% Date,"Jan 1 2026, 10:00"\n% Nodes,9\n% x,y,T (K)\n' + body(),
    "COMSOL's text": "% Dimension:  2\n% x       y       T (K) @ t=1\n" + body("{}   {}   {}"),
    "Fluent": "nodenumber,  x-coordinate,  y-coordinate,  T\n" + body("{n:6}, {:E}, {:E}, {:E}"),
    "Fluent, with blanks": "cellnumber x-coordinate y-coordinate T\n" + body("  {n} {} {} {}"),
    "ParaView": '"T","Points:0","Points:1","Points:2"\n' + body("{2},{0},{1},0"),
    "NumPy": "# x y T\n" + body("{:.18e} {:.18e} {:.18e}"),
    "NumPy, with commas": "# x y T\n" + body(),
    "Fortran": "x y T\n" + body("{:.8E} {:.8E} {:.8E}").replace("E", "D"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": "x,y,T\n" + body('"{}","{}","{}"').replace(".", ","),
    "a title, units and empty rows": "Run 7,,\n,,\nx,y,T\nm,m,K\n" + body("{},{},{}\n,,") + "\n",
    "units": "x[m],Y [ m ],T [°C]\n" + body(),
    "a last separator": "x;y;T;\n" + body("{};{};{};"),
    "labels": "zone,x,y,T\n" + body("wall {n},{},{},{}"),
    "a comment between rows": CLEAN + "# end of part 1, 2\n",
    "CFX": "X [ m ]   Y [ m ]   T [ K ]\n" + body("{} {} {}"),
    "places": "X Location (m)\tY Location (m)\tT (K)\n" + body("{}\t{}\t{}"),
    "STAR-CCM+": '"T (K)","Position[X] (m)","Position[Y] (m)"\n' + body("{2},{0},{1}"),
    "Fluent's coordinates twice": "x-coordinate,y-coordinate,T,x-coordinate\n"
    + body("{0},{1},{2},{0}"),
    "labels in Cyrillic": "zone,x,y,T\n" + body("стенка,{},{},{}"),
    "SU2's settings below": '"x"\t"y"\t"T"\n' + body("{}\t{}\t{}") + "EXT_ITER= 120\nAOA= 0.0\n",
    "CFD-Post's faces below": "[Name]\nplate\n[Data]\n" + CLEAN + "[Faces]\n0, 1, 2\n",
    "a last word": "x y T\n" + body("{} {} {}") + "End of file, 9 rows\n",
    "Windows": CLEAN.replace("\n", "\r\n"),
}


@pytest.mark.parametrize("kind", ORDINARY)
def test_an_ordinary_file_reads_as_a_clean_one(V, tmp_path, kind):
    (tmp_path / "a.csv").write_text(ORDINARY[kind], newline="")
    assert error(as_function(V, tmp_path / "a.csv"), exact(V)) < 1e-14
    assert error(as_function(V, tmp_path / "a.csv", name="T"), exact(V)) < 1e-14


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(V, tmp_path, encoding):
    (tmp_path / "A.TXT").write_text(ORDINARY["units"], encoding)
    assert error(as_function(V, tmp_path / "A.TXT", name="T [°C]"), exact(V)) < 1e-14


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (body(), "no header that names its 3 columns"),
        ("x,y,T\n", "no row of numbers"),
        ("\n" + CLEAN + "0.5,0.5,*****\n", r"'\*\*\*\*\*' in row 12 of the column 'T'"),
        ("node,x,y,T\n" + body("{n},{},{},*****"), "in row 2 of the column 'T'"),
        (CLEAN.replace(",", ";").replace(".", ",") + "0,5;0,5;#DIV/0!\n", "'#DIV/0!' in row 11"),
        (CLEAN + "#REF!,0.5,300\n", "'#REF!' in row 11 of the column 'x'"),
        (CLEAN + ",0.5,300\n", "NaN or infinite coordinate in row 11"),
        (CLEAN + "0.5,0.5\n", "Row 11 .* does not have the 3 cells"),
        (CLEAN + "total,,2700\n", "'total' in row 11 of the column 'x'"),
        (CLEAN + "second zone\n" + body(), "Row 11 .* does not have the 3 cells"),
        (CLEAN + "0.5,0.5,1.0-100\n", "'1.0-100' in row 11"),
        ("x;y;T\n0;0;1,234\n1;0;2,345\n0;1;3,456\n1;1;4,567\n", "decimals or thousands"),
        ("x,y,T,T\n" + body("{},{},{},1"), "two columns named 'T'"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_cause(V, tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(HDSAError, match=message):
        as_function(V, tmp_path / "a.csv")


@pytest.mark.parametrize(
    "header", ["% x,y,T,p", "# x,y,T,p", "x-coordinate,y-coordinate,T,x-velocity", "x[m],y[m],T,p"]
)
def test_headers_that_pandas_has_read(V, header):
    table = pandas.read_csv(io.StringIO(f"{header}\n" + body("{},{},{},{n}")))
    assert error(as_function(V, table, name="T"), exact(V)) < 1e-14


def test_a_damaged_column_never_makes_another_the_state(V):
    text = "p,x,y,T\n" + body("{n},{},{},{}") + "0,0.5,0.5,*****\n"
    with pytest.raises(HDSAError, match="several fields"):
        as_function(V, pandas.read_csv(io.StringIO(text)))


def test_paraviews_mask_and_vectors(V, tmp_path):
    text = "vtkValidPointMask,Points:0,Points:1,T,U:0,U:1,U:2\n" + body("1,{},{},{},1,2,0")
    (tmp_path / "a.csv").write_text(text + "0,0.5,0.5,0,0,0,0\n")
    assert error(as_function(V, tmp_path / "a.csv", name="T"), exact(V)) < 1e-12
    (tmp_path / "a.csv").write_text(text)
    u = as_function(VectorFunctionSpace(V.mesh(), "CG", 1), tmp_path / "a.csv")
    assert u.dat.data_ro == pytest.approx(np.tile([1, 2], (9, 1)))


def test_a_name_with_time_in_it_is_the_clock_only_if_the_points_recur(V):
    x, y, T = np.transpose(ROWS)
    assert error(as_function(V, {"x": x, "y": y, "travel_time": T}), exact(V)) < 1e-14
    table = {"x": [*x, *x], "y": [*y, *y], "flow_time": np.repeat([1, 2], 9), "T": [*0 * T, *T]}
    assert error(as_function(V, table, time="last"), exact(V)) < 1e-14


def test_numpys_own_files(V, tmp_path):
    np.savez(tmp_path / "a.npz", **dict(zip("xyT", np.transpose(ROWS))))
    assert error(as_function(V, tmp_path / "a.npz"), exact(V)) < 1e-14
    np.save(tmp_path / "a.npy", ROWS)
    with pytest.raises(HDSAError, match="does not name its columns"):
        as_function(V, tmp_path / "a.npy")


@pytest.mark.parametrize("name", ["heat, W", 'a "b"', "=1+1"])
def test_a_name_in_a_header_stays_text(V, tmp_path, name):
    (tmp_path / "at.csv").write_text(CLEAN)
    write_control(tmp_path / "z.csv", exact(V), at=tmp_path / "at.csv", name=name)
    assert list(pandas.read_csv(tmp_path / "z.csv")) == ["x", "y", "'" * (name[0] == "=") + name]
    assert error(as_function(V, tmp_path / "z.csv", name=name), exact(V)) < 1e-14
