"""The check that the replay is the user's model: against the script's values, and against Jhat's.

Optimisers overwrite the tape, and users overwrite their Functions. So a difference counts only once
it is clear that the values belong to the control that they are compared at.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Literal, TypeAlias, cast

import firedrake as fd
import numpy as np
from pyadjoint.block_variable import BlockVariable

from ..errors import HDSAError, warn
from ..fields.vectors import Vector, anywhere, dot, from_number, norm, spans, total
from ..model import blocks
from ..model.objective import Model, Point
from ..model.protocol import Allowance, Evidence, Replay
from ..model.recording import FIELDS, Recording, Step, Values, ancestors, to_vector
from ..support.ensemble import failing_together
from ..support.reporting import stage

Outcome: TypeAlias = Literal["passed", "failed", "not possible"]

# All are relative.
REPLAY_TOLERANCE = 1e-4  # what default solver tolerances can grow to
NEGLIGIBLE_GAP = 1e-6  # a difference that needs no closer look
NEGLIGIBLE_OBJECTIVE_GAP = 1e-8  # the default tolerance of Newton's method: no fault hides below it
ASSEMBLY_ROUND_OFF = 1e-12  # the round-off of assembling a number again from the same values
# A value that vanishes is judged against this share of its size at the optimum, since a solver
# leaves round-off there.
VANISHING_VALUE_FLOOR = 1e-2

_LOOK_FURTHER = (
    "To look further, compare Jhat(z) with a fresh run of the script at some z, and shorten the "
    "script until they agree. docs/supported.md lists what a tape does not record."
)


@stage("check_replay")
def check_replay(base: Point) -> dict[str, Outcome]:
    """Refuses on a mismatch, and warns if no comparison was possible."""
    recording = base.model.recording
    outcomes: dict[str, Outcome] = {}
    with failing_together(base.model.members):
        for name, evidence in ("the script", _script(recording)), ("Jhat", _jhat(recording)):
            outcome = "not possible" if evidence is None else _judge(base, evidence)
            outcomes[f"replay against {name}"] = outcome
        if set(outcomes.values()) == {"not possible"}:
            warn(
                "The replay of the tape could not be confirmed: neither the script's values nor "
                "Jhat's last evaluation are still whole. So a step that the tape missed would go "
                "unnoticed. Leave the control Function as it was recorded, or call Jhat(optimum) "
                "before you change any Constant."
            )
    return outcomes


def _on_tape(recording: Recording, variable: BlockVariable) -> Vector | None:
    return recording.value(variable) if recording.is_stored(variable) else None


def _uncertain(recording: Recording) -> list[BlockVariable]:
    """The given values that the tape no longer has as the script had them."""
    controls = recording.controls if recording.is_replayed else []
    return list(dict.fromkeys([*controls, *recording.replaced]))


def _script(recording: Recording) -> Evidence | None:
    """An assembled number keeps the script's value for good. A Function keeps its last one."""
    last = {id(variable.output): variable for variable in recording.producers}

    def value(variable: BlockVariable) -> Vector | None:
        if isinstance(variable.output, float):
            return from_number(recording.comm, variable.output)
        if not recording.is_replayed:
            return _on_tape(recording, variable)
        is_last = last[id(variable.output)] is variable and isinstance(variable.output, FIELDS)
        return to_vector(recording.comm, variable.output) if is_last else None

    inputs = {variable: recording.value(variable) for variable in recording.controls}
    for variable in _uncertain(recording):
        if variable.output.block_variable is not variable:
            return None
        inputs[variable] = to_vector(recording.comm, variable.output)
    return Evidence("what the script computed", inputs, value, in_functions=recording.is_replayed)


def _jhat(recording: Recording) -> Evidence | None:
    if not recording.is_replayed or recording.given:
        return None
    inputs = {variable: recording.value(variable) for variable in _uncertain(recording)}
    return Evidence(
        "Jhat's last evaluation", inputs, lambda v: _on_tape(recording, v), by_pyadjoint=True
    )


@contextmanager
def _replay_of(base: Point, inputs: Values) -> Iterator[Replay]:
    """This member's replay, at the controls and other given values of some evidence."""
    model = base.model
    recording = model.recording
    others = {
        variable: value
        for variable, value in inputs.items()
        if variable not in recording.controls
        and anywhere(model.comm, value != recording.value(variable))
    }
    z = model.cut.join_control(inputs)
    is_base = not (others or anywhere(model.comm, z != base.z))
    engine = model.engine.with_given(others) if others else model.engine
    try:
        with closing(engine.replay(z, base.replay if is_base else None)) as replay:
            yield replay
    finally:
        if others:
            engine.release()


