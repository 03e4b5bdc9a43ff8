"""Solves for a step whose factorisation does not fit into memory, by that of a nearby step."""

from ..fields.vectors import Action, Vector, norm
from .cache import Kept, Key
from .jacobian import Jacobian

LEAST_PRICE = 2.0  # below this, a refinement that fails costs more than one that works saves


class LaggedFactors:
    """x ← x + A_near⁻¹ (b − A x), for as long as that is cheaper than factorising A.

    Costs are in such iterations. A factorisation's is √n / 20 for n unknowns, as measured in 2D.
    It is made anew once a solve would cost more than the mean since the last, its price included.
    """

    def __init__(self, unknowns: int) -> None:
        self._price = unknowns**0.5 / 20
        self._near: Kept[Jacobian] | None = None
        self._cost, self._solves = 0.0, 1
        self._last: Key | None = None

    def solve(self, own: Kept[Jacobian], multiply: Action, rhs: Vector, transposed: bool) -> Vector:
        """``multiply`` is the product with the matrix ``own``, or with its transpose."""
        near, is_repeated, self._last = self._near, own.key == self._last, own.key
        # A matrix that is asked for twice running is likely to be asked for again.
        if self._price >= LEAST_PRICE and not (own.fits or is_repeated) and near and near.is_held:
            if (solution := self._refined(near, multiply, rhs, transposed)) is not None:
                return solution
        self._near, self._cost, self._solves = own, self._price + 1, 1
        return own().solve(rhs, transposed=transposed)

    def _refined(
        self, near: Kept[Jacobian], multiply: Action, rhs: Vector, transposed: bool
    ) -> Vector | None:
        """None if it does not pay."""
        if not near().is_direct:
            return None
        comm, tolerance = near.cache.comm, near.cache.tolerance
        allowed, size = int(self._cost / self._solves), norm(comm, rhs) or 1.0
        solution, residual, remaining = 0 * rhs, rhs, 1.0
        for count in range(1, allowed + 1):
            solution = solution + near().solve(residual, transposed=transposed)
            residual = rhs - multiply(solution)
            before, remaining = remaining, norm(comm, residual) / size
            if remaining <= tolerance:
                self._cost, self._solves = self._cost + count, self._solves + 1
                return solution
            if not remaining * min(remaining / before, 1.0) ** (allowed - count) <= tolerance:
                break
        return None
