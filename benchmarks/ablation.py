"""The loop without each of its tuned constants in turn: the table in docs/results.md.

Missing terms are off, since the constants act on what those leave.
"""

import math
import warnings
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
from convergence import mean, rounds_of
from pairs import MISLEADING, TESTED, TUNED

from firedrake_hdsa import HDSAWarning
from firedrake_hdsa.calibration.hyperparameters import EXPECTED_CURVATURE


def expected_curvature(products, data, sceptical):
    return EXPECTED_CURVATURE / (products.diagonal().max() or 1.0)


# For each constant, its module and the value at which it has no effect.
NEUTRAL = {
    "DISCREPANCY_SHAPE_WEIGHT": ("calibration.response", 0.0),
    "HESSIAN_WEIGHT": ("calibration.response", 0.0),
    "PSEUDO_RUN_VARIANCE": ("calibration.automatic", 0.0),
    "MAX_PSEUDO_RUN_RATIO": ("calibration.automatic", math.inf),
    "curvature": ("calibration.hyperparameters", expected_curvature),
    "RISK_WEIGHT": ("sequential.planner", 1.0),
    "MIN_INFORMATION_SHARE": ("sequential.planner", 0.0),
    "MIN_SIGNAL_TO_NOISE": ("sequential.planner", (0.0, 0.0)),
    "EXPLORING_LENGTHS": ("sequential.planner", (0.0, math.inf)),
}


def without(name):
    if name == "nothing":
        return nullcontext()
    module, value = NEUTRAL[name]
    return patch(f"firedrake_hdsa.{module}.{name}", value)


def only_finer(kind):
    """The expensive model is the cheap one on the finer mesh, so the discrepancy is small."""

    class Close(kind):
        def equation(self, mesh, z, high):
            return super().equation(mesh, z, False)

    return Close


def in_sequence(pair):
    return rounds_of(pair, rounds=5, terms=False)


def with_noise(pair):
    return rounds_of(pair, pair.noisy_simulator(0.01, 0), rounds=5, terms=False)


def in_fours(pair):
    return rounds_of(
        pair, lambda controls: list(map(pair.simulator, controls)), 3, batch=4, terms=False
    )


# Each constant is tried where it acts.
TRIALS = {
    "in sequence": (in_sequence, TUNED + MISLEADING, list(NEUTRAL)[:7]),
    "only the mesh differs": (in_sequence, list(map(only_finer, TESTED)), ["MAX_PSEUDO_RUN_RATIO"]),
    "with 1% noise": (with_noise, TUNED + MISLEADING, ["MIN_SIGNAL_TO_NOISE"]),
    "in rounds of four": (in_fours, TUNED + MISLEADING, ["EXPLORING_LENGTHS"]),
}


def measure(loop, pair, names):
    rows = {}
    for name in ["nothing", *names]:
        with without(name):
            rows[name] = loop(pair)
    return rows


def report(results):
    for name in results[0]:
        gaps, warned, held, _ = np.transpose([result[name] for result in results], (1, 0, 2))
        lost = gaps > 100 + 1e-6
        print(
            f"without {name:24} gap {mean(gaps)}, the interval held {held.mean():.0%}, "
            f"losses {lost.sum()}, silent {(lost & (warned == 0)).sum()}, "
            f"needless warnings {(~lost & (warned == 1)).sum()}"
        )


if __name__ == "__main__":
    np.set_printoptions(precision=2, suppress=True)
    warnings.simplefilter("ignore", HDSAWarning)
    for title, (loop, kinds, names) in TRIALS.items():
        print(title, flush=True)
        report([measure(loop, kind(), names) for kind in kinds])
