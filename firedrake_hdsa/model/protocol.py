"""What the method needs of a tape.

A tape is cut at the state, into the model u = S(z) and the objective J(u + shift, z). The shift is
where the discrepancy goes. All values are vectors, and J is the number on this one tape, with no
scale. An `Engine` gives a `Replay` at any control, and that gives a `Linearisation` at any shift.

J is the first of the tape's targets. Any others are limits, which have the same form.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeAlias

from pyadjoint.block_variable import BlockVariable

from ..fields.vectors import Vector
from .recording import Recording, Values

Recorder: TypeAlias = Callable[[BlockVariable, Vector], None]  # takes a solve's result, and its λ


class Change(NamedTuple):
    """How the two gradients and the state change along one direction."""

    gradient: Vector
    state_gradient: Vector
    state: Vector


class Linearisation(Protocol):
    """J(S(z) + shift, z) to second order. With a gain ρ, the shift gains ρ times S's change."""

    value: float
    state_gradient: Vector  # J_u

    @property
    def gradient(self) -> Vector:
        """J_z + S′ᵀ (1 + ρ) J_u"""

    def gradient_by(self, variable: BlockVariable) -> Vector | None:
        """The partial derivative of J by any value on the cut, or None if it has none."""

    def second(self, direction: Vector | None, shift: Vector | None, load: Vector | None) -> Change:
        """The change along a ``direction`` of z and a ``shift``. The gradient's gains S′ᵀ load."""

    def state_hessian(self, shift: Vector) -> Vector:
        """J_uu shift, which takes no solve of the model."""


@dataclass(frozen=True)
class Evidence:
    """The values of an evaluation that was not ours, to which a replay can be compared."""

    source: str
    inputs: Values  # the controls, and any other given value that has been replaced on the tape
    value: Callable[[BlockVariable], Vector | None]  # None for one that is lost
    by_pyadjoint: bool = False  # else by the script itself
    in_functions: bool = False  # which the user may have overwritten since


@dataclass(frozen=True)
class Allowance:
    """How far a replay may rightly differ from some `Evidence`."""

    values: Values = field(default_factory=dict)  # in place of the replay's own
    tolerances: Mapping[BlockVariable, float] = field(default_factory=dict)


class Replay(Protocol):
    """The tape, evaluated at the control ``z``."""

    z: Vector
    state: Vector  # S(z)

    def value(self, variable: BlockVariable) -> Vector | None:
        """Any value on the tape, with no shift, or None if the objective does not need it."""

    def numbers(self, shift: Vector | None) -> list[float]:
        """J(S(z) + shift, z), and likewise each other target."""

    def tangent(self, direction: Vector) -> Vector:
        """S′ direction"""

    def adjoint(self, weight: Vector) -> Vector:
        """S′ᵀ weight"""

    def multipliers(self, weight: Vector, record: Recorder) -> None:
        """Record λ for each solve: adding r to its residual changes weight · S by λ · r."""

    def selected(self, variables: Sequence[BlockVariable]) -> Values:
        """Some values before the cut, with no more memory than the budget allows."""

    def linearise(
        self, shift: Vector | None, gain: Vector | None, target: int
    ) -> Linearisation: ...

    def allowance(self, evidence: Evidence) -> Allowance:
        """For solvers that are loose, or that pyadjoint replays differently."""

    def causes(self, evidence: Evidence, variable: BlockVariable) -> list[str]:
        """Why the step that gives ``variable`` differs from the evidence, as far as is verified."""

    def close(self) -> None:
        """Free what only this replay keeps."""


class Engine(Protocol):
    accuracy: float  # of second derivatives, relative to them

    def replay(self, z: Vector, known: Replay | None = None) -> Replay:
        """``known`` is a replay at the same control, whose values the new one may share."""

    def with_given(self, values: Values) -> "Engine":
        """An engine for the same tape, with other ``values`` for some of what it takes as given."""

    def on(self, recording: Recording) -> "Engine":
        """An engine for a tape whose solves differ from this one's, within the same budget."""

    def solving_to(self, tolerance: float) -> AbstractContextManager[object]:
        """Around work that needs its linear solves no more exact than this."""

    def reporting_solves(self, tick: Callable[[], None]) -> AbstractContextManager[object]:
        """Within this, ``tick`` is called at each solve."""

    def release(self) -> None:
        """Free what is kept for speed. It is made again if it is needed."""
