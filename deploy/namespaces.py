"""A testbed whose cables have a real rate, in network namespaces. docs/shaped.md shows its use.

Each station and switch is a namespace, and each cable a pair of interfaces with a token bucket at
both ends. Packets take the ways that the model takes. Orders use a network of their own. This
script needs root; the daemons and the orchestrator that it starts have no privilege.
"""

import argparse
import contextlib
import json
import os
import pwd
import secrets
import select
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from ipaddress import IPv4Address
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from shaper import bucket

from bsnode.errors import InputError, RzfError
from orchestrator.planning.built_in_graphs import built_in_graph
from orchestrator.planning.cable_graph import CableGraph
from orchestrator.planning.file_graph import graph_from_file
from orchestrator.readers.graph_file import read_graph

MOST_NODES, START_SECONDS = 128, 120
# Both halves of 198.18.0.0/15, which RFC 2544 sets aside for benchmarks.
CONTROL, BACKHAUL = IPv4Address("198.18.0.0"), IPv4Address("198.19.0.1")


class Network(NamedTuple):
    graph: CableGraph
    spaces: list[str]  # each node's namespace
    url: str  # the orchestrator's
    token: str

    def counters(self) -> dict[tuple[int | str, int | str], tuple[int, int]]:
        """The bytes and packets that the kernel has sent over each cable, by its two ends."""
        found = {}
        for number, (a, b) in enumerate(self.graph.directions.tolist()):
            shown = _sh("ip", "-n", self.spaces[a], "-s", "-json", "link", "show", f"c{number}")
            sent = json.loads(shown)[0]["stats64"]["tx"]
            found[self.graph.node_name(a), self.graph.node_name(b)] = sent["bytes"], sent["packets"]
        return found


@contextlib.contextmanager
def shaped(topology: str, stations: int, mbps: float, port: int = 0) -> Iterator[Network]:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)
        graph, topology = _graph(topology, stations, mbps, folder)
        name, token = f"rzf{os.getpid()}", os.environ.get("RZF_TOKEN") or secrets.token_urlsafe(32)
        spaces = [f"{name}-{node}" for node in range(graph.nodes)]
        for space in (name, *spaces):
            _sh("ip", "netns", "add", space)
            stack.callback(_sh, "ip", "netns", "delete", space)
        _lay_cables(graph, spaces, mbps)
        stack.callback(subprocess.run, ["ip", "link", "del", name], capture_output=True, timeout=30)
        hosts, daemons = _lay_control(name, spaces), []
        for node in [*range(stations), *[graph.core or 0] * (graph.core is not None)]:
            flags = ["--host", "0.0.0.0", "--advertise", f"http://{BACKHAUL + node}:8100"]
            flags += ["--centre"] * (node == graph.core)
            daemons.append((node, _start(stack, spaces[node], token, "bsnode", *flags)))
        for _, daemon in daemons:
            _url(daemon)
        flags = ["--nodes", ",".join(f"http://{hosts[node]}:8100" for node, _ in daemons)]
        flags += ["--port", str(port), "--shaped", topology, "--shaped-mbps", str(mbps)]
        server = _start(stack, None, token, "orchestrator", "serve", *flags)
        yield Network(graph, spaces, _url(server), token)


def _graph(topology: str, stations: int, mbps: float, folder: Path) -> tuple[CableGraph, str]:
    """And what to tell the orchestrator. A file's delays are left out, since none is shaped."""
    if not (1 < stations <= MOST_NODES and 1e-3 <= mbps <= 1e6):
        raise InputError(f"give 2 to {MOST_NODES} stations, and 0.001 to 1,000,000 Mbit/s")
    if topology in ("star", "chain"):
        return built_in_graph(topology, stations, None), topology
    given, plain = graph_from_file(read_graph(Path(topology)), stations, ()), folder / "cables.toml"
    if given.nodes > MOST_NODES:
        raise InputError(f"{topology} has {given.nodes} nodes; use at most {MOST_NODES}")
    given.check_connected(np.column_stack([np.zeros(stations, int), np.arange(stations)]))
    lines = [] if given.core is None else [f"core = {json.dumps(given.node_name(given.core))}"]
    rates = np.nan_to_num(np.asarray(given.rate_mbps), nan=mbps)
    for ends, rate in zip(given.ends.tolist(), rates, strict=True):
        a, b = (json.dumps(given.node_name(end)) for end in ends)
        lines += ["[[cables]]", f"from = {a}", f"to = {b}", f"rate_mbps = {rate}"]
    plain.write_text("\n".join(lines))
    plain.chmod(0o644)
    return graph_from_file(read_graph(plain), stations, ()), str(plain)


