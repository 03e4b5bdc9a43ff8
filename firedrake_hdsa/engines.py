"""The choice between the two engines. This is the core's one door to the package `engine`."""

import importlib.util
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from types import ModuleType
from typing import TypeVar

from firedrake.petsc import PETSc

from .checks.names import missing_names
from .errors import HDSAError, Unsupported
from .fields.layout import Layout
from .fields.vectors import Vector
from .model.cut import Cut
from .model.objective import Model
from .model.plain import PlainEngine
from .model.recording import Recording
from .model.shapes import Shapes
from .model.wrappers import Unwrapped
from .support.ensemble import failing_together
from .support.reporting import stage

Result = TypeVar("Result")

ENGINES = "auto", "fast", "pyadjoint"


def _require_fast_engine() -> None:
    if importlib.util.find_spec(".engine", __package__) is None:
        raise Unsupported("The fast engine is not installed.")
    missing = missing_names()
    if missing:
        raise Unsupported(
            f"The fast engine needs {', '.join(missing)}, which this Firedrake lacks."
        )


def _fast() -> ModuleType:
    return importlib.import_module(".engine", __package__)


@dataclass(frozen=True)
class Request:
    """What the user has passed, as far as it concerns the tape."""

    functional: Unwrapped
    limits: list[Unwrapped]
    shapes: Shapes
    cut: Callable[[Recording, Layout], Cut]
    optimum: Vector
    bounds: tuple[Vector, Vector]
    memory: float | None
    check: bool
    progress: bool | None

    def _read(self, kind: type[Recording]) -> Recording:
        recording = self.functional.recording(kind, self.limits)
        recording.require_fixed_placeholders()
        return recording

    def _audited(self) -> Recording:
        """The fast engine's reading, which also sees what pyadjoint leaves off the tape."""
        recording = self._read(_fast().DataFlow)
        if self.check:
            _fast().audit(recording)
        return recording

    @stage("read_tape")
    def _fast_model(self) -> Model:
        members = self.functional.members
        memory = self.memory
        if memory is None:
            memory = _fast().default_budget(self.shapes.controls.comm, members)
        with failing_together(members):
            recording = self._audited()
            cut = self.cut(recording, self.shapes.controls)
            engine = _fast().FastEngine(recording, cut, memory)
            if self.check:
                engine.require_only_taped_values(self.optimum)
        return Model(
            [self.functional, *self.limits],
            self.shapes.moved_by(engine.mesh_values),
            recording,
            cut,
            engine,
            _fast().is_whole(recording),
            self.progress,
        )

    @stage("read_tape")
    def _plain_model(self, reason: str) -> Model:
        with failing_together(self.functional.members):
            given = {}
            is_audited = False
            with suppress(Unsupported):
                _require_fast_engine()
                audited = self._audited()
                given = audited.given
                is_audited = _fast().is_whole(audited)
            recording = self._read(Recording).with_given(given)
            cut = self.cut(recording, self.shapes.controls)
            engine = PlainEngine(recording, cut, self.optimum, self.bounds)
            if self.check:
                engine.require_only_taped_values()
        return Model(
            [self.functional, *self.limits],
            self.shapes,
            recording,
            cut,
            engine,
            is_audited,
            self.progress,
            reason,
        )

    def served(self, engine: str, linearise: Callable[[Model], Result]) -> Result:
        """``linearise`` takes every kind of derivative, so it shows whether an engine serves."""
        reason = "It was asked for."
        if engine != "pyadjoint":
            try:
                _require_fast_engine()
                return _linearised(self._fast_model(), linearise)
            except Unsupported as error:
                if engine == "fast":
                    raise HDSAError(f"{error} Pass engine='auto' or 'pyadjoint'.") from error
                reason = str(error)
        return _linearised(self._plain_model(reason), linearise)


def _linearised(model: Model, linearise: Callable[[Model], Result]) -> Result:
    PETSc.garbage_cleanup(model.comm)
    try:
        with model.showing_progress("Linearising"):
            return linearise(model)
    except HDSAError:
        model.engine.release()
        raise
