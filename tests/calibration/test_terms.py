"""The terms that a cheap equation lacks: whether they are found, named, and left out."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import anywhere, combine, counting, error, recording, values

from firedrake_hdsa import (
    DiscrepancyPrior,
    HDSAError,
    MissingTerm,
    MissingTerms,
    OptimumSensitivity,
    minimize_control,
    refine_control,
    suggest_control,
    update_control,
)

pytestmark = pytest.mark.engine("fast")


class Study:
    """Both models are on one mesh, so the real optimum is that of the real model's own tape."""

    def __init__(self, V, Z=None):
        self.V, self.Z, self.x = V, Z or V, SpatialCoordinate(V.mesh())
        self.cheap, self.real = self.taped(False), self.taped(True)
        self.z, self.best = self.cheap[1], self.real[1]
        self.runs = [(self.z, self.simulator(self.z))]

    def taped(self, high):
        with recording():
            z = Function(self.Z)
            u = self.solve(z, high)
            Jhat = ReducedFunctional(self.objective(u, z), Control(z))
        return Jhat, minimize_control(Jhat), u

    def simulator(self, z):
        return self.solve(z, True)

    def corrected(self, runs=None, **options):
        """The new control, and the report of its terms."""
        summaries = []
        options = {"method": "reoptimize", "report": summaries.append, **options}
        return update_control(*self.cheap, runs or self.runs, **options), summaries[0].terms

    def miss(self, z):
        """The distance to the real optimum, over the cheap optimum's."""
        return error(z, self.best, self.z)


class Rod(Study):
    """``missing`` gives the form that only the real equation has."""

    def __init__(self, missing, cells=40):
        self.missing = missing
        super().__init__(FunctionSpace(UnitIntervalMesh(cells), "CG", 1))

    def solve(self, z, high):
        u, v = Function(self.V), TestFunction(self.V)
        F = (u.dx(0) * v.dx(0) - z * v) * dx + 2 * u * v * ds(2)
        F += self.missing(u, v, self.x[0]) if high else 0
        solve(F == 0, u, DirichletBC(self.V, 0, 1))
        return u

    def objective(self, u, z):
        target = sin(2.5 * self.x[0]) + self.x[0] ** 2
        return assemble(((u - target) ** 2 + 1e-3 * z**2) * dx(degree=4))


def draught(u, v, x):
    return 3 * u.dx(0) * v * dx


@pytest.fixture(scope="module")
def rod():
    return Rod(draught)


@pytest.mark.ranks
@pytest.mark.parametrize("engine", ["fast", "pyadjoint"])
def test_one_run_finds_a_draught_and_its_speed(rod, engine):
    z, terms = rod.corrected(engine=engine)
    (term,) = terms.found
    assert isinstance(terms, MissingTerms) and isinstance(term, MissingTerm)
    assert term.names == ("advection",) and term.share == pytest.approx(1, abs=0.02)
    assert values(term.coefficient) == pytest.approx(3, rel=0.02)
    assert rod.miss(z) < 0.02 and "Used." in str(terms) and "advection" in str(terms)


def test_one_argument_turns_them_off(rod):
    z, terms = rod.corrected(terms=False)
    assert not terms.found and "turned off" in str(terms) and rod.miss(z) > 0.1
    assert error(suggest_control(*rod.cheap, rod.runs, terms=False), rod.best, rod.z) > 0.1


@pytest.mark.ranks
def test_the_loop_uses_them_by_default(rod):
    result = refine_control(*rod.cheap, rod.simulator, budget=2)
    assert result.terms.found[0].names == ("advection",) and rod.miss(result.control) < 0.005
    assert rod.miss(suggest_control(*rod.cheap, rod.runs)) < 0.05
    assert "advection" in str(refine_control(*rod.cheap, rod.simulator, budget=1))


def test_the_posterior_has_them_too(rod):
    sensitivity = OptimumSensitivity(*rod.cheap)
    posterior = sensitivity.posterior(rod.runs)
    assert posterior.terms.found[0].names == ("advection",)
    z = sensitivity.update(posterior, method="reoptimize")
    assert error(z, rod.corrected()[0], rod.z) < 1e-4
    low, high = sensitivity.summary(posterior, z).interval
    assert low < rod.objective(rod.simulator(z), z) < high


@pytest.mark.long
@pytest.mark.parametrize(
    "name, missing, value",
    [
        ("reaction", lambda u, v, x: 6 * u * v * dx, 6),
        ("quadratic reaction", lambda u, v, x: 6 * u**2 * v * dx, 6),
        ("self-advection", lambda u, v, x: 3 * u * u.dx(0) * v * dx, 3),
    ],
)
def test_other_terms_are_found_with_their_coefficients(name, missing, value):
    rod = Rod(missing)
    z, terms = rod.corrected()
    assert terms.found[0].names[0] == name and rod.miss(z) < 0.05
    assert values(terms.found[0].coefficient) == pytest.approx(value, rel=0.05)


