"""The user's reduced functional as J(S(z) + shift, z), with its partial derivatives."""

from collections import Counter
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import Control, Tape

from ..errors import HDSAError, warn
from ..fields import internals
from ..fields.ensemble import failing_together
from ..fields.layout import Layout, as_list
from ..fields.reporting import stage
from ..fields.vectors import (
    Action,
    Space,
    Vector,
    anywhere,
    from_number,
    largest,
    read,
    spans,
    total,
)
from .audit import audit, require_fixed_meshes
from .cache import CacheScope, OperatorCache
from .cut import Cut, State
from .dataflow import DataFlow
from .nodes import Values
from .segments import within
from .solves import SolveNode
from .sweeps import Sweeps, evaluate
from .translate import translate
from .wrappers import Combination, Unwrapped


def _control_space(control: Control) -> Space:
    if not isinstance(control.control, fd.Function):
        raise HDSAError(
            f"A {type(control.control).__name__} cannot be a control. Use a Function; for a "
            "number, Function(FunctionSpace(mesh, 'R', 0))."
        )
    return control.control.function_space()


class Model:
    """A private copy of the computation on a tape, cut at ``state``.

    The objective includes ``Jhat.scale``, so it is always to be minimised. In an ensemble the state
    is this member's, and the objective and its derivatives by the control are those of all members.

    Attributes
    ----------
    recorded_control, recorded_objective
        Those of the script's own run, as far as they are still known.
    replayed
        Whether the tape has been evaluated since.
    """

    @stage("read_tape")
    def __init__(
        self, functional: Unwrapped, state: State, memory: float | None, check: bool
    ) -> None:
        Jhat, self.members = functional.local, functional.members
        with failing_together(self.members):
            self.controls = Layout(list(map(_control_space, Jhat.controls)))
            self.comm = self.controls.comm
            self.control_variables = [control.block_variable for control in Jhat.controls]
            self.objective_variable = Jhat.functional.block_variable
            self._read_tape(Jhat.tape, state, check)
            self.cache = OperatorCache(self.comm, memory)
            self._fit_into_budget()
        self.riesz_maps = [control.riesz_map for control in Jhat.controls]
        self.differentiated = Jhat.derivative_components or range(len(Jhat.controls))
        self.combination = Combination(functional, self.comm)
        self.replayed = anywhere(self.members, Jhat.tape.recompute_count > 0)
        self.recorded_objective = self.combination(float(Jhat.functional))[0]
        kept = {v: read(v.output) for v in self.control_variables if v.output.block_variable is v}
        self.recorded_control = self.members.bcast(self.join_control(kept))

    def _read_tape(self, tape: Tape, state: State, check: bool) -> None:
        items: list[fd.Function | Control] = as_list(state)
        if not items:
            raise HDSAError("state is empty. Pass the Function that the objective reads.")
        pinned = [item.block_variable for item in items if isinstance(item, Control)]
        self.flow = DataFlow(tape, self.objective_variable, self.control_variables, pinned)
        require_fixed_meshes(self.flow)
        if check:
            audit(self.flow, self.comm)
        graph = translate(self.flow, self.comm)
        self.constants, self.active = graph.constants, graph.active
        self.cut = Cut(items, self.flow, graph.nodes)
        spaces = [item.space for item in self.cut.observed]
        self.states = Layout(
            spaces if isinstance(state, (list, tuple)) or spaces[1:] else spaces[0]
        )
        if check and self.cut.unread:
            warn(f"{self.cut.unread[0]} Until then, its data has no effect.")

    def _fit_into_budget(self) -> None:
        """Vectors come first, since an operator is quicker to make again than a step."""
        cut, needed = self.cut, {*self.cut.variables, *(o.variable for o in self.cut.observed)}
        self.replay, self.cache.reserved = within(self.cache, cut.replay, needed, self.active)
        self.differentiated_nodes = cut.model if self.replay is cut.replay else self.replay

    @property
    def control_on_tape(self) -> Vector:
        """The control at which Jhat was last evaluated."""
        return self.join_control({v: self.flow.value(v, self.comm) for v in self.control_variables})

    def release(self) -> None:
        """Free the kept operators. They are made again if they are needed."""
        self.cache.clear()
        for node in self.cut.nodes:
            if isinstance(node, SolveNode):
                node.equation.release()

    def summed(self, vector: Vector) -> Vector:
        """Over the members of the ensemble."""
        return vector if self.members.size == 1 else self.members.allreduce(vector)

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
    def __init__(
        self, model: Model, z: Vector, values: Values | None = None, *, alone: bool = False
    ) -> None:
        self.model, self.z, self.scope = model, z, CacheScope(model.cache)
        given = {**model.constants, **model.split_control(z)}
        try:
            with failing_together(MPI.COMM_SELF if alone else model.members):
                self.values = values or evaluate(model.replay, given, self.scope)
                self.state = model.states.finite(
                    model.state_of(self.values), "The low-fidelity state"
                )
        except BaseException:
            self.close()
            raise

    @property
    def knows(self) -> list[bool]:
        """For each field of the state, whether it was computed. One that is not read may not be."""
        observed = self.model.cut.observed
        return [observed[field.entry].variable in self.values for field in self.model.states.fields]

    def close(self) -> None:
        self.scope.close()

    def moved(self, z: Vector, *, alone: bool = False) -> "Point":
        """A new point at ``z``, which the caller closes. ``alone`` is without the other members."""
        same = not anywhere(self.model.comm, z != self.z)
        return Point(self.model, z, self.values if same else None, alone=alone)

    @cached_property
    def sweeps(self) -> Sweeps:
        return Sweeps(self.model.differentiated_nodes, self.values, self.model.active, self.scope)

    def at_cut(self, values: Values, shift: Vector | None = None) -> Values:
        """The part of ``values`` on the cut, with ``shift`` added to the state."""
        model = self.model
        on_cut = set(model.cut.variables)
        result = {v: values[v] for v in model.cut.variables if v in values}
        for item, span in zip(model.cut.observed, model.states.entries):
            if shift is not None and item.variable in on_cut:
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

    def all_values(self) -> Values:
        """Also those that the memory budget leaves out. Only the search for a fault needs them."""
        values = {**self.values, **self.downstream(None)}
        missing = [node for node in self.model.cut.replay if node.output not in values]
        return evaluate(missing, values, self.scope)

    def own_objective(self, shift: Vector | None) -> float:
        """The number on this member's tape."""
        return total(self.model.comm, self.downstream(shift)[self.model.objective_variable])

    def objective(self, shift: Vector | None = None) -> float:
        with failing_together(self.model.members):
            number = self.own_objective(shift)
        return self.model.combination(number)[0]

    def tangent(self, direction: Vector) -> Vector:
        """S′ direction"""
        with failing_together(self.model.members):
            return self.model.state_of(self.sweeps.tangent(self.model.split_control(direction)))

    def adjoint(self, weight: Vector) -> Vector:
        """S′ᵀ weight"""
        with failing_together(self.model.members):
            adjoints, _ = self.sweeps.adjoint(self.at_cut({}, weight))
        return self.model.summed(self.model.join_control(adjoints))


