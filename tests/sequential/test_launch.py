"""Starting another code."""

import sys

import pytest
from firedrake import COMM_WORLD

from firedrake_hdsa import HDSAError, launch

pytestmark = pytest.mark.ranks


def test_a_command_runs_once_for_all_ranks(folder):
    code = "import os; open('calls', 'a').write('x'); print(os.environ['GREETING'])"
    log = launch([sys.executable, "-c", code], cwd=folder, log="out.txt", env={"GREETING": "hi"})
    assert log == folder / "out.txt" and log.read_text() == "hi\n"
    assert (folder / "calls").read_text() == "x"


def test_the_command_may_be_mpirun(folder):
    """From a process that has started MPI, or that mpiexec has started."""
    code = "from mpi4py import MPI; print(MPI.COMM_WORLD.allreduce(10))"
    log = launch(f'mpiexec -n 2 {sys.executable} -c "{code}"', cwd=folder)
    assert log.name == "log.mpiexec" and log.read_text().count("20") == 2


def test_a_failure_raises_on_all_ranks_with_the_end_of_the_log(folder):
    code = "print(*range(100), sep='\\n'); raise SystemExit('diverged')"
    with pytest.raises(HDSAError, match=r"(?s)status 1.*ends:\n8\d.*diverged") as caught:
        launch([sys.executable, "-u", "-c", code], cwd=folder)
    assert COMM_WORLD.allreduce(1) == COMM_WORLD.size and "\n5\n" not in str(caught.value)
    for command, message in (("no-such-solver", "cannot be started"), ("", "is empty")):
        with pytest.raises(HDSAError, match=message):
            launch(command, cwd=folder)


def test_the_child_gets_the_users_settings_and_not_the_rank(folder, monkeypatch):
    kept = """OPAL_PREFIX PMIX_MCA_gds PMIX_INSTALL_PREFIX HYDRA_HOST_FILE HYDRA_LAUNCHER OMPI_CC
        OMPI_MCA_orte_tmpdir_base OMPI_MCA_btl OMPI_MCA_pmix_base_verbose PRTE_MCA_plm PMI_DEBUG
        MPIEXEC_TIMEOUT SLURM_JOB_ID SLURM_JOB_NODELIST SLURM_NTASKS SLURM_MPI_TYPE""".split()
    hidden = """PMI_RANK PMI_FD PMIX_RANK PMIX_SERVER_URI41 OMPI_COMM_WORLD_RANK MPI_LOCALRANKID
        OMPI_MCA_orte_hnp_uri SLURM_PROCID SLURM_LOCALID SLURM_STEP_ID SLURM_STEP_NUM_TASKS
        SLURM_CPU_BIND SLURM_CPU_BIND_LIST SLURM_SRUN_COMM_PORT""".split()
    for name in kept + hidden:
        monkeypatch.setenv(name, "1")
    seen = {line.partition("=")[0] for line in launch("env", cwd=folder).read_text().splitlines()}
    assert seen.issuperset(kept) and seen.isdisjoint(hidden)
