"""The mass and stiffness matrices of one field, chosen to suit its element."""

from collections.abc import Hashable
from functools import cached_property

import firedrake as fd
import numpy as np
import petsctools
import ufl
from firedrake.petsc import PETSc

from ..errors import HDSAError
from .internals import WhiteNoiseGenerator, is_point_cloud
from .layout import Layout, component_numbers
from .linalg import MASS_PARAMETERS, Inverse, Matrix, Parameters, elliptic_parameters
from .vectors import Action, Rows, Space, Vector, is_real, largest, read, size, space_key

_KEPT_INVERSES = 4  # for each space: D, and the shifts of a few runs
_SHIFT_REUSE = 1.5  # a preconditioner also serves shifts within this factor of its own
_NEARLY_MASS = 30  # up to this ratio of diagonals, a shifted operator needs no factorisation


class FieldMatrices:
    """Operators on one unmixed space. The components of a vector field share scalar matrices."""

    def __init__(self, space: Space, parameters: Parameters | None) -> None:
        self.comm = space.comm
        self.mesh = space.mesh()
        element = space.ufl_element()
        self._parameters = parameters and petsctools.flatten_parameters(parameters)
        self.discrete = is_real(space) or is_point_cloud(self.mesh)
        self.value_size = space.value_size
        self.components = 1
        self._size = size(space)
        if element.family() in ("HDiv Trace", "Quadrature", "Boundary Quadrature"):
            raise HDSAError(
                f"A field in the family {element.family()} has no mass matrix here. Use a "
                "state or control that is defined throughout each cell, such as a DG field."
            )
        blocked = space.block_size > 1 and space.block_size == space.value_size
        if blocked and not self.discrete:
            self.components = space.block_size
            space = fd.FunctionSpace(self.mesh, element.sub_elements[0])
        self.space = space
        self._inverses: list[tuple[Hashable, float, Inverse]] = []

    def componentwise(self, action: Action, vector: Vector) -> Vector:
        """Apply a scalar operator to every component."""
        columns = vector.reshape(-1, self.components).T
        return np.stack([action(column) for column in columns], axis=1).ravel()

    @cached_property
    def volume(self) -> float:
        return float(fd.assemble(fd.Constant(1.0) * ufl.dx(domain=self.mesh)))

    def _diagonal_matrix(self, value: float) -> Matrix:
        mat = PETSc.Mat().createAIJ(((self._size, None),) * 2, nnz=(1, 0), comm=self.comm)
        for row in range(*mat.getOwnershipRange()):
            mat[row, row] = value
        mat.assemble()
        return Matrix(mat)

    def _arguments(self) -> tuple[fd.Argument, fd.Argument]:
        return fd.TrialFunction(self.space), fd.TestFunction(self.space)

    @cached_property
    def mass(self) -> Matrix:
        if self.discrete:
            return self._diagonal_matrix(self.volume if is_real(self.space) else 1.0)
        return Matrix.of(ufl.inner(*self._arguments()) * ufl.dx)

    @cached_property
    def stiffness(self) -> Matrix:
        """The H¹ seminorm, with jumps penalised where the element allows them."""
        if self.discrete:
            return self._diagonal_matrix(0.0)
        u, v = self._arguments()
        form = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        element = self.space.ufl_element()
        if element.sobolev_space not in (ufl.H1, ufl.H2):
            centres = fd.Function(fd.VectorFunctionSpace(self.mesh, "DG", 0))
            gap = ufl.jump(centres.interpolate(ufl.SpatialCoordinate(self.mesh)))
            # For piecewise constants this is the two-point finite volume Laplacian.
            order = element.embedded_superdegree - (element.sobolev_space in (ufl.HDiv, ufl.HCurl))
            penalty = (4 * (1 + order) ** 2 if order > 0 else 1) / ufl.sqrt(ufl.inner(gap, gap))
            degree = 2 * self.mesh.topological_dimension * element.embedded_superdegree
            for facets in (ufl.dS_h, ufl.dS_v) if self.mesh.extruded else (ufl.dS,):
                form += penalty * ufl.inner(ufl.jump(u), ufl.jump(v)) * facets(degree=degree)
        return Matrix.of(form)

    @cached_property
    def boundary_mass(self) -> Matrix:
        if self.discrete:
            return self._diagonal_matrix(0.0)
        facets = ufl.ds_t + ufl.ds_b + ufl.ds_v if self.mesh.extruded else ufl.ds
        return Matrix.of(ufl.inner(*self._arguments()) * facets)

    @cached_property
    def mass_inverse(self) -> Inverse:
        return Inverse(self.mass.mat, MASS_PARAMETERS, "hdsa_mass_")

    def elliptic(self, epsilon: float, robin: float, vector: Vector) -> Vector:
        """(ε K + M + robin M_∂) times one component."""
        result = epsilon * self.stiffness.apply(vector) + self.mass.apply(vector)
        return result + robin * self.boundary_mass.apply(vector) if robin else result

    def inverse(
        self,
        epsilon: float,
        robin: float,
        factor: float = 0.0,
        scaling: Vector | None = None,
        key: Hashable = None,
    ) -> Inverse:
        """The inverse of D, the `elliptic` operator, or a preconditioner for ``factor`` D + t M t.

        t is the diagonal matrix ``scaling``, and ``key`` must tell different ones apart.
        """
        key = epsilon, robin, key
        for known, near, inverse in self._inverses:
            if known == key and factor / _SHIFT_REUSE <= near <= factor * _SHIFT_REUSE:
                return inverse
        if len(self._inverses) == _KEPT_INVERSES:
            self._inverses.pop(0)[2].destroy()
        self._inverses.append((key, factor, self._invert(epsilon, robin, factor, scaling)))
        return self._inverses[-1][2]

    def _invert(
        self, epsilon: float, robin: float, factor: float, scaling: Vector | None
    ) -> Inverse:
        mat = self.mass.mat.copy()
        mat.axpy(epsilon, self.stiffness.mat)
        if robin:
            mat.axpy(robin, self.boundary_mass.mat)
        stiffness = factor * largest(self.comm, mat.getDiagonal().array / self.mass.diagonal())
        parameters = dict(self._parameters or elliptic_parameters(self.space))
        if self.discrete or (0 < stiffness < _NEARLY_MASS and not self._parameters):
            parameters = {**MASS_PARAMETERS, "ksp_rtol": 1e-3 if factor else 1e-12}
        if factor:
            scaled = self.mass.mat.copy()
            diagonal = mat.createVecLeft()
            diagonal.array_w[:] = scaling
            scaled.diagonalScale(diagonal, diagonal)
            mat.aypx(factor, scaled)
            scaled.destroy()
            parameters.setdefault("ksp_rtol", 1e-6)
        inverse = Inverse(mat, parameters, "hdsa_prior_")
        mat.destroy()
        return inverse

    def release(self) -> None:
        """Free the factorisations. They are made again when they are needed."""
        while self._inverses:
            self._inverses.pop()[2].destroy()
        if "mass_inverse" in vars(self):
            vars(self).pop("mass_inverse").destroy()

    def _oblique_coordinate(self) -> ufl.core.expr.Expr:
        """Along a direction that no mesh follows, in units of the domain's size."""
        side = 1.0 if self.discrete else self.volume ** (1 / self.mesh.topological_dimension)
        heading = np.sqrt([2, 3, 5][: self.mesh.geometric_dimension]) / side
        return ufl.dot(fd.Constant(heading), ufl.SpatialCoordinate(self.mesh))

    def smooth_load(self, phase: float) -> Vector:
        """M times a smooth field without symmetry, which does not depend on the partition."""
        if is_real(self.space):
            return self.mass.diagonal() * (1.5 + np.sin(phase))
        v = fd.TestFunction(self.space)
        shift = fd.Constant(phase)
        x = self._oblique_coordinate()
        wave = sum(ufl.sin(2**k * x + (k + 1) * shift) for k in range(4))
        mixture = sum((1 + n) * v[i] for n, i in enumerate(np.ndindex(v.ufl_shape)))
        form = wave * mixture * ufl.dx(degree=4)
        parts = []
        for component in range(self.components):
            shift.assign(phase + component)
            parts.append(read(fd.assemble(form)))
        return np.stack(parts, axis=1).ravel()

    @cached_property
    def _positions(self) -> Vector:
        """For each node, a number that does not depend on the partition: where its mass lies."""
        u, v = self._arguments()
        moments = fd.assemble(self._oblique_coordinate() * u * v * ufl.dx, diagonal=True)
        return read(moments) / self.mass.diagonal()

    def nodal_noise(self, seed: int) -> Vector:
        """Uncorrelated values of variance one, which are the same on any number of ranks."""
        frequency, inner, outer = np.random.default_rng(seed).uniform(1000, 2000, 3)
        scrambled = np.sin(outer * np.sin(frequency * self._positions + inner) + frequency)
        return np.sqrt(2) * scrambled

    @cached_property
    def _generator(self) -> WhiteNoiseGenerator:
        try:
            return WhiteNoiseGenerator(self.space, seed=0)
        except NotImplementedError as error:
            raise HDSAError(
                "Samples need white noise, which Firedrake cannot draw in this space "
                f"({error}). Use tetrahedra or an extruded mesh in place of hexahedra."
            ) from error

    def white_noise(self, rng: np.random.Generator) -> Vector:
        """A draw from N(0, M)."""
        if self.discrete:
            return np.sqrt(self.mass.diagonal()) * rng.standard_normal(self._size)
        draws = [read(self._generator.sample(rng=rng)) for _ in range(self.components)]
        return np.stack(draws, axis=1).ravel()