def _judge(base: Point, evidence: Evidence) -> Outcome:
    model = base.model
    uncertain = _uncertain(model.recording)
    try:
        with _replay_of(base, evidence.inputs) as replay:
            comparison = _Comparison(base, replay, evidence)
            if not comparison.numbers:
                return "not possible"
            failure = comparison.failure()
            if failure is None:
                is_compared = len(comparison.reweighted) < len(comparison.numbers)
                return "passed" if is_compared else "not possible"
            first, agreeing = comparison.first_difference(failure[1])
            causes = _accumulation(base, replay, evidence) or replay.causes(evidence, first.output)
    except HDSAError:  # the model cannot be solved at what the control Function holds now
        if not uncertain:
            raise
        return "not possible"
    message = (
        f"Replaying the tape does not reproduce {evidence.source}: {first.name} is the first known "
        f"value that differs, and the objective's terms differ by {failure[0]:.1e}. "
        f"{' '.join(causes) or _LOOK_FURTHER}"
    )
    # If a step's stored inputs give its stored output, the control that it reads was not
    # overwritten, so this mismatch is real. The user may have solved again into their Functions,
    # so among those only a number proves that.
    reproduced = list(filter(comparison.is_reproduced, comparison.numbers))
    proofs = reproduced if evidence.in_functions else reproduced + agreeing
    unproven = [variable for variable in uncertain if not _reads(model, proofs, variable)]
    if not unproven or (evidence.by_pyadjoint and causes):
        raise HDSAError(message)
    if not reproduced or _is_overwritten(base, evidence, unproven, comparison.numbers):
        return "not possible"
    warn(f"Unless the control Function was overwritten after the recording: {message}")
    return "failed"


def _reads(model: Model, steps: Sequence[Step], variable: BlockVariable) -> bool:
    inputs = (v.output for step in steps for v in step.inputs if isinstance(v.output, fd.Function))
    return any(model.recording.whole_of(function)[0] is variable.output for function in inputs)


def _is_overwritten(
    base: Point, evidence: Evidence, unproven: list[BlockVariable], numbers: list[Step]
) -> bool:
    """Whether an input is the optimum or the tape's own, or has failed to give its number."""
    model = base.model
    optimum = model.cut.split_control(base.z)
    for variable in unproven:
        on_tape = model.recording.value(variable)
        for other in on_tape, optimum.get(variable, on_tape):
            if not anywhere(model.comm, evidence.inputs[variable] != other):
                return True
    return any(_reads(model, numbers, variable) for variable in unproven)


def _accumulation(base: Point, replay: Replay, evidence: Evidence) -> list[str]:
    """Firedrake records ``f += g`` after it has changed f. Undo that, and see if all agrees."""
    recording = base.model.recording
    earlier = {}
    for step in recording.steps:
        for variable in step.inputs:
            is_given = variable not in recording.producers and variable not in evidence.inputs
            if is_given and variable.output is step.output.output and not step.is_solve:
                result = replay.value(step.output)
                result = recording.value(step.output) if result is None else result
                earlier[variable] = 2 * recording.value(variable) - result
    if not earlier:
        return []
    with _replay_of(base, {**evidence.inputs, **earlier}) as mended:
        if _Comparison(base, mended, evidence).failure() is not None:
            return []
    name = next(iter(earlier)).output.name()
    return [
        f"The first += or -= on {name} is recorded with the value that {name} had after it, so "
        f"Jhat counts that term twice. Write {name}.assign({name} + ...), and optimise again."
    ]


