"""The part ρ (S̃(z) − level) of the discrepancy, with one number ρ for each field of the state.

With it, one run already says something about the slope. Kennedy and O'Hagan use it likewise.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..fields.layout import Layout
from ..fields.matrices import Geometry
from ..fields.vectors import Action, Rows, Vector
from ..optimum.origin import Origin
from ..optimum.problem import SOLVER_ACCURACY
from .hyperparameters import LEAST_SQUARED_NORM

EXACT_FIT = 1e-6  # of the discrepancy's variance: a gain that leaves no more explains it all
LEAST_FITTED_UNKNOWNS = 5  # a gain and a level would fit fewer by chance


@dataclass(frozen=True)
class GainPrior:
    """ρ has mean zero and these ``variances``. It multiplies S̃ − ``level``. ``model`` is S̃."""

    variances: np.ndarray
    level: Vector
    model: Action


class Gain(NamedTuple):
    """The distribution of ρ, for each field."""

    mean: np.ndarray
    variances: np.ndarray

    def sample(self, states: Layout, rng: np.random.Generator) -> Vector:
        draws = states.comm.bcast(rng.standard_normal(len(self.variances)))
        return states.spread(self.mean + np.sqrt(self.variances) * draws)


class Regression:
    """The runs' discrepancies y_l against their cheap states u_l, in L² on each field.

    The rest, y − ρ u, is correlated between the runs by a matrix G. So all sums are weighted, as in
    ⟨u, y⟩ = Σ_kl (G⁻¹)_kl (u_k, y_l), and the methods take G⁻¹ as ``weights``.
    """

    def __init__(self, geometry: Geometry, states: Rows, data: Rows) -> None:
        grams = geometry.grams(np.vstack([states, data]))
        n = len(data)
        self.uu = grams[:, :n, :n]
        self.uy = grams[:, :n, n:]
        self.yy = grams[:, n:, n:]

    def _sums(self, weights: np.ndarray) -> list[np.ndarray]:
        return [np.tensordot(grams, weights, 2) for grams in (self.uu, self.uy, self.yy)]

    def prior_variances(
        self, weights: np.ndarray, cancelled: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """τ² = ⟨y, y⟩ / ⟨u, u⟩, and at most 1: the gain alone could be as large as the data.

        The control's part of the state may be larger than the state, if it cancels another part.
        ρ acts on all of the control's part, so the squared norm that is ``cancelled`` is added.
        """
        uu, _, yy = self._sums(weights)
        ratios = yy / np.maximum(uu + cancelled * weights.sum(), LEAST_SQUARED_NORM)
        return np.where(uu > 0, np.clip(ratios, 0, 1), 0.0)

    def gain(self, weights: np.ndarray, prior: np.ndarray) -> Gain:
        """ρ = τ² ⟨u, y⟩ / (τ² ⟨u, u⟩ + s²), with the mean square s² of the least-squares rest.

        Each run counts as one observation, not as one for each node: the rest is smooth, and much
        of it may lie along u.
        """
        uu, uy, yy = self._sums(weights)
        rest = np.maximum(yy - uy**2 / np.maximum(uu, LEAST_SQUARED_NORM), 0) / len(weights)
        share = prior / np.maximum(prior * uu + rest, LEAST_SQUARED_NORM)
        return Gain(share * uy, share * rest)


def state_level(geometry: Geometry, origin: Origin, state: Vector, discrepancy: Vector) -> Vector:
    """The constant, in each field and component, that the gain measures the state from.

    It is the ``origin``'s level. If the state is not flat there, it leaves the level open by two of
    its standard deviations. The level then moves towards the one at which a run's ``discrepancy``
    is a multiple of its ``state``, as far as it is one. An exact fit overrules the origin.
    """
    layout = geometry.layout
    rows = np.array([origin.state, state, discrepancy])
    means = np.array([geometry.means(row) for row in rows])
    grams = geometry.grams(rows - means)
    uu = np.maximum(grams[:, 1, 1], LEAST_SQUARED_NORM)
    gains = grams[:, 1, 2] / uu
    explained = gains**2 * uu / np.maximum(grams[:, 2, 2], LEAST_SQUARED_NORM)
    varies = uu > SOLVER_ACCURACY**2 * geometry.grams(state[None])[:, 0, 0]
    explained *= varies & [field.space.dim() >= LEAST_FITTED_UNKNOWNS for field in layout.fields]
    fitted = means[1] - means[2] / layout.spread(np.where(gains != 0, gains, np.inf))
    volumes = geometry.grams(np.ones((1, layout.size)))[:, 0, 0]
    reach = 2 * np.sqrt(grams[:, 0, 0] / volumes / np.maximum(1 - explained, EXACT_FIT))
    reach = layout.spread(np.where(1 - explained < EXACT_FIT, np.inf, reach))
    level = origin.level + layout.spread(explained) * np.clip(fitted - origin.level, -reach, reach)
    # A state that is at its level, but for round-off, must show no gain.
    rests, sizes = np.einsum("fii->if", geometry.grams(np.array([state - level, state])))
    return np.where(layout.spread(rests <= SOLVER_ACCURACY**2 * sizes), state, level)
