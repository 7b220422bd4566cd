"""`shaper.py BRIDGE MBPS` limits each station's cable to a Linux bridge to a rate, both ways.

It runs beside the stations' containers under Compose (docs/measurements.md). A container's cable is
a veth pair: one interface is a port of the bridge, and the other lies in the container's network
namespace. Each of the two gets a token bucket (`tbf`) for what it sends. A station's way out must
be shaped inside its own namespace, since only there does a full queue hold its TCP back.

Both ends are also made to send and take single Ethernet frames, as the model assumes. A centre's
cable gets only that, and no limit.

The script follows containers that come and go, until it is stopped. It touches no interface but the
two ends of a cable to that bridge.
"""

import contextlib
import json
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

MTU_BYTES = 1500
FRAME_BYTES = MTU_BYTES + 14  # a full Ethernet frame
MIN_BURST_BYTES = FRAME_BYTES + 16
BURST_BYTES_PER_MBPS = 12.5  # what passes in 0.1 ms
POLL_SECONDS = 0.5
READY_FILE = Path("/tmp/shaped")  # made once all cables are shaped, for the health check

Interface = dict[str, Any]  # one entry of `ip -json link show`


class DaemonProcess(NamedTuple):
    """A `bsnode` process on this machine."""

    enter: str  # put before a command, this runs it in the daemon's network namespace
    is_centre: bool


def token_bucket(mbps: float) -> str:
    """Return the arguments with which `tc` limits an interface to this rate.

    The burst is one frame, or 0.1 ms at rates where timers could not keep up with less. The queue
    is so long that nothing is dropped.
    """
    burst_bytes = max(MIN_BURST_BYTES, round(BURST_BYTES_PER_MBPS * mbps))
    return f"tbf rate {round(1e6 * mbps)}bit burst {burst_bytes} limit 64mb"


def single_frame_commands(interface: str) -> list[str]:
    """Return the commands that keep an interface's packets to one frame of `FRAME_BYTES`.

    With segmentation offload, TCP would pass a queue many frames at once, and other connections
    would wait for all of them. Receive offload would join frames again before they are forwarded.
    """
    return [
        f"ip link set dev {interface} mtu {MTU_BYTES} gso_max_segs 1",
        f"ethtool --offload {interface} tso off gso off gro off",
    ]


def run(command: str, check: bool = True) -> str:
    """Run a command with no shell, and return its output. With `check`, a failure raises."""
    process = subprocess.run(command.split(), capture_output=True, text=True, timeout=30)
    if check and process.returncode:
        raise OSError(f"`{command}` failed: {process.stderr.strip()}")
    return process.stdout


def find_daemons() -> list[DaemonProcess]:
    """Return all daemons on this machine, those in containers too."""
    daemons = []
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):  # it may have ended meanwhile
            arguments = (process / "cmdline").read_bytes().split(b"\0")
            # The script's path comes first, or second after its interpreter.
            if any(argument.endswith(b"/bsnode") for argument in arguments[:2]):
                enter = f"nsenter --target {process.name} --net"
                daemons.append(DaemonProcess(enter, is_centre=b"--centre" in arguments))
    return daemons


def find_far_end(bridge_port: Interface) -> tuple[DaemonProcess, Interface] | None:
    """Return the daemon at the other end of a port's cable, and its interface, if there is one."""
    for daemon in find_daemons():
        listing = run(f"{daemon.enter} ip -json link show", check=False)
        for interface in json.loads(listing or "[]"):
            # Each end of a veth pair has the other's index as its `link_index`.
            if (
                interface["ifindex"] == bridge_port["link_index"]
                and interface.get("link_index") == bridge_port["ifindex"]
            ):
                return daemon, interface
    return None


def shape(bridge_port: Interface, mbps: float) -> bool:
    """Shape a port's cable, with no limit if it is a centre's. Return False if it has no daemon."""
    far_end = find_far_end(bridge_port)
    if far_end is None:
        return False
    daemon, interface = far_end
    for command in single_frame_commands(interface["ifname"]):
        run(f"{daemon.enter} {command}")
    for command in single_frame_commands(bridge_port["ifname"]):
        run(command)
    if not daemon.is_centre:
        bucket = token_bucket(mbps)
        run(f"{daemon.enter} tc qdisc replace dev {interface['ifname']} root {bucket}")
        run(f"tc qdisc replace dev {bridge_port['ifname']} root {bucket}")
        print(f"{bridge_port['ifname']} has {mbps:g} Mbit/s each way")
    return True


def main(bridge: str, mbps: float) -> None:
    """Shape each cable to the bridge as it appears, until SIGTERM."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    handled: set[int] = set()  # the interface indices of the ports that need nothing more
    while True:
        interfaces = json.loads(run(f"ip -json link show master {bridge}"))
        ports = {port["ifindex"]: port for port in interfaces if "link_index" in port}
        handled &= set(ports)  # forgets the containers that have gone
        for index, port in ports.items():
            if index in handled:
                continue
            if shape(port, mbps):
                handled.add(index)
        if handled == set(ports):
            READY_FILE.touch()
        time.sleep(POLL_SECONDS)


if __name__ == "__main__":
    try:
        main(sys.argv[1], float(sys.argv[2]))
    except ValueError:
        sys.exit(f"shaper: RATE_MBPS is {sys.argv[2]!r}; give a number")
    except OSError as error:
        sys.exit(f"shaper: {error}. It needs a Linux kernel with tbf")
