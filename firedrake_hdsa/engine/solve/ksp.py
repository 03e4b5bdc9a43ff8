"""PETSc's KSP for one Jacobian, with the user's settings: from its forms, or from its numbers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Protocol

import firedrake as fd
from firedrake.petsc import PETSc
from ufl import Form

from ...fields.linalg import Matrix, Parameters
from ...support.reporting import stage
from ..internals import field_hooks, solver_context
from .settings import DIRECT_PCS, Settings

COSTLY_FACTOR_SIZE = 20_000  # unknowns: below this, the factorisation is a small part of a solve
MINIMUM_DEGREE_SIZE = 100_000  # unknowns in 2D: up to here, nested dissection costs what it saves


@dataclass(frozen=True)
class LinearSystem:
    """A matrix with homogeneous ``bcs``. ``state`` is what Python preconditioners read."""

    form: Form
    preconditioner: Form | None
    bcs: Sequence[fd.DirichletBC]
    state: fd.Function
    options: Parameters


class Prepared(Protocol):
    """A KSP that is set up, on the matrix and its approximation ``mats``."""

    ksp: PETSc.KSP
    mats: Sequence[PETSc.Mat]

    def context(self) -> AbstractContextManager[object]:
        """What a call of the KSP needs around it."""

    def transposed(self) -> "Prepared": ...

    def destroy(self) -> None: ...


class Assembler:
    """Firedrake's solver for ``system``. Making one is the symbolic work."""

    @stage("derive")
    def __init__(self, system: LinearSystem, settings: Settings) -> None:
        self.space = system.state.function_space()
        problem = fd.LinearVariationalProblem(
            system.form,
            0,
            fd.Function(self.space),
            system.bcs,
            system.preconditioner,
            **system.options,
        )
        self.solver = fd.LinearVariationalSolver(
            problem, **settings.linear().arguments(system.state)
        )
        self.mats = self.solver.snes.getJacobian()[:2]
        self.spare: FromNumbers | None = None  # one that is no longer used
        self._zero = self.mats[0].createVecRight()
        with solver_context(self.solver):
            self.solver.snes.setSolution(self._zero)  # multigrid restricts it
            self.solver.snes.setUp()

    def assemble(self) -> Sequence[PETSc.Mat]:
        """At the present values of the coefficients, and into the same matrices each time."""
        with solver_context(self.solver):
            self.solver.snes.computeJacobian(self._zero, *self.mats)
        return self.mats

    def prepared(self) -> "FromNumbers":
        """A solver for the present values. A spare one keeps its symbolic factorisation."""
        spare = self.spare
        self.spare = None
        mats = self.assemble()
        if spare is None:
            return FromNumbers(self, mats, copy_of)
        spare.refill(mats)
        return spare

    def destroy(self) -> None:
        if self.spare is not None:
            self.spare.destroy()  # for good, since its place is taken
        for item in (self.solver.snes.ksp, self.solver.snes, self._zero, *self.mats):
            item.destroy()


class FromForms:
    """Any solver that Firedrake has. It goes on reading the coefficients of ``system``."""

    @stage("factorise")
    def __init__(self, system: LinearSystem, settings: Settings) -> None:
        self._system = system
        self._settings = settings
        self._assembler = Assembler(system, settings)
        self.mats = self._assembler.assemble()
        self.ksp = self._assembler.solver.snes.ksp
        with self.context():
            self.ksp.setOperators(*self.mats)
            if settings.is_plain_mumps and self._suits_ldl():
                self._use_ldl()
            self.ksp.setUp()

    def _suits_ldl(self) -> bool:
        matrix, approximation = self.mats
        is_whole = matrix == approximation and matrix.type in ("seqaij", "mpiaij")
        is_lu = (self.ksp.type, self.ksp.pc.getType()) == ("preonly", "lu")
        return (
            is_whole
            and is_lu
            and matrix.size[0] >= COSTLY_FACTOR_SIZE
            and Matrix(matrix).is_symmetric
        )

    def _use_ldl(self) -> None:
        """MUMPS's L D Lᵀ pivots, so it takes a saddle point too, in half the memory of its L U."""
        pc = self.ksp.pc
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        factor = pc.getFactorMatrix()
        factor.setMumpsIcntl(14, 200)  # Firedrake's room for delayed pivots, in %
        space = self._assembler.space
        is_flat = all(part.mesh().topological_dimension <= 2 for part in space)
        if is_flat and space.dim() <= MINIMUM_DEGREE_SIZE:
            factor.setMumpsIcntl(7, 0)  # the ordering by minimum degree
            factor.setMumpsIcntl(12, 1)  # of the matrix's own graph

    def context(self) -> AbstractContextManager[object]:
        return solver_context(self._assembler.solver)

    def transposed(self) -> "FromForms":
        form = self._system.form
        preconditioner = self._system.preconditioner
        system = replace(
            self._system,
            form=fd.adjoint(form),
            preconditioner=preconditioner and fd.adjoint(preconditioner),
        )
        return FromForms(system, self._settings.transposed())

    def destroy(self) -> None:
        self._assembler.destroy()


