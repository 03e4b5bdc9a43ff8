"""ReducedHessian, against dense differences of the objective that use no tape."""

import numpy as np
import pytest
import scipy.linalg
from duct import Duct
from firedrake import *
from firedrake.adjoint import *
from helpers import combine, error, function, mass_and_stiffness, recording, values

from firedrake_hdsa import HDSAError, ReducedHessian

ENGINES = pytest.mark.parametrize("engine", ["fast", "pyadjoint"])


class Medium:
    """A log conductivity and a number, far from their optimum, where the Hessian is indefinite."""

    def __init__(self, comm=COMM_WORLD, riesz_map="L2", **options):
        mesh = UnitIntervalMesh(6, comm=comm)
        self.V, self.R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
        (self.x,) = SpatialCoordinate(mesh)
        self.z = [Function(self.V).interpolate(sin(3 * self.x)), Function(self.R, val=0.7)]
        start = [Function(self.V), Function(self.R, val=1.0)]
        riesz_map = riesz_map(self.V) if callable(riesz_map) else riesz_map
        with recording():
            controls = [Control(start[0], riesz_map=riesz_map), Control(start[1])]
            self.Jhat = ReducedFunctional(self.objective(*start), controls, **options)

    def objective(self, k, source):
        u, v = Function(self.V), TestFunction(self.V)
        F = (exp(k) * u.dx(0) * v.dx(0) + (u**3 - 4 * source) * v) * dx(degree=4)
        solve(F == 0, u, DirichletBC(self.V, 0, 1), solver_parameters={"snes_rtol": 1e-13})
        return assemble(((u - 3 * self.x) ** 2 + 0.05 * k**2 + source * k * u) * dx(degree=4))

    def controls(self, array):
        return [function(self.V, array[:-1]), Function(self.R, val=array[-1])]

    def waves(self):
        return [Function(self.V).interpolate(cos(5 * self.x)), Function(self.R, val=-0.4)]


@pytest.fixture(scope="module")
def dense():
    """H by second differences, and the mass and stiffness matrices. Each rank has its own."""
    medium = Medium(COMM_SELF)
    z, h = values(medium.z), 1e-3
    steps = h * np.eye(len(z))

    def mixed(i, j):
        signs = [(a, b) for a in (1, -1) for b in (1, -1)]
        points = (medium.controls(z + a * steps[i] + b * steps[j]) for a, b in signs)
        return sum(a * b * medium.objective(*p) for (a, b), p in zip(signs, points)) / (4 * h * h)

    H = np.zeros((len(z), len(z)))
    for i, j in zip(*np.triu_indices(len(z))):
        H[i, j] = H[j, i] = mixed(i, j)
    M, K = mass_and_stiffness(medium.V)
    return medium, H, scipy.linalg.block_diag(M, 1), scipy.linalg.block_diag(K, 0)


def pairing(duals, functions):
    return values(duals) @ values(functions)


@ENGINES
@pytest.mark.quick
@pytest.mark.ranks
def test_products_solves_and_eigenpairs(dense, engine):
    own, H, M, _ = dense
    medium = Medium()
    hessian = ReducedHessian(medium.Jhat, medium.z, engine=engine)
    spectrum, x, y = scipy.linalg.eigvalsh(H, M), values(own.waves()), values(own.z)
    assert hessian.engine == engine and spectrum[0] < 0 < spectrum[-1]

    image = hessian(medium.waves())
    assert all(isinstance(part, Cofunction) for part in image)
    assert pairing(image, medium.z) == pytest.approx(y @ H @ x, rel=1e-4)
    assert error(hessian.solve(image), medium.waves()) < (1e-8 if engine == "fast" else 1e-3)
    shift = -2 * spectrum[0]
    expected = y @ H @ np.linalg.solve(H + shift * M, H @ x)
    found = pairing(hessian(medium.z), hessian.solve(image, shift=shift))
    assert found == pytest.approx(expected, rel=1e-4)

    eigenvalues, vectors = hessian.eigenpairs(3)
    assert eigenvalues == pytest.approx(spectrum[::-1][:3], rel=1e-4)
    for value, vector in zip(eigenvalues, vectors):
        assert sum(norm(part) ** 2 for part in vector) == pytest.approx(1)
        assert pairing(hessian(vector), vector) == pytest.approx(value, rel=1e-5)


@ENGINES
def test_the_petsc_matrix_is_the_dense_one(dense, engine):
    medium, H, _, _ = dense
    mat = ReducedHessian(medium.Jhat, medium.z, engine=engine).mat()
    assert error(mat.convert("dense", PETSc.Mat()).getDenseArray(), H) < 1e-5
    assert mat.isSymmetricKnown() == (True, True)


