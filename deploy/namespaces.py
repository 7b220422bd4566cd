"""A testbed whose cables have a real rate, in network namespaces.

docs/measurements.md shows its use.

The orchestrator, which directs a run, has a model that predicts how long messages take on the
cables. This testbed measures that time. Each node of the topology, a base station or a switch, is a
Linux network namespace. They are joined by two separate networks:

- The backhaul. Each cable is a veth pair, with a token bucket at both ends. Node n has the address
  BACKHAUL + n, and static routes send each packet along the cables that the model sends it along.
- The control network, on which the orchestrator gives its orders. It is a bridge with no limit on
  its rate, so that orders take nothing from the cables.

Each station has a daemon, the `bsnode` server that does its computing. The core is the switch at
which users' data enters the network. If there is one, a further daemon runs there as the centre,
which computes for the centralized scheme.

This script needs root; the daemons and the orchestrator that it starts have no privilege.
"""

import argparse
import contextlib
import json
import os
import pwd
import secrets
import select
import shutil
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
from shaper import single_frame_commands, token_bucket

from bsnode.errors import InputError, RzfError
from orchestrator.planning.built_in_graphs import built_in_graph
from orchestrator.planning.cable_graph import CableGraph
from orchestrator.planning.file_graph import graph_from_file
from orchestrator.readers.graph_file import read_graph

MAX_NODES = 128
START_SECONDS = 120  # for a server to say where it listens
STOP_SECONDS = 20  # for it to end, before it is killed
DAEMON_PORT = 8100
# The two halves of 198.18.0.0/15, which RFC 2544 sets aside for benchmarks.
CONTROL = IPv4Address("198.18.0.0")
BACKHAUL = IPv4Address("198.19.0.1")
FIRST_ROUTING_TABLE = 1000  # packets from node n are forwarded by the table of this number plus n

KERNEL_SETTINGS = (
    "net.ipv4.ip_forward=1",
    # A reply may come back along other cables, and must not be filtered out for that.
    "net.ipv4.conf.all.rp_filter=0",
    "net.ipv4.conf.default.rp_filter=0",
    # These make a station's connections take turns, as in the model. See docs/measurements.md.
    "net.ipv4.tcp_congestion_control=reno",
    "net.ipv4.tcp_limit_output_bytes=1",
)


class ShapedTestbed(NamedTuple):
    """A running testbed: its cables, and how to reach its orchestrator."""

    graph: CableGraph
    namespaces: list[str]  # by node
    url: str
    token: str

    def counters(self) -> dict[tuple[int | str, int | str], tuple[int, int]]:
        """Return the bytes and packets that the kernel has sent over each cable, by (from, to)."""
        counters = {}
        for direction, (sender, receiver) in enumerate(self.graph.directions.tolist()):
            namespace = self.namespaces[sender]
            listing = _run(f"ip -n {namespace} -s -json link show {_interface(direction)}")
            sent = json.loads(listing)[0]["stats64"]["tx"]
            ends = (self.graph.node_name(sender), self.graph.node_name(receiver))
            counters[ends] = (sent["bytes"], sent["packets"])
        return counters


@contextlib.contextmanager
def shaped(topology: str, stations: int, mbps: float, port: int = 0) -> Iterator[ShapedTestbed]:
    """Build and start a testbed, and take all of it down again at the end.

    `topology` is "star", "chain" or a file of cables. `mbps` is the rate of each cable for which no
    file gives one. `port` is the orchestrator's, and 0 picks one.
    """
    if not shutil.which("ethtool"):
        raise RzfError("there is no ethtool; install it, and run this with sudo")
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)  # the orchestrator reads a file here, as another user
        graph, topology_argument = _load_topology(topology, stations, mbps, folder)
        token = os.environ.get("RZF_TOKEN") or secrets.token_urlsafe(32)

        # This names the control bridge's namespace, and also the host's interface to that bridge.
        hub = f"rzf{os.getpid()}"
        namespaces = [f"{hub}-{node}" for node in range(graph.nodes)]
        for namespace in (hub, *namespaces):
            _run(f"ip netns add {namespace}")
            stack.callback(_run, f"ip netns delete {namespace}")
        _build_backhaul(graph, namespaces, mbps)
        stack.callback(subprocess.run, ["ip", "link", "del", hub], capture_output=True, timeout=30)
        control_addresses = _build_control_network(hub, namespaces)

        _start_daemons(stack, graph, namespaces, token)
        urls = [f"http://{control_addresses[node]}:{DAEMON_PORT}" for node in _daemon_nodes(graph)]
        command = ["orchestrator", "serve", "--nodes", ",".join(urls), "--port", str(port)]
        command += ["--shaped", topology_argument, "--shaped-mbps", str(mbps)]
        orchestrator = _start_server(stack, None, token, command)
        yield ShapedTestbed(graph, namespaces, _wait_for_url(orchestrator), token)


