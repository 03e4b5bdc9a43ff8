"""The figures of docs/results.md. Writes docs/convergence.png.

With the argument "seen", it measures the loop on the pairs that the defaults were chosen on.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg
import scipy.optimize
from beyond import BEYOND
from dense import Pair, csr, minimum, put
from firedrake import *
from further import FURTHER
from harder import HARDER
from pairs import MISLEADING, TUNED
from unseen import LOCAL, NOT_LOCAL

from firedrake_hdsa import HDSAWarning, OptimumSensitivity, refine_control, update_control

COUNT = 5
FLOOR = 0.1  # percent: a gap counts as at least this in a mean
OTHER_RUNS = "with gradients", "1% noise", "16 probes", "16 noisy probes"


def mean(gaps):
    return np.exp(np.log(np.maximum(gaps, FLOOR)).mean(axis=0))


def with_warnings(call):
    """The result, and whether a warning came with it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HDSAWarning)
        result = call()
    return result, any(warning.category is HDSAWarning for warning in caught)


def rounds_of(pair, simulator=None, rounds=COUNT, batch=None, terms=True):
    """After each round: the gap left, whether the loop warned, whether its interval held, and the
    expected fall over the true one.
    """
    runs, rows, least = [], [], pair.true_objective(pair.z_best)
    for _ in range(rounds):
        options = {"budget": batch or 1, "batch": batch, "runs": runs, "terms": terms}
        call = partial(refine_control, *pair.taped, simulator or pair.simulator, **options)
        result, warned = with_warnings(call)
        runs, (low, high) = result.runs, result.interval
        true = pair.true_objective(result.control)
        holds = low <= true <= high or (result.was_run and not any(result.is_estimated))
        fall = max(pair.true_objective(runs[result.best][0]) - least, 1e-14 * least)
        rows.append((pair.gap_left(result.control), warned, holds, result.expected_fall / fall))
    return np.transpose(rows)


def refined(pair, simulator=None, rounds=COUNT, batch=None):
    return rounds_of(pair, simulator, rounds, batch)[0]


def quasi_newton(pair):
    """L-BFGS on the expensive model, in L², from the cheap optimum.

    Each run has a gradient. As for the loop, the gap is that of the control to be tried next, or of
    the best run if that is less.
    """
    basis = np.linalg.inv(scipy.linalg.cholesky(mass(pair.Z).toarray()))
    basis *= np.sqrt(pair.z_low @ mass(pair.Z) @ pair.z_low) / 10
    gaps = []

    def objective(x):
        z = pair.z_low + basis @ x
        try:
            value, gradient = pair._true(z)
            gaps.append(pair.gap_left(z))
        except ConvergenceError:
            gaps.append(np.inf)
            return 1e3, 0 * x
        return value, basis.T @ gradient

    options = {"maxfun": COUNT + 1, "ftol": 0, "gtol": 0}
    scipy.optimize.minimize(objective, 0 * pair.z_low, jac=True, method="L-BFGS-B", options=options)
    return np.minimum.accumulate(gaps + [np.inf] * COUNT)[1 : COUNT + 1]


def mass(V):
    return csr(assemble(inner(TrialFunction(V), TestFunction(V)) * dx))


def baseline(pair: Pair, method):
    """Each run is made at the minimum of u(z) = S(z_k) + Δũ + A Δz + B Δũ, about the last run.

    Broyden's method updates A by the last step. Manifold mapping fits B to all the runs.
    """
    z, runs, gaps, H = pair.z_low, [], [], pair.gauss_newton(pair.z_low)
    A, B = np.zeros((pair.V.dim(), z.size)), np.zeros((pair.V.dim(),) * 2)

    def corrected(z):
        (last, cheap, true), u = runs[-1], pair.low.state(z)
        value, weight = pair.value(true + (u - cheap) + A @ (z - last) + B @ (u - cheap), z)
        return value, pair.J_zz @ z + pair.low.adjoint(weight + B.T @ weight) + A.T @ weight

    try:
        for _ in range(COUNT):
            runs.append((z, pair.low.state(z), pair.run(z)))
            steps, cheap, true = (np.array(column)[:-1] - column[-1] for column in zip(*runs))
            if runs[1:] and method == "Broyden" and steps[-1].any():
                dual = mass(pair.Z) @ steps[-1]
                A += np.outer(true[-1] - cheap[-1] - A @ steps[-1], dual) / (dual @ steps[-1])
            elif runs[1:] and method != "Broyden":
                B = (true - cheap).T @ np.linalg.pinv(cheap.T, 1e-8)
            z = minimum(corrected, z, H)
            gaps.append(pair.gap_left(z))
    except ConvergenceError:  # the step was too bold for the expensive model
        pass
    return gaps + [(gaps or [100.0])[-1]] * (COUNT - len(gaps))


def one_run(pair):
    """The gaps that the two methods leave, and whether each warned."""
    runs = [(pair.taped[1], pair.simulator(pair.taped[1]))]
    (linear, first), (reoptimised, second) = (
        with_warnings(partial(update_control, *pair.taped, runs, method=method))
        for method in ("linear", "reoptimize")
    )
    return pair.gap_left(linear), pair.gap_left(reoptimised), first, second


