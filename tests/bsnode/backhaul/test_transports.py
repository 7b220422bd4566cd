import asyncio

import numpy as np
import pytest

from bsnode.backhaul.inbox import Inbox
from bsnode.errors import PeerError
from bsnode.options import Method
from bsnode.wire import arrays, messages
from orchestrator import Testbed
from orchestrator.planning.assignments import deployment_for
from tests.dense import planned, small_channel
from tests.relay import RelayedProvider

NETWORK = {"stations": 5, "users": 6, "strongest": 3, "symbols": 2, "rounds": 14}


@pytest.fixture(scope="module")
def unruly():
    """Runs on daemons, some of whose messages come late or twice."""
    with Testbed() as testbed:
        testbed.supply = relays = RelayedProvider()

        def run(fault, *arguments, **options):
            relays.fault, before = fault, relays.faults_made
            result = testbed.run(*arguments, **options)
            assert relays.faults_made > before
            return result

        yield run


@pytest.mark.parametrize(
    "method",
    [
        {"algorithm": "bp"},
        {"algorithm": "ccoi", "routing": "anchor"},
        {"algorithm": "auto", "routing": "anchor", "codec": "delta4"},
        {"algorithm": "pcg"},
        {"algorithm": "central"},
    ],
    ids=lambda method: method["algorithm"],
)
def test_every_transport_and_arrival_order_gives_the_same_x(run, on_daemons, unruly, method):
    options = NETWORK | method
    first = run("paper-small", **options)
    others = [
        on_daemons("paper-small", **options),
        on_daemons("paper-small", **options, transport="http"),
        on_daemons("paper-small", **options, daemons=2),
    ]
    others += [unruly(fault, "paper-small", **options) for fault in ("reorder", "duplicate")]
    for other in others:
        assert np.array_equal(other.x, first.x), other.message
        assert other.backhaul["message_bytes"] == first.backhaul["message_bytes"]
    assert first.backhaul["wire_bytes"] is None
    nodes = [station["node"] for station in others[2].stations]
    for link in others[2].backhaul["links"]:
        assert link["on_socket"] == (nodes[link["from"]] != nodes[link["to"]])
        assert link["on_socket"] or link["wire_bytes"] == 0


def test_wire_bytes_are_what_a_relay_sees():
    with Testbed() as testbed:
        testbed.supply = relays = RelayedProvider()
        for transport in ("websocket", "http"):
            for more in (
                {},
                {"symbols": 3000},
                {"codec": "delta4", "routing": "anchor", "delay_ms": 1},
            ):
                relays.count = 0
                options = {"stations": 2, "users": 2, "rounds": 9, "transport": transport} | more
                backhaul = testbed.run("paper-small", **options).backhaul
                assert backhaul["wire_bytes"] == relays.count > backhaul["message_bytes"]
                assert sum(link["wire_bytes"] for link in backhaul["links"]) == relays.count


@pytest.mark.parametrize(("routing", "terms", "hops"), [("direct", 3 * 2, 1), ("anchor", 2 * 2, 2)])
def test_payload_as_counted_by_hand(run, routing, terms, hops):
    """One user of 2 antennas on 3 stations, with 5 symbols."""
    h, options = small_channel(shape=(1, 2, 3, 4))
    result = run(h, **options, algorithm="amp", routing=routing, symbols=5, rounds=4, tol=0)
    row = result.rounds[1]
    assert row["by_class"]["data"]["payload_bytes"] == terms * 2 * 5 * 16
    assert row["by_class"]["channel"]["payload_bytes"] == terms * 4 * 8  # Hermitian: 4 reals
    assert (row["messages"], row["hops"]) == (terms, hops)
    # Per message: array, step and nil, and 2 bytes before each part. Two carry 16 bytes of figures.
    assert row["message_bytes"] == row["payload_bytes"] + terms * 7 + 2 * 17


def test_a_station_knows_and_reaches_only_its_own(run):
    options = {"user_antennas": [1, 2] * 19, "modulation": "gaussian"}
    plan, scenario = planned("cellular", **options)
    network = scenario.network
    neighbours = {}
    for station in range(19):
        body = arrays.pack(
            deployment_for(plan, scenario, [station], dict.fromkeys(range(19), "")).model_dump()
        )
        own = scenario.serving & (network.bs == station)
        assert [scenario.h[0, e, 0, 0].tobytes() in body for e in range(len(own))] == own.tolist()
        users = np.repeat(np.arange(38), network.user_antennas)
        found = [symbol.tobytes() in body for symbol in scenario.s[0, :, 0]]
        assert found == np.isin(users, network.ue[own]).tolist()
        neighbours[station] = set(
            network.bs[scenario.serving & np.isin(network.ue, network.ue[own])]
        )
    assert min(map(len, neighbours.values())) < 19
    for algorithm in ("auto", "pcg", "central"):
        links = run("cellular", **options, algorithm=algorithm, routing="anchor").backhaul["links"]
        assert links
        assert all(link["to"] in neighbours[link["from"]] for link in links)


@pytest.mark.parametrize(
    ("data", "words"), [(b"\xff\xff", "not msgpack"), (messages.encode(999, None, []), "far ahead")]
)
def test_nonsense_fails_the_station_and_names_the_sender(data, words):
    inbox = Inbox(np.array([1]), Method())
    inbox.deliver(0, data)
    with pytest.raises(PeerError, match=f"station 1 sent .*{words}"):
        asyncio.run(inbox.collect([0]))