def _load_topology(
    topology: str, stations: int, mbps: float, folder: Path
) -> tuple[CableGraph, str]:
    """Return the cables to build, and the name or file that describes them to the orchestrator.

    A file is copied into `folder` without its delays, since no delay is shaped. Delays affect the
    routes, so the graph is read back from the copy, to have the same routes as the orchestrator.
    """
    if not (1 < stations <= MAX_NODES and 1e-3 <= mbps <= 1e6):
        raise InputError(f"give 2 to {MAX_NODES} stations, and 0.001 to 1,000,000 Mbit/s")
    if topology in ("star", "chain"):
        return built_in_graph(topology, stations, None), topology

    graph = graph_from_file(read_graph(Path(topology)), stations, ())
    if graph.nodes > MAX_NODES:
        raise InputError(f"{topology} has {graph.nodes} nodes; use at most {MAX_NODES}")
    # If station 0 reaches every station, then all of them reach each other.
    pairs_with_station_0 = np.array([(0, station) for station in range(stations)])
    graph.check_connected(pairs_with_station_0)

    copy = folder / "cables.toml"
    copy.write_text(_toml_without_delays(graph, default_mbps=mbps))
    copy.chmod(0o644)
    return graph_from_file(read_graph(copy), stations, ()), str(copy)


def _toml_without_delays(graph: CableGraph, default_mbps: float) -> str:
    """Return a file of these cables, each with a rate and with no delay."""

    def name(node: int) -> str:
        return json.dumps(graph.node_name(node))  # a number, or a switch's name in quotes

    lines = []
    if graph.core is not None:
        lines.append(f"core = {name(graph.core)}")
    rates_mbps = np.nan_to_num(np.asarray(graph.rate_mbps), nan=default_mbps)
    for (a, b), rate_mbps in zip(graph.ends.tolist(), rates_mbps, strict=True):
        lines += ["[[cables]]", f"from = {name(a)}", f"to = {name(b)}", f"rate_mbps = {rate_mbps}"]
    return "\n".join(lines)


def _daemon_nodes(graph: CableGraph) -> list[int]:
    """Return the nodes that run a daemon: the stations, and the core if there is one."""
    nodes = list(range(graph.stations))
    if graph.core is not None:
        nodes.append(graph.core)
    return nodes


def _interface(direction: int) -> str:
    """Return the interface by which a direction leaves its node. Cable c has 2 c and 2 c + 1."""
    return f"c{direction}"


