"""A port's log of timed messages, under a driver that is not the daemon's runner."""

import asyncio
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest

from bsnode.backhaul import timing_log
from bsnode.backhaul.port import Port
from bsnode.exchange.hop import Hop, wait_for
from bsnode.options import Method
from bsnode.wire.reports import SENT_COLUMNS

PARTS = [b"values", b"csi"]
SIZE = len(msgpack.packb([1, None, *PARTS]))


class Cable:
    """A transport that keeps what it is given."""

    def __init__(self):
        self.sent = []

    def send(self, step, message, column):
        self.sent.append(message.data)


@pytest.fixture
def port():
    """Give the port of stations 4 and 5. Station 4's neighbours are 5, and 7 and 8 elsewhere."""
    roster = SimpleNamespace(
        station_number=np.array([4, 5]),
        pair_station=np.array([0, 0, 0]),
        neighbour_number=np.array([5, 7, 8]),
        neighbour_index=np.array([1, -1, -1]),
    )
    port = Port(roster, Method())
    port.transports = {1: Cable(), 2: Cable()}
    return port


def send_to_5_and_7(port):
    sizes = tuple(np.full(2, len(part)) for part in PARTS)
    asyncio.run(port.exchange(Hop(np.array([0, 1]), sizes, ("data", "channel"), {1: PARTS})))


def column(report, name):
    return report.sent[:, SENT_COLUMNS.index(name)].tolist()


def test_a_port_logs_nothing_unasked(port):
    send_to_5_and_7(port)
    assert port.log is None


def test_blocks_that_each_begin_at_step_1_are_told_apart(port):
    log = port.start_log()
    log.header_bytes = 10
    for block in (3, 1 << 40):
        port.inbox = port.inbox.empty_at_step(1)
        log.begin_round(block, 1)
        send_to_5_and_7(port)

    assert list(map(len, port.transports[1].sent)) == [SIZE, SIZE]
    report = log.drain(1)
    assert column(report, "block") == [3, 3, 1 << 40, 1 << 40]
    assert column(report, "step") == [1] * 4
    assert column(report, "receiver") == [5, 7] * 2
    assert column(report, "channel_bytes") == [3] * 4
    assert column(report, "data_bytes") == [SIZE - 3, SIZE - 3 + 10] * 2


def test_a_wait_that_is_given_up_keeps_what_had_come(port):
    log = port.start_log()
    log.begin_round(2, 6)
    port.inbox.deliver(2, msgpack.packb([1, None, b"x"]))
    with pytest.raises(TimeoutError):
        asyncio.run(asyncio.wait_for(port.exchange(wait_for([1, 2])), 0.01))
    assert log.drain(1).arrived.tolist() == [[2, 6, 1, 8, 4]]


def test_a_full_log_drops_whole_rounds_and_counts_them(port, monkeypatch):
    monkeypatch.setattr(timing_log, "MAX_LOG_BYTES", 1)
    log = port.start_log()
    for number in (1, 2, 3):
        log.begin_round(0, number)
        send_to_5_and_7(port)
        send_to_5_and_7(port)
    report = log.drain(1)
    assert (column(report, "round"), report.dropped) == ([1] * 4, 8)
    assert not log.is_full


def test_a_request_that_is_repeated_loses_nothing(port):
    log = port.start_log()
    send_to_5_and_7(port)
    assert column(log.drain(1), "step") == [1, 1]
    send_to_5_and_7(port)
    assert column(log.drain(1), "step") == [1, 1]
    assert column(log.drain(2), "step") == [2, 2]
    assert column(log.drain(3), "step") == []
