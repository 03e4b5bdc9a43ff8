"""The user's arguments to a solver on the tape."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import firedrake as fd
import petsctools

from ...fields.linalg import Parameters
from .. import internals

DIRECT_PCS = ("lu", "cholesky")
DIAGONAL_PCS = ("jacobi", "pbjacobi")


def solver_arguments(block: internals.SolveBlock) -> Parameters:
    """The keyword arguments of a solve, including those that a reused solver's problem has."""
    arguments = dict(zip(("J", "Jp"), block.forward_args), **block.forward_kwargs)
    if isinstance(block, internals.ReusedSolveBlock):
        arguments["J"] = block.problem_J
        arguments["form_compiler_parameters"] = internals.compiler_parameters(block.lhs)
        if Settings.of(arguments).solver_parameters.get("pc_type", "lu") not in ("lu", "jacobi"):
            arguments["Jp"] = internals.preconditioning_form(block)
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
    def _with_command_line(self) -> Parameters:
        given = dict(self.solver_parameters)
        if self.options_prefix:
            given.update(fd.PETSc.Options(self.options_prefix.rstrip("_") + "_").getAll())
        return given

    @property
    def is_algebraic(self) -> bool:
        """Whether the linear solver needs nothing but assembled matrices."""
        values = {str(value) for value in self._with_command_line.values()}
        return values.isdisjoint(("python", "matfree", "mg", "patch", "is", "ams", "ads"))

    @property
    def is_plain_mumps(self) -> bool:
        """Whether a factorisation would be by MUMPS, with no options of the user's."""
        given = self._with_command_line
        is_tuned = any("mumps_" in name for name in given) or self.nullspace is not None
        return given.get("pc_factor_mat_solver_type", "mumps") == "mumps" and not is_tuned

    @property
    def tolerance(self) -> float:
        """The loosest tolerance that the user's solver may have stopped at."""
        given = self._with_command_line
        names = [f"{solver}_{kind}tol" for solver in ("ksp", "snes") for kind in "ras"]
        return max(float(given.get(name, 0.0)) for name in names)

    @property
    def is_one_application(self) -> bool:
        """Whether a linear solve is one application of something that need not be exact."""
        given = self.solver_parameters
        return given.get("ksp_type") == "preonly" and given.get("pc_type", "lu") not in DIRECT_PCS

    @property
    def is_one_diagonal_step(self) -> bool:
        """As in mass lumping by ``pc_jacobi_type``."""
        return self.is_one_application and self.solver_parameters["pc_type"] in DIAGONAL_PCS

    def with_fallbacks(self) -> list["Settings"]:
        """These, then their preconditioner in a Krylov method for any matrix, then LU."""
        flexible = {**self.solver_parameters, "ksp_type": "fgmres", "ksp_max_it": 200}
        flexible.update(ksp_pc_side="right", ksp_norm_type="unpreconditioned")
        singular = {"mat_mumps_icntl_24": 1} if self.nullspace else {}
        return [
            self,
            replace(self, solver_parameters=flexible),
            replace(self, solver_parameters=singular, options_prefix=None),
        ]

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
