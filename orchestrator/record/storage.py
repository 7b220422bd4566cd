"""The blocks' records as a result keeps them, beside the arrays of `MessageLog`.

The array `trace_blocks` holds the bytes of a msgpack map: `version`, and `blocks`, a list with one
packed entry for each block. Channels are not stored. They are drawn or read again, and a
fingerprint shows whether they came out the same.
"""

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
from orchestrator.record.blocks import BlockRecord, ClusterLayout, PartProgress
from orchestrator.record.steps import Advance, BlockStep, Give, Lose

RECORD_VERSION = 1
MOST_ARRAY_BYTES = 32 << 20  # of earlier blocks' outputs and of what a user gave, together
MOST_ENTRY_BYTES = 64 << 20  # of all entries; beyond, the record is given up
SAME_INPUTS = 1e-6  # other machines round differently

# A block that lost a station is abandoned, and begun again under the same number.
BlockFate = Literal["closed", "abandoned", "open"]
_STEPS: dict[str, type[BlockStep]] = {"advance": Advance, "give": Give, "lose": Lose}


class StoredBlock(NamedTuple):
    """A block's record, but for its messages and its inputs."""

    number: int
    fate: BlockFate
    layout: ClusterLayout
    csi: CsiUse
    batch: int
    symbols: int
    rounds: int
    emulated_s: list[float] | None  # for each round, if stations emulated the cables
    progress: dict[int, PartProgress]
    output: Array | None  # the last round's; of weights, the links that serve
    symbol_scales: Array | None
    reach: Array | None
    steps: list[BlockStep] | None  # that led to it; None if they are not known
    fingerprint: Array | None


def fingerprint(setup: BlockSetup) -> Array:
    """Return a few numbers that tell one block's inputs from any other's, as [sums, sizes]."""
    scenario = setup.scenario
    expectation = setup.plan.expectation
    given = scenario.h, scenario.known, scenario.s
    times_s = [expectation.look_ahead.shared_s, 0.0]
    if scenario.local_csi and scenario.channel.ageing.moves:
        times_s = [expectation.age_s, scenario.local_csi.measured_s + scenario.local_csi.ahead_s]
    sums = [array.sum() for array in given]
    sizes = [np.sqrt(energy(array)) for array in given]
    return np.array([sums + times_s, sizes + times_s], complex)


def same_inputs(stored: Array, setup: BlockSetup) -> bool:
    """Return whether this setup has the inputs whose fingerprint was stored."""
    tolerances = SAME_INPUTS * abs(stored[1])
    return bool((abs(fingerprint(setup) - stored) <= tolerances).all())


class BlockLog:
    """The packed records of a run's earlier blocks."""

    def __init__(self) -> None:
        self._entries: list[bytes] | None = []
        self._entry_bytes = 0
        self._array_bytes = 0
        self._layout: ClusterLayout | None = None

    def add(self, record: BlockRecord, fate: BlockFate, steps: list[BlockStep]) -> None:
        """Keep a block that the run has left behind."""
        if self._entries is None:
            return
        self._array_bytes += _array_bytes(record, steps)
        with_arrays = self._array_bytes <= MOST_ARRAY_BYTES
        entry = self._pack(record, fate, steps, with_arrays, with_output=with_arrays)
        self._entries.append(entry)
        self._layout = record.layout
        self._entry_bytes += len(entry)
        if self._entry_bytes > MOST_ENTRY_BYTES:
            self.give_up()

    def give_up(self) -> None:
        """Drop all entries, and keep no more."""
        self._entries = None

    def arrays(
        self, latest: BlockRecord, fate: BlockFate, steps: list[BlockStep]
    ) -> dict[str, Array]:
        """Return `trace_blocks`, up to the `latest` block, whose output the result has anyway."""
        entries = self._entries
        if entries is None:
            return {}
        with_arrays = self._array_bytes + _array_bytes(latest, steps) <= MOST_ARRAY_BYTES
        entry = self._pack(latest, fate, steps, with_arrays, with_output=False)
        packed = msgpack.packb({"version": RECORD_VERSION, "blocks": [*entries, entry]})
        return {"trace_blocks": np.frombuffer(packed, np.uint8)}

    def _pack(
        self,
        record: BlockRecord,
        fate: BlockFate,
        steps: list[BlockStep],
        with_arrays: bool,
        with_output: bool,
    ) -> bytes:
        assert record.setup
        gave_arrays = any(isinstance(step, Give) for step in steps)
        entry: dict[str, Any] = {
            "number": record.number,
            "fate": fate,
            "csi": record.csi,
            "size": [record.batch, record.symbols],
            "emulated_s": [sent.emulated_s for sent in record.rounds],
            "courses": dict(record.progress),
            "fingerprint": fingerprint(record.setup),
        }
        if with_arrays or not gave_arrays:
            entry["steps"] = [[type(step).__name__.lower(), *step] for step in steps]
        if record.layout is not self._layout:
            members = record.layout.members
            entry["roots"] = record.layout.roots.astype(np.int64)
            entry["cluster_sizes"] = np.array(list(map(len, members)), np.int64)
            entry["members"] = np.array([n for cluster in members for n in cluster], np.int64)
        if record.reach is not None:
            entry["reach"] = np.array(np.nonzero(record.reach), np.int64)
        if with_output and record.outputs:
            entry["output"] = _compact_output(record)
            entry["symbol_scales"] = record.symbol_scales
        return arrays.pack(entry)


