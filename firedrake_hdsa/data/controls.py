"""Controls as the user holds them, which is not always as the tape does."""

from typing import cast

import numpy as np
from mpi4py import MPI

from ..errors import HDSAError
from ..fields import internals
from ..fields.ensemble import failing_together
from ..fields.layout import Fields, Layout
from ..fields.vectors import Vector, anywhere, largest, norm


class UserControls:
    """Converts both ways, in the variables and the shape that the optimum came in."""

    def __init__(self, layout: Layout, members: MPI.Comm, *, takes_arrays: bool) -> None:
        self._layout, self._members, self._takes_arrays = layout, members, takes_arrays
        self._given = layout
        self.transformed: internals.L2TransformedFunctional | None = None

    def match_variables(
        self, optimum: Fields, functional: internals.L2TransformedFunctional, on_tape: Vector
    ) -> None:
        """Find out whether ``optimum`` is in the transformed variables, or came from map_result.

        Where both have the same spaces, the one that is nearer to the tape's control is meant.
        """
        transformed = Layout.of([control.control for control in functional.controls], "Jhat")
        choices, distances = [(self._layout, None), (transformed, functional)], []
        for self._given, self.transformed in choices:
            try:
                distances.append(norm(self._layout.comm, self.vector(optimum, "optimum") - on_tape))
            except HDSAError:
                distances.append(np.inf)
        self._given, self.transformed = choices[int(np.argmin(distances))]

    def read_optimum(self, optimum: Fields) -> Vector:
        """Results get its shape: ``minimize`` unwraps a list of one."""
        listed = isinstance(optimum, (list, tuple)) or len(self._layout.spaces) > 1
        self._layout.listed = self._given.listed = listed
        return self.vector(optimum, "optimum")

    def vector(self, control: Fields | np.ndarray, name: str) -> Vector:
        """Checked, and the same on all members of an ensemble."""
        with failing_together(self._members):
            if self._takes_arrays and isinstance(control, np.ndarray):
                z = self._given.finite(self._given.scattered(control, name), name)
            else:
                z = self._given.vector(cast(Fields, control), name)
            if self.transformed is not None:
                mapped = self.transformed.map_result(self._given.function_list(z))
                z = self._layout.vector(mapped, name)
        first, comm = self._members.bcast(z), self._layout.comm
        differs = anywhere(comm, first.size != z.size) or (
            largest(comm, z - first) > 1e-8 * largest(comm, first)
        )
        if anywhere(self._members, differs):
            raise HDSAError(
                f"{name} differs between the members of the ensemble. Pass one control."
            )
        return first

    def functions(self, vector: Vector, *, dual: bool = False) -> Fields:
        if self.transformed is not None:
            functions = self._layout.function_list(vector, dual=dual)
            mapped = internals.to_transformed(self.transformed, functions, dual=dual)
            vector = self._given.vector(mapped, "The result")
        return self._given.functions(vector, dual=dual)
