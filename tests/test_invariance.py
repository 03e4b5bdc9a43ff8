"""What the control must not depend on, for seeded problems and for each way of correcting it."""

import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *
from helpers import recording

from firedrake_hdsa import HDSAWarning, minimize_control, refine_control, update_control

STEPS = 3
METHODS = ["linear", "archive", "near", "reoptimize", "loop"]


@dataclass(frozen=True)
class Setting:
    """A quantity is written as its scale times its value, plus its zero."""

    state: tuple = (1.0, 0.0)
    control: tuple = (1.0, 0.0)
    objective: tuple = (1.0, 0.0)
    order: int = 1
    engine: str = "fast"
    schedule: bool = False
    alone: bool = False  # each rank solves the whole problem


class Rod:
    """A jacket warms a rod. The simulator has a draught, and a loss that is not linear."""

    family, steps = "CG", 1

    def __init__(self, seed, setting):
        self.setting, self.rng = setting, np.random.default_rng(seed)
        mesh = UnitIntervalMesh(14, comm=COMM_SELF if setting.alone else COMM_WORLD)
        self.V, (self.x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        self.Z = self.V if self.family == "CG" else FunctionSpace(mesh, "R", 0)
        self.a, self.b, self.c = map(Constant, self.rng.uniform(0.7, 1.3, 3))
        z = self.controls(0.0, 0.0)
        with recording() as tape:
            if setting.schedule:
                tape.enable_checkpointing(Revolve(self.steps, 2))
            controls = [Control(part) for part in z]
            u = self.solve(z, 0.0, tape.timestepper if setting.schedule else iter)
            scale, zero = setting.objective
            J = scale * assemble(self.cost(self.plain(u, "state"), self.values(z)) * dx) + zero
            Jhat = ReducedFunctional(J, controls)
        self.low = Jhat, minimize_control(Jhat, start=z), u

    def plain(self, quantity, name):
        scale, zero = map(Constant, getattr(self.setting, name))
        return (quantity - zero) / scale

    def values(self, z):
        return [self.plain(part, "control") for part in z]

    def controls(self, level, slope):
        scale, zero = self.setting.control
        if self.family == "R":
            return [Function(self.Z, val=scale * value + zero) for value in (level, slope)]
        shape = Constant(level) + Constant(slope) * cos(3 * self.x)
        return [Function(self.Z).interpolate(Constant(scale) * shape + Constant(zero))]

    def source(self, z, T):
        return 4 * (z[0] - T)

    def cost(self, T, z):
        return (T - self.a - self.b * self.x**2) ** 2 + 0.02 * sum(part**2 for part in z)

    def solve(self, z, high=1.0, steps=iter):
        scale, zero = self.setting.state
        with stop_annotating():
            u, old = (Function(self.V).assign(0.2 * scale + zero) for _ in range(2))
        T, v = self.plain(u, "state"), TestFunction(self.V)
        F = T.dx(0) * v.dx(0) - self.source(self.values(z), T) * v
        F += Constant(2.0 * (self.steps > 1)) * (T - self.plain(old, "state")) * v
        if high:
            F += (0.8 * self.c * T.dx(0) + 0.4 * T**2) * v
        for _ in steps(iter(range(self.steps))):
            parameters = {"snes_rtol": 1e-11, "snes_atol": 1e-11}
            solve(F * dx(degree=3) + self.a * T * v * ds == 0, u, solver_parameters=parameters)
            old.assign(u)
        return u

    def step(self, method, high=1.0):
        """The change of the control, in plain units, as moments that any partition has."""
        options = {"engine": self.setting.engine}
        controls = [self.low[1]]
        others = [self.controls(*self.rng.uniform(1, 2, 2) * [1, 0.5]) for _ in range(2)]
        controls = others if method == "archive" else controls + others[:1] * (method == "linear")
        if method == "near":  # in kelvin, this run is within a thousandth of the optimum's size
            shift = 0.1 * self.setting.control[0]
            controls = [[Function(self.Z).assign(part + shift) for part in self.low[1]]]
        runs = [(z, self.solve(z, high)) for z in controls][:: self.setting.order]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HDSAWarning)
            if method == "loop":
                simulator = lambda z: self.solve(z, high)  # noqa: E731
                new = refine_control(*self.low, simulator, budget=2, **options).control
            else:
                method = "reoptimize" if method == "reoptimize" else "linear"
                new = update_control(*self.low, runs, method=method, **options)
        changes = [a - b for a, b in zip(self.values(new), self.values(self.low[1]))]
        waves = [cos(Constant(k * np.pi) * self.x) for k in range(4)]
        return np.array([assemble(c * wave * dx(degree=6)) for c in changes for wave in waves])


class Numbers(Rod):
    """Two heaters with no regularisation, and a source that no control switches off."""

    family = "R"

    def source(self, z, T):
        return 3 * z[0] * (1 - self.x) + 3 * z[1] * self.x**2 + sin(4 * self.x)

    def cost(self, T, z):
        return (T - self.a - self.b * self.x**2) ** 2


class Warming(Rod):
    """A time loop, of which the objective reads the end."""

    steps = STEPS


PROBLEMS = {"rod": (Rod, 0), "numbers": (Numbers, 1), "warming": (Warming, 2)}
CHANGES = {
    "scales": {"state": (1e3, 0.0), "control": (1e-2, 0.0), "objective": (1e4, 0.0)},
    "zero of the state": {"state": (1.0, 273.15), "objective": (1.0, 50.0)},
    "zero of the control": {"control": (1.8, 32.0)},
    "order": {"order": -1},
    "engine": {"engine": "pyadjoint"},
    "schedule": {"schedule": True},
    "schedule and engine": {"schedule": True, "engine": "pyadjoint"},
    "ranks": {"alone": True},
}


@cache
def step(name, method, setting):
    kind, seed = PROBLEMS[name]
    return kind(seed, setting).step(method)


def cases():
    for name, method, change in np.ndindex(len(PROBLEMS), len(METHODS), len(CHANGES)):
        name, method, change = list(PROBLEMS)[name], METHODS[method], list(CHANGES)[change]
        has_effect = {
            "order": method in ("linear", "archive"),
            "engine": name != "warming",
            "schedule": name == "warming",
            "schedule and engine": name == "warming",
            # The paper's prior weighs several fields by their distances from zero, and warns.
            "zero of the control": (name, method) != ("numbers", "linear"),
        }
        is_long = name != "rod" or (change == "engine" and method != "linear")
        marks = [pytest.mark.ranks] * (change == "ranks") + [pytest.mark.long] * is_long
        if has_effect.get(change, True):
            yield pytest.param(name, method, change, marks=marks)


@pytest.mark.parametrize(("name", "method", "change"), list(cases()))
def test_the_step_is_the_same(name, method, change):
    expected = step(name, method, Setting())
    found = step(name, method, Setting(**CHANGES[change]))
    assert np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(expected)
    assert np.linalg.norm(expected) > 0.05


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_simulator_that_equals_the_cheap_model_moves_nothing(name, method):
    kind, seed = PROBLEMS[name]
    problem = kind(seed, Setting(state=(1.0, 273.15), control=(1.0, 273.15)))
    assert np.linalg.norm(problem.step(method, high=0.0)) < 1e-5


def test_the_papers_prior_warns_where_the_zero_decides():
    problem = Numbers(1, Setting(control=(1.0, 273.15)))
    runs = [(z, problem.solve(z)) for z in (problem.low[1], problem.controls(1.5, 0.5))]
    with pytest.warns(HDSAWarning, match="depends on the zero of the control's units"):
        update_control(*problem.low, runs)
