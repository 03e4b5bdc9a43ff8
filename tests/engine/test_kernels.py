"""Our forms share kernels with pyadjoint's, in memory and on disk, and must not spoil them.

Usage: test_kernels.py ORDER [NAME...], with empty kernel caches. It prints pyadjoint's gradient of
each script, or of all, after our call if ORDER is "after". Both orders must print the same.
"""

import json
import sys
import warnings

import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import ROOT, clean_environment, run, values

from firedrake_hdsa import OptimumSensitivity
from scripts import SCRIPTS, record

pytestmark = pytest.mark.engine("fast")


def derivatives(name, ours_first):
    """pyadjoint's gradient, unless pyadjoint fails, and our Hessian along the control."""
    script = SCRIPTS[name](COMM_WORLD)
    Jhat, state = record(script)

    def ours():
        sensitivity = OptimumSensitivity(Jhat, script.controls, state)
        return values(sensitivity.hessian(script.controls)).tolist()

    hessian = ours() if ours_first else None
    try:
        with set_working_tape(Jhat.tape):
            gradient = values(Jhat.derivative()).tolist()
    except Exception:
        gradient = []
    return gradient, hessian or ours()


@pytest.mark.quick
def test_an_adjoint_interpolation_is_right_in_both_orders(tmp_path):
    found = []
    for order in ("before", "after"):
        caches = {"FIREDRAKE_TSFC_KERNEL_CACHE_DIR": str(tmp_path / order)}
        command = sys.executable, "-m", "engine.test_kernels", order, "interpolation_into_dg"
        output = run(*command, cwd=ROOT / "tests", env={**clean_environment(), **caches}).stdout
        found.append(json.loads(output.splitlines()[-1])["interpolation_into_dg"])
    for first, second in zip(*found):
        assert first and first == pytest.approx(second, rel=1e-10)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    names = sys.argv[2:] or SCRIPTS
    print(json.dumps({name: derivatives(name, sys.argv[1] == "after") for name in names}))
