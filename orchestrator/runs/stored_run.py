"""Reads the record in a finished run's result, and lays its messages over other cables.

A result's arrays `trace_*` record the size of every message, and the clusters and the output of
every block. `StoredRun` turns them back into the `BlockRecord`s that the evaluation takes, with the
cables that changed options describe. `retiming` then evaluates those.

The stored blocks include any that was abandoned when stations were lost, and any that was still
open at the end. So a block's `index` among them need not be its number in the run.
"""

from bisect import bisect_right
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array, adjoint
from bsnode.errors import InputError
from orchestrator.options.groups import BackhaulOptions
from orchestrator.options.settings import CableSettings, settings_of
from orchestrator.planning.cable_graph import CableGraph
from orchestrator.planning.cabling import Cabling, make_cabling, shared_graph, with_new_pairs
from orchestrator.planning.plan import BlockSetup
from orchestrator.readers.graph_file import read_graph
from orchestrator.record.blocks import Activity, BlockRecord, RoundRecord
from orchestrator.record.messages import stored_rounds
from orchestrator.record.older_releases import mark_gathers, older_blocks
from orchestrator.record.storage import StoredBlock, read_blocks
from orchestrator.record.work import stored_work
from orchestrator.results.result import RunResult
from orchestrator.results.totals import stored_contract
from orchestrator.results.uploads import Uploads
from orchestrator.runs.inputs import changed_inputs, find_input
from orchestrator.spec import Spec, parse_spec
from orchestrator.world.scenario import Scenario


class StoredOutput(NamedTuple):
    """What the stations put out in a block's last round. Each part is None if it was not kept."""

    output: Array | None  # x, or the precoder, or the weights [batch, serving links, M, N]
    symbol_scales: Array | None = None  # [batch, M_total], if the power rule set any


