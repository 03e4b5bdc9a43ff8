"""The runs' discrepancies as a few numbers without units, and what their remainder may be like."""

from collections.abc import Sequence

import numpy as np

from ...errors import HDSAError
from ...fields.vectors import Rows
from ...optimum.problem import CheapProblem
from ...runs.run import Run
from .modes import StateModes

NEGLIGIBLE_DISCREPANCY = 1e-6  # of the state
PURE_GAIN_MISFIT = 1e-3  # of the discrepancy: a gain alone that leaves less needs no terms
# A remainder is forgotten over such squared changes of the state, relative to the state's square.
REMAINDER_SCALES = 2.0, 0.05


class Observations:
    """Each quantity counts by its size, measured from where it rests.

    Attributes
    ----------
    y
        The discrepancies' components on the ``modes``, one run after the other. It has length one.
    reach
        The length of the states, in the same units.
    """

    def __init__(self, problem: CheapProblem, modes: StateModes, runs: Sequence[Run]) -> None:
        self._modes = modes
        self._runs = runs
        cheap = np.array([run.model_state for run in runs])
        data = modes.differences(runs, cheap)
        states = modes(cheap - problem.origin.level) + data
        if not np.linalg.norm(data) > NEGLIGIBLE_DISCREPANCY * np.linalg.norm(modes(cheap) + data):
            raise HDSAError("The runs agree with the cheap model.")
        squares = np.bincount(modes.groups, (states**2 + data**2).sum(axis=0))
        self._scales = 1 / np.sqrt(np.where(squares > 0, squares, np.inf))[modes.groups]
        self._scales /= np.linalg.norm(self._scales * data)
        self._states = self._scales * states
        self.y = (self._scales * data).ravel()
        self.reach = float(np.linalg.norm(self._states))
        _require_more_than_a_gain(modes, problem, states - data, data, self._scales)

    def components(self, differences: Rows) -> np.ndarray:
        """Of a difference of states for each run, in the units of `y`."""
        return (self._scales * self._modes(differences)).ravel()

    def left_by(self, states: Rows) -> np.ndarray:
        """What another model, with these ``states`` at the runs, leaves of `y`."""
        return (self._scales * self._modes.differences(self._runs, states)).ravel()

    def stacked(self, effects: Sequence[np.ndarray]) -> np.ndarray:
        """From a matrix for each run, with a row for each mode, to the units of `y`."""
        return np.vstack([self._scales[:, None] * matrix for matrix in effects])

    def remainders(self, roughness: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Its possible covariances, each of trace one, and a mean of those that are not white.

        In space it is white, the answer to a rough source, or smooth.
        """
        products = self._states @ self._states.T
        products /= products.diagonal().mean() or 1.0
        distances = products.diagonal()[:, None] + products.diagonal() - 2 * products
        scales = REMAINDER_SCALES if len(products) > 1 else REMAINDER_SCALES[:1]
        between_runs = [np.exp(-distances / scale) / len(products) for scale in scales]
        rough = self._scales[:, None] * roughness * self._scales
        shapes = np.eye(len(rough)), rough, self._modes.smooth
        kinds = [np.kron(a, K / (np.trace(K) or 1.0)) for K in shapes for a in between_runs]
        least = np.mean(kinds[len(scales) :], axis=0)
        if len(products) > 1:  # the simulator's noise, which is new in each run
            kinds.append(np.eye(len(least)) / len(least))
        return kinds, least


def _require_more_than_a_gain(
    modes: StateModes,
    problem: CheapProblem,
    states: np.ndarray,
    data: np.ndarray,
    scales: np.ndarray,
) -> None:
    """The automatic prior learns a multiple of the state, plus a constant, exactly."""
    constants = modes(np.ones((1, problem.model.states.size))).repeat(len(data), axis=0)
    left = 0.0
    for group in np.unique(modes.groups):
        u, one, y = (
            (scales * x)[:, modes.groups == group].ravel() for x in (states, constants, data)
        )
        basis = np.transpose([x / (np.linalg.norm(x) or 1.0) for x in (u, one)])
        left += np.sum((y - basis @ np.linalg.lstsq(basis, y, rcond=None)[0]) ** 2)
    if left < PURE_GAIN_MISFIT**2:
        raise HDSAError("A gain on the state explains the runs already.")
