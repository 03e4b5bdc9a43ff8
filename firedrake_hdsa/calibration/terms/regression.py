"""A sparse Bayesian regression, on small dense matrices: y = X θ + a remainder.

Each group of coefficients, and each kind of remainder, has a variance of its own. These maximise
the evidence less a price on each group, which switches most groups off.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from mpi4py import MPI

from .dictionary import Term

# y has length one, and so has the effect that a group's coefficients have at a variance of one.
GROUP_PRICE = 0.25  # in log evidence, for each factor e in a group's variance
VARIANCE_PRICE = 3.0  # for each unit of it, since large terms that cancel are unlikely
LOG_VARIANCES = -14.0, 4.0
STEEPNESS_WEIGHT = 0.04  # a term may change five times as fast as the state before that counts
SERIES_CANCELLATION = 1e-3  # the least share of their squares that the powers of a series leave
LEAST_SHARE = 0.02  # of y: a group that explains less is left out
LEAST_REMAINDER = 0.05  # of y: another mesh alone leaves about this much
ROUND_OFF = 1e-3  # of y, in each mode alike
# For each run, the log evidence by which varying coefficients must beat constant ones. They can
# mimic almost any physics at one control, and then say the wrong thing about the next.
VARYING_PRICE = 25.0
MIN_CHEAP_EFFECT = 0.5  # see `_cancels_the_equation`
LARGE_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class Group:
    """Coefficients with one variance: the ``columns`` of X for one ``term``."""

    term: Term
    columns: np.ndarray
    varies: bool


class Fit(NamedTuple):
    coefficients: np.ndarray  # θ
    shares: dict[Group, float]  # the length of each group's effect, for the groups that are used
    cost: float  # minus the log evidence, plus the prices
    misfit: float  # the length of y − X θ
    freedom: float  # the effective number of coefficients


class SparseRegression:
    """``effects`` are X at the runs' own states, and ``cheap_effects`` at the cheap ones.

    ``remainders`` are the covariances that the remainder may have, and ``least`` one that it has.
    ``reach`` is the size of the state over that of y.
    """

    def __init__(
        self,
        y: np.ndarray,
        effects: np.ndarray,
        cheap_effects: np.ndarray,
        groups: Sequence[Group],
        remainders: Sequence[np.ndarray],
        least: np.ndarray,
        reach: float,
        runs: int,
        comm: MPI.Comm,
    ) -> None:
        self._comm = comm
        self._y = y
        self._effects = effects
        self._cheap_effects = cheap_effects
        self._remainders = np.array(remainders)
        self._floor = LEAST_REMAINDER**2 * least + ROUND_OFF**2 * np.eye(len(y)) / len(y)
        self._runs = runs
        steepness = np.sqrt(STEEPNESS_WEIGHT) * reach * (effects - cheap_effects)
        sizes = np.vstack([effects, steepness])
        self.groups = [group for group in groups if effects[:, group.columns].any()]
        self._roots = {group: _root(group, sizes[:, group.columns]) for group in self.groups}

    def best(self, without: Collection[str] = ()) -> Fit:
        """With constant coefficients, unless varying ones are far likelier."""
        groups = [group for group in self.groups if group.term.name not in without]
        constant = self._fit([group for group in groups if not group.varies])
        price = VARYING_PRICE * self._runs
        if constant.misfit < LEAST_SHARE:
            return constant
        varying = self._fit(groups)
        varying = varying._replace(cost=varying.cost + price)
        return min(constant, varying, key=lambda fit: fit.cost)

    def shares(self, fit: Fit) -> dict[str, float]:
        """The length of each term's effect, by its name, the largest first."""
        effects: dict[str, np.ndarray] = {}
        for group in fit.shares:
            columns = group.columns
            effect = self._effects[:, columns] @ fit.coefficients[columns]
            if group.varies or group.term.name not in effects:  # its columns include the constant's
                effects[group.term.name] = effect
        lengths = {name: float(np.linalg.norm(effect)) for name, effect in effects.items()}
        return dict(sorted(lengths.items(), key=lambda item: -item[1]))

    def _fit(self, groups: Sequence[Group]) -> Fit:
        fit = self._sparse_fit(groups)
        forcing = [
            g for g, share in fit.shares.items() if g.term.is_forcing and share > LARGE_SHARE
        ]
        if not (forcing and self._cancels_the_equation(fit)):
            return fit
        name = max(forcing, key=fit.shares.__getitem__).term.name.removeprefix("nonlinear ")
        return self._fit([g for g in groups if not (g.term.is_forcing and name in g.term.name)])

    def _cancels_the_equation(self, fit: Fit) -> bool:
        """Terms that sum to −F fit any run, and leave no equation. They vanish where F does."""
        at_cheap, at_runs = (
            np.linalg.norm(effects @ fit.coefficients)
            for effects in (self._cheap_effects, self._effects)
        )
        return bool(at_cheap < MIN_CHEAP_EFFECT * at_runs)

    def _sparse_fit(self, groups: Sequence[Group]) -> Fit:
        y = self._y
        count = len(groups)
        blocks = [self._effects[:, group.columns] @ self._roots[group] for group in groups]
        X = np.hstack([np.empty((len(y), 0)), *blocks])
        owners = np.repeat(np.arange(count), [block.shape[1] for block in blocks])

        def solved(variances: np.ndarray) -> tuple[np.ndarray, float]:
            """The inverse of y's covariance, and half its log determinant."""
            covariance = (X * variances[owners]) @ X.T + self._floor
            covariance += np.tensordot(variances[count:], self._remainders, 1)
            factor = scipy.linalg.cholesky(covariance, lower=True)
            lower = scipy.linalg.lapack.dpotri(factor, lower=True)[0]
            return lower + np.tril(lower, -1).T, np.log(factor.diagonal()).sum()

        def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
            variances = np.exp(logs)
            inverse, half_log = solved(variances)
            alpha = inverse @ y
            change = (inverse - np.outer(alpha, alpha)) / 2
            by_group = np.bincount(owners, np.sum(X * (change @ X), axis=0), count)
            slopes = (
                variances
                * np.r_[by_group + VARIANCE_PRICE, np.tensordot(self._remainders, change, 2)]
            )
            slopes[:count] += GROUP_PRICE
            prices = (
                GROUP_PRICE * (logs[:count] - LOG_VARIANCES[0]) + VARIANCE_PRICE * variances[:count]
            )
            return y @ alpha / 2 + half_log + prices.sum(), slopes

        size = count + len(self._remainders)
        found = scipy.optimize.minimize(
            cost,
            np.full(size, -np.log(size)),
            jac=True,
            method="L-BFGS-B",
            bounds=[LOG_VARIANCES] * size,
            options={"maxiter": 80, "ftol": 1e-7},
        )
        logs, least_cost = self._comm.bcast((found.x, found.fun))
        variances = np.exp(logs)
        for _ in range(2):  # the second time without the groups that explain next to nothing
            inverse = solved(variances)[0]
            weights = [v * block.T @ inverse @ y for v, block in zip(variances, blocks)]
            shares = np.array([np.linalg.norm(block @ w) for block, w in zip(blocks, weights)])
            used = np.flatnonzero(variances[:count]).tolist()
            variances[:count] *= shares >= LEAST_SHARE
        coefficients = np.zeros(self._effects.shape[1])
        freedom = 0.0
        for index in used:
            group = groups[index]
            coefficients[group.columns] += self._roots[group] @ weights[index]
            freedom += np.exp(logs[index]) * np.sum(blocks[index] * (inverse @ blocks[index]))
        misfit = float(np.linalg.norm(y - self._effects @ coefficients))
        explained = {groups[index]: float(shares[index]) for index in used}
        return Fit(coefficients, explained, least_cost, misfit, freedom)


def _root(group: Group, sizes: np.ndarray) -> np.ndarray:
    """B, for which the group's coefficients have the covariance B Bᵀ at a variance of one."""
    root = np.eye(len(group.columns))
    if group.term.is_series:  # the powers have units of their own, and are nearly dependent
        lengths = np.linalg.norm(sizes, axis=0)
        root /= np.where(lengths > 0, lengths, np.inf)
        values, vectors = np.linalg.eigh(root @ sizes.T @ sizes @ root)
        root = root @ vectors / np.sqrt(values + SERIES_CANCELLATION)
    return root / np.linalg.norm(sizes @ root)
