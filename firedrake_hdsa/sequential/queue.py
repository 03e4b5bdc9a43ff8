"""The folder of runs, for scripts that each do one step."""

import numbers
import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import cast

from firedrake import Ensemble
from mpi4py import MPI
from pyadjoint import get_working_tape

from ..errors import HDSAError, whole
from ..fields.data import StateData
from ..fields.layout import Fields, Layout
from ..fields.vectors import Space, Vector, largest
from ..model.controls import CONTROL_TOLERANCE
from ..model.shapes import Shapes, is_moved_by
from ..model.wrappers import unwrap
from ..runs.result import RunResult, numbered, read_result
from ..runs.states import StateShape
from ..support.ensemble import failing_together
from ..support.reporting import stage
from .folder import NEEDS_THE_TAPE, Entry, Folder


class RunFolder:
    """The folder that ``refine_control(checkpoint=path)`` keeps. Most need no tape.

    Any number of jobs may use it at once.

    Parameters
    ----------
    path
        The folder. It is made when it is first written to.
    Z, V
        The spaces of the control and of the state, or lists of them. A time loop that the objective
        reads K times has ``[V] * K``.
    ensemble
        Firedrake's ``Ensemble``, if each member has its own side of each run.
    Jhat
        The ``ReducedFunctional``. Only a control that moves the mesh needs it.

    Examples
    --------
    >>> folder = RunFolder("queue", Z, V)
    >>> number = folder.submit(suggest_control(Jhat, z_low, u, folder.runs()))
    >>> folder.add(number, "result.vtu")  # later, in any script
    """

    @stage("folder")
    def __init__(
        self,
        path: str | os.PathLike[str],
        Z: Space | Sequence[Space],
        V: Space | Sequence[Space],
        *,
        ensemble: Ensemble | None = None,
        Jhat: object = None,
    ) -> None:
        if Jhat is None and is_moved_by(get_working_tape(), Layout(Z)):
            raise HDSAError(NEEDS_THE_TAPE)
        self._shapes = None if Jhat is None else Shapes(unwrap(Jhat))
        at_rest = self._shapes.controls.at_rest if self._shapes else None
        self._controls = Layout(Z, at_rest, self._shapes.controls.names if self._shapes else ())
        self._shape = StateShape.of(self._controls, Layout(V, at_rest))
        self._members = MPI.COMM_SELF if ensemble is None else ensemble.ensemble_comm
        self._folder = Folder(path, self._shape, self._members)

    @stage("folder")
    def submit(self, control: Fields) -> int:
        """Keep a control that is about to be run.

        Parameters
        ----------
        control
            The control.

        Returns
        -------
        int
            Its number, for `add`.
        """
        self._folder.require_same_spaces()
        return self._folder.wait(self._vector(control)).number

    def _vector(self, control: Fields) -> Vector:
        """The folder keeps the names of a control's numbers, for scripts that have no tape."""
        z = self._controls.vector(control, "control")
        if not any(self._controls.names):
            self._controls.names = Layout.of(control, "control").names
        return z

    def _functions(self, z: Vector) -> Fields:
        self._controls.names = self._folder.control_names() or self._controls.names
        return self._controls.functions(z)

    def _entry(self, number: int) -> Entry:
        number = whole(number, "number", least=0)
        found = [
            e
            for kind in ("waiting", "run", "cancelled")
            for e in self._folder.entries(kind, number)
        ]
        if not found:
            raise HDSAError(f"{self._folder.path} has no control with the number {number}.")
        return found[0]

    @stage("folder")
    def pending(self) -> dict[int, Fields]:
        """List the controls that have no result yet.

        Returns
        -------
        dict
            The controls, by their numbers.
        """
        waiting = self._folder.entries("waiting")
        return {entry.number: self._functions(entry.control) for entry in waiting}

    @stage("folder")
    def add(self, control: int | Fields, state: StateData) -> int:
        """Add a finished run. Its control is then no longer pending.

        Parameters
        ----------
        control
            The control itself, or its number from `submit`. The number of a finished or a failed
            run replaces that run's result.
        state
            A `RunResult`, or a state in any form that `as_function` reads.

        Returns
        -------
        int
            The run's number. A corrected run keeps the one that it had.
        """
        folder = self._folder
        if isinstance(control, numbers.Integral):
            found = [self._entry(int(control))]
            z = found[0].control
        else:
            z = self._vector(cast(Fields, control))
            found = [entry for entry in folder.entries("waiting") if self._is_at(entry, z)]
        folder.require_same_spaces()
        placed = self._shapes.placed(z) if self._shapes else nullcontext()
        with failing_together(self._members), placed:
            data = read_result(self._shape, state, "state")
        return folder.save(z, data, replace(found[0], has_output=False) if found else None)

    @stage("folder")
    def fail(self, number: int, reason: object = None) -> None:
        """Say that a pending run has given nothing.

        It counts as a run, and later suggestions keep away from its control. If the job died for a
        cause that has nothing to do with the control, run it again, or `cancel` it.

        Parameters
        ----------
        number
            Its number from `submit`.
        reason
            What went wrong, for the table of runs.
        """
        self._unfinished(number)
        self.add(number, RunResult.failed(reason))

    @stage("folder")
    def cancel(self, number: int) -> None:
        """Withdraw a pending or a failed run, as if it had never been submitted.

        Its number is not given again. If its result comes after all, `add` still takes it.

        Parameters
        ----------
        number
            Its number from `submit`.
        """
        self._folder.cancel(self._unfinished(number))

    def _unfinished(self, number: int) -> Entry:
        entry = self._entry(number)
        if entry.path.name.startswith("run") and not entry.data.failure:
            raise HDSAError(
                f"Run {number} has finished, and its result would be lost. To correct that result, "
                f"add another under its number. To give it up, delete {entry.path}."
            )
        return entry

    def _is_at(self, entry: Entry, z: Vector) -> bool:
        gaps = (z - entry.control) / self._controls.sizes(z)
        return largest(self._controls.comm, gaps) <= CONTROL_TOLERANCE

    @stage("folder")
    def runs(self) -> list[tuple[Fields, StateData]]:
        """Load the runs that have finished or failed.

        Returns
        -------
        list
            (control, result) pairs, to pass as ``runs``. Tables call each by its number.
        """
        return [
            numbered(
                self._functions(entry.control),
                entry.data.as_given(self._shape),
                entry.number,
                entry.data.notes,
            )
            for entry in self._folder.entries("run")
        ]