class StoredRun:
    """A result's blocks and messages, with the cables of a changed `spec`.

    Attributes:
        spec, settings: The changed options.
        old_spec, old_settings: The options that the run had.
        blocks: Each block's stored record, in the order in which they ran.
        shown_number: The number of the block whose x and rate the result shows.
        has_other_cables: Whether the cables differ from those that the run had.
        cable_file_was_edited: Whether the run's own file of cables has changed since.
    """

    def __init__(
        self, result: RunResult, spec: Spec, backhaul_given: bool, uploads: Uploads | None
    ) -> None:
        """Raise `InputError` if the record is missing, or cannot stand for a run with this spec.

        If the backhaul was changed in mid-run, those changes are made again after the same rounds.
        But if the user has named another backhaul (`backhaul_given`), that one holds throughout.
        """
        _check_has_record(result, spec)
        self.result = result
        self.spec = spec
        self.settings = settings_of(spec)
        self.old_spec = parse_spec(result.spec)
        self.old_settings = settings_of(self.old_spec)
        self._uploads = uploads

        self._hops_by_round = stored_rounds(result.arrays, len(result.rounds))
        self._work_by_round = stored_work(result.arrays, len(result.rounds))
        self.blocks = self._read_blocks()
        # Where each block's rounds begin among the result's, and where the last one's end.
        self._first_rows = [0, *accumulate(block.rounds for block in self.blocks)]
        self.shown_number = result.data.get("block", self.blocks[-1].number)

        old_cables = self.old_settings.cables
        cables = self.settings.cables
        self.cable_file_was_edited = self._cable_file_was_edited()
        self.has_other_cables = (
            old_cables.backhaul != cables.backhaul
            or old_cables.topology != cables.topology
            or self.cable_file_was_edited
        )
        changes = [event for event in result.events if event["event"] == "backhaul changed"]
        if changes and backhaul_given:
            self.has_other_cables = True
            changes = []

        # `_cablings[i]` is in place once the run has done `_cabling_starts[i]` rounds.
        graph = self._cable_graph()
        self._cabling_starts = [0]
        self._cablings = [make_cabling(graph, cables.backhaul, cables.seed)]
        for change in changes:
            backhaul = BackhaulOptions(**change["backhaul"])
            factor = cables.backhaul.rate_factor / old_cables.backhaul.rate_factor
            backhaul = backhaul.but(rate_factor=factor * backhaul.rate_factor)
            self._cabling_starts.append(change["round"])
            self._cablings.append(make_cabling(graph, backhaul, cables.seed))

        self._check_losses_are_recorded()
        self._check_csi_is_shared_as_recorded()

    def rows_of(self, index: int) -> slice:
        """Return where the rounds of `blocks[index]` are among the result's."""
        return slice(self._first_rows[index], self._first_rows[index + 1])

    def cabling_after(self, rounds: int) -> Cabling:
        """Return the cables that are in place after so many rounds of the run."""
        return self._cablings[bisect_right(self._cabling_starts, rounds) - 1]

    def record(self, index: int, setup: BlockSetup | None) -> BlockRecord:
        """Return the record of `blocks[index]`, on the new cables.

        It gives times and loads. To give rates too, it needs the block's inputs, its `setup`.
        """
        stored = self.blocks[index]
        first_row = self._first_rows[index]
        record = BlockRecord(
            stored.number,
            stored.layout,
            setup.csi if setup else stored.csi,
            stored.batch,
            stored.symbols,
            self.cabling_after(first_row),
            setup,
            progress=stored.progress,
            reach=stored.reach,
        )
        for offset in range(stored.rounds):
            row_index = first_row + offset
            row = self.result.rounds[row_index]
            activity = Activity(self._hops_by_round[row_index], self._work_by_round[row_index])
            cabling = self.cabling_after(row_index)
            emulated_s = None
            if stored.emulated_s and not self.has_other_cables:  # the stations' own times hold
                emulated_s = stored.emulated_s[offset]
            record.rounds.append(RoundRecord.metered(row, activity, cabling, emulated_s))

        output, symbol_scales = self.output_of(index)
        record.symbol_scales = symbol_scales
        if setup and output is not None and stored.rounds:
            if not setup.plan.dense_columns:
                output = _weights_of_all_links(output, setup.scenario)
            record.outputs[stored.rounds] = output
        return record

    def output_of(self, index: int) -> StoredOutput:
        """Return the last output of `blocks[index]`, as far as it was kept."""
        stored = self.blocks[index]
        if stored.output is not None:
            return StoredOutput(stored.output, stored.symbol_scales)

        # The record leaves out the outputs that are among the result's own arrays.
        arrays = self.result.arrays
        is_shown = stored.number == self.shown_number and stored.fate != "abandoned"
        if is_shown:
            if "W" in arrays:
                return StoredOutput(adjoint(arrays["W"]))
            output = arrays["G"] if "G" in arrays else arrays["x"]
            return StoredOutput(output, arrays.get("stream_scale"))
        if index == len(self.blocks) - 1:
            return StoredOutput(arrays.get("unfinished_x"))
        return StoredOutput(None)

    def shared_cables(self, spec: Spec, cables: CableSettings) -> CableGraph | None:
        """Return the graph of the cables under the old or the new options, or None for a mesh."""
        facts = self.result.scenario
        station_xy = None
        if facts["station_xy"] is not None:
            station_xy = np.array(facts["station_xy"])

        sources = {}
        if spec.topology == self.old_spec.topology:  # the run's own graph may be in memory
            sources = self.result.sources
        graph_source = find_input(spec, "topology", self._uploads, sources)
        graph_file = read_graph(graph_source) if graph_source else None
        station_names = facts.get("station_names", ())
        return shared_graph(cables, facts["stations"], station_xy, graph_file, station_names)

    def _cable_file_was_edited(self) -> bool:
        if "topology" not in self.result.inputs:  # the run had no file of cables
            return False
        try:
            source = find_input(self.old_spec, "topology", self._uploads, self.result.sources)
            return bool(changed_inputs({"topology": source}, self.result.inputs))
        except InputError:
            return False  # The file is gone. If the new options need it, reading it will say so.

    def _read_blocks(self) -> list[StoredBlock]:
        result = self.result
        contract = stored_contract(result.data)
        direct_to_centre = contract.pattern == "centre" and self.old_spec.topology != "mesh"
        if "trace_blocks" in result.arrays:
            return read_blocks(result.arrays["trace_blocks"], contract, direct_to_centre)
        # Earlier releases recorded less, and the rest is inferred.
        blocks = older_blocks(result, self.old_settings.time, direct_to_centre)
        mark_gathers(result, self._hops_by_round, direct_to_centre)
        return blocks

    def _cable_graph(self) -> CableGraph:
        """Return the new options' cables, which must join all stations that exchanged messages."""
        arrays = self.result.arrays
        stations = self.result.scenario["stations"]
        talking_pairs = _talking_pairs(arrays["trace_messages"], stations)
        graph = self.shared_cables(self.spec, self.settings.cables)
        if graph:
            graph.check_connected(talking_pairs)
            return graph
        neighbours = arrays.get("trace_pairs", talking_pairs).astype(int)
        pairs = with_new_pairs(neighbours, talking_pairs, stations)
        return CableGraph(stations, [], pairs, mesh=True)

    def _check_losses_are_recorded(self) -> None:
        """Refuse cables with loss or jitter, unless the stations emulated those very cables."""
        has_random_cables = any(cabling.has_loss_or_jitter for cabling in self._cablings)
        if not has_random_cables and not self.spec.lossy_ms:
            return
        was_emulated = all(block.emulated_s for block in self.blocks if block.rounds)
        if self.has_other_cables or not was_emulated:
            raise InputError(
                "with loss or jitter the stations send messages again, or go on without them, and "
                "a replay cannot tell when; run it again with them"
            )

    def _check_csi_is_shared_as_recorded(self) -> None:
        """Refuse another `share_every`, if the stations would then have sent other messages."""
        time = self.settings.time
        if time.share_every == self.old_settings.time.share_every:
            return
        shares_csi = self.result.backhaul["by_class"]["channel"]["message_bytes"] > 0
        channel_changes = len(self.blocks) > 1 and not time.static
        if shares_csi and channel_changes:
            raise InputError("the blocks would share their CSI at other times; run them again")


def _check_has_record(result: RunResult, spec: Spec) -> None:
    if result.spec.get("radios"):
        raise InputError("a run with radios is measured and not modelled, so it cannot be retimed")
    if "trace_hops" not in result.arrays:
        raise InputError(
            "this run has no record of its messages: it is very long or large, was saved as JSON, "
            "or is of a release that kept none for it. Run it again on that backhaul"
        )
    if spec.whole_carrier and "trace_growth" not in result.arrays:
        raise InputError(
            "release 0.2.0 did not record how its messages grow with the carrier; run it again "
            "with --whole-carrier"
        )


def _talking_pairs(messages: Array, stations: int) -> Array:
    """Return the pairs of stations [pairs, 2] that exchanged any message, lower number first.

    Each row of `messages` begins with its sender and its receiver.
    """
    lower, higher = np.sort(messages[:, :2].astype(int)).T
    # One number for each pair, since `np.unique` is far slower on rows.
    keys = lower * stations + higher
    unique_keys = np.unique(keys[lower != higher])
    return np.column_stack(np.divmod(unique_keys, stations))


def _weights_of_all_links(serving_weights: Array, scenario: Scenario) -> Array:
    """Return weights [batch, links, M, N], with zeros for the links that do not serve."""
    weights = np.zeros_like(scenario.h)
    weights[:, scenario.serving] = serving_weights
    return weights
