"""A prior whose discrepancies at the time steps of a state are correlated."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..errors import HDSAError, positive
from ..fields.layout import Layout, PerField
from ..fields.vectors import Vector, space_key, symmetric_eigenpairs
from ..method.covariance import FieldCovariance, StateCovariance


class TimeCorrelation:
    """T_jk = √(v_j v_k) exp(−|t_j − t_k| / length) between the Functions of a list.

    With neither a length nor the steps' own variances v, it is the identity.

    Attributes
    ----------
    variances
        For each field, the eigenvalue of T that belongs to it after `to_modes`.
    """

    def __init__(
        self,
        states: Layout,
        times: ArrayLike | None = None,
        length: float | None = None,
        step_variances: Sequence[float] | None = None,
    ) -> None:
        self._states = states
        count = len(states.spaces)
        self._modes: np.ndarray | None = None
        self.variances = np.ones(len(states.fields))
        if length is None and times is not None:
            raise HDSAError("times has no effect by itself. Give correlation_time too.")
        if length is None and step_variances is None:
            return
        if len(set(map(space_key, states.spaces))) > 1:
            name = "time_variances" if length is None else "correlation_time"
            raise HDSAError(f"{name} needs a list V of one and the same space.")
        matrix = np.eye(count) if length is None else _correlations(count, times, length)
        if step_variances is not None:
            if np.shape(step_variances) != (count,):
                raise HDSAError(f"time_variances must be {count} numbers, one for each space.")
            roots = np.sqrt([positive(v, "time_variances") for v in step_variances])
            matrix = roots[:, None] * matrix * roots
        values, self._modes = symmetric_eigenpairs(states.comm, matrix)
        self.variances = np.maximum(values, 1e-15)[[field.entry for field in states.fields]]

    def pool(self, values: ArrayLike) -> np.ndarray:
        """One value for each field, averaged over the time steps if those are correlated."""
        if self._modes is None:
            return np.asarray(values)
        steps = len(self._modes)
        return np.tile(np.reshape(values, (steps, -1)).mean(axis=0), steps)

    def per_field(self, value: PerField, name: str) -> list[float]:
        values = self._states.per_field(value, name)
        if not np.allclose(self.pool(values), values, rtol=1e-12, atol=0):
            raise HDSAError(
                f"With correlation_time or time_variances, {name} must be the same at every "
                "time step."
            )
        return values

    def to_modes(self, vector: Vector) -> Vector:
        return vector if self._modes is None else _across_steps(self._modes.T, vector)

    def from_modes(self, vector: Vector) -> Vector:
        return vector if self._modes is None else _across_steps(self._modes, vector)


def _correlations(count: int, times: ArrayLike | None, length: float) -> np.ndarray:
    t = np.arange(count) if times is None else np.asarray(times, dtype=float)
    if t.shape != (count,) or not (np.isfinite(t).all() and (np.diff(t) > 0).all()):
        raise HDSAError(f"times must be {count} increasing numbers, one for each space.")
    return np.exp(-np.abs(t[:, None] - t) / positive(length, "correlation_time"))


def _across_steps(matrix: np.ndarray, vector: Vector) -> Vector:
    """(matrix ⊗ I) vector"""
    return (matrix @ vector.reshape(len(matrix), vector.size // len(matrix))).ravel()


class CorrelatedCovariance(StateCovariance):
    """L⁻¹ = T ⊗ diag(L_f⁻¹), which is block diagonal in the eigenvectors of T."""

    def __init__(
        self, states: Layout, fields: Sequence[FieldCovariance], time: TimeCorrelation
    ) -> None:
        super().__init__(states, fields)
        self._time = time
        self._variances = states.spread(time.variances)

    def sample(self, rng: np.random.Generator) -> Vector:
        return self._time.from_modes(np.sqrt(self._variances) * super().sample(rng))

    def apply(self, weight: Vector) -> Vector:
        return self._time.from_modes(self._variances * super().apply(self._time.to_modes(weight)))

    def shifted_solve(self, shifts: np.ndarray, noise: str, rhs: Vector) -> tuple[Vector, int]:
        time = self._time
        solution, steps = super().shifted_solve(shifts / time.variances, noise, time.to_modes(rhs))
        return time.from_modes(solution), steps