def read_blocks(packed: Array, contract: Contract, flat: bool) -> list[StoredBlock]:
    """Return the blocks of the array `trace_blocks`, of a scheme with this contract."""
    document = msgpack.unpackb(packed.tobytes())
    if document["version"] != RECORD_VERSION:
        raise InputError(
            f"this run's record has version {document['version']}, and rzf-testbed {__version__} "
            f"reads version {RECORD_VERSION}; upgrade it"
        )
    blocks: list[StoredBlock] = []
    for entry in map(arrays.unpack, document["blocks"]):
        if "roots" in entry:
            clusters = np.split(entry["members"], np.cumsum(entry["cluster_sizes"])[:-1])
            members = [cluster.tolist() for cluster in clusters]
            layout = ClusterLayout(contract, members, entry["roots"], flat)
        blocks.append(_stored_block(entry, layout))
    return blocks


def _stored_block(entry: dict[str, Any], layout: ClusterLayout) -> StoredBlock:
    reach = None
    if "reach" in entry:
        reach = np.zeros((len(layout.roots), len(layout.members)), bool)
        reach[tuple(entry["reach"])] = True
    steps = None
    if "steps" in entry:
        steps = [_STEPS[name](*fields) for name, *fields in entry["steps"]]
    courses = {
        root: PartProgress(rounds, hand_over and tuple(hand_over), ended)
        for root, (rounds, hand_over, ended) in entry["courses"].items()
    }
    batch, symbols = entry["size"]
    emulated_s = entry["emulated_s"]
    return StoredBlock(
        number=entry["number"],
        fate=entry["fate"],
        layout=layout,
        csi=CsiUse(*entry["csi"]),
        batch=batch,
        symbols=symbols,
        rounds=len(emulated_s),
        emulated_s=None if None in emulated_s else emulated_s,
        progress=courses,
        output=entry.get("output"),
        symbol_scales=entry.get("symbol_scales"),
        reach=reach,
        steps=steps,
        fingerprint=entry["fingerprint"],
    )


def _compact_output(record: BlockRecord) -> Array:
    assert record.setup
    output = record.outputs[max(record.outputs)]
    if record.setup.plan.dense_columns:
        return output
    return output[:, record.setup.scenario.serving]


def _array_bytes(record: BlockRecord, steps: list[BlockStep]) -> int:
    """Return the bytes of a block's output, and of the arrays that the user gave for it."""
    given = [array for step in steps if isinstance(step, Give) for array in step.arrays]
    size = sum(array.nbytes for array in given)
    if record.setup and record.outputs:
        share = 1.0 if record.setup.plan.dense_columns else record.setup.scenario.serving.mean()
        size += int(share * record.outputs[max(record.outputs)].nbytes)
    return size
