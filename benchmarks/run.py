"""Rerun the benchmarks of the docs, each in a fresh process.

Usage: run.py [GROUP...], where the groups are those in `GROUPS`.
"""

import json
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
GROUPS = "stokes", "other", "loops", "scaling", "shapes", "table", "convergence", "ablation"


def measure(*case, ranks=1):
    command = ["mpiexec", "-n", ranks, sys.executable, HERE / "speed.py", *case]
    output = subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True)
    result = json.loads(output.stdout.splitlines()[-1])
    figures = ", ".join(f"{name} {value:.6g}" for name, value in result.items())
    print(f"{' '.join(map(str, case))} on {ranks} rank(s), in s and GiB: {figures}", flush=True)
    return result


def ratio(label, top, bottom):
    print(f"    {label}: {top / bottom:.2f}", flush=True)


def stokes():
    for n in (80, 201):
        times, memory = measure("stokes", n), measure("stokes_footprint", n)
        ratio("Hessian action / two triangular solves", times["action"], times["triangular"])
        ratio("update / low-fidelity solve", times["update"], times["solve"])
        ratio("CG on Jhat.hessian / update", times["pyadjoint CG"], times["update"])
        ratio("peak memory / the script's", memory["memory"], memory["script memory"])
    engines = measure("plain", 80)
    ratio("plain engine / fast engine", engines["plain"], engines["fast"])
    serial, parallel = (measure("stokes_update", 201, ranks=ranks) for ranks in (1, 2))
    ratio("1 rank / 2 ranks", serial["update"], parallel["update"])


def other():
    for case in (("heat", 32), ("nonlinear", 200)):
        times = measure(*case)
        ratio("pyadjoint's Hessian action / ours", times["pyadjoint action"], times["action"])
    cube = measure("cube", 99)
    ratio("update / solve", cube["update"], cube["solve"])


def loops():
    water = measure("shallow_water", 40)
    for name in ("update", "suggest", "without terms"):
        ratio(f"{name} / Jhat with its gradient", water[name], water["Jhat and gradient"])
    ratio("from two runs / without terms", water["from two runs"], water["from two without terms"])
    short, long = (measure("long_loop", steps) for steps in (200, 2000))
    for name in long:
        ratio(f"growth of {name}", long[name], short[name])
    budget = round(1024 * long["added memory"] / 10)
    tenth = measure("long_loop", 2000, budget)
    ratio("time within a tenth of the memory / without a budget", tenth["update"], long["update"])
    ratio("added memory / the budget", 1024 * tenth["added memory"], budget)


def scaling():
    for small, large in (((64, 2), (201, 2)), ((80, 2), (80, 20))):
        before, after = measure("stokes_footprint", *small), measure("stokes_footprint", *large)
        ratio("growth of the solves' time", after["solve"] * large[1], before["solve"] * small[1])
        for name in ("update", "script memory", "memory"):
            ratio(f"growth of {name}", after[name], before[name])
    before, after = (measure("terms_footprint", n) for n in (64, 202))
    for name in after:
        ratio(f"with terms, growth of {name}", after[name], before[name])


def shapes():
    roof = measure("four_numbers", 16)
    ratio("four numbers, moving / pulled back", roof["moving"], roof["pulled back"])
    small, large = (measure("shape", n) for n in (40, 127))
    for times in (small, large):
        ratio("Hessian action / two triangular solves", times["action"], times["triangular"])
        ratio("update / Jhat with its gradient", times["update"], times["Jhat and gradient"])
        ratio("peak memory / the script's", times["memory"], times["script memory"])


def table():
    measure("table", 201, ranks=2)


def convergence():
    subprocess.run([sys.executable, HERE / "convergence.py"], check=True)


def ablation():
    subprocess.run([sys.executable, HERE / "ablation.py"], check=True)


if __name__ == "__main__":
    for group in sys.argv[1:] or GROUPS:
        globals()[group]()
