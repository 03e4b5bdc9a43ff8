"""The prior and the posterior of the discrepancy, on Firedrake Functions."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from firedrake import Cofunction

from .arguments import Discrepancies, read_discrepancies
from .calibration import hyperparameters
from .calibration.metrics import CustomMetric
from .calibration.posterior import ExtendedPosterior, condition
from .calibration.prior import Draw, ExtendedPrior, PriorFamily
from .calibration.terms.report import MissingTerms
from .calibration.time import TimeCorrelation
from .errors import HDSAError, one_of, pairs, positive
from .fields.layout import Fields, Layout, PerField
from .fields.linalg import Parameters
from .fields.matrices import Geometry
from .fields.vectors import Space, Vector
from .model.correction import Correction
from .study import Study
from .summary import Numbers, one_or_all
from .support.docstrings import described
from .support.ensemble import users_code
from .support.reporting import stage

ControlReader: TypeAlias = Callable[[Fields, str], Vector]


class DiscrepancyPrior:
    """The prior on δ(z), the high-fidelity state minus the low-fidelity state.

    δ is affine in z, with mean zero and covariance [1 + (z − z̃)ᵀ Q (z′ − z̃)] L⁻¹. The precision is
    L = γ² D M⁻¹ D with D = ε K + M, and the control metric is Q = ζ⁻² M_z E⁻¹ M_z E⁻¹ M_z with
    E = ``control_epsilon`` K_z + M_z.

    Parameters
    ----------
    V
        The state's function space, or a list of them.
    optimum
        z̃, the control at which the prior is centred.
    gamma
        The inverse amplitude of δ: one number, or one for each field.
    epsilon
        The square of the length over which δ is smooth: one number, or one for each field.
    zeta
        The L² change of the control that changes δ by about its own size: one number, or one for
        each field of the control.
    control_epsilon
        The squared length below which δ does not feel details of the control.
    robin
        Add the boundary term √ε / 1.42 to D, which lowers the variance near the boundary.
    rescale
        Scale the pointwise variance to 1 / γ² everywhere, by an estimate from samples.
    times
        The time of each entry of a list ``V``. The default is 0, 1, 2, and so on.
    correlation_time
        Correlate those entries by ``exp(-abs(t - s) / correlation_time)``.
    time_variances
        For each entry of a list ``V``, a factor on its variance.
    metric
        A symmetric, positive semi-definite map from a control to a Cofunction. Q is ζ⁻² times it.
    solver_parameters
        PETSc options for the solves with D and its shifts.

    Examples
    --------
    >>> prior = DiscrepancyPrior(V, z_low, gamma=1.0, epsilon=0.01, zeta=2.0)
    >>> z_new = update_control(Jhat, z_low, u, [(z_low, u_high)], prior=prior)
    """

    @stage("prior")
    def __init__(
        self,
        V: Space | Sequence[Space],
        optimum: Fields,
        *,
        gamma: PerField,
        epsilon: PerField,
        zeta: PerField,
        control_epsilon: float = 0.0,
        robin: bool = False,
        rescale: bool = False,
        times: Sequence[float] | None = None,
        correlation_time: float | None = None,
        time_variances: Sequence[float] | None = None,
        metric: Callable[[Fields], Fields] | None = None,
        solver_parameters: Parameters | None = None,
    ) -> None:
        states = Layout(V)
        controls = Layout.of(optimum, "optimum")
        self._family = PriorFamily(
            controls=Geometry(controls, solver_parameters),
            states=Geometry(states, solver_parameters),
            centre=controls.vector(optimum, "optimum"),
            time=TimeCorrelation(states, times, correlation_time, time_variances),
            control_epsilon=positive(control_epsilon, "control_epsilon", or_zero=True),
            robin=robin,
            rescale=rescale,
            custom_metric=None if metric is None else _metric_on_vectors(controls, metric),
        )
        self._prior = self._family.prior(gamma, epsilon, zeta)
        self._read_control: ControlReader = controls.vector

    @classmethod
    @stage("hyperparameters")
    def from_data(
        cls, optimum: Fields, discrepancies: Discrepancies, **options: Any
    ) -> "DiscrepancyPrior":
        """Make a prior whose size and smoothness are those of the data.

        Parameters
        ----------
        optimum
            The control at which the prior is centred.
        discrepancies
            (control, discrepancy) pairs, as `OptimumSensitivity.discrepancies` gives them.
        options
            The constructor's keywords. Any of gamma, epsilon and zeta that is given is kept. With
            ``time_variances="data"``, each time step's is ‖y(t)‖² / max ‖y‖² + 0.01.

        Returns
        -------
        DiscrepancyPrior
            The prior.
        """
        discrepancies = pairs(discrepancies, "discrepancies", "discrepancy")
        like = Layout.of(discrepancies[0][1], "A discrepancy")
        spaces = like.spaces if like.listed else like.spaces[0]
        units: dict[str, Any] = {"gamma": 1.0, "epsilon": 1.0, "zeta": 1.0}
        runs = read_discrepancies(Layout.of(optimum, "optimum"), like, discrepancies)
        if isinstance(options.get("time_variances"), str):
            one_of(options["time_variances"], "time_variances", ["data"])
            options["time_variances"] = hyperparameters.time_variances(Geometry(like), runs[1])
        self = cls(spaces, optimum, **(units | options))
        self._prior = self._family.fitted(*runs, *map(options.get, units))
        return self

    @property
    def gamma(self) -> Numbers:
        """The inverse amplitude, as one number or one for each field."""
        return one_or_all(self._prior.gamma)

    @property
    def epsilon(self) -> Numbers:
        """The squared smoothing length, as one number or one for each field."""
        return one_or_all(self._prior.epsilon)

    @property
    def zeta(self) -> Numbers:
        """The change of control that changes δ by its own size, for each field of the control."""
        return one_or_all(self._prior.metric.zeta)

    @described
    @stage("sample")
    def sample(self, rng: np.random.Generator | None = None) -> Callable[[Fields], Fields]:
        """Draw one discrepancy.

        Parameters
        ----------
        {rng}

        Returns
        -------
        callable
            The draw, as a function from a control to a discrepancy.
        """
        return _on_functions(self, self._prior.sample(rng))


class KroneckerPosterior:
    """The prior, conditioned on runs. It costs one shifted solve for each independent run.

    Parameters
    ----------
    prior
        A `DiscrepancyPrior`.
    discrepancies
        A list of (control, high-fidelity state minus low-fidelity state) pairs.
    alpha
        The noise has the covariance α W⁻¹. One number, or one for each field. By default it is a
        millionth of the data, and each run may also be off by 0.01% in the prior's own shape.
    noise
        ``"L2"`` for W = M, or ``"nodal"`` for the paper's W = I.
    curvature
        The variance, relative to the prior's, of the error that an affine δ makes at distance 1 in
        the control metric. It grows as the distance to the fourth, so far runs count for less.

    Attributes
    ----------
    prior, alpha
        Those in use.
    gain
        ρ for each field, if the posterior came from `OptimumSensitivity.posterior`. Else zero.
    fit
        For each run, the L² error of the mean there, relative to the runs' root mean square.

    Examples
    --------
    >>> discrepancies = sensitivity.discrepancies([(z_low, u_high)])
    >>> prior = DiscrepancyPrior.from_data(z_low, discrepancies)
    >>> z_new = sensitivity.update(KroneckerPosterior(prior, discrepancies))
    """

    @stage("posterior")
    def __init__(
        self,
        prior: DiscrepancyPrior,
        discrepancies: Discrepancies,
        *,
        alpha: PerField | None = None,
        noise: str = "L2",
        curvature: float = 0.0,
    ) -> None:
        inner = unwrap_prior(prior)
        controls, data = read_discrepancies(inner.controls, inner.states, discrepancies)
        self._hold(
            prior, condition(inner, inner.distances(controls), data, alpha, noise, curvature)
        )

    def _hold(self, prior: DiscrepancyPrior, posterior: ExtendedPosterior) -> None:
        self.prior = prior
        self._posterior = posterior
        self.alpha = one_or_all(posterior.affine.alpha)
        self.fit = list(posterior.fit)
        self.gain = 0.0 if posterior.gain is None else one_or_all(posterior.gain.mean)

    @property
    def terms(self) -> MissingTerms | None:
        """The terms that were added to the cheap equation, or None if the prior is your own."""
        learnt = self._posterior.terms
        return learnt.report if learnt else None

    @property
    def steps(self) -> int:
        """The most CG steps that one of its solves took."""
        return self._posterior.affine.steps

    @stage("posterior")
    def mean(self, z: Fields) -> Fields:
        """Evaluate the posterior mean.

        Parameters
        ----------
        z
            Any control.

        Returns
        -------
        Function or list of Function
            The expected discrepancy there, shaped like the state.
        """
        return _on_functions(self.prior, self._posterior.mean)(z)

    @described
    @stage("sample")
    def sample(self, rng: np.random.Generator | None = None) -> Callable[[Fields], Fields]:
        """Draw one discrepancy.

        Parameters
        ----------
        {rng}

        Returns
        -------
        callable
            The draw, as a function from a control to a discrepancy.
        """
        return _on_functions(self.prior, self._posterior.sample(rng))


def wrap_posterior(posterior: ExtendedPosterior, study: Study) -> KroneckerPosterior:
    """It takes controls in the variables that the problem's optimum came in."""
    prior = object.__new__(DiscrepancyPrior)
    prior._prior = posterior.prior
    prior._read_control = study.controls.own_vector
    public = object.__new__(KroneckerPosterior)
    public._hold(prior, posterior)
    return public