def test_a_second_run_tells_apart_what_the_first_cannot():
    rod = Rod(lambda u, v, x: 3 * u**3 * v * dx)
    assert len(rod.corrected()[1].found[0].names) > 1
    (term,) = refine_control(*rod.cheap, rod.simulator, budget=2).terms.found
    assert term.names == ("cubic reaction",)
    assert values(term.coefficient) == pytest.approx(3, rel=0.05)


def test_the_answer_does_not_depend_on_the_mesh_and_neither_does_the_work(rod):
    found = []
    for cells in (80, 320):
        fine = Rod(draught, cells)
        with counting("MatLUFactorNum") as counts:
            z, terms = fine.corrected()
        found.append(
            (Function(rod.V).interpolate(z), values(terms.found[0].coefficient)[0], counts)
        )
    (z, speed, counts), (finer_z, finer_speed, finer_counts) = found
    assert error(z, finer_z, rod.z) < 0.01 and speed == pytest.approx(finer_speed, rel=1e-3)
    assert abs(counts[0] - finer_counts[0]) <= 2 and counts[0] < 40


@pytest.mark.ranks
def test_the_users_own_term_is_fitted_and_named():
    def flame(u, v, x):
        return exp(-80 * (x - 0.6) ** 2) * atan(3 * u) * v * dx(degree=4)

    rod = Rod(lambda u, v, x: 12 * flame(u, v, x))
    z, terms = rod.corrected(terms={"flame": flame(rod.cheap[2], TestFunction(rod.V), rod.x[0])})
    assert terms.found[0].names == ("flame",) and rod.miss(z) < 0.05
    assert values(terms.found[0].coefficient) == pytest.approx(12, rel=0.05)


def test_terms_that_cannot_be_told_apart_are_both_named(rod):
    wind = rod.cheap[2].dx(0) * TestFunction(rod.V) * dx
    z, terms = rod.corrected(terms={"wind": wind})
    assert set(terms.found[0].names) == {"advection", "wind"} and rod.miss(z) < 0.02
    assert "cannot tell apart" in str(terms)


@pytest.mark.ranks
def test_wrong_terms_are_refused_before_any_run(rod):
    u, v = rod.cheap[2], TestFunction(rod.V)
    other = TestFunction(FunctionSpace(rod.V.mesh(), "CG", 2))
    for terms, message in [
        ("advection", "forms that are linear in a TestFunction"),
        (u**2 * dx, "forms that are linear in a TestFunction"),
        (u * other * dx, "belongs to no one equation"),
    ]:
        with pytest.raises(HDSAError, match=message):
            refine_control(*rod.cheap, lambda z: 1 / 0, budget=1, terms=terms)
    for options in (
        {"method": "linear"},
        {"prior": DiscrepancyPrior(rod.V, rod.z, gamma=1.0, epsilon=0.01, zeta=1.0)},
    ):
        with pytest.raises(HDSAError, match="Terms of your own"):
            update_control(*rod.cheap, rod.runs, terms=u * v * dx, **options)


def test_physics_that_no_term_describes_gets_the_answer_without_terms():
    rod = Rod(lambda u, v, x: 0.8 * sin(40 * x) * u.dx(0) * v.dx(0) * dx(degree=4), cells=80)
    with anywhere():
        z, terms = rod.corrected()
        plain, _ = rod.corrected(terms=False)
    assert not terms.found and "Not used." in str(terms) and terms.reason in str(terms)
    assert error(z, plain, rod.z) < 1e-6


def test_a_run_that_contradicts_the_terms_ends_their_use(rod):
    z = combine((1.3, rod.z))
    other = Rod(lambda u, v, x: -0.5 * draught(u, v, x))
    state = Function(rod.V, val=other.simulator(Function(other.V, val=z.dat.data_ro)).dat.data_ro)
    with anywhere():
        _, terms = rod.corrected([*rod.runs, (z, state)], check=False)
    assert not terms.found


def test_a_simulator_equal_to_the_cheap_model_gets_none(rod):
    z, terms = rod.corrected([(rod.z, rod.solve(rod.z, False))])
    assert not terms.found and "agree" in terms.reason and error(z, rod.z) < 1e-7


def test_a_tape_without_an_equation_says_so(rod):
    class Formula(Rod):
        def solve(self, z, high):
            return Function(self.V).interpolate(z + high * 0.1 * z * self.x[0])

    _, terms = Formula(None).corrected()
    assert not terms.found and "no equation to correct" in terms.reason


def test_the_tape_and_the_functions_are_left_as_they_were(rod):
    Jhat, z, u = rod.cheap
    before = len(Jhat.tape.get_blocks()), values([z, u]), Jhat(z)
    assert rod.corrected()[1].found and not annotate_tape()
    assert before[0] == len(Jhat.tape.get_blocks()) and np.array_equal(before[1], values([z, u]))
    assert Jhat(z) == pytest.approx(before[2], rel=1e-12)


