"""The fixtures that every test may use. CONTRIBUTING.md says how to add a test."""

from bsnode.machine import one_blas_thread

one_blas_thread()  # it must come before NumPy is imported

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from orchestrator import Testbed  # noqa: E402
from orchestrator.api.testbed import DropRunner  # noqa: E402
from orchestrator.studies.worker import attempt_run  # noqa: E402
from orchestrator.studies.workers import Workers  # noqa: E402

# Property tests draw the same cases every time.
settings.register_profile("quick", max_examples=150, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def _private_environment(tmp_path_factory):
    """Keep the tests away from the developer's own stored runs and credentials."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RZF_DATA_DIR", str(tmp_path_factory.mktemp("data")))
        for name in ("RZF_TOKEN", "RZF_TOKEN_FILE", "RZF_TLS_CA"):
            patch.delenv(name, raising=False)
        yield


@pytest.fixture(scope="session")
def run():
    """Give `run(source, **options)`, which makes a run in this process and returns its result."""
    with Testbed("inprocess") as testbed:
        yield testbed.run


@pytest.fixture(scope="session")
def on_daemons():
    """Give a function like `run`, whose stations are real daemons that talk over sockets."""
    with Testbed("local") as testbed:
        yield testbed.run


@pytest.fixture
def studies_in_this_process(monkeypatch):
    """Make a study's runs here, which spares the seconds that a worker takes to start."""

    def run_here(workers, specs, *counts, trials=False):
        return enumerate(attempt_run(runner, spec, trials) for spec in specs)

    with Testbed("inprocess") as testbed:
        runner = DropRunner(testbed, {}, full=False)
        monkeypatch.setattr(Workers, "run", run_here)
        yield
