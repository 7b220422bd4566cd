"""The frontiers behind the manual's headline figures, each over three drops of `cellular-field`.

They take hours. Each has a folder under out/headlines, with a journal from which it resumes and its
own report. Delete that folder to measure again.
"""

import json
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

from orchestrator.studies.frontier_report import write_frontier
from orchestrator.studies.frontier_search import FrontierData, search_frontiers
from orchestrator.studies.frontier_varied import make_queries
from orchestrator.studies.workers import Workers

FOLDER = Path("out/headlines")
PRESET = "cellular-field"
SEEDS = 3
# The others never lead in the cases that are searched in full.
LEADING_SCHEMES = ["central", "wmmse", "cluster", "gram", "team", "bp"]
# On the largest network, the rest take half an hour for each limit, and are searched at one alone.
QUICK_SCHEMES = ["central", "wmmse", "cluster", "gram"]
PROCESSOR_GOPS = 180  # one processor of the model of energy


class Case(NamedTuple):
    """One frontier."""

    topology: str
    backhaul: str
    gops: int | None  # at every station, and at the centre
    rings: int = 2

    @property
    def cells(self) -> int:
        return 1 + 3 * self.rings * (self.rings + 1)

    @property
    def folder(self) -> Path:
        return FOLDER / f"{self.cells}-{self.backhaul}-{self.topology}-{self.gops or 'unlimited'}"


# These have every scheme, and every change of an assumption. The README's claims rest on them.
FULL_CASES = [
    Case("star", "fronthaul", None),
    Case("star", "fronthaul", PROCESSOR_GOPS),
    Case("mesh", "fronthaul", PROCESSOR_GOPS),
]
TABLE_CASES = [
    Case(topology, backhaul, gops)
    for backhaul in ("fronthaul", "fibre")
    for topology in ("star", "tree", "chain", "mesh")
    for gops in (None, PROCESSOR_GOPS)
]
MAP_RINGS = (1, 2, 3)
MAP_GOPS = (PROCESSOR_GOPS, 4 * PROCESSOR_GOPS, None)
MAP_CASES = [Case("star", "fronthaul", gops, rings) for rings in MAP_RINGS for gops in MAP_GOPS]


def frontier_of(case: Case) -> FrontierData:
    """Return a case's frontier, from its folder if it has been found before."""
    answer = case.folder / "frontier.json"
    if not answer.exists():
        options = {"topology": case.topology, "backhaul": case.backhaul, "rings": case.rings}
        if case.gops:
            options |= {"gops": case.gops, "centre_gops": case.gops}
        is_full = case in FULL_CASES
        schemes = None if is_full else LEADING_SCHEMES
        if case.rings > 2 and case.gops != PROCESSOR_GOPS:
            schemes = QUICK_SCHEMES
        [query] = make_queries(PRESET, options, {}, schemes, SEEDS, verify=False, rank="sum")
        query = query._replace(only_pools_computing=not is_full)
        case.folder.mkdir(parents=True, exist_ok=True)
        [data] = search_frontiers([query], Workers(jobs=1), case.folder)
        write_frontier(data, PRESET, case.folder)
    return json.loads(answer.read_text())


def frontiers_of(cases: list[Case]) -> dict[Case, FrontierData]:
    """Return these cases' frontiers. Each core searches one, since one search fills no two."""
    with ProcessPoolExecutor(max_tasks_per_child=1) as pool:
        return dict(zip(cases, pool.map(frontier_of, cases), strict=True))