class Stokes(Study):
    """The real flow has inertia. The objective reads only the velocity of the mixed state."""

    def __init__(self):
        mesh = UnitSquareMesh(6, 6)
        W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
        super().__init__(W, VectorFunctionSpace(mesh, "CG", 1))

    def solve(self, z, high):
        w = Function(self.V)
        (u, p), (v, q) = split(w), TestFunctions(self.V)
        F = 0.05 * inner(grad(u), grad(v)) - p * div(v) - q * div(u) - inner(z, v)
        F += inner(grad(u) * u, v) if high else 0
        solve(F * dx == 0, w, DirichletBC(self.V.sub(0), 0, (1, 2, 3)))
        return w

    def objective(self, w, z):
        x, y = self.x
        misfit = split(w)[0] - curl(2 * (x * (1 - x) * y) ** 2 * (4 - y)) * 2
        return assemble((inner(misfit, misfit) + 1e-2 * inner(z, z)) * dx(degree=4))


class Block(Study):
    """The real material is harder to compress."""

    def __init__(self):
        super().__init__(VectorFunctionSpace(UnitSquareMesh(8, 8), "CG", 1))

    def solve(self, z, high):
        u, v = Function(self.V), TestFunction(self.V)
        F = inner(sym(grad(u)), grad(v)) + (3 if high else 1) * div(u) * div(v) - inner(z, v)
        solve(F * dx == 0, u, DirichletBC(self.V, 0, 3))
        return u

    def objective(self, u, z):
        x, y = self.x
        misfit = u - as_vector([y**2, y * (1 - 2 * x)])
        return assemble((inner(misfit, misfit) + 5e-3 * inner(z, z)) * dx)


class Heating(Study):
    """Twelve steps in time, of which the objective reads each. The real rod has a draught."""

    def __init__(self):
        super().__init__(FunctionSpace(UnitIntervalMesh(24), "CG", 1))

    def solve(self, z, high):
        u, old, v = Function(self.V), Function(self.V), TestFunction(self.V)
        F = (20 * (u - old) * v + u.dx(0) * v.dx(0) - z * v) * dx
        F += draught(u, v, None) if high else 0
        states = []
        for _ in range(12):
            solve(F == 0, u, DirichletBC(self.V, 0, "on_boundary"))
            old.assign(u)
            states.append(Function(self.V).assign(u))
        return states

    def objective(self, states, z):
        misfits = sum(assemble((u - sin(pi * self.x[0])) ** 2 * dx(degree=4)) for u in states)
        return misfits / 12 + assemble(1e-3 * z**2 * dx)


@pytest.mark.long
@pytest.mark.ranks("fast")
@pytest.mark.parametrize("engine", ["fast", "pyadjoint"])
@pytest.mark.parametrize(
    "kind, name, value",
    [(Stokes, "inertia of field 0", 1), (Block, "bulk stiffness", 2), (Heating, "advection", 3)],
)
def test_mixed_and_vector_states_and_time_loops(kind, name, value, engine):
    study = kind()
    z, terms = study.corrected(engine=engine)
    assert terms.found[0].names == (name,) and study.miss(z) < 0.08
    assert values(terms.found[0].coefficient) == pytest.approx(value, rel=0.08)


class Porous(Rod):
    """The control is a conductivity, so the equation's Jacobian changes from run to run."""

    def solve(self, z, high):
        u, v = Function(self.V), TestFunction(self.V)
        F = (exp(z) * u.dx(0) * v.dx(0) - 8 * v) * dx(degree=3)
        F += draught(u, v, None) if high else 0
        solve(F == 0, u, DirichletBC(self.V, 0, "on_boundary"))
        return u

    def objective(self, u, z):
        return assemble(((u - 1.2 * sin(pi * self.x[0])) ** 2 + 1e-2 * z**2) * dx(degree=4))


def test_terms_from_the_optimum_are_kept_if_they_predict_a_far_run():
    rod = Porous(None)
    far = Function(rod.V).interpolate(rod.z + 1.5 * cos(5 * rod.x[0]))
    z, terms = rod.corrected([*rod.runs, (far, rod.simulator(far))])
    assert terms.found[0].names[0] == "advection" and rod.miss(z) < 0.1


class RoughRod(Rod):
    """Its conductivity ripples too, so that the draught alone fits no run exactly."""

    def __init__(self):
        super().__init__(
            lambda u, v, x: draught(u, v, x) + 0.1 * sin(40 * x) * u.dx(0) * v.dx(0) * dx(degree=4)
        )


@pytest.mark.long
@pytest.mark.ranks
@pytest.mark.parametrize("kind", [RoughRod, Heating])
def test_samples_trust_terms_that_have_predicted_a_run(kind):
    study = kind()
    z = study.corrected()[0]
    sensitivity = OptimumSensitivity(*study.cheap)

    def farthest(runs):
        rng = RandomGenerator(PCG64(seed=1))
        samples = sensitivity.sample(sensitivity.posterior(runs), 6, rng=rng)
        return max(map(study.miss, samples))

    assert farthest([*study.runs, (z, study.simulator(z))]) < 0.1
    assert farthest(study.runs) > 0.2
