"""The first and second derivatives of J(S(z) + shift, z) at one point."""

from collections import Counter
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import HDSAError
from ..fields import internals
from ..fields.ensemble import failing_together
from ..fields.reporting import stage
from ..fields.vectors import (
    Action,
    Vector,
    anywhere,
    from_number,
    largest,
    spans,
    total,
)
from .model import Point
from .nodes import Values
from .sweeps import Sweeps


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
