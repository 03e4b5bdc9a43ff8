"""pyadjoint's and Firedrake's wrappers of a ``ReducedFunctional``, and what each one adds."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import ReducedFunctional
from pyadjoint.optimization.optimization_problem import MaximizationProblem, OptimizationProblem
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

from ..errors import HDSAError, positive
from ..fields import internals
from ..fields.layout import Fields, Layout
from . import blocks
from .recording import Recording

GATHER_STEP = 1e-5  # of a central difference, relative to the numbers: the cube root of round-off


@dataclass(frozen=True)
class Unwrapped:
    """The objective is ``sign`` times the ``gather``, or the sum, of each member's ``local``."""

    local: ReducedFunctional
    sign: float = 1.0
    members: MPI.Comm = field(default_factory=lambda: MPI.COMM_SELF)
    gather: ReducedFunctional | None = None
    transformed: internals.L2TransformedFunctional | None = None
    takes_arrays: bool = False

    def control_layout(self) -> Layout:
        functions: list = [control.control for control in self.local.controls]
        for function in functions:
            if not isinstance(function, fd.Function):
                raise HDSAError(
                    f"A {type(function).__name__} cannot be a control. Use a Function; for a "
                    "number, Function(FunctionSpace(mesh, 'R', 0))."
                )
        return Layout.of(functions, "The controls")

    def control_on_tape(self) -> Fields:
        """A copy of the control at which the tape was last evaluated. Several are a list."""
        layout = self.control_layout()
        recording = self.recording(Recording)
        functions = layout.function_list(layout.joined(map(recording.value, recording.controls)))
        return functions if len(functions) > 1 else functions[0]

    def recording(self, kind: type[Recording], limits: Sequence["Unwrapped"] = ()) -> Recording:
        targets = [item.local.functional.block_variable for item in (self, *limits)]
        controls = [control.block_variable for control in self.local.controls]
        return kind(self.local.tape, targets, controls, controls[0].output.comm)

    def combined(self, number: float) -> tuple[float, float]:
        """φ(J_1, …, J_n) of each member's ``number``, and its derivative by this member's."""
        scale = float(self.local.scale)
        if self.gather is None:
            return self.members.allreduce(self.sign * scale * number), self.sign * scale
        value, gradient = self._gathered(
            self.gather, np.array(self.members.allgather(scale * number))
        )
        return value, scale * gradient[self.members.rank]

    def weight_change(self, number: float, change: float) -> float:
        """How that derivative changes as each member's ``number`` does."""
        if self.gather is None:
            return 0.0
        scale = float(self.local.scale)
        numbers, changes = scale * np.transpose(self.members.allgather((number, change)))
        h = GATHER_STEP * (np.abs(numbers).max() or 1.0) / (np.abs(changes).max() or 1.0)
        ahead, behind = (
            self._gathered(self.gather, numbers + sign * h * changes)[1] for sign in (1, -1)
        )
        return scale * (ahead - behind)[self.members.rank] / (2 * h)

    def _gathered(self, gather: ReducedFunctional, numbers: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient of ``gather``. Each rank computes them for itself."""
        inputs = [control.block_variable for control in gather.controls]
        result = gather.functional.block_variable
        active = set(inputs)
        steps = []
        for block in gather.tape.get_blocks():
            if not active.isdisjoint(block.get_dependencies()):
                steps.append(block)
                active.update(block.get_outputs())
        factor = self.sign * float(gather.scale)
        values = blocks.replay(MPI.COMM_SELF, steps, dict(zip(inputs, numbers[:, None])))
        seeds = {result: np.array([factor])}
        adjoints = blocks.pull_back(MPI.COMM_SELF, steps, values, seeds, active)
        gradient = [adjoints.get(variable, [0.0])[0] for variable in inputs]
        return factor * float(values[result][0]), np.array(gradient)


def unwrap(Jhat: object) -> Unwrapped:
    if isinstance(Jhat, OptimizationProblem):
        sign = -1.0 if isinstance(Jhat, MaximizationProblem) else 1.0
        return replace(unwrap(Jhat.reduced_functional), sign=sign)
    if isinstance(Jhat, ReducedFunctionalNumPy):
        return replace(unwrap(Jhat.rf), takes_arrays=True)
    if isinstance(Jhat, internals.L2TransformedFunctional):
        return replace(unwrap(internals.untransformed(Jhat)), transformed=Jhat)
    if isinstance(Jhat, internals.EnsembleReducedFunctional):
        members = Jhat.ensemble.ensemble_comm
        if not Jhat.scatter_control and members.size > 1:
            raise HDSAError(
                "With scatter_control=False, each member has a control of its own. Correct each "
                "by itself: pass Jhat.local_reduced_functional."
            )
        local = unwrap(Jhat.local_reduced_functional)
        return replace(local, members=members, gather=Jhat.gather_functional)
    if not isinstance(Jhat, ReducedFunctional):
        raise HDSAError(
            "Jhat must be a ReducedFunctional, one of pyadjoint's or Firedrake's wrappers of it, "
            f"or a MinimizationProblem, but it is a {type(Jhat).__name__}. {_instead_of(Jhat)}"
        )
    if np.issubdtype(PETSc.ScalarType, np.complexfloating):
        raise HDSAError("Complex builds of Firedrake are not supported. Use a real build.")
    if not isinstance(Jhat.functional, float):
        raise HDSAError("The objective must be a number: pass the result of assemble(... * dx).")
    positive(abs(Jhat.scale), "The size of Jhat.scale")
    return Unwrapped(Jhat)


def _instead_of(wrapper: object) -> str:
    """What a wrapper adds cannot be seen from outside, so only the user can choose."""
    held = getattr(wrapper, "__dict__", {})
    names = [f"Jhat.{name}" for name, item in held.items() if isinstance(item, ReducedFunctional)]
    inner = " or ".join(names) or "ReducedFunctional(J, controls)"
    return (
        f"Pass the inner ReducedFunctional that has the whole objective on its tape: {inner}. Give "
        "the optimum and the runs in that one's controls."
    )