class Partials:
    """The partial derivatives of J(u, z) at u = S(z) + shift. They take no solve of the model."""

    def __init__(self, point: Point, shift: Vector | None) -> None:
        self._point, model = point, point.model
        with failing_together(model.members):
            values = point.downstream(shift)
        self.own_value = total(model.comm, values[model.objective_variable])
        self.value, weight, self._weight_change = model.combination(self.own_value)
        with failing_together(model.members):
            self._sweeps = Sweeps(model.cut.objective, values, model.active, point.scope)
            seed = {model.objective_variable: from_number(model.comm, weight)}
            self.first, self._seconds = self._sweeps.adjoint(seed)
        self.state_gradient = model.state_of(self.first)

    def second(self, seeds: Values) -> Values:
        """How `first` changes along the tangents of the controls and of the cut."""
        model, change = self._point.model, {}
        with failing_together(model.members):
            tangents = self._sweeps.tangent(seeds)
        if self._weight_change is not None:
            tangent = total(model.comm, tangents.get(model.objective_variable, np.zeros(0)))
            change[model.objective_variable] = from_number(model.comm, self._weight_change(tangent))
        with failing_together(model.members):
            return self._sweeps.second(self._seconds, tangents, change)

    def state_hessian(self, shift: Vector) -> Vector:
        """J_uu shift"""
        return self._point.model.state_of(self.second(self._point.at_cut({}, shift)))


class Change(NamedTuple):
    """Of the derivatives and of S, along one direction."""

    gradient: Vector
    state_gradient: Vector
    state: Vector


