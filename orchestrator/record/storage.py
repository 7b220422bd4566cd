"""The blocks' records as a result stores them, beside the arrays of `messages.MessageLog`.

The array `trace_blocks` holds the bytes of a msgpack map with two keys: `version`, and `blocks`,
which is a list with one packed entry for each block. `BlockLog` writes it, and `read_blocks` reads
it. The keys of an entry are part of the stored format, so they may change only with the version.

Channels are not stored. They are drawn or read again when they are needed, and a fingerprint shows
whether they came out the same.
"""

from itertools import chain
from typing import Any, Literal, NamedTuple

import msgpack
import numpy as np

from bsnode import __version__
from bsnode.algorithms import Contract
from bsnode.algorithms.linalg import Array, energy
from bsnode.errors import InputError
from bsnode.wire import arrays
from orchestrator.planning.csi_timing import CsiUse
from orchestrator.planning.plan import BlockSetup
from orchestrator.record.blocks import BlockRecord, ClusterLayout, NetworkSizes, PartProgress
from orchestrator.record.steps import Advance, BlockStep, Give, Lose

RECORD_VERSION = 1
# Beyond so many bytes of outputs and of arrays that a user gave, later entries go without those.
MAX_ARRAY_BYTES = 32 << 20
# Beyond so many bytes of all entries, the record is given up.
MAX_ENTRY_BYTES = 64 << 20
# Fingerprints may differ by this share, since other machines round differently.
FINGERPRINT_TOLERANCE = 1e-6

# A closed block has ended, and an open one has not. An abandoned one lost a station, and was begun
# again under the same number.
BlockFate = Literal["closed", "abandoned", "open"]

_STEP_TYPES: dict[str, type[BlockStep]] = {"advance": Advance, "give": Give, "lose": Lose}
_STEP_NAMES = {step_type: name for name, step_type in _STEP_TYPES.items()}


class StoredBlock(NamedTuple):
    """A `BlockRecord` without its messages and its inputs, as it is read from a result."""

    number: int
    fate: BlockFate
    layout: ClusterLayout
    csi: CsiUse
    batch: int
    symbols: int
    rounds: int
    emulated_s: list[float] | None  # each round's time, if the stations emulated the cables
    progress: dict[int, PartProgress]  # by the root of each connected part of the network
    output: Array | None  # the last round's, if it was kept. Weights have only the serving links
    symbol_scales: Array | None
    reach: Array | None
    steps: list[BlockStep] | None  # that led to this block, or None if they are not known
    fingerprint: Array | None  # of its inputs


def fingerprint(setup: BlockSetup) -> Array:
    """Return a few numbers [2, 5] that tell one block's inputs from any other's.

    The first row has the sums of the true channel, of the CSI and of the symbols, and the second
    has their norms. Both end with two times in seconds that say for which moment the CSI is meant.
    """
    scenario = setup.scenario
    expectation = setup.plan.expectation
    local_csi = scenario.local_csi
    if local_csi and scenario.channel.ageing.moves:
        times_s = [expectation.age_s, local_csi.measured_s + local_csi.ahead_s]
    else:
        times_s = [expectation.look_ahead.shared_s, 0.0]
    inputs = scenario.h, scenario.known, scenario.s
    sums = [array.sum() for array in inputs]
    norms = [np.sqrt(energy(array)) for array in inputs]
    return np.array([sums + times_s, norms + times_s], complex)


def same_inputs(stored: Array, setup: BlockSetup) -> bool:
    """Return whether this setup has the inputs whose fingerprint was stored."""
    _, norms = stored
    tolerances = FINGERPRINT_TOLERANCE * abs(norms)
    return bool((abs(fingerprint(setup) - stored) <= tolerances).all())


