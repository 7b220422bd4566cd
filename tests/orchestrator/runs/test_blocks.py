import pytest

NETWORK = {"stations": 8, "users": 6, "routing": "anchor"}


def paid(result, name):
    return [block["by_class"][name]["message_bytes"] for block in result.blocks]


@pytest.mark.parametrize(
    "method",
    [
        {"algorithm": "ccoi", "damping": 0.8},
        {"algorithm": "bp", "covariances": "statistics"},
        {"covariances": "statistics"},
    ],
    ids=str,
)
def test_statistics_are_paid_for_once_per_change(run, method):
    result = run("paper-small", **NETWORK, **method, blocks=4, tau=2)
    assert [block["status"] for block in result.blocks] == ["converged"] * 4
    assert [size > 0 for size in paid(result, "statistics")] == [True, False, True, False]
    assert not any(paid(result, "channel"))
    assert [row["round"] for row in result.rounds] == list(range(1, len(result.rounds) + 1))


@pytest.mark.parametrize("codec", ["complex128", "delta4"])
def test_covariances_of_the_previous_block(run, codec):
    options = {"algorithm": "bp", "covariances": "previous", "aging": 0.95, "codec": codec}
    result = run("paper-small", **NETWORK, **options, blocks=3)
    assert result.status == "converged"
    assert paid(result, "channel")[0] > 0 == sum(paid(result, "channel")[1:])


@pytest.mark.parametrize("algorithm", ["auto", "bp", "amp", "ccoi", "admm", "pcg"])
def test_a_warm_start_on_a_slow_channel_saves_rounds(run, algorithm):
    options = NETWORK | {"algorithm": algorithm, "blocks": 2, "aging": 0.9999, "symbols": [1] * 24}
    options |= {"stations": 14, "users": 12, "tol": 1e-4}
    cold, warm = (run("paper-small", **options, warm_start=flag) for flag in (False, True))
    assert cold.status == warm.status == "converged"
    assert warm.blocks[1]["rounds"] < cold.blocks[1]["rounds"]


def test_central_sends_an_unchanged_channel_once(run):
    result = run("paper-small", **NETWORK, algorithm="central", blocks=2, aging=1)
    assert result.status == "converged"
    assert paid(result, "channel")[0] > 0 == paid(result, "channel")[1]


def test_without_a_trace_only_the_last_round_is_scored(run):
    traced, bare = (run("paper-small", **NETWORK, trace=flag) for flag in (True, False))
    assert [row["error"] for row in bare.rounds] == [None] * (len(traced.rounds) - 1) + [
        traced.error
    ]


def test_the_correlation_between_blocks_has_two_names(run):
    new, old = (run("line", blocks=2, **{name: 0.9}) for name in ("block_correlation", "aging"))
    assert (new.spec, new.rate) == (old.spec, old.rate)
