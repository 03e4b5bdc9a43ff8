"""The figures of docs/sequential.md and docs/prior.md. Writes docs/convergence.png."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from dense import Pair, csr, minimum, put
from firedrake import *
from pairs import HELD_OUT, TESTED, TUNED

from firedrake_hdsa import HDSAWarning, OptimumSensitivity, refine_control, update_control

COUNT = 8
FLOOR = 0.1  # percent: a gap counts as at least this in a mean


def mean(gaps):
    return np.exp(np.log(np.maximum(gaps, FLOOR)).mean(axis=0))


def refined(pair, simulator=None, rounds=COUNT, batch=None):
    """The gap left after each round."""
    runs, gaps = [], []
    for _ in range(rounds):
        options = {"budget": batch or 1, "batch": batch, "runs": runs}
        result = refine_control(*pair.taped, simulator or pair.simulator, **options)
        runs = result.runs
        gaps.append(pair.gap_left(result.control))
    return gaps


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
    """The gaps that the two methods leave, and whether the linear update warned."""
    runs = [(pair.taped[1], pair.simulator(pair.taped[1]))]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HDSAWarning)
        linear = update_control(*pair.taped, runs)
    warned = any(warning.category is HDSAWarning for warning in caught)
    reoptimised = update_control(*pair.taped, runs, method="reoptimize")
    return pair.gap_left(linear), pair.gap_left(reoptimised), warned


def uncertainty(pair, counts=(1, 3, 5), samples=20):
    """The samples' spread over the true error, and whether the interval holds the objective."""
    sensitivity, best = OptimumSensitivity(*pair.taped), put(Function(pair.Z), pair.z_best)
    runs, rows = refine_control(*pair.taped, pair.simulator, budget=max(counts)).runs, []
    for count in counts:
        posterior = sensitivity.posterior(runs[:count])
        z = sensitivity.update(posterior, method="reoptimize")
        draws = sensitivity.sample(
            posterior, samples, rng=RandomGenerator(PCG64(seed=0, comm=z.comm))
        )
        spread = np.sqrt(np.mean([errornorm(z, draw) ** 2 for draw in draws]))
        low, high = sensitivity.summary(posterior, z).interval
        rows.append((spread / errornorm(z, best), low <= pair.true_objective(z) <= high))
    return np.transpose(rows)


def measure(pair):
    return {
        "refine_control": refined(pair),
        "Broyden": baseline(pair, "Broyden"),
        "manifold mapping": baseline(pair, "manifold mapping"),
        "1% noise": refined(pair, pair.noisy_simulator(0.01, 0), 5),
        "rounds of four": refined(pair, lambda zs: list(map(pair.simulator, zs)), 3, 4),
        "one run": one_run(pair),
        **dict(zip(("spread", "in the interval"), uncertainty(pair))),
    }


def draw(results):
    axes, counts = plt.subplots(figsize=(6, 4), layout="constrained")[1], np.arange(COUNT) + 1
    for result in results:
        axes.plot(counts, np.maximum(result["refine_control"], FLOOR), color="C0", alpha=0.15)
    for name in ("refine_control", "Broyden", "manifold mapping"):
        axes.plot(counts, mean([result[name] for result in results]), "o-", label=name)
    axes.set(xlabel="high-fidelity runs", ylabel="gap left (%)", yscale="log")
    axes.legend(title=f"geometric mean of {len(results)} pairs")
    plt.savefig(Path(__file__).parent.parent / "docs/convergence.png", dpi=110)


if __name__ == "__main__":
    np.set_printoptions(precision=2, suppress=True, linewidth=150)
    warnings.simplefilter("ignore", HDSAWarning)
    results = {}
    for kind in TESTED + TUNED + HELD_OUT:
        results[kind] = measure(kind())
        for name, figures in results[kind].items():
            print(f"{kind.__name__:13}{name:17}", np.array(figures, dtype=float), flush=True)
    for title, kinds in {"tested": TESTED, "held out": HELD_OUT, "all": results}.items():
        for name in list(results[kind])[:5]:
            print(f"{title:13}{name:17}", mean([results[kind][name] for kind in kinds]))
    draw(list(results.values()))
