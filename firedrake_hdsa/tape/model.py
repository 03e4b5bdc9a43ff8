"""The user's reduced functional as J(S(z) + shift, z), with its partial derivatives."""

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import Control, ReducedFunctional

from ..errors import HDSAError, positive
from ..fields import internals
from ..fields.layout import Layout, as_list
from ..fields.reporting import stage
from ..fields.vectors import Space, Vector, anywhere, from_number, largest, total
from .audit import audit, require_fixed_meshes
from .cache import CacheScope, OperatorCache
from .cut import Cut, State
from .dataflow import DataFlow
from .nodes import Values
from .sweeps import Sweeps, evaluate
from .translate import translate


def _require_supported(Jhat: ReducedFunctional) -> None:
    if np.issubdtype(PETSc.ScalarType, np.complexfloating):
        raise HDSAError("Complex builds of Firedrake are not supported. Use a real build.")
    if not isinstance(Jhat, ReducedFunctional) or hasattr(Jhat, "ensemble"):
        raise HDSAError(
            f"Jhat must be a plain ReducedFunctional, but it is a {type(Jhat).__name__}. Ensemble, "
            "transformed and NumPy functionals are not supported: record the whole objective on "
            "one tape, and pass ReducedFunctional(J, Control(z))."
        )
    if not isinstance(Jhat.functional, float):
        raise HDSAError("The objective must be a number: pass the result of assemble(... * dx).")
    if internals.has_checkpoint_schedule(Jhat.tape):
        raise HDSAError(
            "Checkpoint schedules are not supported, because they discard values that the Hessian "
            "needs. Record the tape without enable_checkpointing."
        )
    positive(abs(Jhat.scale), "The size of Jhat.scale")


def _control_space(control: Control) -> Space:
    if not isinstance(control.control, fd.Function):
        raise HDSAError(
            f"A {type(control.control).__name__} cannot be a control. Use a Function; for a "
            "number, Function(FunctionSpace(mesh, 'R', 0))."
        )
    return control.control.function_space()


class Model:
    """A private copy of the computation on ``Jhat``'s tape, cut at ``state``.

    The objective includes ``Jhat.scale``, so it is always to be minimised.
    """

    @stage("read_tape")
    def __init__(
        self, Jhat: ReducedFunctional, state: State, memory: float | None, check: bool
    ) -> None:
        _require_supported(Jhat)
        self.scale = float(Jhat.scale)
        self.controls = Layout(list(map(_control_space, Jhat.controls)))
        self.comm = self.controls.comm
        self.control_variables = [control.block_variable for control in Jhat.controls]
        self.riesz_maps = [control.riesz_map for control in Jhat.controls]
        self.differentiated = Jhat.derivative_components or range(len(Jhat.controls))
        self.objective_variable = Jhat.functional.block_variable
        self.replayed = Jhat.tape.recompute_count > 0
        items = as_list(state)
        if not items:
            raise HDSAError("state is empty. Pass the Function that the objective reads.")
        pinned = [item.block_variable for item in items if isinstance(item, Control)]
        flow = DataFlow(Jhat.tape, self.objective_variable, self.control_variables, pinned)
        require_fixed_meshes(flow)
        if check:
            audit(flow)
        graph = translate(flow, self.comm)
        self.constants, self.active = graph.constants, graph.active
        self.solver_tolerance = max((s.tolerance for s in graph.settings), default=0.0)
        self.cut = Cut(items, flow, graph.nodes)
        spaces = [item.space for item in self.cut.observed]
        self.states = Layout(spaces if isinstance(state, (list, tuple)) else spaces[0])
        self.cache = OperatorCache(self.comm, memory)

    def split_control(self, z: Vector | None) -> Values:
        return (
            {}
            if z is None
            else {v: z[s] for v, s in zip(self.control_variables, self.controls.entries)}
        )

    def join_control(self, *parts: Values) -> Vector:
        result = np.zeros(self.controls.size)
        for variable, span in zip(self.control_variables, self.controls.entries):
            result[span] = sum(part.get(variable, 0.0) for part in parts)
        return result

    def state_of(self, values: Values) -> Vector:
        result = np.zeros(self.states.size)
        for item, span in zip(self.cut.observed, self.states.entries):
            if item.variable in values:
                result[span] = values[item.variable][item.span]
        return result