def unwrap_prior(prior: DiscrepancyPrior, study: Study | None = None) -> ExtendedPrior:
    """The prior on vectors. Its spaces must be those of ``study``."""
    if not isinstance(prior, DiscrepancyPrior):
        raise HDSAError(f"prior must be a DiscrepancyPrior, but is a {type(prior).__name__}.")
    inner = prior._prior
    if study and study.controls.transformed and not inner.gain:
        raise HDSAError(
            "A prior of your own needs the control's own variables, not the transformed ones. Pass "
            "Jhat.map_result(optimum) as the optimum, and likewise each run's control."
        )
    if study and not (
        inner.states.matches(study.problem.model.states)
        and inner.controls.matches(study.problem.model.controls)
    ):
        raise HDSAError(
            "The prior is on the wrong spaces for this state and control. Make the prior from "
            "the state's function space (a list of them for a list) and the optimum."
        )
    return inner


def unwrap_posterior(
    posterior: KroneckerPosterior, study: Study | None = None
) -> ExtendedPosterior:
    """The posterior on vectors. Its spaces must be those of ``study``."""
    if not isinstance(posterior, KroneckerPosterior):
        raise HDSAError(f"Expected a KroneckerPosterior, but got a {type(posterior).__name__}.")
    unwrap_prior(posterior.prior, study)
    return posterior._posterior


def _metric_on_vectors(controls: Layout, metric: Callable[[Fields], Fields]) -> CustomMetric:
    def apply(z: Vector) -> Vector:
        functions = controls.functions(z)
        with users_code(controls.comm):
            image = metric(functions)
        return controls.vector(image, "The metric's result", Cofunction)

    return CustomMetric(apply)


def _on_functions(public: DiscrepancyPrior, delta: Draw | Correction) -> Callable[[Fields], Fields]:
    prior = public._prior

    @stage("sample")
    def discrepancy(control: Fields) -> Fields:
        z = public._read_control(control, "The control")
        value = delta.affine(z)
        if prior.gain and delta.gain is not None:
            cheap = prior.gain.model(z)
            state = delta.base.state_at(z) if delta.base else cheap
            value = value + delta.gain * (state - delta.level) + (state - cheap)
        return prior.states.functions(value)

    return discrepancy
