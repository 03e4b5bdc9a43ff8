"""The user's arguments to a solver on the tape."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import firedrake as fd
import petsctools

from ..fields import internals
from ..fields.linalg import Parameters


def solver_arguments(block: internals.SolveBlock) -> Parameters:
    """The keyword arguments of a solve, including ``J`` and ``Jp``."""
    arguments = dict(zip(("J", "Jp"), block.forward_args), **block.forward_kwargs)
    if isinstance(block, internals.ReusedSolveBlock):
        arguments["J"] = block.problem_J
    return arguments


@dataclass(frozen=True)
class Settings:
    """What a ``NonlinearVariationalSolver`` takes besides its problem."""

    solver_parameters: Parameters
    options_prefix: str | None = None
    nullspace: fd.VectorSpaceBasis | None = None
    transpose_nullspace: fd.VectorSpaceBasis | None = None
    near_nullspace: fd.VectorSpaceBasis | None = None
    appctx: Parameters | None = None

    @classmethod
    def of(cls, arguments: Parameters) -> "Settings":
        given = {name: arguments.get(name) for name in cls.__dataclass_fields__}
        parameters = petsctools.flatten_parameters(given.pop("solver_parameters") or {})
        return cls(dict(parameters), **given)

    @property
    def key(self) -> Hashable:
        parameters, prefix, *spaces, appctx = vars(self).values()
        context = tuple((name, id(item)) for name, item in (appctx or {}).items())
        return repr(parameters), prefix, *map(id, spaces), context

    @property
    def tolerance(self) -> float:
        """The loosest tolerance that the user's solver may have stopped at."""
        given = dict(self.solver_parameters)
        if self.options_prefix:
            given.update(fd.PETSc.Options(self.options_prefix.rstrip("_") + "_").getAll())
        names = [f"{solver}_{kind}tol" for solver in ("ksp", "snes") for kind in "ras"]
        return max(float(given.get(name, 0.0)) for name in names)

    def arguments(self, state: fd.Function) -> Parameters:
        appctx = {**(self.appctx or {}), "state": state}
        return {**vars(self), "solver_parameters": dict(self.solver_parameters), "appctx": appctx}

    def linear(self) -> "Settings":
        outer = ("snes_", "npc_", "fas_")
        kept = {k: v for k, v in self.solver_parameters.items() if not k.startswith(outer)}
        return replace(self, solver_parameters=kept)

    def transposed(self) -> "Settings":
        left = self.transpose_nullspace or self.nullspace
        return replace(self, nullspace=left, transpose_nullspace=self.nullspace)