class Point:
    """The model, replayed at the control ``z``. `close` frees what only this point keeps."""

    @stage("replay")
    def __init__(self, model: Model, z: Vector, values: Values | None = None) -> None:
        self.model, self.z, self.scope = model, z, CacheScope(model.cache)
        try:
            given = {**model.constants, **model.split_control(z)}
            self.values = values or evaluate(model.cut.replay, given, self.scope)
            self.state = model.states.finite(model.state_of(self.values), "The low-fidelity state")
        except HDSAError:
            self.close()
            raise

    def close(self) -> None:
        self.scope.close()

    def moved(self, z: Vector) -> "Point":
        """A new point at ``z``, which the caller closes."""
        same = not anywhere(self.model.comm, z != self.z)
        return Point(self.model, z, self.values if same else None)

    @cached_property
    def sweeps(self) -> Sweeps:
        return Sweeps(self.model.cut.model, self.values, self.model.active, self.scope)

    def at_cut(self, values: Values, shift: Vector | None = None) -> Values:
        """The part of ``values`` on the cut, with ``shift`` added to the state."""
        model = self.model
        result = {v: values[v] for v in model.cut.variables if v in values}
        for item, span in zip(model.cut.observed, model.states.entries):
            if shift is not None:
                padding = item.span.start, self.values[item.variable].size - item.span.stop
                result[item.variable] = result.get(item.variable, 0.0) + np.pad(
                    shift[span], padding
                )
        return result

    def downstream(self, shift: Vector | None) -> Values:
        """The values from the cut to the objective."""
        model = self.model
        given = {
            **model.constants,
            **model.split_control(self.z),
            **self.at_cut(self.values, shift),
        }
        return evaluate(model.cut.objective, given, self.scope)

    def objective(self, shift: Vector | None = None) -> float:
        return self.model.scale * total(
            self.model.comm, self.downstream(shift)[self.model.objective_variable]
        )

    def tangent(self, direction: Vector) -> Vector:
        """S′ direction"""
        return self.model.state_of(self.sweeps.tangent(self.model.split_control(direction)))

    def adjoint(self, weight: Vector) -> Vector:
        """S′ᵀ weight"""
        return self.model.join_control(self.sweeps.adjoint(self.at_cut({}, weight))[0])


class Partials:
    """The partial derivatives of J(u, z) at u = S(z) + shift. They take no solve of the model."""

    def __init__(self, point: Point, shift: Vector | None) -> None:
        self._point, model, values = point, point.model, point.downstream(shift)
        self.value = model.scale * total(model.comm, values[model.objective_variable])
        self._sweeps = Sweeps(model.cut.objective, values, model.active, point.scope)
        seed = {model.objective_variable: from_number(model.comm, model.scale)}
        self.first, self._seconds = self._sweeps.adjoint(seed)
        self.state_gradient = model.state_of(self.first)

    def second(self, tangents: Values) -> Values:
        """How `first` changes along the tangents of the controls and of the cut."""
        return self._sweeps.second(self._seconds, self._sweeps.tangent(tangents), {})

    def state_hessian(self, shift: Vector) -> Vector:
        """J_uu shift"""
        return self._point.model.state_of(self.second(self._point.at_cut({}, shift)))


class Derivatives:
    """The derivatives of J(S(z) + shift, z) at a point.

    Attributes
    ----------
    value, gradient
        The objective, and its derivative by z: J_z + S′ᵀ J_u.
    state_gradient
        J_u, its derivative by the shift.
    """

    @stage("gradient")
    def __init__(self, point: Point, shift: Vector | None = None) -> None:
        self.point, model = point, point.model
        self.partials = partials = Partials(point, shift)
        self.value, self.state_gradient = partials.value, partials.state_gradient
        through_state, self._seconds = point.sweeps.adjoint(point.at_cut(partials.first))
        self.gradient = model.controls.finite(
            model.join_control(partials.first, through_state), "The objective's derivative"
        )

    @stage("hessian")
    def second(
        self, direction: Vector | None, shift: Vector | None = None
    ) -> tuple[Vector, Vector]:
        """How `gradient` and `state_gradient` change with the control and with the shift.

        With ż = ``direction`` and u̇ = S′ ż + ``shift``, the second is w = J_uu u̇ + J_uz ż, and the
        first is J_zz ż + J_zu u̇ + S′ᵀ w + (J_u · S″) ż.
        """
        point, model = self.point, self.point.model
        seeds = model.split_control(direction)
        tangents = point.sweeps.tangent(seeds)
        direct = self.partials.second({**seeds, **point.at_cut(tangents, shift)})
        through_state = point.sweeps.second(self._seconds, tangents, point.at_cut(direct))
        change = model.join_control(direct, through_state)
        return model.controls.finite(change, "The objective's Hessian"), model.state_of(direct)

    @cached_property
    def reads(self) -> list[bool]:
        """For each field of the state, whether the objective reads it."""
        return [self._reads(field.span) for field in self.point.model.states.fields]

    def _reads(self, span: slice) -> bool:
        point, states = self.point, self.point.model.states
        if anywhere(states.comm, self.state_gradient[span]):
            return True
        # A penalty that is not active here has no derivative, but answers to a large change.
        shift = np.zeros(states.size)
        reach = 1e6 * (largest(states.comm, point.state[span]) or 1.0)
        shift[span] = reach * (2 + np.tanh(states.noise(0)[span]))
        try:
            return any(point.objective(sign * shift) != self.value for sign in (1, -1))
        except HDSAError:
            return True
