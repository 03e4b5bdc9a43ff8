"""The fast engine on a mesh that moves, against differences of the script itself."""

import numpy as np
import pytest
from duct import Duct
from firedrake import *
from firedrake.adjoint import *
from helpers import error, recording, values

from firedrake_hdsa import (
    HDSAError,
    ReducedHessian,
    annotate_motion,
    minimize_control,
    moved_mesh,
    refine_control,
    update_control,
)
from firedrake_hdsa.engine.fast import FastLinearisation
from firedrake_hdsa.engine.steps.expressions import Interpolation

pytestmark = pytest.mark.filterwarnings("error::DeprecationWarning")


def square():
    return UnitSquareMesh(3, 3)


def curved():
    mesh = square()
    x, y = SpatialCoordinate(mesh)
    position = as_vector([x, y * (1 + 0.3 * x * (1 - x))])
    return Mesh(Function(VectorFunctionSpace(mesh, "CG", 2)).interpolate(position))


def extruded():
    mesh = ExtrudedMesh(UnitIntervalMesh(3), 3)
    annotate_motion(mesh)
    return mesh


def motion(mesh, z):
    X = mesh.coordinates.copy(deepcopy=True, annotate=False)
    return Function(X.function_space()).interpolate(as_vector([0, X[1] * (z[0] + z[1] * X[0])]))


def heat(mesh, source):
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V), TestFunction(V)
    F = ((1 + u) * inner(grad(u), grad(v)) - source * v) * dx(degree=2)
    solve(F == 0, u, DirichletBC(V, 0, 1), solver_parameters={"snes_rtol": 1e-13})
    return u


def by_interpolation(mesh, z):
    mesh.coordinates.assign(mesh.coordinates + motion(mesh, z))
    return 1 + SpatialCoordinate(mesh)[1]


def by_a_solve(mesh, z):
    S = mesh.coordinates.function_space()
    s, w, smooth = TrialFunction(S), TestFunction(S), Function(S)
    a = (inner(s, w) + 0.1 * inner(grad(s), grad(w))) * dx
    solve(a == inner(motion(mesh, z), w) * dx, smooth)
    mesh.coordinates.assign(mesh.coordinates + smooth)
    return 1 + SpatialCoordinate(mesh)[1]


def twice(mesh, z):
    """The source is solved for on the first shape, and rides with the mesh to the second."""
    step = motion(mesh, z)
    mesh.coordinates.assign(mesh.coordinates + step)
    source = heat(mesh, Constant(5.0))
    mesh.coordinates.assign(mesh.coordinates + 0.5 * step)
    return source


def with_a_source_at_the_nodes(mesh, z):
    by_interpolation(mesh, z)
    return Function(FunctionSpace(mesh, "CG", 1)).interpolate(1 + SpatialCoordinate(mesh)[1] ** 2)


def script(build, move, numbers, strength=1.0):
    mesh = build()
    z = [Function(FunctionSpace(mesh, "R", 0), val=number) for number in numbers]
    u = heat(mesh, Constant(strength) * move(mesh, z))
    x, y = SpatialCoordinate(mesh)
    size = assemble((z[0] ** 2 + z[1] ** 2) * dx(degree=2))
    return z, u, assemble(10 * (u - 0.6 * x * (2 - x)) ** 2 * dx(degree=4)) + size


def recorded(build, move):
    with recording():
        z, u, J = script(build, move, (0.0, 0.0))
        return ReducedFunctional(J, [Control(number) for number in z]), z, u


CASES = [
    (square, by_interpolation),
    (square, by_a_solve),
    pytest.param(square, twice, marks=pytest.mark.ranks),
    (square, with_a_source_at_the_nodes),
    pytest.param(curved, by_interpolation, marks=pytest.mark.long),
    pytest.param(extruded, by_interpolation, marks=pytest.mark.long),
]


