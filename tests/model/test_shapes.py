"""Controls that move the mesh."""

import warnings

import numpy as np
import pytest
from duct import Duct, temperature
from firedrake import *
from firedrake.adjoint import *
from helpers import error, generator, recording, values

from firedrake_hdsa import (
    HDSAError,
    HDSAWarning,
    OptimumSensitivity,
    RunFolder,
    RunResult,
    TapedConstraint,
    as_function,
    minimize_control,
    moved_mesh,
    refine_control,
    update_control,
)


def solved(duct, **options):
    """The cheap optimum, by Newton's method with no discrepancy."""
    runs = [(duct.z, duct.u)]
    return update_control(duct.Jhat, duct.z, duct.u, runs, method="reoptimize", **options)


@pytest.fixture(scope="module")
def numbers():
    return [float(z) for z in solved(Duct(pulled_back=True))]


@pytest.mark.filterwarnings("ignore:The linear update may well lose")
@pytest.mark.parametrize("with_volume", [False, True])
def test_the_step_is_that_of_the_equations_pulled_back(with_volume):
    moving, fixed = Duct(), Duct(pulled_back=True)
    limits = [[TapedConstraint(d.volume, upper=1.3)] * with_volume for d in (moving, fixed)]
    numbers = [float(z) for z in solved(fixed, constraints=limits[1])]
    high = moving.simulate(numbers)
    nodes = FunctionSpace(moved_mesh(moving.Jhat, moving.control(*numbers)), "CG", 2)
    at_nodes = Function(fixed.V, val=as_function(nodes, high).dat.data_ro_with_halos)
    before, summaries, found = values(moving.mesh.coordinates), [], []
    for duct, state, limit in zip((moving, fixed), (high, at_nodes), limits):
        low = duct.control(*numbers)
        options = {"constraints": limit, "report": summaries.append}
        found.append(update_control(duct.Jhat, low, duct.u, [(low, state)], **options))
    assert error(*found, np.array(numbers)) < 1e-3
    assert [s.engine for s in summaries] == ["fast", "fast"]
    assert not summaries[0].is_shortened
    assert summaries[0].objectives == pytest.approx([moving.true_objective(numbers)], rel=0.05)
    assert set(summaries[0].checks.values()) <= {"passed", "not possible"}
    assert (values(moving.mesh.coordinates) == before).all()


@pytest.mark.ranks
@pytest.mark.long
def test_the_loop_resumes_wherever_the_mesh_was_left(numbers, folder):
    duct = Duct()
    low, seen = duct.control(*numbers), []

    def simulate(z):
        seen.append(assemble(Constant(1.0) * dx(duct.mesh)) - 1 - float(z[0]))
        return duct.simulate(z)

    options = {"checkpoint": folder, "read": lambda u: as_function(duct.V, u)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HDSAWarning)
        refine_control(duct.Jhat, low, duct.u, simulate, budget=1, **options)
    duct.Jhat(duct.control(-0.3, 0.2))
    left = values(duct.mesh.coordinates)
    result = refine_control(duct.Jhat, low, duct.u, simulate, budget=3, **options)
    assert seen == pytest.approx([0, 0, 0], abs=1e-12)
    assert (values(duct.mesh.coordinates) == left).all()
    real = Duct(pulled_back=True, draught=1.0)
    before, after, best = map(duct.true_objective, (low, result.control, solved(real)))
    assert after - best < 0.05 * (before - best)
    queue = RunFolder(folder, [duct.Z] * 2, duct.V, Jhat=duct.Jhat)
    queue.add(result.runs[1][0], duct.simulate(result.runs[1][0]))
    assert error(queue.runs()[-1][1], result.runs[1][1]) < 1e-10
    with pytest.raises(HDSAError, match="Jhat=Jhat"):
        RunFolder(folder, [duct.Z] * 2, duct.V)
    with set_working_tape(duct.Jhat.tape), pytest.raises(HDSAError, match="Jhat=Jhat"):
        RunFolder(folder / "new", [duct.Z] * 2, duct.V)


def test_a_file_is_read_at_the_moved_nodes(numbers, tmp_path):
    duct = Duct()
    low = duct.control(*numbers)
    high = duct.simulate(low)
    VTKFile(tmp_path / "u.pvd").write(high)
    sensitivity = OptimumSensitivity(duct.Jhat, low, duct.u)
    expected = sensitivity.objective(low, high)
    assert sensitivity.objective(low, tmp_path / "u.pvd") == pytest.approx(expected, rel=1e-6)
    with pytest.raises(HDSAError, match="had another shape.*moved_mesh"):
        sensitivity.objective(low, as_function(duct.V, high))
    with pytest.raises(HDSAError, match="For a shape, the gradient must be a Cofunction"):
        sensitivity.objective(low, RunResult(high, gradient=low))
    with pytest.raises(HDSAError, match="run 0 inverts cells"):
        sensitivity.objective(duct.control(0.0, 3.0), high)


def test_the_moved_mesh():
    duct = Duct()
    mesh = moved_mesh(duct.Jhat, duct.control(0.5, 0.2))
    x, y = duct.mesh.coordinates.dat.data_ro.T
    assert mesh.coordinates.dat.data_ro == pytest.approx(np.c_[x, y * (1.4 + 0.2 * x)])
    fixed = Duct(pulled_back=True)
    with pytest.raises(HDSAError, match="moves 0 mesh"):
        moved_mesh(fixed.Jhat, fixed.z)