class Geometry:
    """The `FieldMatrices` of every field of a layout. It shares those that ``other`` has."""

    def __init__(
        self, layout: Layout, parameters: Parameters | None = None, other: "Geometry | None" = None
    ) -> None:
        self.layout = layout
        shared: dict[Hashable, FieldMatrices] = {}
        if other is not None:
            shared = {space_key(f.space): m for f, (_, m) in zip(other.layout.fields, other.fields)}
        for field in layout.fields:
            if space_key(field.space) not in shared:
                shared[space_key(field.space)] = FieldMatrices(
                    layout.resting(field.space), parameters
                )
        self.fields: list[tuple[slice, FieldMatrices]] = [
            (field.span, shared[space_key(field.space)]) for field in layout.fields
        ]

    def mass(self, vector: Vector) -> Vector:
        return np.concatenate(
            [m.componentwise(m.mass.apply, vector[span]) for span, m in self.fields]
        )

    def mass_inverse(self, dual: Vector) -> Vector:
        return np.concatenate(
            [m.componentwise(m.mass_inverse, dual[span]) for span, m in self.fields]
        )

    def white_noise(self, rng: np.random.Generator) -> Vector:
        """A draw from N(0, M)."""
        return np.concatenate([matrices.white_noise(rng) for _, matrices in self.fields])

    def means(self, vector: Vector, *, on_boundary: bool = False) -> Vector:
        """Each component's mean, throughout its field. Zero where unknowns are no point values.

        ``on_boundary`` takes the mean over the boundary, in each field whose mesh has one.
        """
        parts = []
        for field, (span, matrices) in zip(self.layout.fields, self.fields):
            components = component_numbers(field)
            mass = matrices.mass
            if on_boundary and largest(matrices.comm, matrices.boundary_mass.diagonal()):
                mass = matrices.boundary_mass
            weights = matrices.componentwise(mass.apply, (components >= 0) * 1.0)
            count = field.space.block_size + 1
            terms = [np.bincount(components + 1, weights * x, count) for x in (vector[span], 1.0)]
            integrals, volumes = self.layout.comm.allreduce(np.array(terms, dtype=float))
            parts.append((integrals / np.where(volumes > 0, volumes, 1.0))[components + 1])
        return np.concatenate(parts)

    def norm(self, vector: Vector) -> float:
        return float(np.sqrt(self.layout.dot(vector, self.mass(vector))))

    def grams(self, rows: Rows) -> np.ndarray:
        """For each field, the L² products of all pairs of ``rows``."""
        weighted = np.array([self.mass(row) for row in rows])
        return np.array([self.layout.gram(rows[:, s], weighted[:, s]) for s, _ in self.fields])

    def release(self) -> None:
        for _, matrices in self.fields:
            matrices.release()
