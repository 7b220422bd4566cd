"""A long run against a short one: time and memory, and what a block costs beside its rounds."""

import json
import os
import subprocess
import sys
import tempfile

from benchmarks.measuring import say

CHILD = """
import json, resource, sys, time
from bsnode.machine import one_blas_thread
one_blas_thread()
from orchestrator import Testbed
with Testbed(sys.argv[1], store=True) as testbed:
    testbed.run("line")
    start = time.perf_counter()
    result = testbed.run("line", speed_kmh=3, fading="jakes", **json.loads(sys.argv[2]))
    seconds = time.perf_counter() - start
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
print(json.dumps([seconds, result.backhaul["seconds"], peak]))
"""


def _measure(on: str, **options: object) -> list[float]:
    """Seconds in all and in rounds, and the orchestrator's peak MB."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", CHILD, on, json.dumps(options)]
        environment = os.environ | {"RZF_DATA_DIR": folder}
        return list(json.loads(subprocess.check_output(command, env=environment, timeout=3000)))


def blocks() -> None:
    (short, _, small), (long, _, large) = (_measure("inprocess", blocks=n) for n in (1000, 10_000))
    print(f"line in-process: {short:.3g} ms a block and {small:.0f} MB for 1,000 blocks")
    say("  time a block, 10,000 blocks over 1,000", long / 10 / short, at_most=1.1)
    say("  peak memory, the same", large / small, at_most=1.25)
    for on, algorithm in (("local", "auto"), ("inprocess", "auto"), ("local", "cluster")):
        whole, rounds, _ = _measure(on, blocks=200, algorithm=algorithm)
        print(f"{algorithm}, {on}: {5 * whole:.3g} ms a block")
        say("  over its rounds", whole / rounds, at_most=1.5)