@pytest.mark.ranks
def test_petscs_own_solver_takes_the_matrix():
    medium = Medium()
    hessian = ReducedHessian(medium.Jhat, medium.z, engine="fast")
    ksp = PETSc.KSP().create(COMM_WORLD)
    ksp.setOperators(hessian.mat())
    ksp.setTolerances(rtol=1e-12)
    ksp.pc.setType("none")
    x, b = ksp.getOperators()[0].createVecs()

    def owned(functions):
        return np.concatenate([f.dat.data_ro for f in functions])[: b.local_size]

    b.array[:] = owned(hessian(medium.waves()))
    ksp.solve(b, x)
    assert x.array == pytest.approx(owned(medium.waves()), abs=1e-8)


@pytest.mark.parametrize("name", ["l2", "H1", "RieszMap", "function"])
def test_the_inner_product_is_the_controls(dense, name):
    _, H, M, K = dense
    maps = {
        "RieszMap": lambda V: RieszMap(V, "H1"),
        "function": lambda V: lambda dual: dual.riesz_representation("H1"),
    }
    medium = Medium(COMM_SELF, maps.get(name, name))
    W = np.eye(len(H)) if name == "l2" else M + K
    hessian, x = ReducedHessian(medium.Jhat, medium.z, engine="fast"), values(medium.waves())
    assert hessian.eigenpairs(2)[0] == pytest.approx(scipy.linalg.eigvalsh(H, W)[:-3:-1], rel=1e-4)
    found = hessian.solve(hessian(medium.waves()), shift=5.0)
    assert error(found, np.linalg.solve(H + 5 * W, H @ x)) < 1e-4


@ENGINES
@pytest.mark.ranks
def test_it_is_pyadjoints_hessian_and_leaves_the_tape_alone(engine):
    medium = Medium()
    Jhat = medium.Jhat
    with set_working_tape(Jhat.tape):
        before, blocks = values(Jhat.derivative()), len(Jhat.tape.get_blocks())
        direction = medium.waves()
        continue_annotation()
        found = ReducedHessian(Jhat, medium.z, engine=engine)(direction)
        assert annotate_tape() and len(Jhat.tape.get_blocks()) == blocks
        pause_annotation()
        assert error(Jhat.derivative(), before) < 1e-13
        Jhat(medium.z)
        Jhat.derivative()
        assert error(found, Jhat.hessian(medium.waves())) < 1e-6


def test_the_scale_and_controls_that_are_left_out(dense):
    _, H, _, _ = dense
    medium = Medium(COMM_SELF, scale=-2.0, derivative_components=(0,))
    hessian, x = ReducedHessian(medium.Jhat, medium.z), values(medium.waves())
    image = hessian(medium.waves())
    assert error(image, np.append(-2 * H[:-1, :-1] @ x[:-1], 0)) < 1e-5
    assert error(hessian.solve(image), np.append(x[:-1], 0)) < 1e-7


@ENGINES
def test_a_tape_with_no_solve_and_a_singular_hessian(engine):
    V = FunctionSpace(UnitIntervalMesh(4), "DG", 0)
    (x,), v = SpatialCoordinate(V.mesh()), TestFunction(V)
    z, half = Function(V).assign(2.0), conditional(x < 0.5, 1, 0)
    with recording():
        Jhat = ReducedFunctional(assemble(half * z**4 * dx), Control(z))
    hessian = ReducedHessian(Jhat, z, engine=engine)
    assert error(hessian(z), assemble(96 * half * v * dx)) < 1e-6
    with pytest.raises(HDSAError, match="pass a shift"):
        hessian.solve(assemble(v * dx))
    expected = Function(V).interpolate(1 / (48 * half + 2))
    assert error(hessian.solve(assemble(v * dx), shift=2), expected) < 1e-6
    with pytest.raises(HDSAError, match="fewer unknowns"):
        hessian.eigenpairs(5)
    with pytest.raises(HDSAError, match="rhs must be a Cofunction"):
        hessian.solve(z)


def test_a_shape():
    moved, fixed = Duct(), Duct(pulled_back=True)
    images = [
        ReducedHessian(duct.Jhat, duct.control(0.2, -0.1))(duct.control(1.0, 0.5))
        for duct in (moved, fixed)
    ]
    assert error(*images) < 1e-4
    assert error(moved.mesh.coordinates, combine((1, fixed.mesh.coordinates))) == 0
