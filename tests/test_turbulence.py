"""Stokes flow against OpenFOAM's k-ε model, which answers to a force several times as strongly."""

import shutil

import pytest
from helpers import ROOT

from firedrake_hdsa import HDSAWarning, refine_control, update_control

pytestmark = pytest.mark.simulator

DEMO = ROOT / "demos/simulators/openfoam.py"
FIELD = """FoamFile {{ version 2.0; format ascii; class volScalarField; object {name}; }}
dimensions [0 2 {power} 0 0 0 0];
internalField uniform {value};
boundaryField
{{
    inlet  {{ type {inlet}; value $internalField; }}
    walls  {{ type {wall}WallFunction; value $internalField; }}
    outlet {{ type zeroGradient; }}
    sides  {{ type empty; }}
}}
"""
FIELDS = [
    {"name": "k", "power": -2, "value": 0.1, "inlet": "fixedValue", "wall": "kqR"},
    {"name": "epsilon", "power": -3, "value": 0.02, "inlet": "fixedValue", "wall": "epsilon"},
    {"name": "nut", "power": -1, "value": 0, "inlet": "calculated", "wall": "nutk"},
]
UPWIND = "div(phi,k) bounded Gauss upwind; div(phi,epsilon) bounded Gauss upwind;"
EDITS = {
    "constant/transportProperties": ("0.05", "0.001"),
    "constant/turbulenceProperties": ("laminar;", "RAS; RAS { RASModel kEpsilon; turbulence on; }"),
    "system/fvSchemes": ("grad(U);", f"grad(U); {UPWIND}"),
    "system/fvSolution": (" U {", ' "(U|k|epsilon)" {'),
}


def make_turbulent(case):
    shutil.copytree(DEMO.parent / "channel", case)
    for field in FIELDS:
        (case / "0" / field["name"]).write_text(FIELD.format(**field))
    for name, (old, new) in EDITS.items():
        text = (case / name).read_text()
        assert old in text
        (case / name).write_text(text.replace(old, new).replace("U 0.9;", '".*" 0.9;'))


def test_one_run_loses_with_a_warning_and_four_gain(tmp_path, monkeypatch):
    make_turbulent(tmp_path / "channel")
    monkeypatch.chdir(tmp_path)
    demo = {}
    exec(DEMO.read_text().partition("# ## Four runs")[0], demo)
    shutil.rmtree(demo["HOME"])
    demo["HOME"] = tmp_path

    def simulator(force):
        return demo["read"](demo["simple_foam"](force))

    cheap = demo["Jhat"], demo["z_low"], demo["w"]
    first = simulator(demo["z_low"])
    runs = [(demo["z_low"], first)]
    calls = [
        lambda: update_control(*cheap, runs),
        lambda: update_control(*cheap, runs, method="reoptimize"),
        lambda: refine_control(*cheap, simulator, budget=0, runs=runs).control,
    ]
    for call, loses in zip(calls, (True, True, False)):  # the loop's step is the most cautious
        with pytest.warns(HDSAWarning, match="may well lose"):
            z = call()
        objective = simulator(z).objective
        print(f"one run: {first.objective:.3f} to {objective:.3f}")
        assert (objective > first.objective) == loses
    result = refine_control(*cheap, simulator, budget=3, runs=runs)
    objective = simulator(result.control).objective
    print(result, f"measured: {objective:.4f}", sep="\n")
    assert objective < first.objective / 5
