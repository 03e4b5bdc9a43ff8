"""Installed copies work outside the checkout, and the set-up script knows a finished build."""

import os
import shutil
import sys

import pytest
from helpers import ROOT, clean_environment, run

CLUTTER = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist")


@pytest.mark.parametrize("route", ["wheel", "git"])
@pytest.mark.long
def test_an_installed_copy_runs_the_main_job(route, tmp_path):
    source, site = shutil.copytree(ROOT, tmp_path / "source", ignore=CLUTTER), tmp_path / "site"
    if route == "wheel":  # build makes the wheel from the sdist
        run(sys.executable, "-m", "build", "--outdir", tmp_path, source, cwd=tmp_path)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        for command in (["init"], ["add", "."], [*identity, "commit", "-m", "Test"]):
            run("git", *command, cwd=source)
        requirement = f"git+{source.as_uri()}"
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, requirement)
    assert (site / "firedrake_hdsa/py.typed").exists()
    modules = [
        {p.relative_to(top) for p in top.glob("firedrake_hdsa/**/*.py")} for top in (site, ROOT)
    ]
    assert modules[0] == modules[1]
    metadata = next(site.glob("*.dist-info/METADATA")).read_text()
    for name in ("firedrake", "pyadjoint-ad", "petsc4py", "numpy", "scipy"):
        assert f"Requires-Dist: {name}" in metadata
    demo = (source / "demos/advection_diffusion.py").read_text()
    code = f"{demo}\nimport firedrake_hdsa; print(firedrake_hdsa.__file__)"
    environment = {**clean_environment(), "PYTHONPATH": str(site)}
    output = run(sys.executable, "-c", code, cwd=tmp_path, env=environment).stdout
    assert "88.2%" in output and str(site) in output


def test_a_build_is_reused_only_once_it_has_finished(tmp_path):
    """The set-up script, around a stand-in for the compilation that counts its calls."""
    scripts = shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    (scripts / "build-firedrake.sh").write_text(
        '#!/bin/sh\necho building; mkdir -p "$1/bin"; touch "$1/bin/activate"; exit $STATUS\n'
    )
    (tmp_path / "python3").write_text("#!/bin/sh\nexit $MISSING\n")  # is Firedrake missing?
    (tmp_path / "python3").chmod(0o755)

    def outcome(missing, status):
        environment = {
            "PATH": f"{tmp_path}:{os.defpath}",
            "FIREDRAKE_HDSA_HOME": str(tmp_path / "home"),
            "MISSING": str(missing),
            "STATUS": str(status),
        }
        output = run(scripts / "with-firedrake", "echo", "ran", env=environment, check=False).stdout
        return "building" in output, "ran\n" in output

    assert outcome(missing=0, status=1) == (False, True)
    assert outcome(missing=1, status=1) == (True, False)
    assert outcome(missing=1, status=0) == (True, True)
    assert outcome(missing=1, status=1) == (False, True)


def test_a_build_prints_its_stages_and_on_failure_the_end_of_its_log(tmp_path):
    """The real recipe, with a package manager that is talkative and a python3 that fails."""
    commands = {
        "dpkg-query": "echo missing",
        "apt-get": "seq 1000",
        "sudo": '"$@"',
        "python3": "echo 'no space left' >&2; exit 7",
    }
    for name, body in commands.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    environment = {"PATH": f"{tmp_path}:{os.defpath}"}
    result = run(
        ROOT / "scripts/build-firedrake.sh", tmp_path / "venv", env=environment, check=False
    )
    assert result.returncode == 7
    assert [line[:5] for line in result.stdout.splitlines()] == ["[1/6]", "[2/6]"]
    assert "no space left" in result.stderr and str(tmp_path / "venv.log") in result.stderr
    assert len(result.stderr.splitlines()) < 50 < len((tmp_path / "venv.log").read_text().split())
