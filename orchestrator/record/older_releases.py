"""The blocks' records of a result from release 0.2.0 or 0.3.0.

Those releases stored a run's messages, but no `trace_blocks` (see `storage`). So that such a run
can still be retimed, its blocks are rebuilt here from the result's summaries and options.
"""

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
from orchestrator.record.messages import (
    DATA_BY_SAMPLE,
    RECEIVER,
    SENDER,
    SYMBOLS_BY_SAMPLE,
    SentHop,
)
from orchestrator.record.storage import StoredBlock
from orchestrator.results.result import RunResult
from orchestrator.results.schema import BlockSummary
from orchestrator.results.totals import stored_contract


def older_blocks(result: RunResult, time: TimeSettings, flat: bool) -> list[StoredBlock]:
    """Return the records of a result's blocks, as far as the result tells them.

    `flat` says that every station sent straight to a centre, over shared cables.
    """
    facts = result.scenario
    roots = _roots(result)
    layout = ClusterLayout(stored_contract(result.data), facts["serving"], roots, flat)
    summaries = {summary["block"]: summary for summary in result.blocks}
    round_counts = Counter(row["block"] for row in result.rounds)
    numbers = sorted({*summaries, *round_counts})
    if not numbers:  # the run ended before its first round
        numbers = [0]
    csi_of = [summaries.get(number, {}).get("csi_of", number) for number in numbers]
    # The steps that led to a block were not stored, so they are known only if there were none.
    took_no_steps = len(numbers) == 1 and not result.events
    emulated = result.spec.get("topology", "mesh") == "mesh" and not time.whole_carrier

    blocks = []
    first_row = 0
    for number, shared_in in zip(numbers, csi_of, strict=True):
        rows = result.rounds[first_row : first_row + round_counts[number]]
        first_row += len(rows)
        progress = PartProgress(len(rows), _first_hand_over(summaries.get(number)))
        emulated_s = None
        if emulated:
            emulated_s = [row["modelled_seconds"] for row in rows]
        blocks.append(
            StoredBlock(
                number=number,
                fate="closed" if number in summaries else "open",
                layout=layout,
                csi=_csi_use(number, shared_in, csi_of, time),
                batch=facts["batch"],
                symbols=facts["symbols"],
                rounds=len(rows),
                emulated_s=emulated_s,
                progress=dict.fromkeys(roots.tolist(), progress),
                output=None,
                symbol_scales=None,
                reach=result.arrays.get("trace_reach"),
                steps=[] if took_no_steps else None,
                fingerprint=None,
            )
        )
    return blocks


def mark_gathers(result: RunResult, rounds: list[list[SentHop]], flat: bool) -> None:
    """Add to these rounds, in place, what older releases left unsaid of a centre's messages.

    That is which hops go to the centre and which come from it, and which bytes are users' symbols.
    `flat` says that every station sent straight to the centre, over shared cables.
    """
    contract = stored_contract(result.data)
    if contract.pattern != "centre":
        return
    for hops in rounds:
        if flat and result.version == "0.2.0":
            _tell_gather_from_scatter(hops)
        for hop in hops:
            if hop.chained == GATHERED and contract.target:  # RZF at a centre gathers symbols
                hop.messages[:, SYMBOLS_BY_SAMPLE] = hop.messages[:, DATA_BY_SAMPLE]


def _tell_gather_from_scatter(hops: list[SentHop]) -> None:
    """Mark a round's first step as going to the centre, and the others as coming from it."""
    first_step = min((hop.step for hop in hops), default=0)
    for index, hop in enumerate(hops):
        chained = GATHERED if hop.step == first_step else SCATTERED
        hops[index] = hop._replace(chained=chained)


def _first_hand_over(summary: BlockSummary | None) -> tuple[int, str] | None:
    """Return the round and the cause of the first change of method in a block, if it had any."""
    if summary is None or not summary.get("hand_overs"):
        return None
    first = summary["hand_overs"][0]
    return first["round"], first["cause"]


def _csi_use(number: int, shared_in: int, csi_of: list[int], time: TimeSettings) -> CsiUse:
    """Return how old a block's CSI was, and for how many blocks its CSI and statistics served.

    `csi_of` has, for every block, the number of the block in which its CSI was shared. This
    block's entry is `shared_in`.
    """
    block_count = len(csi_of)
    if block_count == 1 and time.stands_for_longer:
        return CsiUse()

    blocks_left = block_count - number
    if not time.static:
        blocks_for_csi = bisect_right(csi_of, number) - csi_of.index(shared_in)
    elif time.tau:  # a channel that stands still is shared again only with new statistics
        shared_in = number - number % time.tau
        blocks_for_csi = min(time.tau, blocks_left)
    else:
        shared_in = 0
        blocks_for_csi = min(block_count, blocks_left)
    blocks_held = number - shared_in
    if blocks_held:
        blocks_for_csi = 0  # this block shared none
    return CsiUse(
        blocks_held=blocks_held,
        local_blocks_held=0,
        blocks_for_csi=blocks_for_csi,
        blocks_for_statistics=_blocks_for_statistics(number, block_count, time.tau),
    )


def _blocks_for_statistics(number: int, block_count: int, tau: int | None) -> int | None:
    """Return for how many blocks a block's new statistics served, if they change every `tau`.

    It is 0 if the block had no new ones, and None if they outlasted the run.
    """
    if not tau:
        return None if number == 0 else 0
    if number % tau:
        return 0
    if tau >= block_count:
        return None
    return min(tau, block_count - number)


def _roots(result: RunResult) -> Array:
    """Return the root of each station's connected part of the network, as [stations]."""
    if "trace_roots" in result.arrays:
        return result.arrays["trace_roots"]
    # Release 0.2.0 did not keep them. Any station of a part will do, so take its first.
    messages = result.arrays["trace_messages"]
    ends = messages[:, SENDER], messages[:, RECEIVER]
    stations = result.scenario["stations"]
    sends_to = sparse.csr_array((np.ones(len(messages)), ends), (stations, stations))
    _, part_of_station = csgraph.connected_components(sends_to, directed=False)
    _, first_of_part = np.unique(part_of_station, return_index=True)
    return np.asarray(first_of_part[part_of_station])