def _build_backhaul(graph: CableGraph, namespaces: list[str], default_mbps: float) -> None:
    """Join the nodes' namespaces with shaped cables, and give each node its address and routes."""
    for namespace in namespaces:
        _run(f"ip netns exec {namespace} sysctl -q {' '.join(KERNEL_SETTINGS)}")
    for cable, (a, b) in enumerate(graph.ends.tolist()):
        end_at_a = f"{_interface(2 * cable)} netns {namespaces[a]}"
        end_at_b = f"{_interface(2 * cable + 1)} netns {namespaces[b]}"
        _run(f"ip link add name {end_at_a} type veth peer name {end_at_b}")

    # Each node's `ip` commands are collected, and run in one batch.
    commands = [
        ["link set lo up", f"address add {BACKHAUL + node} dev lo"] for node in range(graph.nodes)
    ]
    for direction, (sender, _) in enumerate(graph.directions.tolist()):
        interface = _interface(direction)
        for command in single_frame_commands(interface):
            _run(f"ip netns exec {namespaces[sender]} {command}")
        # No IPv6 address, whose chatter would be counted.
        commands[sender].append(f"link set {interface} addrgenmode none up")
        mbps = default_mbps if graph.rate_mbps is None else graph.rate_mbps[direction // 2]
        _run(f"tc -n {namespaces[sender]} qdisc add dev {interface} root {token_bucket(mbps)}")
    for node, command in _routing_commands(graph):
        commands[node].append(command)

    for namespace, node_commands in zip(namespaces, commands, strict=True):
        # Routes from one source yield the same rule at a node, and `ip` refuses to add it twice.
        without_repeats = dict.fromkeys(node_commands)
        _run(f"ip -n {namespace} -batch -", stdin="\n".join(without_repeats))


def _routing_commands(graph: CableGraph) -> Iterator[tuple[int, str]]:
    """Yield (node, `ip` command) for each step of the route from each daemon to each other."""
    nodes = _daemon_nodes(graph)
    pairs = np.array(list(product(nodes, nodes)))
    # A step crosses one cable in one direction. `directions` has the steps of all routes, one route
    # after the other, so each (source, destination) is repeated once for each step of its route.
    directions, steps_per_route = graph.routes(pairs[:, 0], pairs[:, 1])
    pair_of_step = np.repeat(pairs, steps_per_route, axis=0).tolist()

    for (source, destination), direction in zip(pair_of_step, directions, strict=True):
        node, next_node = graph.directions[direction].tolist()
        route = (
            f"route add {BACKHAUL + destination} via {BACKHAUL + next_node} "
            f"dev {_interface(direction)} onlink"
        )
        if node == source:
            yield node, f"{route} src {BACKHAUL + source}"
        else:
            # Two sources' routes to one destination may part at this node, so each has a table.
            table = f"table {FIRST_ROUTING_TABLE + source}"
            yield node, f"rule add from {BACKHAUL + source} {table}"
            yield node, f"{route} {table}"


def _build_control_network(hub: str, namespaces: list[str]) -> list[IPv4Address]:
    """Join the host and each node to a bridge, and return each node's address on that network.

    The bridge is in the namespace that `hub` names, and its own name is always "hub". The host,
    where the orchestrator runs, has the address x.x.x.1, and the nodes follow from x.x.x.2.
    """
    subnet = _free_control_subnet()
    node_addresses = [subnet + 2 + node for node in range(len(namespaces))]

    # Each member has an `ip` command that acts in its namespace, an interface and an address.
    host_address = subnet + 1
    members = [("ip", hub, host_address)]
    for namespace, address in zip(namespaces, node_addresses, strict=True):
        members.append((f"ip -n {namespace}", "control", address))

    bridge_commands = ["link add name hub up type bridge"]
    for number, (ip_command, interface, address) in enumerate(members):
        bridge_port = f"p{number}"  # the other end of the member's veth pair
        _run(f"{ip_command} link add name {interface} up type veth peer {bridge_port} netns {hub}")
        _run(f"{ip_command} address add {address}/24 dev {interface}")
        bridge_commands.append(f"link set {bridge_port} master hub up")
    _run(f"ip -n {hub} -batch -", stdin="\n".join(bridge_commands))
    return node_addresses


def _free_control_subnet() -> IPv4Address:
    """Return the first /24 of CONTROL that no other testbed on this machine is using."""
    addresses_in_use = _run("ip -brief address")
    subnets = (CONTROL + 256 * number for number in range(256))
    return next(subnet for subnet in subnets if f" {subnet + 1}/" not in addresses_in_use)


def _start_daemons(
    stack: contextlib.ExitStack, graph: CableGraph, namespaces: list[str], token: str
) -> None:
    """Start each daemon in its node's namespace, and wait until all of them listen."""
    daemons = []
    for node in _daemon_nodes(graph):
        backhaul_url = f"http://{BACKHAUL + node}:{DAEMON_PORT}"
        command = ["bsnode", "--host", "0.0.0.0", "--advertise", backhaul_url]
        if node == graph.core:
            command.append("--centre")
        daemons.append(_start_server(stack, namespaces[node], token, command))
    for daemon in daemons:
        _wait_for_url(daemon)


def _start_server(
    stack: contextlib.ExitStack, namespace: str | None, token: str, command: list[str]
) -> "subprocess.Popen[str]":
    """Start `python -m COMMAND` in a namespace, or outside all. `stack` stops it at its end.

    It runs as the user who called sudo, if any, and in any case with no capability.
    """
    environment = os.environ | {"RZF_TOKEN": token}
    prefix = []
    if namespace:
        prefix += ["ip", "netns", "exec", namespace]
    prefix += ["setpriv", "--bounding-set=-all", "--inh-caps=-all", "--no-new-privs"]
    sudo_uid = os.environ.get("SUDO_UID")
    if sudo_uid:
        user = pwd.getpwuid(int(sudo_uid))
        prefix += [f"--reuid={user.pw_uid}", f"--regid={user.pw_gid}", "--init-groups"]
        environment["HOME"] = user.pw_dir

    process = subprocess.Popen(
        [*prefix, sys.executable, "-m", *command, "--log-level", "warning"],
        stdout=subprocess.PIPE,
        text=True,
        env=environment,
        start_new_session=True,  # so that Ctrl-C reaches only this script, which stops it in order
    )
    stack.enter_context(process)
    stack.callback(_stop_server, process)
    return process


def _stop_server(process: "subprocess.Popen[str]") -> None:
    process.terminate()
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(STOP_SECONDS)
    process.kill()


def _wait_for_url(server: "subprocess.Popen[str]") -> str:
    """Wait for a server's first line, "listening on URL", and return the URL."""
    assert server.stdout
    readable, _, _ = select.select([server.stdout], [], [], START_SECONDS)
    if readable:
        words = server.stdout.readline().split()
        if words:
            return str(words[-1])
    raise RzfError("a server did not start; its own message, if any, is above")


def _run(command: str, stdin: str | None = None) -> str:
    """Run a command, split at its spaces and with no shell. Return its output, or raise."""
    words = command.split()
    try:
        process = subprocess.run(words, input=stdin, capture_output=True, text=True, timeout=60)
    except FileNotFoundError:
        raise RzfError(f"there is no {words[0]}; install iproute2") from None
    if process.returncode:
        message = f"`{command}` failed: {process.stderr.strip()}"
        if os.geteuid() != 0:
            message += "; run this with sudo"
        raise RzfError(message)
    return process.stdout


def main() -> None:
    """Serve a testbed as the command line says, until Ctrl-C, SIGTERM or SIGHUP."""
    parser = argparse.ArgumentParser(description="Serve a testbed on cables with a real rate.")
    parser.add_argument("topology", help="star, chain, or a file of cables")
    parser.add_argument("--stations", type=int, required=True, help="the number of stations")
    parser.add_argument(
        "--rate-mbps", type=float, default=10, help="each cable's rate, unless the file gives one"
    )
    parser.add_argument(
        "--port", type=int, default=8000, help="the orchestrator's port; 0 picks one"
    )
    flags = parser.parse_args()
    # These then raise KeyboardInterrupt, so that the namespaces are taken down. A shell's
    # background job would otherwise ignore SIGINT.
    for signal_number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(signal_number, signal.default_int_handler)
    try:
        with shaped(flags.topology, flags.stations, flags.rate_mbps, flags.port) as testbed:
            print(f"Ready until Ctrl-C. In another terminal:\nexport RZF_TOKEN={testbed.token}")
            print(f"rzf run line --stations {flags.stations} --on {testbed.url}", flush=True)
            signal.pause()
    except KeyboardInterrupt:
        pass
    except RzfError as error:
        sys.exit(f"namespaces: {error}")


if __name__ == "__main__":
    main()
