"""The user's expensive model, called on one control or on a batch."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from ..data.states import read_state
from ..data.transfer import StateData
from ..errors import HDSAError, raise_interrupt
from ..fields.ensemble import failing_together, users_code
from ..fields.vectors import Vector
from ..optimum.problem import LinearisedProblem
from .loop import Loop


@dataclass(frozen=True)
class Failure:
    """A run that gave nothing, or nothing that can be read."""

    error: BaseException
    control: Vector
    output: StateData


class Simulator:
    """It fails on all ranks, or on none.

    Attributes
    ----------
    failures
        Those of the last call of `run`.
    """

    def __init__(
        self, problem: LinearisedProblem, model: Callable[[Any], StateData], *, batched: bool
    ) -> None:
        self._problem, self._model, self._batched = problem, model, batched
        self.failures: list[Failure] = []

    def _outputs(self, controls: Sequence[Vector]) -> Iterator[StateData]:
        functions = list(map(self._problem.user_controls.functions, controls))
        if not self._batched:
            yield self._model(functions[0])
            return
        outputs = self._model(functions)
        if isinstance(outputs, Iterator):
            yield from outputs
        elif isinstance(outputs, (list, tuple)) and len(outputs) == len(controls):
            yield from outputs
        else:  # no state can be matched with its control
            self.failures.append(Failure(HDSAError(_shape(controls)), controls[0], outputs))
            raise self.failures[-1].error

    def _next(self, outputs: Iterator[StateData], controls: Sequence[Vector]) -> StateData:
        with failing_together(self._problem.model.members), users_code(self._problem.comm):
            try:
                return next(outputs)
            except StopIteration:
                raise HDSAError(_shape(controls)) from None
            except Exception as error:
                raise_interrupt(error)
                if self.failures and error is self.failures[-1].error:
                    raise
                raise HDSAError(f"The high-fidelity model raised {error!r}.") from error

    def run(self, loop: Loop, controls: Sequence[Vector]) -> None:
        """Add each run to ``loop``. The first failure is raised once the others are safe."""
        self.failures, outputs = [], self._outputs(controls)
        for z in controls:
            try:
                output = self._next(outputs, controls)
            except BaseException as error:
                self.failures.append(Failure(error, z, None))
                if not isinstance(error, Exception):
                    raise
                break
            try:
                self._judge(loop, z, output)
            except Exception as error:
                self.failures.append(Failure(error, z, output))
        if self.failures:
            raise self.failures[0].error

    def _judge(self, loop: Loop, z: Vector, output: StateData) -> None:
        problem, name = self._problem, "The high-fidelity model's result"
        with failing_together(problem.model.members):
            with users_code(problem.comm):
                if output is None or isinstance(output, Exception):
                    raise HDSAError(f"{name} is {output!r}.") from output
            fields = read_state(problem.state_shape, output, name)
        loop.add(z, fields)


def _shape(controls: Sequence[Vector]) -> str:
    return (
        f"With batch=, high_fidelity must return a list of {len(controls)} states for as many "
        "controls, in order, with None or the exception for a run that failed."
    )
