"""The inner product W that each control's Riesz map stands for."""

from collections.abc import Callable
from functools import partial

import firedrake as fd
import numpy as np

from ..errors import HDSAError
from ..fields.krylov import krylov
from ..fields.matrices import FieldMatrices
from ..fields.vectors import Action, Vector, largest, read, write
from ..model.objective import Model
from ..support.ensemble import users_code


class InnerProduct:
    """The mass matrix, or the H¹ product, and the Riesz maps that the user wrote.

    Scripts choose the nodal product, "l2", to suit SciPy. It depends on the mesh, so the mass
    matrix takes its place unless ``keeps_nodal``.
    """

    def __init__(self, model: Model, *, keeps_nodal: bool = False) -> None:
        self._layout = layout = model.controls
        self._geometry = model.control_geometry
        self._keeps_nodal = keeps_nodal
        self._names = [str(model.riesz_maps[field.entry]) for field in layout.fields]
        self._choices = model.riesz_maps
        self._own_maps: dict[int, Action] = {}
        for entry in model.differentiated:
            choice = model.riesz_maps[entry]
            if callable(choice):
                self._take_own_map(choice, entry)
            elif str(choice or "L2") not in ("l2", "L2", "H1"):
                raise HDSAError(
                    f"The riesz_map {choice!r} is unknown. Use 'l2', 'L2', 'H1' or a RieszMap."
                )

    def _take_own_map(self, choice: Callable[[fd.Function], fd.Function], entry: int) -> None:
        layout = self._layout

        def riesz_map(dual: Vector) -> Vector:
            cofunction = write(fd.Function(layout.spaces[entry].dual()), dual)
            with users_code(layout.comm):
                return read(choice(cofunction))

        noise = layout.noise(3)[layout.entries[entry]]
        if self._keeps_nodal or largest(layout.comm, riesz_map(noise) - noise):
            self._own_maps[entry] = riesz_map

    def _operator(self, matrices: FieldMatrices, name: str, *, inverse: bool) -> Action:
        if name == "l2" and self._keeps_nodal:
            return np.copy
        if name == "H1":
            return matrices.inverse(1.0, 0.0) if inverse else partial(matrices.elliptic, 1.0, 0.0)
        return matrices.mass_inverse if inverse else matrices.mass.apply

    def _fieldwise(self, vector: Vector, *, inverse: bool) -> Vector:
        parts = [
            matrices.componentwise(self._operator(matrices, name, inverse=inverse), vector[span])
            for (span, matrices), name in zip(self._geometry.fields, self._names)
        ]
        return np.concatenate(parts)

    def apply(self, vector: Vector) -> Vector:
        """W vector, with the mass matrix for a control whose Riesz map the user wrote."""
        return self._fieldwise(vector, inverse=False)

    def inverse(self, dual: Vector) -> Vector:
        """The inverse of `apply`."""
        return self._fieldwise(dual, inverse=True)

    def riesz_map(self, dual: Vector) -> Vector:
        """W⁻¹ dual, by the user's own maps where there are any."""
        result = self.inverse(dual)
        for entry, riesz_map in self._own_maps.items():
            span = self._layout.entries[entry]
            result[span] = riesz_map(dual[span])
        return result

    def inverse_riesz_map(self, vector: Vector) -> Vector:
        """W vector. Firedrake's ``RieszMap`` goes both ways, and CG inverts any other map."""
        layout = self._layout
        result = self.apply(vector)
        for entry, riesz_map in self._own_maps.items():
            span = layout.entries[entry]
            choice = self._choices[entry]
            if isinstance(choice, fd.RieszMap):
                result[span] = read(choice(layout.function_list(vector)[entry]))
            else:
                options = {"ksp_rtol": 1e-13}
                found = krylov(
                    layout.comm, riesz_map, np.copy, vector[span], options, "hdsa_riesz_"
                )
                result[span] = found[0]
        return result
