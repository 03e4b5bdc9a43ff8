import os
import re

os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from firedrake import COMM_WORLD
from firedrake.adjoint import Tape, pause_annotation, set_working_tape
from kernels import compile_sooner

from firedrake_hdsa.engines import Request

compile_sooner()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        marker = item.get_closest_marker("ranks")
        if marker and marker.args and not re.search(marker.args[0], item.callspec.id):
            item.add_marker("serial")


@pytest.fixture(autouse=True)
def fresh_tape():
    with set_working_tape(Tape()):
        yield
    pause_annotation()


@pytest.fixture(autouse=True)
def named_engine(request, monkeypatch):
    """Under the mark ``engine(name)``, that engine is the default, so a fall-back fails."""
    marker = request.node.get_closest_marker("engine")
    served = Request.served

    def named(self, engine, linearise):
        return served(self, marker.args[0] if engine == "auto" else engine, linearise)

    if marker:
        monkeypatch.setattr(Request, "served", named)


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    return COMM_WORLD.bcast(tmp_path)
