"""What partial runs have not seen, filled in by the posterior mean of the discrepancy.

A run observes y = d − H S̃(z), its difference from the cheap state where it has values. Only that is
spread, and never the state. docs/partial.md has the method.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..fields.layout import PerField
from ..fields.matrices import FieldMatrices
from ..fields.nodes import extent_of
from ..fields.vectors import Rows, Vector, dot, space_key, symmetric_eigenpairs
from ..method.covariance import FieldCovariance
from ..method.prior import Prior
from ..optimum.problem import CheapProblem
from ..runs.probes import Probes
from ..runs.run import Run
from ..runs.times import Series
from ..runs.view import Slice
from ..support.ensemble import failing_together
from ..support.reporting import stage
from .hyperparameters import LEAST_SQUARED_NORM
from .kriging import NOISE_RATIOS, Kriging, Scatter, likeliest_scatter
from .waves import WAVENUMBERS, Waves

SMOOTHING_LENGTH = 0.5  # of the domain's longest side. The result hardly depends on it.
RUN_JITTER = 1e-6  # added to the diagonal of the runs' kernel
GAIN_NOISE = 1e-3  # the noise that is assumed, relative to the field, while the gain is fitted
LEAST_GAIN_VALUES = 3  # a gain would fit fewer by chance


class Completed(NamedTuple):
    runs: Sequence[Run]
    unseen: Rows | None = None  # states whose outer products sum to the covariance of the error
    # For each field, the α of L² noise that hides as much as its probes' noise does.
    alpha: np.ndarray | float = 0.0


class _Filled(NamedTuple):
    discrepancies: Rows
    unseen: Rows
    alpha: np.ndarray


class _Group(NamedTuple):
    """The ``runs`` that have seen one field in the same way, and the ``slices`` of each."""

    runs: list[int]
    slices: list[list[Slice]]


class Completion:
    """``series`` are the state's fields through time.

    ``alpha`` is the variance of each value's noise, if the user has given it. With the user's own
    ``prior``, its covariance does the spreading, and there is no gain.
    """

    def __init__(
        self,
        problem: CheapProblem,
        series: Sequence[Series],
        alpha: PerField | None = None,
        prior: Prior | None = None,
    ) -> None:
        self._problem = problem
        self._layout = problem.model.states
        self._series = series
        self._alpha = alpha
        self._prior = prior
        self._krigings: dict[Probes, Kriging] = {}
        self._waves: dict[Hashable, Waves] = {}

    @stage("completion")
    def completed(self, runs: Sequence[Run], states: Rows | None = None) -> Completed:
        """The ``runs``, set against a model that has these ``states``, or else the cheap one."""
        problem = self._problem
        if states is not None:
            whole = [_against(problem, run, state) for run, state in zip(runs, states)]
        else:
            whole = list(runs)
        if not any(run.is_partial for run in runs):
            return Completed(whole)
        states = np.array([run.model_state for run in whole])
        filled, unseen, alpha = self._filled(runs, states)
        found = [
            _with_state(problem, run, state, discrepancy) if run.is_partial else own
            for run, own, state, discrepancy in zip(runs, whole, states, filled)
        ]
        return Completed(found, unseen, alpha)

    def as_if_whole(self, runs: Sequence[Run], states: Rows) -> list[Run]:
        """Partial ``runs``, as if they had given their completed states. Nothing else changes."""
        spans = [field.span for field in self._layout.fields]
        return [
            replace(run, data=replace(run.data, fields=[state[span] for span in spans]))
            for run, state in zip(runs, states + self._filled(runs, states).discrepancies)
        ]

    def _filled(self, runs: Sequence[Run], states: Rows) -> _Filled:
        offsets = states - self._problem.origin.level
        with failing_together(self._problem.model.members):
            return self._fill_all(runs, states, offsets)

    def _fill_all(self, runs: Sequence[Run], states: Rows, offsets: Rows) -> _Filled:
        problem = self._problem
        layout = self._layout
        grams = problem.model.state_geometry.grams(offsets)
        sizes = layout.pooled(np.einsum("fii->f", grams)) / len(runs)
        kernel = _similarity(grams, sizes)
        filled = np.zeros_like(states)
        unseen = np.zeros((2 * len(WAVENUMBERS), layout.size))
        found = _Filled(filled, unseen, np.zeros(len(layout.fields)))
        hidden = []
        for series in self._series:
            groups = _groups(runs, series, kernel)
            if groups[0].slices[0]:
                self._fill(series, groups, states, offsets, kernel, found)
            elif any(problem.derivatives.reads[index] for index in series.fields):
                hidden.append(series)
        # A field that no run has seen may be as wrong, for its size, as the worst that one has.
        squares = layout.pooled(np.einsum("fii->f", problem.model.state_geometry.grams(filled)))
        ratio = min(1.0, np.max(squares / len(runs) / np.where(sizes > 0, sizes, np.inf)))
        for series in hidden if ratio else ():
            self._add(unseen, series, self._draws(series))
            own = np.einsum("fii->f", problem.model.state_geometry.grams(unseen))[series.fields]
            factor = np.sqrt(ratio * sizes[series.fields[0]] / (own.sum() or 1.0))
            self._add(unseen, series, (factor - 1) * self._draws(series))
        return found

    def _fill(
        self,
        series: Series,
        groups: Sequence[_Group],
        states: Rows,
        offsets: Rows,
        kernel: np.ndarray,
        found: _Filled,
    ) -> None:
        """Add one field to what is ``found``. A group starts from those that saw more."""
        layout = self._layout
        filled, unseen, alpha = found
        shapes = self._in_series(offsets, series)
        gain = 0.0 if self._prior else self._gain(groups[0], states, offsets)
        self._add(filled, series, gain * shapes)
        rests = np.zeros_like(shapes)
        done: list[int] = []
        for group in groups:
            own = group.runs
            weights = np.linalg.solve(kernel[np.ix_(done, done)], kernel[np.ix_(done, own)]).T
            left = kernel[np.ix_(own, own)] - weights @ kernel[np.ix_(done, own)]
            change = np.zeros_like(shapes)
            change[own] = np.tensordot(weights, rests[done], 1)
            self._add(filled, series, change)
            rests += change
            if group.slices[0]:
                expected = states[own] + filled[own]
                misfits = [
                    np.array([part.values - part.of(layout, u) for part, u in zip(parts, expected)])
                    for parts in zip(*group.slices)
                ]
                slices = group.slices[0]
                scatter = self._scatter(slices, misfits, left)
                left = left + scatter.between_runs * np.eye(len(own))
                change[own] = self._spread(series, slices, misfits, left, scatter.noise)
                self._add(filled, series, change)
                rests += change
                self._add(unseen, series, self._error(series, slices, misfits, scatter.noise))
                counts = [part.probes.count for part in slices if part.probes]
                share = self._matrices(slices[0].field).volume / min(counts, default=1)
                alpha[series.fields] = max(
                    alpha[slices[0].field], share * scatter.noise * scatter.scale
                )
                done += own

    def _in_series(self, rows: Rows, series: Series) -> np.ndarray:
        """For each row and each time, the field."""
        return np.stack([rows[:, self._layout.fields[i].span] for i in series.fields], axis=1)

    def _add(self, rows: Rows, series: Series, fields: np.ndarray) -> None:
        for step, index in enumerate(series.fields):
            rows[:, self._layout.fields[index].span] += fields[:, step]

    def _matrices(self, index: int) -> FieldMatrices:
        return self._problem.model.state_geometry.fields[index][1]

    def _length(self, index: int) -> float:
        return SMOOTHING_LENGTH * extent_of(self._matrices(index).mesh).max() or 1.0

    def _kriging(self, index: int, probes: Probes) -> Kriging:
        if probes not in self._krigings:
            covariance = FieldCovariance(self._matrices(index), 1.0, self._length(index) ** 2)
            if self._prior:
                covariance = self._prior.covariance.fields[index]
            self._krigings[probes] = Kriging(probes, covariance)
        return self._krigings[probes]

    def _gain(self, group: _Group, states: Rows, offsets: Rows) -> float:
        """ρ in δ = ρ (S̃ − level) + a smooth rest. It shrinks as far as it leaves a rest."""
        layout = self._layout
        geometry = self._problem.model.state_geometry
        products = np.zeros((2, 2))
        count = 0
        for run, slices in zip(group.runs, group.slices):
            for part in slices:
                pair = np.array(
                    [part.of(layout, offsets[run]), part.values - part.of(layout, states[run])]
                )
                if part.probes:
                    kriging = self._kriging(part.field, part.probes)
                    white = kriging.components(pair) / np.sqrt(kriging.variances + GAIN_NOISE)
                    products += white @ white.T / part.probes.count
                else:
                    products += layout.gram(
                        pair, np.array([part.weighted(geometry, x) for x in pair])
                    )
                count += part.probes.count if part.probes else LEAST_GAIN_VALUES
        (uu, uy), (_, yy) = products
        if not (uu > 0 and yy > 0):
            return 0.0
        rest = max(yy - uy**2 / uu, 0.0) if count >= LEAST_GAIN_VALUES else yy
        return float(min(yy / uu, 1.0) * uy / (min(yy, uu) + rest))

    def _scatter(
        self, slices: Sequence[Slice], misfits: Sequence[Rows], kernel: np.ndarray
    ) -> Scatter:
        sizes, mixing = symmetric_eigenpairs(self._layout.comm, kernel)
        components = []
        variances = []
        for part, values in zip(slices, misfits):
            if part.probes:
                kriging = self._kriging(part.field, part.probes)
                components.append(mixing.T @ kriging.components(values))
                variances.append(kriging.variances)
        if not components:
            return Scatter(NOISE_RATIOS[0], 0.0)
        known = None
        if self._alpha is not None:
            known = self._layout.per_field(self._alpha, "alpha")[slices[0].field]
        return self._layout.comm.bcast(likeliest_scatter(components, variances, sizes, known))

    def _spread(
        self,
        series: Series,
        slices: Sequence[Slice],
        misfits: Sequence[Rows],
        kernel: np.ndarray,
        noise: float,
    ) -> np.ndarray:
        """In space by kriging, and then linearly in time. Beyond the last time a field stays."""
        fields = np.stack(
            [
                self._kriging(part.field, part.probes).fields(values, kernel, noise)
                if part.probes
                else values
                for part, values in zip(slices, misfits)
            ],
            axis=1,
        )
        places = np.interp(series.times, [part.time for part in slices], np.arange(len(slices)))
        before = places.astype(int)
        after = np.minimum(before + 1, len(slices) - 1)
        shares = (places - before)[:, None]
        return (1 - shares) * fields[:, before] + shares * fields[:, after]

    def _draws(self, series: Series) -> np.ndarray:
        index = series.fields[0]
        space = self._layout.fields[index].space
        if space_key(space) not in self._waves:
            geometry = self._problem.model.state_geometry
            self._waves[space_key(space)] = Waves(geometry, space, self._length(index))
        return self._waves[space_key(space)].in_time(series.times)

    def _error(
        self, series: Series, slices: Sequence[Slice], misfits: Sequence[Rows], noise: float
    ) -> np.ndarray:
        """What `_spread` misses of smooth fields that are as large as the ``misfits``."""
        geometry = self._problem.model.state_geometry
        draws = self._draws(series)
        steps = {index: step for step, index in enumerate(series.fields)}
        seen = []
        for part in slices:
            fields = np.sum([w * draws[:, steps[i]] for i, w in part.weights.items()], axis=0)
            seen.append(np.array(list(map(part.probes.apply, fields))) if part.probes else fields)

        def square(values: Sequence[Rows]) -> float:
            pairs = ((part, row) for part, rows in zip(slices, values) for row in rows)
            return sum(
                dot(geometry.layout.comm, row, p.weighted(geometry, row)) for p, row in pairs
            )

        size = np.sqrt(square(misfits) / len(misfits[0]) / max(square(seen), LEAST_SQUARED_NORM))
        return size * (draws - self._spread(series, slices, seen, np.eye(len(draws)), noise))


def _similarity(grams: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The correlation of the runs' discrepancies, which falls as their cheap states differ."""
    products = np.tensordot(1 / np.where(sizes > 0, sizes, np.inf), grams, 1)
    products /= products.diagonal().mean() or 1.0
    squares = products.diagonal()[:, None] + products.diagonal() - 2 * products
    return np.exp(-squares / 2) + RUN_JITTER * np.eye(len(squares))


