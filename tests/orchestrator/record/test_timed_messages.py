"""Times on one clock, from made-up hosts whose clocks and latencies are known."""

import numpy as np
import pytest

from bsnode.wire.reports import TimingReport
from orchestrator.record.clock_offsets import USUAL_DRIFT
from orchestrator.record.timed_messages import FetchedLog, TimedMessages

OFFSETS_S = np.array([50.0, 86_400.0, -7.5])
CHAIN = [(0, 1), (1, 0), (1, 2), (2, 1)]
ROUNDS = 20  # in a block, 10 ms apart


def play(latencies_s, offsets_s=OFFSETS_S, drifts=(0, 0, 0), blocks=30):
    """Return the log, each saved time's error, and each saved latency. Blocks are 1 s apart.

    `latencies_s` has the least latency of each direction. Each host has one station.
    """
    rng = np.random.default_rng(0)
    log = TimedMessages()

    def reading(host, true_s):
        return offsets_s[host] + (1 + np.array(drifts)[host]) * true_s

    errors_s = []
    saved_latencies_s = []
    for block in range(blocks):
        rows = [(block, n, n, *ends) for n in range(1, ROUNDS + 1) for ends in latencies_s]
        table = np.array(rows)
        senders, receivers = table[:, 3:].T
        sent_s = block + 0.01 * np.arange(len(rows)) / len(latencies_s)
        waits_s = rng.exponential(1e-4, len(rows))
        arrived_s = sent_s + np.tile(list(latencies_s.values()), ROUNDS) + waits_s
        for host in range(3):
            sends = senders == host
            takes = receivers == host
            report = TimingReport(
                clock=str(host),
                now_s=reading(host, block + 0.503),
                sent=np.pad(table[sends], ((0, 0), (0, 5))),
                sent_s=reading(host, sent_s[sends]),
                arrived=table[takes],
                arrived_s=reading(host, arrived_s[takes]),
                dropped=0,
            )
            log.add(FetchedLog(f"host {host}", [report], 1e3 + block + 0.5, 1e3 + block + 0.504))

        saved = np.concatenate([log.take(block, 7), log.take(block, ROUNDS)])
        order = np.lexsort([saved[name] for name in ("receiver", "sender", "round")])
        saved = saved[order]
        errors_s += [saved["sent_s"] - sent_s, saved["arrived_s"] - arrived_s]
        saved_latencies_s.append(saved["arrived_s"] - saved["sent_s"])
    return log, abs(np.concatenate(errors_s)), np.concatenate(saved_latencies_s)


def widest_bound_s(log):
    return max(clock["bound_seconds"] for clock in log.clocks)


def test_equal_latencies_give_the_offsets():
    log, errors_s, _ = play(dict.fromkeys(CHAIN, 2e-4))
    found_s = [clock["offset_seconds"] for clock in log.clocks]
    assert found_s == pytest.approx(OFFSETS_S - OFFSETS_S[0], abs=5e-5)
    assert errors_s.max() < 1e-4
    assert 4e-4 < widest_bound_s(log) < 6e-4  # the latency of two hops


def test_unequal_latencies_err_by_half_their_difference_and_keep_the_bound():
    log, errors_s, latencies_s = play(dict.fromkeys(CHAIN, 1e-5) | {(1, 2): 6.1e-4})
    assert np.percentile(errors_s, 90) == pytest.approx(3e-4, abs=3e-5)
    assert errors_s.max() <= widest_bound_s(log)
    assert latencies_s.min() > 0


def test_drift_is_followed():
    log, errors_s, _ = play(dict.fromkeys(CHAIN, 1e-4), drifts=(0, 45e-6, -45e-6))
    assert errors_s.max() <= widest_bound_s(log) < 4e-4  # each clock has moved by 1.3 ms
    assert log.drift == USUAL_DRIFT


def test_a_drift_beyond_any_quartz_is_noticed():
    log, errors_s, _ = play(dict.fromkeys(CHAIN, 1e-4), drifts=(0, 0.01, 0))
    assert log.drift > USUAL_DRIFT
    assert errors_s.max() < 0.005  # that clock has moved by 0.3 s


def test_messages_that_go_one_way_leave_the_orchestrators_requests():
    log, errors_s, _ = play({(0, 1): 1e-4, (1, 2): 1e-4})
    assert errors_s.max() <= widest_bound_s(log) < 0.004


def test_daemons_with_one_clock_keep_their_exact_times():
    log, errors_s, _ = play(dict.fromkeys(CHAIN, 1e-5) | {(1, 2): 6e-4}, offsets_s=np.full(3, 9.0))
    assert [clock["offset_seconds"] for clock in log.clocks] == [0, 0, 0]
    assert errors_s.max() < 1e-9
