"""Controls as the user holds them, which is not always as the tape does."""

from typing import cast

import numpy as np
from mpi4py import MPI

from ..errors import HDSAError
from ..fields import internals
from ..fields.layout import Fields, Layout
from ..fields.vectors import Vector, anywhere, largest, norm
from ..support.ensemble import failing_together

CONTROL_TOLERANCE = 1e-8  # relative: what one control may differ by between members, or on disk


class UserControls:
    """Converts both ways, in the variables and the shape that the optimum came in.

    Attributes
    ----------
    given
        The layout of the user's controls.
    transformed
        The functional in whose variables they are, unless they are in the tape's.
    """

    def __init__(self, layout: Layout, members: MPI.Comm, *, takes_arrays: bool) -> None:
        self._layout = layout
        self._members = members
        self._takes_arrays = takes_arrays
        self.given = layout
        self.transformed: internals.L2TransformedFunctional | None = None

    def match_variables(
        self, optimum: Fields, functional: internals.L2TransformedFunctional
    ) -> None:
        """Find out whether ``optimum`` is in the transformed variables, or came from map_result.

        Where both have the same spaces, the one that is nearer to the tape's control is meant.
        """
        inner = internals.untransformed(functional).controls
        on_tape = self._layout.vector([control.tape_value() for control in inner], "The control")
        transformed = Layout.of([control.control for control in functional.controls], "Jhat")
        choices = [(self._layout, None), (transformed, functional)]
        distances = []
        for self.given, self.transformed in choices:
            try:
                distances.append(norm(self._layout.comm, self.vector(optimum, "optimum") - on_tape))
            except HDSAError:
                distances.append(np.inf)
        self.given, self.transformed = choices[int(np.argmin(distances))]

    def read_first(self, control: Fields, name: str) -> Vector:
        """Results get its shape: ``minimize`` unwraps a list of one."""
        listed = isinstance(control, (list, tuple)) or len(self._layout.spaces) > 1
        self._layout.listed = self.given.listed = listed
        return self.vector(control, name)

    def to_tape(self, given: Vector) -> Vector:
        """From the user's variables. This is linear."""
        if self.transformed is None:
            return given
        mapped = self.transformed.map_result(self.given.function_list(given))
        return self._layout.vector(mapped, "The control")

    def from_tape(self, vector: Vector, *, dual: bool = False) -> Vector:
        """A right inverse of `to_tape`, or with ``dual`` its transpose."""
        if self.transformed is None:
            return vector
        functions = self._layout.function_list(vector, dual=dual)
        mapped = internals.to_transformed(self.transformed, functions, dual=dual)
        return self.given.vector(mapped, "The result")

    def own_vector(self, control: Fields | np.ndarray, name: str) -> Vector:
        """Checked, with no word to the other members of an ensemble."""
        if self._takes_arrays and isinstance(control, np.ndarray):
            return self.to_tape(self.given.finite(self.given.scattered(control, name), name))
        return self.to_tape(self.given.vector(cast(Fields, control), name))

    def vector(self, control: Fields | np.ndarray, name: str) -> Vector:
        """Checked, and the same on all members of an ensemble."""
        with failing_together(self._members):
            z = self.own_vector(control, name)
        first = self._members.bcast(z)
        comm = self._layout.comm
        differs = anywhere(comm, first.size != z.size) or (
            largest(comm, z - first) > CONTROL_TOLERANCE * largest(comm, first)
        )
        if anywhere(self._members, differs):
            raise HDSAError(
                f"{name} differs between the members of the ensemble. Pass one control."
            )
        return first

    def functions(self, vector: Vector, *, dual: bool = False) -> Fields:
        return self.given.functions(self.from_tape(vector, dual=dual), dual=dual)
