"""The paper's prior with this package's additions, with given parameters or scaled to the data."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..fields.layout import PerField
from ..fields.matrices import Geometry
from ..fields.vectors import Rows, Vector
from ..method.discrepancy import Discrepancy
from ..method.prior import Prior
from ..method.sampling import PosteriorSample, PriorSample
from ..model.correction import Correction
from ..model.objective import Point
from . import hyperparameters
from .distances import Distances
from .gain import Gain, GainPrior
from .metrics import CustomMetric, ExtendedMetric
from .time import CorrelatedCovariance, TimeCorrelation
from .variance import EvenedCovariance


class Draw(NamedTuple):
    """One random correction: ``gain`` times S̃(z) − ``level``, plus an ``affine`` part."""

    affine: PriorSample | PosteriorSample
    gain: Vector | None = None
    level: Vector | float = 0.0
    base: Point | None = None  # as in a `Correction`

    def frozen(self, z: Vector, weight: Vector) -> Correction:
        return Correction(self.affine.frozen(z, weight), self.gain, self.level, base=self.base)


@dataclass(frozen=True)
class ExtendedPrior(Prior):
    """With a ``gain``, δ also has the part ρ (S̃(z) − level)."""

    metric: ExtendedMetric
    time: TimeCorrelation
    members: MPI.Comm  # of an ensemble: their fields count like those of one list
    gain: GainPrior | None = None
    typical: Rows | None = None  # fields whose outer products sum to about L⁻¹
    is_sized_by_centre: bool = False  # whether ζ was chosen in proportion to ‖centre‖

    @property
    def gamma(self) -> list[float]:
        return [part.gamma for part in self.covariance.fields]

    @property
    def epsilon(self) -> list[float]:
        return [part.epsilon for part in self.covariance.fields]

    @property
    def mean(self) -> Correction:
        return Correction(Discrepancy.zero(self.controls, self.states, self.centre))

    def distances(self, controls: Rows) -> Distances:
        return Distances(self.controls, self.metric, self.centre, controls, None)

    def sample(self, rng: np.random.Generator | None) -> Draw:
        affine = PriorSample(self, rng)
        if self.gain is None:
            return Draw(affine)
        gain = Gain(np.zeros(len(self.states.fields)), self.gain.variances)
        return Draw(affine, gain.sample(self.states, affine.rng), self.gain.level)


@dataclass(frozen=True)
class PriorFamily:
    """All that defines a prior, except γ, ε and ζ."""

    controls: Geometry
    states: Geometry
    centre: Vector
    time: TimeCorrelation
    control_epsilon: float = 0.0
    robin: bool = False
    rescale: bool = False
    custom_metric: CustomMetric | None = None
    members: MPI.Comm = field(default_factory=lambda: MPI.COMM_SELF)

    def prior(self, gamma: PerField, epsilon: PerField, zeta: PerField) -> ExtendedPrior:
        controls = self.controls.layout
        states = self.states.layout
        values = zip(self.time.per_field(gamma, "gamma"), self.time.per_field(epsilon, "epsilon"))
        fields = [
            EvenedCovariance(matrices, field_gamma, field_epsilon, self.robin, self.rescale)
            for (_, matrices), (field_gamma, field_epsilon) in zip(self.states.fields, values)
        ]
        covariance = CorrelatedCovariance(states, fields, self.time)
        metric = self._metric(zeta)
        return ExtendedPrior(
            controls, states, self.states, self.centre, covariance, metric, self.time, self.members
        )

    def fitted(
        self,
        controls: Rows,
        data: Rows,
        gamma: PerField | None = None,
        epsilon: PerField | None = None,
        zeta: PerField | None = None,
    ) -> ExtendedPrior:
        """The prior scaled to the discrepancies ``data``. Values that are given are kept."""
        grams = self.states.grams(data)
        energy = self.time.pool(hyperparameters.mean_squares(grams))
        if epsilon is None:
            epsilon = hyperparameters.epsilon(self.states, data, energy, self.time.pool)
        if gamma is None:
            epsilons = self.time.per_field(epsilon, "epsilon")
            unit_energy = energy / self.time.variances.mean()
            gamma = hyperparameters.gamma(self.states, epsilons, unit_energy, self.rescale)
        is_sized_by_centre = zeta is None
        if zeta is None:
            products = self._products(np.array([self.centre, *(controls - self.centre)]))
            zetas = hyperparameters.zeta(
                products, hyperparameters.relative(grams, energy, self.members)
            )
            zeta = np.broadcast_to(zetas, len(self.controls.fields))
        return replace(self.prior(gamma, epsilon, zeta), is_sized_by_centre=is_sized_by_centre)

    def _metric(self, zeta: PerField) -> ExtendedMetric:
        zetas = self.controls.layout.per_field(zeta, "zeta")
        return ExtendedMetric(self.controls, zetas, self.control_epsilon, self.custom_metric)

    def _products(self, rows: Rows) -> np.ndarray:
        """Of all pairs of controls: in L² for each field, or in the custom metric for them all."""
        if self.custom_metric is None:
            return self.controls.grams(rows)
        images = np.array([self.custom_metric.apply(row) for row in rows])
        return self.controls.layout.gram(rows, images)[None]