def _groups(runs: Sequence[Run], series: Series, kernel: np.ndarray) -> list[_Group]:
    """Those that have seen more come first, and of equals those that are most like all runs."""
    views = [run.view.only(series.fields[0]) for run in runs]
    order = sorted(range(len(runs)), key=lambda i: (views[i].detail, kernel[i].sum()), reverse=True)
    groups: dict[Hashable, _Group] = {}
    for index in order:
        group = groups.setdefault(views[index].design, _Group([], []))
        group.runs.append(index)
        group.slices.append(views[index].slices)
    return list(groups.values())


def _against(problem: CheapProblem, run: Run, state: Vector) -> Run:
    """``run``, set against another model's ``state``, which stands in for what it has not given."""
    is_given = problem.model.states.spread([part is not None for part in run.data.fields])
    own = np.where(is_given, run.state, state)
    return replace(run, state=own, discrepancy=own - state)


def _with_state(problem: CheapProblem, run: Run, model_state: Vector, discrepancy: Vector) -> Run:
    """``run``, with the objective and the limits that the tape gives for its completed state."""
    state = model_state + discrepancy
    on_tape, *limits = problem.point.numbers_at(run.control, state - run.model_state)
    own = zip(run.limits, run.limit_biases, limits)
    biases = [None if bias is None else value - taped for value, bias, taped in own]
    limits = [taped + (bias or 0.0) for taped, bias in zip(limits, biases)]
    return replace(
        run,
        state=state,
        discrepancy=discrepancy,
        objective=on_tape if run.bias is None else run.objective,
        bias=None if run.bias is None else run.objective - on_tape,
        limits=limits,
        limit_biases=biases,
        violation=problem.feasible.constraints.worst_violation(limits),
    )
