import contextlib
import tracemalloc

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bsnode.errors import InputError, PeerError
from bsnode.exchange.hop import NO_INDICES
from bsnode.exchange.part_coding import PartDecoder, PartEncoder
from bsnode.exchange.roster import build_rosters
from bsnode.exchange.wiring import Deliveries, TableShape, Wiring
from bsnode.wire import arrays, codecs, messages
from bsnode.wire.rows import MatrixRows, ValueRows
from tests.dense import deployment
from tests.families import gaussian

NAMES = ["complex128", "complex64", "bfp6", "bfp9", "bfp16", "delta2", "delta4", "delta8"]
BOTH_ROWS = np.arange(2)


def two_row_wiring():
    """Return a hop in which a station sends two rows to another daemon, and gets two back."""
    (roster,) = build_rosters(deployment([0], "paper-small", stations=2, users=2))
    pairs = np.zeros(2, int)
    return Wiring(
        roster,
        links=BOTH_ROWS,
        sent_rows=BOTH_ROWS,
        sent_pairs=pairs,
        table_shape=TableShape(slots=1, columns=2),
        inside=Deliveries(NO_INDICES, NO_INDICES, NO_INDICES),
        outside=Deliveries(source=BOTH_ROWS, place=BOTH_ROWS, pair=pairs),
    )


WIRING = two_row_wiring()


def test_bits_are_packed_as_by_hand():
    packed = codecs.pack_bits(np.array([[1, -1, 3, -4]]), 3)
    assert packed.tolist() == [[0b001_111_01, 0b1_100_0000]]
    assert codecs.unpack_bits(packed, 3, 4).tolist() == [[1, -1, 3, -4]]


@pytest.mark.parametrize("bits", range(6, 17))
def test_block_floats_take_3_width_plus_1_bytes_per_12_samples(bits):
    rows = np.random.default_rng(bits).normal(size=(3, 48))
    codec = codecs.value_codec(f"bfp{bits}", ValueRows(24, 1, 1))
    packed = codec.encode(rows)
    assert packed.shape == (3, 2 * (3 * bits + 1))
    assert abs(codec.decode(packed, np.full(3, 48)) - rows).max() < abs(rows).max() * 1 / (
        2 ** (bits - 1) - 1
    )


def test_a_last_short_span_of_block_floats_is_not_padded(run):
    result = run(
        "paper-small",
        stations=2,
        users=1,
        user_antennas=1,
        batch=13,
        algorithm="admm",
        codec="bfp9",
        rounds=60,
    )
    assert result.rounds[1]["payload_bytes"] == 2 * (28 + 1 + 3)
    assert result.error < 0.02


@given(st.sampled_from(NAMES), st.integers(1, 14), st.integers(1, 3), st.integers(-20, 8))
def test_both_ends_hold_the_same_numbers_and_differences_close_in(name, batch, symbols, decades):
    layout = ValueRows(batch, 2, symbols)
    values = gaussian(np.random.default_rng(batch), batch, 2, 2, symbols) * 10.0**decades
    values[:, 0, 1] = 0  # the first user has one antenna
    rows, codec = layout.flatten(values), codecs.value_codec(name, layout)
    ends = WIRING, codec, layout.lengths(np.array([1, 2])), codec.differential
    sender, receiver = PartEncoder(*ends), PartDecoder(*ends)
    for _ in range(10):
        _, parts = sender.encode(rows, BOTH_ROWS if codec.differential else None)
        receiver.receive(sender.held, parts, None)
        assert np.array_equal(receiver.table.totals(), sender.held)
    assert abs(sender.held - rows).max() < abs(rows).max() * (0.04 if "bfp" in name else 1e-4)


@given(st.sampled_from(NAMES[1:]), st.integers(1, 4), st.integers(1, 4), st.integers(0, 99))
def test_a_rounded_covariance_is_still_one(name, antennas, rank, seed):
    a = gaussian(np.random.default_rng(seed), 3, 2, antennas, rank) * 1e3
    c = a @ a.conj().swapaxes(-1, -2)
    layout = MatrixRows(3, antennas)
    codec = codecs.covariance_codec(name, layout)
    rows = codec.decode(codec.encode(layout.flatten(c)), layout.lengths(np.full(2, antennas)))
    assert np.linalg.eigvalsh(layout.restore(rows)).min() > -1e-12 * abs(c).max()
    assert abs(layout.restore(rows) - c).max() < 0.15 * abs(c).max()


