"""Start another code from a Firedrake script."""

import os
import re
import shlex
import subprocess
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from mpi4py import MPI

from ..errors import HDSAError
from ..support.ensemble import failing_together

# The variables by which a launcher tells a process which rank of which job it is. A second launcher
# that finds them exits at once, or keeps to this rank's cores. All others are the user's settings.
RANK_VARIABLES = (
    # Open MPI
    r"OMPI_(COMM_WORLD_.*|UNIVERSE_SIZE|APP_CTX_NUM_PROCS|NUM_APP_CTX|FIRST_RANKS)",
    r"OMPI_(COMMAND|ARGV|FILE_LOCATION|WORLD_.*|VERSION|TOOL_NAME)",
    r"OMPI_MCA_(ess|ess_base_.*|pmix|initial_wdir|cpu_type|num_procs)",
    r"OMPI_MCA_(mpi_oversubscribe|shmem_RUNTIME_QUERY_hint)",
    r"OMPI_MCA_orte_(app_num|ess_.*|.*_uri|.*_session_dir|launch|num_nodes|num_restarts)",
    r"OMPI_MCA_orte_(bound_at_launch|base_applied_binding|precondition_transports)",
    r"ORTE_SCHIZO_DETECTION|PRTE_LAUNCHED|OPAL_USER_PARAMS_GIVEN",
    # PMIx and PMI, by which the ranks reach the launcher
    r"PMIX_(RANK|NAMESPACE|ID|HOSTNAME|VERSION|SERVER_.*|SYSTEM_TMPDIR|DSTORE_.*)",
    r"PMIX_(GDS_MODULE|SECURITY_MODE|PTL_MODULE|BFROP_BUFFER_TYPE|PARAM_FILE_PASSED)",
    r"PMI_(RANK|SIZE|FD|PORT|ID|JOBID|SPAWNED|CONTROL_.*|SHARED_SECRET)",
    r"PMI_(LOCAL_RANK|LOCAL_SIZE|UNIVERSE_SIZE|HOSTNAME)",
    # MPICH
    r"MPI_LOCAL(RANKID|NRANKS)|HYDI_CONTROL_FD|HYDRA_USER_PROVIDED_BINDING",
    # Slurm's step. The allocation, SLURM_JOB_*, stays: srun and mpirun need it.
    r"SLURM_(PROCID|LOCALID|NODEID|GTIDS|TASK_PID|STEPID|STEP_.*|SRUN_COMM_.*|LAUNCH_NODE_IPADDR)",
    r"SLURM_((CPU|MEM)_BIND(_.*)?|PMIXP_.*|PMIX_MAPPING_SERV|PMI2_.*)",
)
OWN_RANK = re.compile("|".join(RANK_VARIABLES))
LOG_LINES_SHOWN = 20  # lines of the log that an error shows
POLL_SECONDS = 0.05  # seconds between a waiting rank's looks


def launch(
    command: str | Sequence[str | os.PathLike[str]],
    *,
    cwd: str | os.PathLike[str] = ".",
    log: str | os.PathLike[str] | None = None,
    env: Mapping[str, str] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Path:
    """Run a command once for all ranks, and wait for it. The command may itself be ``mpirun``.

    Parameters
    ----------
    command
        The program and its arguments: a list, or a string that is split as a shell would split it.
        No shell runs it.
    cwd
        The folder to run it in.
    log
        The file for its output, within ``cwd``. The default is ``log.`` and the program's name.
    env
        Variables to add to its environment.
    comm
        The ranks that make this call. Rank 0 starts the command, and the others sleep.

    Returns
    -------
    pathlib.Path
        The log.

    Raises
    ------
    HDSAError
        On all ranks, with the end of the log, if the command cannot start or fails.

    Examples
    --------
    >>> launch("mpirun -n 4 simpleFoam -parallel", cwd=case)
    """
    words = shlex.split(command) if isinstance(command, str) else list(map(str, command))
    if not words:
        raise HDSAError("command is empty. Give the program and its arguments.")
    path = Path(cwd, log or f"log.{Path(words[0]).name}")
    cores = comm.allgather(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set())
    with failing_together(comm, "rank {}"):
        try:
            if comm.rank == 0:
                _run(words, Path(cwd), path, env or {}, set().union(*cores))
        finally:
            # A plain barrier would spin, and take the cores from the command.
            barrier = comm.Ibarrier()
            while not barrier.Test():
                time.sleep(POLL_SECONDS)
    return path


def _run(words: list[str], cwd: Path, log: Path, env: Mapping[str, str], cores: set[int]) -> None:
    """``cores`` are those of all ranks. The command would otherwise be bound to rank 0's."""
    inherited = {key: value for key, value in os.environ.items() if not OWN_RANK.fullmatch(key)}
    own = os.sched_getaffinity(0) if cores else cores
    try:
        with log.open("w") as file:
            if cores:
                os.sched_setaffinity(0, cores)
            status = subprocess.run(
                words,
                cwd=cwd,
                env={**inherited, "PWD": os.fspath(cwd.absolute()), **env},
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=subprocess.STDOUT,
            ).returncode
    except OSError as error:
        raise HDSAError(f"{shlex.join(words)} cannot be started in {cwd}: {error}") from error
    finally:
        if cores:
            os.sched_setaffinity(0, own)
    if status:
        tail = log.read_text(errors="replace").splitlines()[-LOG_LINES_SHOWN:]
        raise HDSAError(
            f"{shlex.join(words)} failed with the status {status}. {log} ends:\n" + "\n".join(tail)
        )