def _lay_cables(graph: CableGraph, spaces: list[str], mbps: float) -> None:
    """Direction d leaves its node by the interface `c<d>`."""
    settings = ["ip_forward=1", "conf.all.rp_filter=0", "conf.default.rp_filter=0"]
    # docs/shaped.md has the reasons for these two.
    settings += ["tcp_congestion_control=reno", "tcp_limit_output_bytes=1"]
    settings = [f"net.ipv4.{own}" for own in settings]
    for space in spaces:
        _sh("ip", "netns", "exec", space, "sysctl", "-q", *settings)
    for number, (a, b) in enumerate(graph.ends.tolist()):
        ends = f"c{2 * number} netns {spaces[a]}", f"c{2 * number + 1} netns {spaces[b]}"
        _sh("ip", *"link add name {} type veth peer name {}".format(*ends).split())
    orders = [["link set lo up", f"address add {BACKHAUL + n} dev lo"] for n in range(graph.nodes)]
    for number, (a, _) in enumerate(graph.directions.tolist()):
        orders[a].append(f"link set c{number} addrgenmode none gso_max_segs 1 up")
        rate = mbps if graph.rate_mbps is None else graph.rate_mbps[number // 2]
        _sh("tc", *f"-n {spaces[a]} qdisc add dev c{number} root {bucket(rate)}".split())
    hosts = [*range(graph.stations), *[graph.core or 0] * (graph.core is not None)]
    pairs = np.array(list(product(hosts, hosts)))
    directions, counts = graph.routes(*pairs.T)
    for (source, goal), number in zip(np.repeat(pairs, counts, 0), directions, strict=True):
        at, following = graph.directions[number].tolist()
        source, goal = int(source), int(goal)
        route = f"route add {BACKHAUL + goal} via {BACKHAUL + following} dev c{number} onlink"
        if at == source:
            orders[at].append(f"{route} src {BACKHAUL + source}")
        else:  # each sender has its own ways
            table = f"table {1000 + source}"
            orders[at] += [f"rule add from {BACKHAUL + source} {table}", f"{route} {table}"]
    for space, own in zip(spaces, orders, strict=True):
        _sh("ip", "-n", space, "-batch", "-", text="\n".join(dict.fromkeys(own)))


def _lay_control(name: str, spaces: list[str]) -> list[IPv4Address]:
    """A bridge in the namespace `name`, which this machine and each node are joined to."""
    taken = _sh("ip", "-brief", "address")
    first = next(own for n in range(256) if f" {(own := CONTROL + 256 * n) + 1}/" not in taken)
    orders, hosts = (
        ["link add name hub up type bridge"],
        [first + 2 + n for n in range(len(spaces))],
    )
    for number, (space, address) in enumerate(
        zip([None, *spaces], [first + 1, *hosts], strict=True)
    ):
        there, device = (["-n", space], "control") if space else ([], name)
        _sh(
            "ip",
            *there,
            *f"link add name {device} up type veth peer p{number} netns {name}".split(),
        )
        _sh("ip", *there, "address", "add", f"{address}/24", "dev", device)
        orders.append(f"link set p{number} master hub up")
    _sh("ip", "-n", name, "-batch", "-", text="\n".join(orders))
    return hosts


def _start(
    stack: contextlib.ExitStack, space: str | None, token: str, *command: str
) -> "subprocess.Popen[str]":
    """As the user who called sudo, and in any case with no capability."""
    plain = ["setpriv", "--bounding-set=-all", "--inh-caps=-all", "--no-new-privs"]
    environment = os.environ | {"RZF_TOKEN": token}
    if number := os.environ.get("SUDO_UID"):
        user = pwd.getpwuid(int(number))
        plain += [f"--reuid={user.pw_uid}", f"--regid={user.pw_gid}", "--init-groups"]
        environment["HOME"] = user.pw_dir
    inside = ["ip", "netns", "exec", space] if space else []
    whole = [*inside, *plain, sys.executable, "-m", *command, "--log-level", "warning"]
    process = subprocess.Popen(
        whole, stdout=subprocess.PIPE, text=True, env=environment, start_new_session=True
    )
    stack.enter_context(process)
    stack.callback(_stop, process)
    return process


def _stop(process: "subprocess.Popen[str]") -> None:
    process.terminate()
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(20)
    process.kill()


def _url(server: "subprocess.Popen[str]") -> str:
    assert server.stdout
    ready = select.select([server.stdout], [], [], START_SECONDS)[0]
    if not (words := ready and server.stdout.readline().split()):
        raise RzfError("a server did not start; its own message, if any, is above")
    return words[-1]


def _sh(*command: str, text: str | None = None) -> str:
    try:
        done = subprocess.run(command, input=text, capture_output=True, text=True, timeout=60)
    except FileNotFoundError:
        raise RzfError(f"there is no {command[0]}; install iproute2") from None
    if done.returncode:
        hint = "; run this with sudo" * bool(os.geteuid())
        raise RzfError(f"`{' '.join(command)}` failed: {done.stderr.strip()}{hint}")
    return done.stdout


def main() -> None:
    parser = argparse.ArgumentParser(description="Serve a testbed on cables with a real rate.")
    parser.add_argument("topology", help="star, chain, or a file of cables")
    parser.add_argument("--stations", type=int, required=True)
    parser.add_argument("--rate-mbps", type=float, default=10, help="unless the file has one")
    parser.add_argument("--port", type=int, default=8000, help="the orchestrator's; 0 picks one")
    flags = parser.parse_args()
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, signal.default_int_handler)
    try:
        with shaped(flags.topology, flags.stations, flags.rate_mbps, flags.port) as network:
            print(f"Ready until Ctrl-C. In another terminal:\nexport RZF_TOKEN={network.token}")
            print(f"rzf run line --stations {flags.stations} --on {network.url}", flush=True)
            signal.pause()
    except KeyboardInterrupt:
        pass
    except RzfError as error:
        sys.exit(f"namespaces: {error}")


if __name__ == "__main__":
    main()