class BlockLog:
    """The packed records of the blocks that a run has left behind."""

    def __init__(self) -> None:
        self._entries: list[bytes] | None = []  # None once the log is given up
        self._entry_bytes = 0
        self._array_bytes = 0
        self._last_layout: ClusterLayout | None = None

    def add(self, record: BlockRecord, fate: BlockFate, steps: list[BlockStep]) -> None:
        """Keep a block that the run has left behind, with the steps that led to it."""
        if self._entries is None:
            return
        self._array_bytes += _array_bytes(record, steps)
        arrays_fit = self._array_bytes <= MAX_ARRAY_BYTES
        entry = self._pack(
            record, fate, steps, with_given_arrays=arrays_fit, with_output=arrays_fit
        )
        self._entries.append(entry)
        self._last_layout = record.layout
        self._entry_bytes += len(entry)
        if self._entry_bytes > MAX_ENTRY_BYTES:
            self.give_up()

    def give_up(self) -> None:
        """Drop all entries, and keep no more."""
        self._entries = None

    def arrays(
        self, latest: BlockRecord, fate: BlockFate, steps: list[BlockStep]
    ) -> dict[str, Array]:
        """Return the array `trace_blocks` by its name, or nothing if the log was given up.

        It ends with the `latest` block, whose output is left out since the result has it anyway.
        """
        entries = self._entries
        if entries is None:
            return {}
        arrays_fit = self._array_bytes + _array_bytes(latest, steps) <= MAX_ARRAY_BYTES
        entry = self._pack(latest, fate, steps, with_given_arrays=arrays_fit, with_output=False)
        packed = msgpack.packb({"version": RECORD_VERSION, "blocks": [*entries, entry]})
        return {"trace_blocks": np.frombuffer(packed, np.uint8)}

    def _pack(
        self,
        record: BlockRecord,
        fate: BlockFate,
        steps: list[BlockStep],
        with_given_arrays: bool,
        with_output: bool,
    ) -> bytes:
        """Return a block's entry. It has the layout only if that differs from the last entry's."""
        assert record.setup
        entry: dict[str, Any] = {
            "number": record.number,
            "fate": fate,
            "csi": record.csi,
            "size": [record.batch, record.symbols],
            "emulated_s": [sent.emulated_s for sent in record.rounds],
            "courses": dict(record.progress),
            "fingerprint": fingerprint(record.setup),
        }
        user_gave_arrays = any(isinstance(step, Give) for step in steps)
        if with_given_arrays or not user_gave_arrays:
            entry["steps"] = [[_STEP_NAMES[type(step)], *step] for step in steps]
        if record.layout is not self._last_layout:
            clusters = record.layout.serving_stations
            entry["roots"] = record.layout.roots.astype(np.int64)
            entry["cluster_sizes"] = np.array(list(map(len, clusters)), np.int64)
            entry["members"] = np.array(list(chain.from_iterable(clusters)), np.int64)
            entry["sizes"] = record.layout.sizes
        if record.reach is not None:
            entry["reach"] = np.array(np.nonzero(record.reach), np.int64)
        if with_output and record.outputs:
            entry["output"] = _compact_output(record)
            entry["symbol_scales"] = record.symbol_scales
        return arrays.pack(entry)


def read_blocks(packed: Array, contract: Contract, flat: bool) -> list[StoredBlock]:
    """Return the blocks in the array `trace_blocks`, of a scheme with this contract.

    `flat` says that every station sent straight to a centre, over shared cables.
    """
    document = msgpack.unpackb(packed.tobytes())
    if document["version"] != RECORD_VERSION:
        raise InputError(
            f"this run's record has version {document['version']}, and rzf-testbed {__version__} "
            f"reads version {RECORD_VERSION}; upgrade it"
        )
    blocks: list[StoredBlock] = []
    for entry in map(arrays.unpack, document["blocks"]):
        if "roots" in entry:  # the first entry has a layout, which holds until another has one
            cluster_ends = np.cumsum(entry["cluster_sizes"])
            clusters = np.split(entry["members"], cluster_ends[:-1])
            serving_stations = [cluster.tolist() for cluster in clusters]
            sizes = NetworkSizes(*entry["sizes"]) if entry.get("sizes") else None
            layout = ClusterLayout(contract, serving_stations, entry["roots"], flat, sizes)
        blocks.append(_stored_block(entry, layout))
    return blocks


def _stored_block(entry: dict[str, Any], layout: ClusterLayout) -> StoredBlock:
    """Return the block of an unpacked entry."""
    reach = None
    if "reach" in entry:
        stations, users = entry["reach"]
        reach = np.zeros((len(layout.roots), len(layout.serving_stations)), bool)
        reach[stations, users] = True

    steps = None
    if "steps" in entry:
        steps = [_STEP_TYPES[name](*fields) for name, *fields in entry["steps"]]

    progress = {}
    for root, (rounds, hand_over, ended) in entry["courses"].items():
        if hand_over:
            hand_over = tuple(hand_over)  # msgpack gives a list
        progress[root] = PartProgress(rounds, hand_over, ended)

    batch, symbols = entry["size"]
    emulated_s = entry["emulated_s"]  # it has an item for each round, even if that is None
    return StoredBlock(
        number=entry["number"],
        fate=entry["fate"],
        layout=layout,
        csi=CsiUse(*entry["csi"]),
        batch=batch,
        symbols=symbols,
        rounds=len(emulated_s),
        emulated_s=None if None in emulated_s else emulated_s,
        progress=progress,
        output=entry.get("output"),
        symbol_scales=entry.get("symbol_scales"),
        reach=reach,
        steps=steps,
        fingerprint=entry["fingerprint"],
    )


def _compact_output(record: BlockRecord) -> Array:
    """Return a block's last output. Weights are zero where a link does not serve, so those go."""
    assert record.setup
    output = record.outputs[max(record.outputs)]
    if record.setup.plan.dense_columns:
        return output
    return output[:, record.setup.scenario.serving]


def _array_bytes(record: BlockRecord, steps: list[BlockStep]) -> int:
    """Return the bytes of a block's compact output, and of the arrays that the user gave for it."""
    size_bytes = 0
    for step in steps:
        if isinstance(step, Give):
            size_bytes += sum(array.nbytes for array in step.arrays)
    if record.setup and record.outputs:
        stored_share = 1.0
        if not record.setup.plan.dense_columns:
            stored_share = record.setup.scenario.serving.mean()
        size_bytes += int(stored_share * record.outputs[max(record.outputs)].nbytes)
    return size_bytes
