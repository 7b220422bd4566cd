"""The blocks' records of a result from release 0.2.0 or 0.3.0, which kept only the messages."""

from bisect import bisect_right
from collections import Counter

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bsnode.algorithms.linalg import Array
from bsnode.wire.reports import GATHERED, SCATTERED
from orchestrator.options.settings import TimeSettings
from orchestrator.planning.csi_timing import CsiUse
from orchestrator.record.blocks import ClusterLayout, PartProgress
from orchestrator.record.messages import DATA_BY_SAMPLE, SYMBOLS_BY_SAMPLE, SentHop
from orchestrator.record.storage import StoredBlock
from orchestrator.results.result import RunResult
from orchestrator.results.totals import stored_contract


def older_blocks(result: RunResult, time: TimeSettings, flat: bool) -> list[StoredBlock]:
    """Return the blocks, as far as the result tells them. Only a lone one has its steps."""
    facts = result.scenario
    roots = _roots(result)
    layout = ClusterLayout(stored_contract(result.data), facts["serving"], roots, flat)
    summaries = {block["block"]: block for block in result.blocks}
    round_counts = Counter(row["block"] for row in result.rounds)
    numbers = sorted({*summaries, *round_counts}) or [0]
    csi_of = [summaries.get(number, {}).get("csi_of", number) for number in numbers]
    alone = len(numbers) == 1 and not result.events

    blocks = []
    first_row = 0
    for number, shared_in in zip(numbers, csi_of, strict=True):
        rows = result.rounds[first_row : first_row + round_counts[number]]
        first_row += len(rows)
        hand_overs = summaries.get(number, {}).get("hand_overs", [])
        hand_over = (hand_overs[0]["round"], hand_overs[0]["cause"]) if hand_overs else None
        emulated = result.spec.get("topology", "mesh") == "mesh" and not time.whole_carrier
        blocks.append(
            StoredBlock(
                number=number,
                fate="closed" if number in summaries else "open",
                layout=layout,
                csi=_csi_use(number, shared_in, csi_of, time),
                batch=facts["batch"],
                symbols=facts["symbols"],
                rounds=len(rows),
                emulated_s=[row["modelled_seconds"] for row in rows] if emulated else None,
                progress=dict.fromkeys(roots.tolist(), PartProgress(len(rows), hand_over)),
                output=None,
                symbol_scales=None,
                reach=result.arrays.get("trace_reach"),
                steps=[] if alone else None,
                fingerprint=None,
            )
        )
    return blocks


def mark_gathers(result: RunResult, rounds: list[list[SentHop]], flat: bool) -> None:
    """Mark in these rounds what older releases left unsaid of a centre's messages."""
    contract = stored_contract(result.data)
    if contract.pattern != "centre":
        return
    for hops in rounds:
        if flat and result.version == "0.2.0":  # it did not tell the gather from the scatter
            first_step = min((hop.step for hop in hops), default=0)
            hops[:] = [
                hop._replace(chained=GATHERED if hop.step == first_step else SCATTERED)
                for hop in hops
            ]
        for hop in hops:
            if hop.chained == GATHERED and contract.target:  # RZF at a centre gathers symbols
                hop.messages[:, SYMBOLS_BY_SAMPLE] = hop.messages[:, DATA_BY_SAMPLE]


def _csi_use(number: int, shared_in: int, csi_of: list[int], time: TimeSettings) -> CsiUse:
    """`csi_of` has, for every block, the one in which its CSI was shared."""
    if len(csi_of) == 1 and time.stands_for_longer:
        return CsiUse()
    end = len(csi_of)
    new_statistics = number % time.tau == 0 if time.tau else number == 0
    blocks_for_statistics: int | None = 0
    if new_statistics:
        blocks_for_statistics = min(time.tau, end - number) if time.tau and time.tau < end else None
    if time.static:
        shared_in = number - number % time.tau if time.tau else 0
        serves = min(time.tau or end, end - number)
    else:
        serves = bisect_right(csi_of, number) - csi_of.index(shared_in)
    held = number - shared_in
    return CsiUse(held, 0, 0 if held else serves, blocks_for_statistics)


def _roots(result: RunResult) -> Array:
    """Release 0.2.0 did not keep them, and any station of a connected part will do."""
    if "trace_roots" in result.arrays:
        return result.arrays["trace_roots"]
    senders, receivers = result.arrays["trace_messages"][:, :2].T
    count = result.scenario["stations"]
    talking = sparse.csr_array((np.ones(len(senders)), (senders, receivers)), (count, count))
    part = csgraph.connected_components(talking, directed=False)[1]
    return np.asarray(np.unique(part, return_index=True)[1][part])