@pytest.mark.parametrize(("build", "move"), CASES)
def test_the_hessian_is_that_of_the_script(build, move):
    Jhat, z, u = recorded(build, move)
    point, way, h = np.array([0.2, -0.1]), np.array([0.6, 0.8]), 1e-3
    before, here, after = (script(build, move, point + s * h * way)[2] for s in (-1, 0, 1))
    at, along = ([Function(z[0].function_space(), val=n) for n in ns] for ns in (point, way))
    coordinates = values(u.function_space().mesh().coordinates)
    image = ReducedHessian(Jhat, at, engine="fast")(along)
    curvature = sum(part.dat.data_ro[0] * number for part, number in zip(image, way))
    assert curvature == pytest.approx((before - 2 * here + after) / h**2, rel=1e-5)
    assert (values(u.function_space().mesh().coordinates) == coordinates).all()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The linear update may well lose")
@pytest.mark.parametrize(("build", "move"), CASES[1:3] + CASES[4:])
def test_both_engines_take_the_same_step_and_it_gains(build, move):
    Jhat, _, u = recorded(build, move)
    optimum = minimize_control(Jhat, engine="fast")
    numbers = np.array([float(number) for number in optimum])
    _, high, before = script(build, move, numbers, 1.1)
    runs = [(optimum, high)]
    fast, plain = (update_control(Jhat, optimum, u, runs, engine=e) for e in ("fast", "pyadjoint"))
    assert error(fast, plain, numbers) < 1e-4
    assert script(build, move, [float(number) for number in fast], 1.1)[2] < before
    own = script(build, move, numbers)[1]
    meshes = moved_mesh(Jhat, optimum), own.function_space().mesh()
    found, expected = (np.sort(values(mesh.coordinates)) for mesh in meshes)  # ranks may differ
    assert found == pytest.approx(expected)
    same = update_control(Jhat, optimum, u, [(optimum, own)], check=False)
    assert [float(number) for number in same] == pytest.approx(numbers, rel=1e-6)


def test_a_motion_that_firedrake_does_not_tape_is_refused():
    def bare():
        return ExtrudedMesh(UnitIntervalMesh(3), 3)

    with pytest.raises(HDSAError, match="annotate_motion"):
        minimize_control(recorded(bare, by_interpolation)[0])
    mesh = bare()
    annotate_motion(mesh)
    Jhat, z, _ = recorded(lambda: mesh, by_interpolation)
    moved = [Function(z[0].function_space(), val=number) for number in (0.2, -0.1)]
    assert Jhat(moved) == pytest.approx(script(bare, by_interpolation, (0.2, -0.1))[2])


@pytest.mark.ranks
def test_the_mesh_is_back_after_an_exception():
    duct = Duct()
    low = minimize_control(duct.Jhat)
    duct.Jhat(duct.control(-0.3, 0.2))
    left = values(duct.mesh.coordinates)
    with pytest.raises(HDSAError, match="raised ZeroDivisionError"):
        refine_control(duct.Jhat, low, duct.u, lambda z: 1 / 0, budget=1)
    assert (values(duct.mesh.coordinates) == left).all()
    with pytest.raises(HDSAError, match="inverts cells"):
        update_control(duct.Jhat, duct.control(0.0, 3.0), duct.u, [(low, duct.u)])
    assert (values(duct.mesh.coordinates) == left).all()


@pytest.mark.parametrize("pulled_back", [False, True])
def test_the_hessian_of_a_few_numbers_takes_one_product_for_each(pulled_back, monkeypatch):
    duct = Duct(pulled_back)
    hessian = ReducedHessian(duct.Jhat, duct.control(0.3, 0.2), engine="fast")
    second, products = FastLinearisation.second, []
    monkeypatch.setattr(FastLinearisation, "second", lambda *a: products.append(a) or second(*a))
    for way in ((1.0, 2.0), (-3.0, 1.0), (0.5, 0.5)):
        found = hessian.solve(hessian(duct.control(*way)))
        assert [float(number) for number in found] == pytest.approx(way, rel=1e-6)
    assert len(products) <= 2


def test_an_interpolation_is_differentiated_once_by_each_number(monkeypatch):
    duct, assemble, calls = Duct(), Interpolation._assemble, []
    monkeypatch.setattr(
        Interpolation, "_assemble", lambda *a, **k: calls.append(k) or assemble(*a, **k)
    )
    hessian = ReducedHessian(duct.Jhat, duct.control(0.3, 0.2), engine="fast", check=False)
    hessian(duct.control(1.0, 2.0))
    assert sum(map(bool, calls)) == 2  # only a derivative has a direction or a weight