class Derivatives:
    """The derivatives of J(S(z) + shift, z) at a point.

    With a ``gain``, the shift changes by that times the change of S.

    Attributes
    ----------
    value, gradient
        The objective, and its derivative by z: J_z + S′ᵀ J_u.
    state_gradient
        J_u, its derivative by the shift.
    """

    @stage("gradient")
    def __init__(
        self, point: Point, shift: Vector | None = None, gain: Vector | None = None
    ) -> None:
        self.point, self._gain, model = point, gain, point.model
        self.partials = partials = Partials(point, shift)
        self.value, self.state_gradient = partials.value, partials.state_gradient
        with failing_together(model.members):
            through_state, self._seconds = point.sweeps.adjoint(self._amplified(partials.first))
        self.gradient = model.controls.finite(
            model.summed(model.join_control(partials.first, through_state)),
            "The objective's derivative",
        )

    def _amplified(self, values: Values) -> Values:
        """The part of ``values`` on the cut, with the state times one plus the gain."""
        extra = None if self._gain is None else self._gain * self.point.model.state_of(values)
        return self.point.at_cut(values, extra)

    @stage("hessian")
    def second(self, direction: Vector | None, shift: Vector | None = None) -> Change:
        """How `gradient` and `state_gradient` change with the control and with the shift.

        With ż = ``direction`` and u̇ = S′ ż + ``shift``, the second is w = J_uu u̇ + J_uz ż, and the
        first is J_zz ż + J_zu u̇ + S′ᵀ w + (J_u · S″) ż.
        """
        point, model = self.point, self.point.model
        seeds = model.split_control(direction)
        with failing_together(model.members):
            tangents = point.sweeps.tangent(seeds)
        direct = self.partials.second({**seeds, **point.at_cut(self._amplified(tangents), shift)})
        with failing_together(model.members):
            through_state = point.sweeps.second(self._seconds, tangents, self._amplified(direct))
        change = model.summed(model.join_control(direct, through_state))
        model.controls.finite(change, "The objective's Hessian")
        return Change(change, model.state_of(direct), model.state_of(tangents))

    @stage("hessian")
    def mixed_hessian(self, direction: Vector, share: float, weight: Action) -> Vector:
        """(share H + S′ᵀ weight S′) direction, for the solves of one product with H."""
        point, model = self.point, self.point.model
        if not share:
            return point.adjoint(weight(point.tangent(direction)))
        seeds = model.split_control(share * direction)
        with failing_together(model.members):
            tangents = point.sweeps.tangent(seeds)
        direct = self.partials.second({**seeds, **point.at_cut(tangents)})
        on_cut = point.at_cut(direct, weight(model.state_of(tangents)) / share)
        with failing_together(model.members):
            through_state = point.sweeps.second(self._seconds, tangents, on_cut)
        return model.summed(model.join_control(direct, through_state))

    @cached_property
    def reads(self) -> list[bool]:
        """For each field of the state, whether the objective reads it."""
        fields, comm = self.point.model.states.fields, self.point.model.comm
        reads = [anywhere(comm, self.state_gradient[field.span]) for field in fields]
        groups = [[index for index, is_read in enumerate(reads) if not is_read]]
        while groups:  # most often none of them matters, which one test shows
            if (group := groups.pop()) and self._answers_to([fields[i].span for i in group]):
                reads[group[0]] |= len(group) == 1
                groups += [group[::2], group[1::2]] if group[1:] else []
        return reads

    def _answers_to(self, parts: list[slice]) -> bool:
        """A penalty that is not active here has no derivative, but answers to a large change."""
        point, states = self.point, self.point.model.states
        shift, noise = np.zeros(states.size), states.noise(0)
        for span in parts:
            reach = 1e6 * (largest(states.comm, point.state[span]) or 1.0)
            shift[span] = reach * (2 + np.tanh(noise[span]))
        try:
            return any(
                point.own_objective(sign * shift) != self.partials.own_value for sign in (1, -1)
            )
        except HDSAError:
            return True

    def uncorrected(self) -> list[str]:
        """The names of what the objective reads from a solve, with no discrepancy added."""
        model, names = self.point.model, Counter[str]()
        for variable, field in model.cut.uncorrected():
            function, gradient = variable.output, self.partials.first.get(variable)
            space = function.function_space()
            if len(space) == 1 or gradient is None:
                names.update([function.name()] * (field is None))
                continue
            for index, (name, span) in enumerate(
                zip(internals.field_names(function), spans(space))
            ):
                if field in (None, index) and anywhere(model.comm, gradient[span]):
                    names[name] += 1
        return [name if count == 1 else f"{name} at {count} steps" for name, count in names.items()]
