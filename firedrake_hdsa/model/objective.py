"""The user's reduced functional as J(S̃(z) + shift, z), whichever engine evaluates it.

The objective includes ``Jhat.scale``, so it is always to be minimised. In an ensemble, the state is
this member's, and the objective and its derivatives by the control are those of all members.
"""

import copy
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from ..errors import HDSAError
from ..fields.matrices import Geometry
from ..fields.vectors import Action, Vector, anywhere, largest, read
from ..support.ensemble import failing_together
from ..support.reporting import stage, ticker
from .cut import Cut
from .protocol import Change, Engine, Replay
from .recording import Recording, ancestors, outputs
from .shapes import Shapes
from .wrappers import Unwrapped

PROBE_SIZE = 1e6  # times a field's size: a change to which any penalty on that field answers


class Model:
    """A tape, cut at the state, and the ``engine`` that evaluates it.

    ``functionals`` has one for each target: the objective, and then the limits.

    Attributes
    ----------
    is_audited
        Whether the whole tape could be searched for steps that it records unfaithfully.
    progress
        Whether to show progress bars. None leaves that to the terminal.
    reason
        Why the engine is the plain one, or None if it is the fast one.
    recorded_control, recorded_objective
        Those of the script's own run, as far as they are still known.
    is_replayed
        Whether the tape has been evaluated since.
    """

    def __init__(
        self,
        functionals: Sequence[Unwrapped],
        shapes: Shapes,
        recording: Recording,
        cut: Cut,
        engine: Engine,
        is_audited: bool,
        progress: bool | None,
        reason: str | None = None,
    ) -> None:
        self.functionals = functionals
        self.functional = functional = functionals[0]
        Jhat = functional.local
        self.shapes = shapes
        self.recording = recording
        self.cut = cut
        self.engine = engine
        self.is_audited = is_audited
        self.reason = reason
        self.members = functional.members
        self.progress = progress if self.members.rank == 0 else False
        self.comm = recording.comm
        self.controls = cut.controls
        self.states = cut.states
        self.riesz_maps = [control.riesz_map for control in Jhat.controls]
        self.differentiated = Jhat.derivative_components or range(len(Jhat.controls))
        self.is_replayed = anywhere(self.members, recording.is_replayed)
        self.recorded_objective = functional.combined(float(Jhat.functional))[0]
        kept = {v: read(v.output) for v in recording.controls if v.output.block_variable is v}
        self.recorded_control = self.members.bcast(cut.join_control(kept))

    def on(self, recording: Recording) -> "Model":
        """The same cut and objective, on a tape whose solves differ from this one's."""
        other = copy.copy(self)
        other.recording = recording
        other.engine = self.engine.on(recording)
        return other

    @property
    def engine_name(self) -> str:
        return "fast" if self.reason is None else "pyadjoint"

    @cached_property
    def is_computed(self) -> list[bool]:
        """For each field of the state. One that the objective does not need is not."""
        cut = self.cut
        known = {*cut.variables, *outputs(ancestors(cut.steps, cut.variables))}
        return [cut.observed[field.entry].variable in known for field in self.states.fields]

    @cached_property
    def control_geometry(self) -> Geometry:
        return Geometry(self.controls)

    @cached_property
    def state_geometry(self) -> Geometry:
        with failing_together(self.members):
            return Geometry(self.states, other=self.control_geometry)

    @contextmanager
    def showing_progress(self, label: str) -> Iterator[None]:
        """Counts the model's solves, since even one Hessian action may take minutes."""
        with ticker(f"{label}, solves", self.comm, self.progress) as tick:
            with self.engine.reporting_solves(tick):
                yield

    def release(self) -> None:
        """Free the kept factorisations. They are made again if they are needed."""
        self.engine.release()
        self.control_geometry.release()
        PETSc.garbage_cleanup(self.comm)  # in parallel, PETSc objects wait for this to be freed

    def state_dot(self, left: Vector, right: Vector) -> float:
        """Over the states of all members."""
        return self.members.allreduce(self.states.dot(left, right))

    def summed(self, vector: Vector) -> Vector:
        """Over the members of the ensemble."""
        return vector if self.members.size == 1 else self.members.allreduce(vector)


class Point:
    """The cheap model, replayed at the control ``z``. `close` frees what only this point keeps."""

    @stage("replay")
    def __init__(self, model: Model, z: Vector, known: Replay | None = None) -> None:
        self.model = model
        self.z = z
        with failing_together(model.members):
            self.replay = model.engine.replay(z, known)
        self.state = self.replay.state

    def close(self) -> None:
        self.replay.close()

    def moved(self, z: Vector) -> "Point":
        """A new point at ``z``, which the caller closes."""
        is_same = not anywhere(self.model.comm, z != self.z)
        return Point(self.model, z, self.replay if is_same else None)

    def numbers(self, shift: Vector | None = None) -> list[float]:
        """The objective, and then each limit."""
        with failing_together(self.model.members):
            numbers = self.replay.numbers(shift)
        return [f.combined(number)[0] for f, number in zip(self.model.functionals, numbers)]

    def numbers_at(self, z: Vector, shift: Vector) -> list[float]:
        """The `numbers` at another control."""
        with closing(self.moved(z)) as point:
            return point.numbers(shift)

    def state_at(self, z: Vector) -> Vector:
        """S̃(z), at another control."""
        with closing(self.moved(z)) as point:
            return point.state

    def objective(self, shift: Vector | None = None) -> float:
        return self.numbers(shift)[0]

    def tangent(self, direction: Vector) -> Vector:
        """S̃′ direction"""
        with failing_together(self.model.members):
            return self.replay.tangent(direction)

    def adjoint(self, weight: Vector) -> Vector:
        """S̃′ᵀ weight"""
        with failing_together(self.model.members):
            result = self.replay.adjoint(weight)
        return self.model.summed(result)


