"""A whole AMP round on 16 daemons, beside one bare exchange among 16 agents of disropt."""

import subprocess
import sys
from pathlib import Path

from benchmarks.measuring import in_turns, round_ms, say
from orchestrator import Testbed

ENVIRONMENT = Path("out/disropt").absolute()
AGENT = """
import time
import numpy as np
from disropt.agents import Agent
from mpi4py import MPI

world = MPI.COMM_WORLD
others = [rank for rank in range(world.size) if rank != world.rank]
agent = Agent(in_neighbors=others, out_neighbors=others)
arrays = np.ones((16, 2, 1), complex), np.ones((16, 2, 2), complex)
for count in (5, 60):
    world.Barrier()
    start = time.perf_counter()
    for _ in range(count):
        agent.neighbors_exchange(arrays)
    seconds = world.allreduce(time.perf_counter() - start, MPI.MAX)
if world.rank == 0:
    print(1e3 * seconds / count)
"""


def _exchange_ms() -> float:
    command = [ENVIRONMENT / "bin/mpiexec", "-n", "16", ENVIRONMENT / "bin/python", "-c", AGENT]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, check=True)
    return float(done.stdout)


def peer() -> None:
    if not (ENVIRONMENT / "bin/mpiexec").exists():
        subprocess.run([sys.executable, "-m", "venv", ENVIRONMENT], check=True, timeout=600)
        install = [ENVIRONMENT / "bin/pip", "install", "-q", "mpich", "mpi4py", "disropt"]
        subprocess.run(install, check=True, timeout=1200)
    with Testbed() as testbed:

        def ours() -> float:
            options = {"algorithm": "amp", "tol": 0, "rounds": 200}
            return round_ms(testbed.run("paper-small", **options))

        theirs, direct = in_turns(5, _exchange_ms, ours)
    say("disropt's exchange, ms", theirs)
    say("our AMP round, ms", direct)
    say("ratio", theirs / direct, at_least=4)