@pytest.mark.filterwarnings("ignore::firedrake_hdsa.HDSAWarning")
@pytest.mark.long
def test_no_step_inverts_a_cell(numbers):
    """Data that is far too warm asks for a roof below the floor."""
    duct = Duct()
    low = duct.control(*numbers)
    high = duct.simulate(low)
    high.assign(high + 2.0)
    sensitivity = OptimumSensitivity(duct.Jhat, low, duct.u)
    posterior = sensitivity.posterior([(low, high)])
    reports = []
    found = [update_control(duct.Jhat, low, duct.u, [(low, high)], report=reports.append)]
    assert reports[0].is_shortened and "would crush a cell" in str(reports[0])
    found += [sensitivity.update(posterior, method="reoptimize")]
    found += sensitivity.sample(posterior, 1, rng=generator(0))
    heights = [1 + float(a) - abs(float(b)) / 2 for a, b in found]
    assert 0 < min(heights) and max(heights) < 1 + numbers[0] - abs(numbers[1]) / 2


@pytest.mark.long
def test_every_node_may_move():
    """A disc is to take a place and a size. Its inner nodes and those along its rim are free."""
    mesh = UnitDiskMesh(2)

    def simulate(mesh, source):
        V = FunctionSpace(mesh, "CG", 1)
        u, v = Function(V), TestFunction(V)
        F = (inner(grad(u), grad(v)) - Constant(source) * v) * dx
        solve(F == 0, u, DirichletBC(V, 0, "on_boundary"))
        x, y = SpatialCoordinate(mesh)
        return u, assemble((u - 1.21 + (x - 0.2) ** 2 + y**2) ** 2 * dx)

    with recording():
        z = Function(mesh.coordinates.function_space())
        mesh.coordinates.assign(mesh.coordinates + z)
        u, J = simulate(mesh, 4.0)
        Jhat = ReducedFunctional(J, Control(z, riesz_map="H1"))
    for _ in range(30):
        Jhat(z)
        z -= 0.2 * Jhat.derivative(apply_riesz=True)
    high, before = simulate(moved_mesh(Jhat, z), 4.8)
    new = update_control(Jhat, z, u, [(z, high)])
    after = simulate(moved_mesh(Jhat, new), 4.8)[1]
    assert after < 0.6 * before
    result = refine_control(Jhat, z, u, lambda c: simulate(moved_mesh(Jhat, c), 4.8)[0], budget=3)
    assert simulate(moved_mesh(Jhat, result.control), 4.8)[1] < after


def test_steps_that_pyadjoint_gets_wrong_on_a_moving_mesh():
    mesh = UnitSquareMesh(3, 3)
    X = mesh.coordinates.copy(deepcopy=True)
    with recording():
        z = Function(X.function_space()).assign(0.1 * X)
        control = Control(z)
        mesh.coordinates.assign(X + z)
        u = temperature(mesh, 0.0)
        target = Function(u.function_space(), name="target").interpolate(SpatialCoordinate(mesh)[0])
        Jhat = ReducedFunctional(assemble((u - target) ** 2 * dx), control)
        mesh.coordinates.assign(X)
        again = ReducedFunctional(assemble(u**2 * dx), control)
    with pytest.raises(HDSAError, match="not the derivative.*gives target"):
        OptimumSensitivity(Jhat, z, u, engine="pyadjoint")
    with pytest.raises(HDSAError, match="mesh moves again after the state"):
        OptimumSensitivity(again, z, u)


@pytest.mark.ranks
@pytest.mark.parametrize("given", ["a field", "points", "read in the loop"])
def test_sensors_ride_with_their_cells(given):
    mesh = UnitSquareMesh(4, 4)
    X, z = mesh.coordinates.copy(deepcopy=True), Function(FunctionSpace(mesh, "R", 0))
    P = FunctionSpace(VertexOnlyMesh(mesh, [(0.3, 0.3), (0.6, 0.45)]), "DG", 0)
    with recording():
        control = Control(z)
        motion = Function(X.function_space()).interpolate(as_vector([0, z * X[1]]))
        mesh.coordinates.assign(mesh.coordinates + motion)
        readings = assemble(interpolate(temperature(mesh, 0.0), P))
        Jhat = ReducedFunctional(assemble((readings - 0.2) ** 2 * dx), control)
    optimum = minimize_control(Jhat)
    field = temperature(moved_mesh(Jhat, optimum), 0.0)
    if given == "points":
        height = 1 + float(optimum)
        y = height * np.array([0.3, 0.45])
        field = np.c_[[0.3, 0.6], y], y * (height - y) / 2
    if given == "read in the loop":
        simulator = lambda z: as_function(P, field)  # noqa: E731
        new = refine_control(Jhat, optimum, readings, simulator, budget=1).control
    else:
        new = update_control(Jhat, optimum, readings, [(optimum, field)])
    assert float(optimum) > 0.2 and float(new) == pytest.approx(float(optimum), rel=1e-5)