@given(st.sampled_from(NAMES), st.binary(max_size=70), st.booleans())
def test_any_part_gives_finite_numbers_or_a_peer_error(name, part, right_size):
    layout = ValueRows(1, 2, 1)
    codec = codecs.value_codec(name, layout)
    receiver = PartDecoder(WIRING, codec, layout.lengths(np.array([2, 2])), codec.differential)
    if right_size:
        part = b"\x03" * codec.differential + (part + b"\xff" * 64)[: receiver.part_sizes[0]]
    with contextlib.suppress(PeerError), np.errstate(all="ignore"):
        receiver.receive(np.zeros((2, codec.width)), [part], None)
    assert np.isfinite(receiver.table.totals()).all()


@given(st.sampled_from(NAMES), st.integers(1, 14), st.integers(-20, 8), st.booleans())
def test_rounding_alone_gives_what_the_bytes_give(name, batch, decades, matrices):
    a = gaussian(np.random.default_rng(batch), batch, 3, 3, 3) * 10.0**decades
    antennas = np.array([3, 1, 2])
    a *= (np.arange(3) < antennas[:, None])[..., None]
    layout = MatrixRows(batch, 3) if matrices else ValueRows(batch, 3, 3)
    codec = (codecs.covariance_codec if matrices else codecs.value_codec)(name, layout)
    rows = layout.flatten(a @ a.conj().swapaxes(2, 3) if matrices else a)
    lengths, packed = layout.lengths(antennas), codec.encode(rows).copy()
    packed[np.arange(packed.shape[1]) >= codec.size(lengths)[:, None]] = 0  # never sent
    rounded = codec.restore(codec.quantize(rows), lengths)
    assert np.array_equal(rounded, codec.decode(packed, lengths))


@given(
    st.sampled_from([1, 127, 128, 255, 256, 65_535, 65_536]),
    st.sampled_from([0, 5, 16]),
    st.lists(st.sampled_from([0, 1, 255, 256, 65_535, 65_536]), min_size=1, max_size=4),
)
def test_a_message_is_counted_without_being_built(step, note, parts):
    built = messages.encode(step, bytes(note) or None, [bytes(size) for size in parts])
    assert messages.encoded_sizes(step, np.array([note]), np.array(parts)[:, None]) == [len(built)]


FIELDS = st.none() | st.integers(0, 2**64 - 1) | st.sampled_from([0, 255, 256, 65_536]).map(bytes)


@given(st.lists(FIELDS, max_size=6), st.integers(1, 9))
def test_packing_in_place_agrees_with_msgpack(fields, cut):
    data = msgpack.packb(fields)
    assert messages.pack_in_place(fields) == data
    assert messages.unpack_in_place(data) == fields
    for spoilt in (data[:-cut], data + bytes(cut)):
        with pytest.raises((ValueError, IndexError)):
            messages.unpack_in_place(spoilt)


BOMBS = [b"\xdd\xff\xff\xff\xff", b"\xdf\xff\xff\xff\xff", b"\xc6\xff\xff\xff\xff", b"\x91" * 3000]


@given(st.binary(max_size=200), st.sampled_from([b"", b"\xc1", b"\x93\x01\xc0", *BOMBS]))
def test_decoders_neither_crash_nor_allocate_what_a_header_claims(tail, head):
    tracemalloc.start()
    try:
        with contextlib.suppress(PeerError):
            messages.decode(head + tail)
        with contextlib.suppress(PeerError):
            messages.decode(head + tail + bytes(messages.IN_PLACE_BYTES))
        with contextlib.suppress(InputError):
            arrays.unpack(head + tail)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "fields",
    [
        {"dtype": "|O", "shape": [1], "data": bytes(8)},
        {"dtype": "<c16", "shape": [1 << 30, 1 << 30], "data": b""},
        {"dtype": "<f8", "shape": [-1], "data": bytes(8)},
    ],
)
def test_an_array_must_match_its_header(fields):
    with pytest.raises(InputError, match="an array's"):
        arrays.unpack(msgpack.packb(fields))