class _Comparison:
    """A ``replay`` beside the ``evidence``, at the assembled ``numbers`` that both have."""

    def __init__(self, base: Point, replay: Replay, evidence: Evidence) -> None:
        self._base = base
        self._replay = replay
        self._evidence = evidence
        self._recording = base.model.recording
        self._comm = base.model.comm
        self._steps = base.model.cut.steps
        self._allowance = Allowance()
        self.reweighted: set[Step] = set()  # the numbers that cannot be compared for that reason
        known = [
            step
            for step in self._steps
            if isinstance(step.output.output, float) and self._known(step.output) is not None
        ]
        # A checkpoint schedule keeps the objective alone.
        self.numbers = [step for step in known if step.is_assembled_number] or known[-1:]

    def _known(self, variable: BlockVariable) -> Vector | None:
        if variable in self._evidence.inputs:
            return self._evidence.inputs[variable]
        if variable in self._recording.producers:
            return self._evidence.value(variable)
        return self._recording.value(variable)

    def _value(self, variable: BlockVariable) -> Vector:
        value = self._allowance.values.get(variable)
        if value is None:
            value = self._replay.value(variable)
        return self._recording.value(variable) if value is None else value

    def _gap(self, variable: BlockVariable) -> float | None:
        """The largest relative difference in any field, or None if the value is lost."""
        known = self._known(variable) if isinstance(variable.output, (*FIELDS, float)) else None
        if known is None:
            return None
        value = self._value(variable)
        is_field = isinstance(variable.output, FIELDS)
        gaps = []
        for span in spans(variable.output.function_space()) if is_field else [slice(None)]:
            size = max(norm(self._comm, value[span]), norm(self._comm, known[span]))
            gaps.append(norm(self._comm, value[span] - known[span]) / (size or 1.0))
        return max(gaps)

    def failure(self) -> tuple[float, Step] | None:
        """The first number that differs, and by how much."""
        gaps = map(self._gap, self._recording.targets)
        is_same = all(gap is not None and gap <= NEGLIGIBLE_OBJECTIVE_GAP for gap in gaps)
        if is_same or self._first_failure() is None:
            return None
        self._allowance = self._replay.allowance(self._evidence)
        return self._first_failure()

    def _first_failure(self) -> tuple[float, Step] | None:
        for step in self.numbers:
            error = self._error(step)
            if error <= NEGLIGIBLE_GAP:
                continue
            # If all that a number is made from agrees, no solver explains a difference.
            gaps = (self._gap(variable) or 0.0 for variable in self._fields(step))
            is_exact = self._has_known_inputs(step) and max(gaps) <= NEGLIGIBLE_OBJECTIVE_GAP
            tolerance = NEGLIGIBLE_GAP if is_exact else REPLAY_TOLERANCE
            if not error <= max(tolerance, self._allowance.tolerances.get(step.output, 0.0)):
                return error, step
        return None

    def first_difference(self, number: Step) -> tuple[Step, list[Step]]:
        """The first step on the way to ``number`` that differs, and those before it that agree."""
        agreeing: list[Step] = []
        for step in ancestors(self._steps, [number.output]):
            gap = self._gap(step.output)
            if gap is not None and not gap <= NEGLIGIBLE_GAP:
                return step, agreeing
            if gap is not None:
                agreeing.append(step)
        return number, agreeing

    def _fields(self, step: Step) -> list[BlockVariable]:
        return [variable for variable in step.inputs if isinstance(variable.output, FIELDS)]

    def _has_known_inputs(self, step: Step) -> bool:
        fields = self._fields(step)
        return bool(fields) and all(self._known(variable) is not None for variable in fields)

    def is_reproduced(self, step: Step) -> bool:
        """Whether the evidence's own inputs give its number."""
        if not self._has_known_inputs(step):
            return False
        inputs = {variable: cast(Vector, self._known(variable)) for variable in self._fields(step)}
        found = blocks.replay(self._comm, [step.block], inputs)[step.output]
        error = norm(self._comm, found - self._known(step.output))
        return error <= ASSEMBLY_ROUND_OFF * norm(self._comm, found)

    def _has_its_own_weight(self, step: Step) -> bool:
        """A Constant that nothing else reads may be changed between recording and optimising."""
        uses = Counter(variable for other in self._steps for variable in other.inputs)
        return any(isinstance(v.output, fd.Constant) and uses[v] == 1 for v in step.inputs)

    def _error(self, step: Step) -> float:
        """Of a number N and its inputs x, relative to |N| + |∂N/∂x| · |x|.

        The inputs count too, because near a minimum N itself hardly changes with them.
        """
        comm = self._comm
        active = [v for v in self._fields(step) if v in self._base.model.cut.active]
        if all(
            (self._gap(variable) or 0.0) <= NEGLIGIBLE_GAP for variable in [step.output, *active]
        ):
            return 0.0
        is_trusted = not self._evidence.in_functions or self.is_reproduced(step)
        if not is_trusted and self._has_known_inputs(step) and self._has_its_own_weight(step):
            self.reweighted.add(step)
            return 0.0
        value = total(comm, self._value(step.output))
        error = abs(value - total(comm, cast(Vector, self._known(step.output))))
        at_optimum = total(comm, cast(Vector, self._base.replay.value(step.output)))
        size = abs(value) + VANISHING_VALUE_FLOOR * abs(at_optimum)
        inputs = {variable: self._value(variable) for variable in self._fields(step)}
        seeds = {step.output: from_number(comm, 1.0)}
        slopes = blocks.pull_back(comm, [step.block], inputs, seeds, active) if active else {}
        worst = 0.0
        for variable, slope in slopes.items():
            known = self._known(variable) if is_trusted else None
            gap = np.abs(inputs[variable] - (inputs[variable] if known is None else known))
            scale = dot(comm, np.abs(slope), np.abs(inputs[variable]) + gap)
            worst = max(
                worst, dot(comm, np.abs(slope), gap) / (scale + VANISHING_VALUE_FLOOR * size or 1.0)
            )
            size += scale
        return max(worst, error / (size + error or 1.0))
