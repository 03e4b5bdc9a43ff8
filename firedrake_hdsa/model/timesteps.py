"""Which solves are further time steps of a state: those that solve its equation again."""

from collections.abc import Callable, Container, Hashable, Sequence

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms.analysis import extract_type

from ..errors import HDSAError, warn
from ..fields.internals import Equation, equation_of
from ..fields.vectors import Vector, dot, norm, read, size, space_key, write
from .recording import FIELDS, Step, ancestors, descendants, outputs

# One minus the cosine between two residuals that differ by round-off alone.
COSINE_ROUND_OFF = 1e-12


def _arbitrary(item: fd.Function | fd.Constant, frequency: int) -> fd.Function | fd.Constant:
    """Values that are equal for all items of one size, and at which any usual form is defined."""
    is_constant = isinstance(item, fd.Constant)
    count = item.values().size if is_constant else size(item.function_space())
    values = 0.5 + 0.1 * np.sin(frequency * (1 + np.arange(count)))
    if is_constant:
        return fd.Constant(values.reshape(item.ufl_shape))
    return write(fd.Function(item.function_space()), values)


def _arbitrary_residual(equation: Equation, unknown: fd.Function, frequency: int) -> Vector:
    residual = equation.lhs
    if len(residual.arguments()) == 2:
        unknown = fd.Function(unknown.function_space())
        residual = ufl.action(residual, unknown) - equation.rhs
    items = extract_type(residual, (*FIELDS, fd.Constant))
    # In their own order, so that the script's kernel serves.
    stand_ins = {
        item: _arbitrary(item, frequency if item is unknown else 1)
        for item in sorted(items, key=lambda item: item.count())
    }
    result = fd.assemble(ufl.replace(residual, stand_ins))
    for condition in equation.bcs:
        condition.zero(result)
    return read(result)


class TimeSteps:
    """Two equations are one if they differ only in their data and by a factor, however written.

    That shows in their residuals at arbitrary values, which are then parallel.
    """

    def __init__(self, controls: Container[BlockVariable]) -> None:
        self._controls = controls
        self._kinds: dict[Block, Hashable] = {}
        self._residuals: dict[Hashable, Vector] = {}

    def _kind(self, step: Step) -> Hashable:
        """Equal for solves that are written alike, which spares most comparisons."""
        if step.block not in self._kinds:
            equation = equation_of(step.block)
            if equation is None:
                written: Hashable = id(step.output.output)
            else:
                sides = equation.lhs, equation.rhs or None
                forms = tuple(f.signature() if isinstance(f, ufl.Form) else id(f) for f in sides)
                written = forms, tuple(repr(bc.sub_domain) for bc in equation.bcs)
            self._kinds[step.block] = space_key(step.output.output.function_space()), written
        return self._kinds[step.block]

    def _residual(self, step: Step, frequency: int = 2) -> Vector:
        """The unknown's values have this ``frequency``."""
        key = self._kind(step), frequency
        if key not in self._residuals:
            equation = equation_of(step.block)
            if equation is None:
                raise HDSAError(
                    f"The equation that gives {step.name} cannot be read from this tape, so it is "
                    "unknown whether it is a time step of the state. Solve each step into the "
                    "same Function, and any other equation on that space by project."
                )
            self._residuals[key] = _arbitrary_residual(equation, step.output.output, frequency)
        return self._residuals[key]

    def _operator(self, step: Step) -> Vector:
        """The residual's change with the unknown, in which any source cancels."""
        return self._residual(step) - self._residual(step, 3)

    def _is_same(self, first: Step, second: Step, sample: Callable[[Step], Vector]) -> bool:
        spaces = [step.output.output.function_space() for step in (first, second)]
        if self._kind(first) == self._kind(second):
            return True
        if space_key(spaces[0]) != space_key(spaces[1]):
            return False
        comm = spaces[0].comm
        left = sample(first)
        right = sample(second)
        return abs(dot(comm, left, right)) > (1 - COSINE_ROUND_OFF) * norm(comm, left) * norm(
            comm, right
        )

    def repeats(
        self, solves: Sequence[Step], steps: Sequence[Step], *, any_source: bool = False
    ) -> list[Step]:
        """Those of ``steps`` that solve the equation of one of ``solves``."""
        sample = self._operator if any_source else self._residual
        equations = {self._kind(solve): solve for solve in solves}.values()
        candidates = [step for step in steps if step.is_solve]
        same = {
            kind
            for kind, step in {self._kind(step): step for step in candidates}.items()
            if any(self._is_same(step, equation, sample) for equation in equations)
        }
        return [step for step in candidates if self._kind(step) in same]

    def earlier(self, steps: Sequence[Step], state: BlockVariable) -> list[BlockVariable]:
        own = own_solves(steps, state)
        repeats = self.repeats(own, ancestors(steps, [state]))
        return [step.output for step in repeats if step not in own]

    def later(
        self, steps: Sequence[Step], states: set[BlockVariable], pinned: Container[BlockVariable]
    ) -> set[BlockVariable]:
        """The values at later times that are not among ``states``, in whatever Function."""
        before = ancestors(steps, states)
        done = set(before)
        after = [step for step in descendants(steps, states) if step not in done]
        # Most of a long list have nothing after them but listed steps, and need no search.
        functions = {id(state.output) for state in states}
        candidates = outputs(self.repeats([step for step in before if step.is_solve], after))
        candidates |= {step.output for step in after if id(step.output.output) in functions}
        leading = (v for step in ancestors(steps, candidates, states) for v in step.inputs)
        found: set[BlockVariable] = set()
        for state in dict.fromkeys(variable for variable in leading if variable in states):
            found |= self._after(steps, descendants(after, [state]), state, state in pinned)
        return found

    def _after(
        self, steps: Sequence[Step], following: list[Step], state: BlockVariable, is_pinned: bool
    ) -> set[BlockVariable]:
        own = own_solves(steps, state)
        repeats = [step.output for step in self.repeats(own, following)]
        again = [solve for solve in repeats if not self._may_be_a_filter(steps, state, solve)]
        if repeats and not again and is_pinned:
            again = repeats
            warn(
                f"{again[0].output.name()} solves the equation of the state {state.output.name()} "
                "again, from that state alone. It is taken for a later time step, and gets no "
                "correction. If it is one, list it too. If it is a filter, pass the Function "
                "itself as the state, not Control(u)."
            )
        # In an explicit loop with no solve at all, each later value of the Function is a step.
        later = descendants(following, again) if own else following
        return {*again, *(step.output for step in later if step.output.output is state.output)}

    def _may_be_a_filter(
        self, steps: Sequence[Step], state: BlockVariable, solve: BlockVariable
    ) -> bool:
        """Whether nothing shows a loop: the control reaches ``solve`` through the state alone."""
        return not any(
            step.output.output is state.output or any(v in self._controls for v in step.inputs)
            for step in ancestors(steps, [solve], {state})
        )


def own_solves(steps: Sequence[Step], state: BlockVariable) -> list[Step]:
    """The solves that gave ``state``: between them and it, there is no other."""
    solves = [step for step in steps if step.is_solve]
    between = ancestors(steps, [state], outputs(solves))
    reached = {state}.union(*(step.inputs for step in between))
    return [step for step in solves if step.output in reached]
