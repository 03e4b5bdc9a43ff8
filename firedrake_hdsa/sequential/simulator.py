"""The user's expensive model, called on one control or a batch, and what becomes of its output."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from ..errors import HDSAError, HDSAWarning, raise_interrupt, warn
from ..fields.data import StateData
from ..fields.vectors import Vector, anywhere
from ..model.controls import UserControls
from ..optimum.problem import CheapProblem
from ..runs.reader import RunReader
from ..runs.result import RunData, RunResult
from ..support.ensemble import failing_together, users_code
from .folder import Entry, Folder
from .loop import Loop
from .outputs import Overwritten

RESULT_NAME = "The high-fidelity model's result"


@dataclass(frozen=True)
class Failure:
    """A run that gave nothing, or nothing that can be read."""

    error: BaseException
    control: Vector
    output: StateData


@dataclass(frozen=True)
class UsersModel:
    """``run`` gives an output, or a list if it is ``batched``. ``read`` makes one a state."""

    run: Callable[[Any], StateData]
    read: Callable[[Any], StateData] | None
    batched: bool


class Simulator:
    """Adds runs to ``loop``, and keeps them in ``folder``. It fails on all ranks, or on none.

    Attributes
    ----------
    failures
        Those of the last call of `run`.
    """

    def __init__(
        self,
        problem: CheapProblem,
        reader: RunReader,
        controls: UserControls,
        loop: Loop,
        model: UsersModel,
        folder: Folder | None,
    ) -> None:
        self._problem = problem
        self._reader = reader
        self._controls = controls
        self._loop = loop
        self._model = model
        self._folder = folder
        self.failures: list[Failure] = []

    @contextmanager
    def _users_code(self, name: str) -> Iterator[None]:
        with failing_together(self._problem.model.members), users_code(self._problem.model.comm):
            try:
                yield
            except (HDSAError, HDSAWarning):
                raise
            except Exception as error:
                raise_interrupt(error)
                raise HDSAError(f"{name} raised {error!r}.") from error

    def _outputs(self, controls: Sequence[Vector]) -> Iterator[StateData]:
        functions = list(map(self._controls.functions, controls))
        if not self._model.batched:
            yield self._model.run(functions[0])
            return
        outputs = self._model.run(functions)
        wrong = HDSAError(
            f"With batch=, high_fidelity must return a list of {len(controls)} states for as many "
            "controls, in order, with None or the exception for a run that failed."
        )
        if isinstance(outputs, Iterator) or (
            isinstance(outputs, (list, tuple)) and len(outputs) == len(controls)
        ):
            yield from outputs
        else:  # no state can be matched with its control
            self.failures.append(Failure(wrong, controls[0], outputs))
        raise wrong

    def run(self, controls: Sequence[Vector]) -> None:
        """The first failure is raised once the other runs are safe."""
        self.failures = []
        outputs = self._outputs(controls)
        for z in controls:
            try:
                with self._problem.model.shapes.placed(z):
                    with self._users_code("The high-fidelity model"):
                        output = next(outputs)
            except BaseException as error:
                self.failures.append(Failure(error, z, None))
                if not isinstance(error, Exception):
                    raise
                break
            try:
                self._take(z, output)
            except Exception as error:
                self.failures.append(Failure(error, z, output))
        if self.failures:
            raise self.failures[0].error

    def _take(self, z: Vector, output: StateData) -> None:
        with self._users_code(RESULT_NAME):
            if output is None or isinstance(output, Exception):
                raise HDSAError(f"{RESULT_NAME} is {output!r}.") from output
        try:
            with self._problem.model.shapes.placed(z):
                entry = self._folder.wait(z, output) if self._folder else None
            trouble = None
        except HDSAError as error:  # the run is not lost for that
            entry = None
            trouble = error
        self._add(z, self._read(z, output, entry), entry)
        if trouble:
            raise trouble

    def _read(self, z: Vector, output: StateData, entry: Entry | None) -> RunData:
        try:
            has_failed = isinstance(output, RunResult) and output.failure
            if self._model.read is not None and not anywhere(
                self._problem.model.comm, bool(has_failed)
            ):
                with self._problem.model.shapes.placed(z), self._users_code("read"):
                    output = self._model.read(output)
            return self._reader.read(z, output, RESULT_NAME)
        except HDSAError as error:
            where = "It is the attribute rejected, and checkpoint= would have kept it on disk."
            if entry and entry.has_output:
                where = (
                    f"It is kept in {entry.path / 'output'}. Call refine_control again with read=, "
                    "a function that makes a state of it, and this run will count. A case or a "
                    "series is kept by its path alone, so leave that as it is."
                )
            raise HDSAError(f"{error} {where}") from error

    def _add(self, z: Vector, data: RunData, entry: Entry | None) -> None:
        number = None
        try:
            if self._folder and entry:
                number = self._folder.save(z, data, entry)
        finally:
            self._loop.add(z, data, number)

    def resume(self, folder: Folder) -> int:
        """Take the runs in the folder, also those that can only now be read. Returns how many."""
        problem = self._problem
        count = 0
        for entry in folder.entries("run"):
            data = entry.data
            count += 1
            if (
                self._model.read
                and not data.failure
                and all(problem.model.members.allgather(entry.has_output))
            ):
                with suppress(Overwritten):
                    data = self._read(entry.control, folder.output(entry), entry)
            z = problem.feasible.box.snapped(entry.control)
            data = self._reader.checked(z, data, str(entry.path))
            known = self._loop.attempts if data.failure else self._loop.runs
            if not any(self._loop.is_same(entry.control, run.control) for run in known):
                self._loop.add(z, data, entry.number)
        for entry in folder.entries("waiting"):
            has_output = all(problem.model.members.allgather(entry.has_output))
            if has_output and self._loop.is_new(entry.control):
                if self._retry(folder, entry):
                    count += 1
        state = [problem.point.state[field.span] for field in problem.model.states.fields]
        folder.test_round_trip(problem.optimum, RunData(list(state)))
        return count

    def _retry(self, folder: Folder, entry: Entry) -> bool:
        try:
            data = self._read(entry.control, folder.output(entry), entry)
        except HDSAError as error:
            if self._model.read:
                raise HDSAError(f"{error} To give it up, delete {entry.path}.") from error
            warn(f"An earlier run still cannot be read, so it is left out: {error}")
            return False
        self._add(self._problem.feasible.box.snapped(entry.control), data, entry)
        return True
