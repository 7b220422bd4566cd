"""The record that a result keeps, laid over other cables."""

from bisect import bisect_right
from itertools import accumulate

import numpy as np

from bsnode.algorithms.linalg import Array, adjoint
from bsnode.errors import InputError
from orchestrator.options.groups import BackhaulOptions
from orchestrator.options.settings import CableSettings, settings_of
from orchestrator.planning.cable_graph import CableGraph
from orchestrator.planning.cabling import Cabling, make_cabling, shared_graph, with_new_pairs
from orchestrator.planning.plan import BlockSetup
from orchestrator.readers.graph_file import read_graph
from orchestrator.record.blocks import BlockRecord, RoundRecord
from orchestrator.record.messages import stored_rounds
from orchestrator.record.older_releases import mark_gathers, older_blocks
from orchestrator.record.storage import read_blocks
from orchestrator.results.result import RunResult
from orchestrator.results.totals import stored_contract
from orchestrator.results.uploads import Uploads
from orchestrator.runs.inputs import find_input
from orchestrator.spec import Spec, parse_spec


class StoredRun:
    """A result's blocks and messages, with the cables of a changed `spec`."""

    def __init__(
        self, result: RunResult, spec: Spec, backhaul_given: bool, uploads: Uploads | None
    ) -> None:
        """Raise `InputError` if the record is missing, or cannot stand for a run with this spec."""
        _check_has_record(result, spec)
        self.result = result
        self.spec = spec
        self.settings = settings_of(spec)
        self.old_spec = parse_spec(result.spec)
        self.old_settings = settings_of(self.old_spec)
        self._uploads = uploads

        contract = stored_contract(result.data)
        flat = contract.pattern == "centre" and self.old_spec.topology != "mesh"
        self._hops = stored_rounds(result.arrays, len(result.rounds))
        if "trace_blocks" in result.arrays:
            self.blocks = read_blocks(result.arrays["trace_blocks"], contract, flat)
        else:
            self.blocks = older_blocks(result, self.old_settings.time, flat)
            mark_gathers(result, self._hops, flat)
        self._first_rows = [0, *accumulate(block.rounds for block in self.blocks)]
        self.shown_number = result.data.get("block", self.blocks[-1].number)

        # The cables from each round on. A run's own changes of them stay, unless others are given.
        changes = [event for event in result.events if event["event"] == "backhaul changed"]
        old, new = self.old_settings.cables, self.settings.cables
        self.has_other_cables = (
            old.backhaul != new.backhaul
            or old.topology != new.topology
            or bool(changes and backhaul_given)
        )
        graph = self._graph()
        self._changed_after = [0]
        self._cablings = [make_cabling(graph, new.backhaul, new.seed)]
        for change in [] if backhaul_given else changes:
            self._changed_after.append(change["round"])
            self._cablings.append(
                make_cabling(graph, BackhaulOptions(**change["backhaul"]), new.seed)
            )
        self._check_same_messages()

    def rows_of(self, index: int) -> slice:
        """Return where the rounds of one of `blocks` are among the result's."""
        return slice(self._first_rows[index], self._first_rows[index + 1])

    def cabling_after(self, rounds: int) -> Cabling:
        """Return the cables that are in place after so many rounds of the run."""
        return self._cablings[bisect_right(self._changed_after, rounds) - 1]

    def record(self, index: int, setup: BlockSetup | None) -> BlockRecord:
        """Return the record of one of `blocks`. With its `setup`, rates can be found from it."""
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
            done = first_row + offset
            emulated_s = None
            if stored.emulated_s and not self.has_other_cables:
                emulated_s = stored.emulated_s[offset]
            row = self.result.rounds[done]
            sent = RoundRecord.metered(row, self._hops[done], self.cabling_after(done), emulated_s)
            record.rounds.append(sent)

        output, record.symbol_scales = self.output_of(index)
        if setup and output is not None and stored.rounds:
            if not setup.plan.dense_columns:
                weights = np.zeros_like(setup.scenario.h)
                weights[:, setup.scenario.serving] = output
                output = weights
            record.outputs[stored.rounds] = output
        return record

    def output_of(self, index: int) -> tuple[Array | None, Array | None]:
        """Return a block's last output and the scales of its symbols, if they were kept."""
        stored = self.blocks[index]
        arrays = self.result.arrays
        if stored.output is not None:
            return stored.output, stored.symbol_scales
        if stored.number != self.shown_number or stored.fate == "abandoned":
            return arrays.get("unfinished_x") if index == len(self.blocks) - 1 else None, None
        if "W" in arrays:
            return adjoint(arrays["W"]), None
        return arrays.get("G", arrays["x"]), arrays.get("stream_scale")

    def shared_graph(self, spec: Spec, cables: CableSettings) -> CableGraph | None:
        """Return the shared cables of the old or the new options, or None for a mesh."""
        facts = self.result.scenario
        xy = None if facts["station_xy"] is None else np.array(facts["station_xy"])
        sources = self.result.sources if spec.topology == self.old_spec.topology else {}
        path = find_input(spec, "topology", self._uploads, sources)
        file = read_graph(path) if path else None
        return shared_graph(cables, facts["stations"], xy, file, facts.get("station_names", ()))

    def _graph(self) -> CableGraph:
        arrays = self.result.arrays
        count = self.result.scenario["stations"]
        ends = np.sort(arrays["trace_messages"][:, :2].astype(int))
        keys = np.unique(ends[ends[:, 0] != ends[:, 1]] @ [count, 1])
        talking = np.column_stack(np.divmod(keys, count))
        graph = self.shared_graph(self.spec, self.settings.cables)
        if graph:
            graph.check_connected(talking)
            return graph
        neighbours = arrays.get("trace_pairs", talking).astype(int)
        return CableGraph(count, [], with_new_pairs(neighbours, talking, count), mesh=True)

    def _check_same_messages(self) -> None:
        """Refuse the changes under which the recorded messages would mean nothing."""
        emulated = all(block.emulated_s or not block.rounds for block in self.blocks)
        by_chance = self.spec.lossy_ms or any(
            cabling.has_loss_or_jitter for cabling in self._cablings
        )
        if by_chance and (self.has_other_cables or not emulated):
            raise InputError(
                "with loss or jitter the stations send messages again, or go on without them, and "
                "a replay cannot tell when; run it again with them"
            )
        shares_csi = self.result.backhaul["by_class"]["channel"]["message_bytes"] > 0
        other_times = self.settings.time.share_every != self.old_settings.time.share_every
        if other_times and shares_csi and len(self.blocks) > 1 and not self.settings.time.static:
            raise InputError("the blocks would share their CSI at other times; run them again")


def _check_has_record(result: RunResult, spec: Spec) -> None:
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
