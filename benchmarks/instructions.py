"""The instructions that one of 16 daemons spends on a round, which noise hardly moves.

Valgrind counts them in user space. A short run is taken from a long one, so set-up drops out.
"""

import contextlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import say
from benchmarks.release import ROOT, released

SHORT, LONG = 20, 320  # rounds


def per_round(tree: Path, folder: Path) -> float:
    environment = os.environ | {"PYTHONPATH": str(tree), "RZF_DATA_DIR": str(folder)}
    environment["PYTHONHASHSEED"] = "0"
    with contextlib.ExitStack() as stack:

        def start(*command: str) -> subprocess.Popen[str]:
            command = (*command, "--port", "0", "--log-level", "error")
            process = subprocess.Popen(
                command, stdout=subprocess.PIPE, text=True, cwd=folder, env=environment
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        def url(process: subprocess.Popen[str]) -> str:
            assert process.stdout
            return process.stdout.readline().split()[-1]

        def call(*command: str) -> None:
            subprocess.run(
                command, check=True, capture_output=True, cwd=folder, env=environment, timeout=900
            )

        counting = "valgrind", "-q", "--tool=callgrind", "--instr-atstart=no"
        daemons = [start(*counting * (n == 7), sys.executable, "-m", "bsnode") for n in range(16)]
        rzf, pid = (sys.executable, "-m", "orchestrator"), str(daemons[7].pid)
        server = url(start(*rzf, "serve", "--nodes", ",".join(map(url, daemons))))
        call("callgrind_control", "--instr=on", pid)
        for rounds in (SHORT, SHORT, LONG):
            run = f"run paper-small --algorithm amp --tol 0 --rounds {rounds} --timeout 300"
            call(*rzf, *run.split(), "--on", server)
            call("callgrind_control", "--dump", pid)
    dumps = ((folder / f"callgrind.out.{pid}.{n}").read_text() for n in (2, 3))
    short, long = (int(re.findall(r"^totals: (\d+)", text, re.M)[0]) for text in dumps)
    return (long - short) / (LONG - SHORT)


def instructions() -> None:
    if not shutil.which("valgrind"):
        raise SystemExit("this benchmark needs valgrind")
    with released("0.1.0") as old, tempfile.TemporaryDirectory() as folder:
        counts = [per_round(tree, Path(tempfile.mkdtemp(dir=folder))) for tree in (old, ROOT)]
    print(f"a paper-small AMP round: {counts[1]:,.0f} instructions, and {counts[0]:,.0f} in 0.1.0")
    say("  over the release", counts[1] / counts[0], at_most=1)
