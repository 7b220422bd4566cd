"""`shaper.py BRIDGE MBPS`: gives each station's cable to a Linux bridge a rate, in both directions.

It follows containers that come and go, until it is stopped, and leaves a centre's cable alone. A
station's way out is shaped inside its own namespace, since only there does a full queue hold its
TCP back. It touches no interface but the two ends of a cable to that bridge.
"""

import contextlib
import json
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

FRAME = 1514  # bytes


def bucket(mbps: float) -> str:
    """A burst of one frame, or of 0.1 ms where timers could not keep up with less; and no drops."""
    return f"tbf rate {round(1e6 * mbps)}bit burst {max(FRAME + 16, round(12.5 * mbps))} limit 64mb"


def run(command: str, check: bool = True) -> str:
    done = subprocess.run(command.split(), capture_output=True, text=True, timeout=30)
    if check and done.returncode:
        raise OSError(f"`{command}` failed: {done.stderr.strip()}")
    return done.stdout


def daemons() -> dict[str, bool]:
    """For each daemon on this machine, how to enter its namespace and whether it is a centre."""
    found = {}
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            words = (process / "cmdline").read_bytes().split(b"\0")
            if any(word.endswith(b"/bsnode") for word in words[:2]):
                found[f"nsenter --target {process.name} --net"] = b"--centre" in words
    return found


def shape(port: dict[str, Any], mbps: float) -> bool:
    """False if no daemon is at its other end yet."""
    for inside, is_centre in daemons().items():
        for own in json.loads(run(f"{inside} ip -json link show", check=False) or "[]"):
            if (own["ifindex"], own.get("link_index")) == (port["link_index"], port["ifindex"]):
                if not is_centre:
                    run(f"{inside} ip link set dev {own['ifname']} gso_max_segs 1")
                    run(f"{inside} tc qdisc replace dev {own['ifname']} root {bucket(mbps)}")
                    run(f"tc qdisc replace dev {port['ifname']} root {bucket(mbps)}")
                    print(f"{port['ifname']} has {mbps:g} Mbit/s each way")
                return True
    return False


def main(bridge: str, mbps: float) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    done: set[int] = set()
    while True:
        links = json.loads(run(f"ip -json link show master {bridge}"))
        ports = {own["ifindex"]: own for own in links if "link_index" in own}
        done = {index for index, port in ports.items() if index in done or shape(port, mbps)}
        if done == set(ports):
            Path("/tmp/shaped").touch()
        time.sleep(0.5)


if __name__ == "__main__":
    try:
        main(sys.argv[1], float(sys.argv[2]))
    except ValueError:
        sys.exit(f"shaper: RATE_MBPS is {sys.argv[2]!r}; give a number")
    except OSError as error:
        sys.exit(f"shaper: {error}. It needs a Linux kernel with tbf")