class FromNumbers:
    """A solver that needs only matrices, on a ``copy`` of each of ``mats``."""

    @stage("factorise")
    def __init__(
        self,
        assembler: Assembler,
        mats: Sequence[PETSc.Mat],
        copy: Callable[[PETSc.Mat], PETSc.Mat],
    ) -> None:
        self._assembler = assembler
        self._calls = 0
        self._is_copy = copy is copy_of
        operator = copy(mats[0])
        self.mats: Sequence[PETSc.Mat] = operator, operator if mats[1] == mats[0] else copy(mats[1])
        self.ksp = ksp = PETSc.KSP().create(operator.comm)
        ksp.setOptionsPrefix(assembler.solver.snes.ksp.getOptionsPrefix())
        ksp.setDM(assembler.space.dm)
        ksp.setDMActive(PETSc.KSP.DMActive.ALL, False)
        ksp.setOperators(*self.mats)
        with self._options():
            ksp.setFromOptions()
            ksp.setUp()

    @stage("factorise")
    def refill(self, mats: Sequence[PETSc.Mat]) -> None:
        for source, target in zip(mats, self.mats[: 1 + (self.mats[0] != self.mats[1])]):
            source.copy(target, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.ksp.setUp()

    @contextmanager
    def _options(self) -> Iterator[None]:
        with self._assembler.solver.inserted_options(), field_hooks(self._assembler.space.dm):
            yield

    def context(self) -> AbstractContextManager[object]:
        """Inner solvers read their options when they are first used."""
        self._calls += 1
        return self._options() if self._calls <= 2 else nullcontext()

    def transposed(self) -> "FromNumbers":
        return FromNumbers(self._assembler, self.mats, transpose_of)

    def destroy(self) -> None:
        is_factor = self.ksp.type == "preonly" and self.ksp.pc.getType() in DIRECT_PCS
        if self._is_copy and is_factor and self.ksp.is_converged and self._assembler.spare is None:
            self._assembler.spare = self
            return
        for item in (self.ksp, *self.mats):
            item.destroy()


def _with_nullspaces(
    mat: PETSc.Mat, right: PETSc.NullSpace, left: PETSc.NullSpace, near: PETSc.NullSpace
) -> PETSc.Mat:
    for setter, nullspace in [
        (mat.setNullSpace, right),
        (mat.setTransposeNullSpace, left),
        (mat.setNearNullSpace, near),
    ]:
        if nullspace:
            setter(nullspace)
    return mat


def copy_of(mat: PETSc.Mat) -> PETSc.Mat:
    nullspaces = mat.getNullSpace(), mat.getTransposeNullSpace(), mat.getNearNullSpace()
    return _with_nullspaces(mat.duplicate(copy=True), *nullspaces)


def transpose_of(mat: PETSc.Mat) -> PETSc.Mat:
    right = mat.getTransposeNullSpace() or mat.getNullSpace()
    left = mat.getNullSpace()
    return _with_nullspaces(mat.transpose(PETSc.Mat()), right, left, mat.getNearNullSpace())