class Derivatives:
    """The derivatives of J(S̃(z) + shift, z) at a point.

    With a ``gain``, the shift changes by that times the change of S̃. With a ``target``, J is that
    limit. At the optimum, this is the method's `CheapModel`.

    Attributes
    ----------
    value
        The objective.
    state_gradient
        J_u, its derivative by the shift.
    """

    def __init__(
        self, point: Point, shift: Vector | None = None, gain: Vector | None = None, target: int = 0
    ) -> None:
        self.point = point
        self.z = point.z
        self._model = model = point.model
        with failing_together(model.members):
            self._own = point.replay.linearise(shift, gain, target)
        self._functional = model.functionals[target]
        self.value, self._weight = self._functional.combined(self._own.value)
        self.state_gradient = self._weight * self._own.state_gradient

    @cached_property
    @stage("gradient")
    def gradient(self) -> Vector:
        """J_z + S̃′ᵀ J_u"""
        with failing_together(self._model.members):
            own = self._weight * self._own.gradient
        return self._model.controls.finite(self._model.summed(own), "The objective's derivative")

    def take_gradient(self) -> Vector:
        """Compute `gradient` now, with the accuracy that the solves have now."""
        return self.gradient

    def _weight_change(self, direction: Vector | None, shift: Vector | None) -> float:
        """Where members are not simply summed, each one's weight changes with all their terms."""
        model = self._model
        if self._functional.gather is None:
            return 0.0
        change = 0.0
        with failing_together(model.members):
            if direction is not None:
                change += model.controls.dot(self._own.gradient, direction)
            if shift is not None:
                change += model.states.dot(self._own.state_gradient, shift)
        return self._functional.weight_change(self._own.value, change)

    @stage("hessian")
    def second(
        self, direction: Vector | None, shift: Vector | None = None, load: Vector | None = None
    ) -> Change:
        """How `gradient` and `state_gradient` change with the control and with the shift.

        With ż = ``direction`` and u̇ = S̃′ ż + ``shift``, the second is w = J_uu u̇ + J_uz ż, and the
        first is J_zz ż + J_zu u̇ + S̃′ᵀ (w + ``load``) + (J_u · S̃″) ż.
        """
        model = self._model
        weight = self._weight or 1e-30  # a member with no weight still carries its load
        weight_change = self._weight_change(direction, shift)
        with failing_together(model.members):
            own = self._own.second(direction, shift, None if load is None else load / weight)
            gradient = weight * own.gradient + weight_change * self._own.gradient
        state_gradient = weight * own.state_gradient + weight_change * self._own.state_gradient
        gradient = model.controls.finite(model.summed(gradient), "The objective's Hessian")
        return Change(gradient, state_gradient, own.state)

    def gradient_change(self, shift: Vector) -> Vector:
        """(S̃′ᵀ J_uu + J_zu) shift"""
        return self.second(None, shift).gradient

    def summed(self, dual: Vector) -> Vector:
        return self._model.summed(dual)

    def state_hessian(self, shift: Vector) -> Vector:
        """J_uu shift"""
        with failing_together(self._model.members):
            own = self._own.state_hessian(shift)
        return self._weight * own + self._weight_change(None, shift) * self._own.state_gradient

    def mixed_hessian(self, direction: Vector, share: float, weight: Action) -> Vector:
        """(share H + S̃′ᵀ weight S̃′) direction, for the solves of one product with H."""
        load = weight(self.point.tangent(direction))
        if not share:
            return self.point.adjoint(load)
        return share * self.second(direction, None, load / share).gradient

    @cached_property
    def reads(self) -> list[bool]:
        """For each field of the state, whether the objective or a limit reads it."""
        fields = self._model.states.fields
        reads = [anywhere(self._model.comm, self.state_gradient[field.span]) for field in fields]
        # A penalty that is not active here has no derivative. Most often none of the other fields
        # matters, which one test shows. Otherwise the group is halved.
        groups = [[index for index, is_read in enumerate(reads) if not is_read]]
        while groups:
            group = groups.pop()
            if not group or not self._any_target_depends_on([fields[i].span for i in group]):
                continue
            if len(group) == 1:
                reads[group[0]] = True
            else:
                groups += [group[::2], group[1::2]]
        return reads

    def _any_target_depends_on(self, spans: list[slice]) -> bool:
        """Perturb these fields by `PROBE_SIZE` times their size, and see if a number changes."""
        states = self._model.states
        noise = states.noise(0)
        shift = np.zeros(states.size)
        for span in spans:
            size = largest(states.comm, self.point.state[span]) or 1.0
            shift[span] = PROBE_SIZE * size * (2 + np.tanh(noise[span]))
        try:
            first, *others = (self.point.replay.numbers(sign * shift) for sign in (0, 1, -1))
        except HDSAError:
            return True
        return others != [first, first]

    def uncorrected(self) -> list[str]:
        """The names of what the objective reads from a solve, with no discrepancy added."""
        names = Counter[str]()
        for item in self._model.cut.uncorrected():
            function = item.variable.output
            gradient = self._own.gradient_by(item.variable)
            if len(function.function_space()) == 1:
                names[function.name()] += 1
            elif gradient is not None and anywhere(self._model.comm, gradient[item.span]):
                names[function.subfunctions[item.field].name()] += 1
        return [name if count == 1 else f"{name} at {count} steps" for name, count in names.items()]
