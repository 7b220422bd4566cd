"""An exception in a plug-in reaches the user as one sentence, which names its line."""

import logging

import pytest

from bsnode.errors import RzfError
from orchestrator import Testbed

PLUG_IN = """import numpy as np
from bsnode.algorithms import Algorithm, Contract, Option

def fail():
    np.linalg.inv(np.ones((2, 3)))

class Broken(Algorithm):
    contract = Contract(pattern="nobody", options={"where": Option("round")})
    blocks_begun = 0

    def begin(self, site, changed, warm):
        self.blocks_begun += 1
        self.reach(f"block {self.blocks_begun}")

    def round(self):
        self.x = self.site.backward(self.site.s)
        self.reach("round")

    def transmission(self):
        self.reach("transmission")
        return super().transmission()

    def reach(self, place):
        if place == self.params["where"]:
            fail()
"""
PLACES = ["block 1", "round", "transmission", "block 2"]


@pytest.fixture
def options(tmp_path):
    (tmp_path / "broken.py").write_text(PLUG_IN)
    return {"stations": 2, "users": 2, "blocks": 2, "algorithm": f"{tmp_path}/broken.py:Broken"}


def check_message(run, **options):
    try:
        message = run("paper-small", **options).message
    except RzfError as error:
        message = str(error)
    assert "LinAlgError: Last 2 dimensions" in message
    assert "(broken.py, line 5, in fail)" in message


def test_local_daemons_print_no_traceback(options, capfd):
    with Testbed("local") as testbed:  # its own daemons, whose standard error is this test's
        for where in PLACES:
            check_message(testbed.run, **options, where=where)
        check_message(testbed.run, **options, where="transmission", trace=False)
    assert "Traceback" not in capfd.readouterr().err


@pytest.mark.parametrize("where", PLACES)
def test_in_process_the_traceback_is_logged_only_as_information(run, options, caplog, where):
    with caplog.at_level("INFO"):
        check_message(run, **options, where=where)
    assert {record.levelno for record in caplog.records if record.exc_info} == {logging.INFO}
