"""The reduced Hessian of any Firedrake problem, at any control."""

from typing import Unpack

import numpy as np
from firedrake import Cofunction
from firedrake.petsc import PETSc

from .arguments import Functional, WorkOptions, read_problem
from .errors import HDSAError, positive, whole
from .fields.eigen import leading_eigenpairs
from .fields.krylov import krylov
from .fields.layout import Fields
from .fields.linalg import Parameters
from .fields.vectors import Action, Vector, anywhere
from .hessian.inner_product import InnerProduct
from .hessian.solver import UNDAMPED_SOLVE
from .model.cut import CutAtSolves
from .support.docstrings import described
from .support.reporting import stage

EIGENVECTOR_TOLERANCE = 1e-8  # of an eigenvector's residual, relative to H v
MAX_EIGEN_STEPS = 200
# A solve is accepted if its true residual is at most this many times the tolerance.
RESIDUAL_MARGIN = 1e3


@described
class ReducedHessian:
    """The Hessian H of ``Jhat`` at the control ``z``, which need not be an optimum.

    Each factorisation is made once, so a product costs two linear solves for each solve on the
    tape. It includes ``Jhat.scale``. The rows and columns of the controls that
    ``derivative_components`` leaves out are zero. Your tape is left as it is.

    W below is the control's inner product: the one that each ``Control``'s ``riesz_map`` names.

    Parameters
    ----------
    {Jhat}
    z
        The control: a Function, or a list of them where ``Jhat`` has several controls.
    solver_parameters
        PETSc's ``ksp_*`` options for `solve`.
    {check}
    {memory}
    {progress}
    {engine}

    Attributes
    ----------
    engine
        ``"fast"`` or ``"pyadjoint"``: the one in use.

    Examples
    --------
    >>> hessian = ReducedHessian(Jhat, z)
    >>> newton_step = hessian.solve(Jhat.derivative())
    >>> values, vectors = hessian.eigenpairs(5)
    """

    @stage("reduced_hessian")
    def __init__(
        self,
        Jhat: Functional,
        z: Fields,
        *,
        solver_parameters: Parameters | None = None,
        **options: Unpack[WorkOptions],
    ) -> None:
        self._problem, self._controls, _ = read_problem(
            Jhat, z, CutAtSolves, "control z", solver_parameters=solver_parameters, **options
        )
        if self._controls.transformed:
            self.close()
            raise HDSAError(
                "ReducedHessian needs the control's own variables, not the transformed ones. Pass "
                "Jhat.map_result(z)."
            )
        model = self._problem.model
        self._layout = model.controls
        self._solver = self._problem.solver
        self._product = InnerProduct(model, keeps_nodal=True)
        self.engine = model.engine_name

    @stage("hessian_action")
    def __call__(self, direction: Fields) -> Fields:
        """H times ``direction``, as a Cofunction or a list of them, like ``Jhat.hessian``."""
        image = self._solver.apply(self._controls.vector(direction, "direction"))
        return self._controls.functions(image, dual=True)

    @stage("hessian_solve")
    def solve(self, rhs: Fields, *, shift: float = 0.0) -> Fields:
        """Solve (H + ``shift`` W) x = ``rhs`` by MINRES, which needs no positive matrix.

        Parameters
        ----------
        rhs
            A Cofunction, such as ``Jhat.derivative()``, or a list with one for each control.
        shift
            One that exceeds minus the least eigenvalue makes an indefinite Hessian positive.

        Returns
        -------
        Function or list of Function
            x
        """
        layout = self._layout
        solver = self._solver
        shift = positive(shift, "shift", or_zero=True)
        dual = layout.vector(rhs, "rhs", Cofunction) * solver.selected

        def finite(x: Vector) -> Vector:
            """Zero where MINRES has broken down, as it may on a singular matrix."""
            return np.zeros_like(x) if anywhere(layout.comm, ~np.isfinite(x)) else x

        def shifted(x: Vector) -> Vector:
            x = finite(x)
            image = solver.apply(x)
            if not shift:
                return image
            return image + shift * self._product.inverse_riesz_map(x) * solver.selected

        def precondition(residual: Vector) -> Vector:
            return self._problem.scaling.precondition(finite(residual), solver.selected)

        parameters = {
            "ksp_type": "minres",
            "ksp_rtol": max(UNDAMPED_SOLVE.tolerance, solver.finest),
            "ksp_atol": 0.0,
            "ksp_max_it": UNDAMPED_SOLVE.steps,
            **solver.parameters,
        }
        x, steps, failure = krylov(layout.comm, shifted, precondition, dual, parameters, "hdsa_")
        # MINRES also stops at a least-squares solution, so the residual itself is tested.
        left, first = (layout.dot(r, precondition(r)) for r in (dual - shifted(x), dual))
        if failure or not left <= (RESIDUAL_MARGIN * float(parameters["ksp_rtol"])) ** 2 * first:
            raise HDSAError(
                f"The Hessian solve did not converge: {steps} steps leave "
                f"{np.sqrt(left / first):.1e} of the residual. If H is singular or nearly so, pass "
                "a shift. Otherwise raise ksp_max_it or ksp_rtol in solver_parameters."
            )
        return self._controls.functions(x)

    @stage("hessian_eigenpairs")
    def eigenpairs(self, count: int) -> tuple[np.ndarray, list[Fields]]:
        """Find the largest eigenvalues of H v = λ W v.

        Parameters
        ----------
        count
            How many.

        Returns
        -------
        tuple
            The eigenvalues in falling order, and a list of their eigenvectors, with vᵀ W v = 1.
        """
        layout = self._layout
        solver = self._solver
        count = whole(count, "count")
        found = leading_eigenpairs(
            layout,
            solver.apply,
            None,
            lambda dual: self._product.riesz_map(dual * solver.selected),
            [layout.noise(seed) * solver.selected for seed in range(count + 2)],
            count=count,
            tolerance=max(EIGENVECTOR_TOLERANCE, 100 * solver.finest),
            limit=MAX_EIGEN_STEPS,
        )
        if not found.has_converged or len(found.values) < count:
            raise HDSAError(
                f"The Hessian's {count} leading eigenvectors did not converge, or the control has "
                "fewer unknowns. Lower count, or give the Control the riesz_map of its "
                "regularisation, which sets the leading eigenvalues apart from the rest."
            )
        # The probe is the same on any number of ranks, and so are the signs that it gives.
        signs = np.copysign(1.0, layout.gram(found.vectors, self._problem.scaling.probe()))
        return found.values, list(map(self._controls.functions, signs[:, None] * found.vectors))

    def mat(self) -> PETSc.Mat:
        """Wrap H for PETSc's and SLEPc's own solvers.

        Returns
        -------
        PETSc.Mat
            A symmetric shell matrix. On each rank, its vectors hold the unknowns of each control's
            ``dat.vec``, one control after the other.
        """
        sizes = self._layout.size, None
        context = _SymmetricOperator(self._solver.apply)
        mat = PETSc.Mat().createPython((sizes, sizes), context, comm=self._layout.comm)
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        mat.setUp()
        return mat

    def close(self) -> None:
        """Free the kept factorisations now. They are made again if they are needed."""
        self._problem.close()


class _SymmetricOperator:
    """The Python context of a PETSc matrix. Unlike a `Shell`, it lets an exception through."""

    def __init__(self, action: Action) -> None:
        self._action = action

    @stage("hessian_action")
    def mult(self, _: PETSc.Mat, source: PETSc.Vec, target: PETSc.Vec) -> None:
        target.array_w[:] = self._action(source.array_r.copy())

    multTranspose = mult