def uncertainty(pair, counts=(1, 3, 5), samples=20, terms=True):
    """The samples' spread over the true error, and whether the interval holds the objective."""
    sensitivity, best = OptimumSensitivity(*pair.taped), put(Function(pair.Z), pair.z_best)
    runs, rows = (
        refine_control(*pair.taped, pair.simulator, budget=max(counts), terms=terms).runs,
        [],
    )
    for count in counts:
        posterior = sensitivity.posterior(runs[:count], terms=terms)
        z = sensitivity.update(posterior, method="reoptimize")
        draws = sensitivity.sample(
            posterior, samples, rng=RandomGenerator(PCG64(seed=0, comm=z.comm))
        )
        spread = np.sqrt(np.mean([errornorm(z, draw) ** 2 for draw in draws]))
        low, high = sensitivity.summary(posterior, z).interval
        rows.append((spread / errornorm(z, best), low <= pair.true_objective(z) <= high))
    return np.transpose(rows)


def measure_loop(pair):
    gaps, warned, held, fall = rounds_of(pair)
    return {
        "refine_control": gaps,
        "without terms": rounds_of(pair, terms=False)[0],
        "one run": one_run(pair),
        "warned": warned,
        "held": held,
        "fall": fall,
    }


def measure_all(pair):
    found = {
        **measure_loop(pair),
        "L-BFGS": quasi_newton(pair),
        "Broyden": baseline(pair, "Broyden"),
        "manifold mapping": baseline(pair, "manifold mapping"),
    }
    simulators = (
        pair.adjoint_simulator,
        pair.noisy_simulator(0.01, 0),
        pair.probe_simulator(),
        pair.probe_simulator(0.01),
    )
    for name, simulator in zip(OTHER_RUNS, simulators):
        found[name], found[f"{name} warned"], found[f"{name} held"], _ = rounds_of(pair, simulator)
    return found


def honesty(name, gaps, warned):
    lost, warned = np.array(gaps) > 100 + 1e-6, np.array(warned, bool)
    silent, needless = (lost & ~warned).sum(axis=0), (warned & ~lost).sum(axis=0)
    print(f"{name}: losses {lost.sum(axis=0)}, silent {silent}, needless warnings {needless}")


def draw(results):
    axes = plt.subplots(figsize=(6, 4), layout="constrained")[1]
    counts = np.arange(COUNT) + 1
    for result in results:
        axes.plot(counts, np.maximum(result["refine_control"], FLOOR), color="C0", alpha=0.15)
    for name in ("refine_control", "without terms"):
        axes.plot(counts, mean([result[name] for result in results]), "o-", label=name)
    axes.set(xlabel="high-fidelity runs", ylabel="gap left (%)", yscale="log")
    axes.legend(title=f"geometric mean of {len(results)} unseen pairs")
    plt.savefig(Path(__file__).parent.parent / "docs/convergence.png", dpi=110)


def report(title, results):
    print(f"{len(results)} pairs, {title}")
    table = {name: np.array([result[name] for result in results]) for name in results[-1]}
    for name in table:
        if not name.endswith(("warned", "held", "fall")):
            print(f"{name:17}", mean(table[name]))
    gaps, plain = (np.maximum(table[name], FLOOR) for name in ("refine_control", "without terms"))
    hardest = np.argsort(np.log(plain).sum(axis=1))[-6:]
    print("the six hardest  ", mean(gaps[hardest]), "and without terms", mean(plain[hardest]))
    print("terms halve it   ", (gaps < plain / 2).sum(axis=0))
    print("terms double it  ", (gaps > plain * 2).sum(axis=0))
    print("the worst gap    ", gaps.max(axis=0))
    honesty("both methods", table["one run"][:, :2], table["one run"][:, 2:])
    honesty("the loop", gaps, table["warned"])
    print("intervals held   ", table["held"].sum(axis=0))
    ratios = table["fall"]
    print("expected / true fall, median", np.median(ratios, axis=0))
    print("within a factor of three    ", ((1 / 3 < ratios) & (ratios < 3)).sum(axis=0))
    for name in filter(table.__contains__, OTHER_RUNS):
        honesty(name, table[name], table[f"{name} warned"])
        print("intervals held   ", table[f"{name} held"].sum(axis=0))


UNSEEN = LOCAL + NOT_LOCAL
SEEN = TUNED + MISLEADING + FURTHER + BEYOND + HARDER

if __name__ == "__main__":
    np.set_printoptions(precision=2, suppress=True, linewidth=150)
    warnings.simplefilter("ignore", HDSAWarning)
    is_seen = sys.argv[1:] == ["seen"]
    results = {}
    for kind in SEEN if is_seen else UNSEEN:
        results[kind] = (measure_loop if is_seen else measure_all)(kind())
        for name, figures in results[kind].items():
            print(f"{kind.__name__:13}{name:17}", np.array(figures, dtype=float), flush=True)
    report("seen" if is_seen else "unseen", list(results.values()))
    if not is_seen:
        report("whose missing physics is not local", [results[kind] for kind in NOT_LOCAL])
        draw(list(results.values()))
