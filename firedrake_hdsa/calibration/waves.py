"""A few plane waves that stand for a smooth random field, on any mesh and any number of ranks."""

import firedrake as fd
import numpy as np
import ufl

from ..fields.layout import Layout
from ..fields.matrices import Geometry
from ..fields.vectors import Rows, Space, is_real, read

WAVENUMBERS = 0.5 * np.sqrt(2) ** np.arange(12)  # in units of one over the smoothing length


class Waves:
    """The outer products of `in_time`'s rows sum to about the covariance of (1 − ℓ² Δ)⁻¹ noise.

    ℓ is the smoothing ``length``. A wave that is shorter in space is faster in time too.
    """

    def __init__(self, geometry: Geometry, space: Space, length: float) -> None:
        own = Geometry(Layout(space, geometry.layout.at_rest), other=geometry)
        resting = own.layout.resting(space)
        mesh = resting.mesh()
        rng = np.random.default_rng(0)
        heading = fd.Constant(np.zeros(mesh.geometric_dimension))
        direction = fd.Constant(np.ones(space.value_shape))
        phase = fd.Constant(0.0)
        wave = ufl.cos(ufl.dot(heading, ufl.SpatialCoordinate(mesh)) + phase)
        form = wave * ufl.inner(direction, fd.TestFunction(resting)) * ufl.dx(degree=4)
        pairs = []
        for number in WAVENUMBERS:
            unit = rng.standard_normal(mesh.geometric_dimension)
            heading.assign(
                0 * unit if is_real(space) else number / length * unit / np.linalg.norm(unit)
            )
            direction.assign(rng.choice([-1.0, 1.0], space.value_shape))
            pair = []
            for shift in (0.0, np.pi / 2):
                phase.assign(shift)
                pair.append(number / (1 + number**2) * own.mass_inverse(read(fd.assemble(form))))
            pairs.append(pair)
        self._pairs = np.array(pairs)

    def in_time(self, times: np.ndarray) -> Rows:
        """For each wave and each of the ``times``, a field."""
        shares = (times - times[0]) / (np.ptp(times) or 1.0)
        angles = 2 * WAVENUMBERS[:, None, None] * shares[:, None]
        first = self._pairs[:, None, 0]
        second = self._pairs[:, None, 1]
        cosines = np.cos(angles)
        sines = np.sin(angles)
        return np.concatenate([cosines * first + sines * second, cosines * second - sines * first])
