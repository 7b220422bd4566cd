"""The manual's tables of who wins, and its map of network size against the limit of computing.

`headlines` prints the tables as Markdown, and `computing_map` draws out/headlines/map.png.
"""

from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from benchmarks.headline_cases import (
    FOLDER,
    MAP_CASES,
    MAP_GOPS,
    MAP_RINGS,
    PROCESSOR_GOPS,
    TABLE_CASES,
    Case,
    frontiers_of,
)
from orchestrator.figures.drawing import STYLE
from orchestrator.studies.frontier_points import Point, feasible_points
from orchestrator.studies.frontier_search import FrontierData
from orchestrator.studies.frontier_standings import scheme_name

COLUMNS = ("central", "wmmse", "gram", "cluster", "team", "bp")
WITH_A_CENTRE = ("central", "wmmse")
CENTRE_COLOUR = "#F6D7A7"
STATIONS_COLOUR = "#BFE0F2"
TIE_COLOUR = "#E6E6E6"
LEAST_LEAD = 0.005  # below which a frontier always calls two points a tie


def highest(points: list[Point]) -> Point | None:
    return max(points, key=lambda point: point["delivered_mbps"], default=None)


def cooperating(data: FrontierData) -> list[Point]:
    return [point for point in feasible_points(data["points"], None) if point["sends_per_block"]]


def best_of(data: FrontierData, algorithm: str) -> Point | None:
    return highest([point for point in cooperating(data) if point["algorithm"] == algorithm])


def pooled_centre(data: FrontierData) -> Point | None:
    return next((row["centre"] for row in data["rests_on"] if "centre" in row), None)


def table_row(title: str, data: FrontierData, is_limited: bool) -> str:
    """Return each scheme's highest Mbit/s, and under a limit its total GOPS too."""
    points = [best_of(data, algorithm) for algorithm in COLUMNS] + [data["no_cooperation"]]
    winner = highest([point for point in points if point])
    if is_limited:
        points.append(pooled_centre(data))
    cells = [title]
    for point in points:
        if point is None:
            cells.append("-")
            continue
        cell = f"{point['delivered_mbps']:,.0f}"
        if point is winner:
            cell = f"**{cell}**"
        if is_limited:
            cell += f" ({point['total_gops']:,.0f})"
        cells.append(cell)
    return f"| {' | '.join(cells)} |"


def headlines() -> None:
    unlimited = frontiers_of([case for case in TABLE_CASES if not case.gops])
    for case, data in unlimited.items():
        print(table_row(f"{case.backhaul} {case.topology}", data, is_limited=False))

    # A limit can only lower a scheme. So a silent winner that stays within it is still the winner.
    cases = []
    for case, data in unlimited.items():
        best = data["best"]
        if best["sends_per_block"] or best["busiest_gops"] > PROCESSOR_GOPS:
            cases.append(case._replace(gops=PROCESSOR_GOPS))
    print(f"\nWith {PROCESSOR_GOPS} GOPS. The last column is a centre with all stations' GOPS.")
    for case, data in frontiers_of(cases).items():
        print(table_row(f"{case.backhaul} {case.topology}", data, is_limited=True))


def map_cell(data: FrontierData) -> tuple[str, str]:
    """Return the colour and the text for one frontier: the winner, and its lead over the others.

    The others are the schemes without a centre if it has one, and else those with a centre.
    """
    points = cooperating(data)
    centre = highest([point for point in points if point["algorithm"] in WITH_A_CENTRE])
    stations = highest([point for point in points if point["algorithm"] not in WITH_A_CENTRE])
    winner = highest([centre, stations])
    rival = stations if winner is centre else centre
    lead = winner["delivered_mbps"] / rival["delivered_mbps"] - 1
    if lead < LEAST_LEAD:
        return TIE_COLOUR, f"{scheme_name(winner)}\nties with {scheme_name(rival)}"
    text = f"{scheme_name(winner)}\n{lead:+.0%} over {scheme_name(rival)}"
    return CENTRE_COLOUR if winner is centre else STATIONS_COLOUR, text


def computing_map() -> None:
    frontiers = frontiers_of(MAP_CASES)
    for case, data in frontiers.items():
        print(table_row(f"{case.cells} cells, {case.gops or 'no limit'}", data, is_limited=True))

    with rc_context(STYLE):
        figure = Figure(figsize=(3.9, 2.4), layout="constrained")
        axes = figure.add_subplot()
        for case, data in frontiers.items():
            x = MAP_GOPS.index(case.gops)
            y = MAP_RINGS.index(case.rings)
            colour, text = map_cell(data)
            axes.add_patch(Rectangle((x - 0.48, y - 0.47), 0.96, 0.94, color=colour))
            axes.text(x, y, text, ha="center", va="center", fontsize=7)
        cells = [Case("star", "fronthaul", None, rings).cells for rings in MAP_RINGS]
        axes.set_xticks(range(len(MAP_GOPS)), [gops or "no limit" for gops in MAP_GOPS])
        axes.set_yticks(range(len(cells)), cells)
        axes.set(xlim=(-0.5, len(MAP_GOPS) - 0.5), ylim=(-0.5, len(cells) - 0.5))
        axes.set(xlabel="GOPS of each station, and of the centre", ylabel="Cells")
        axes.spines[:].set_visible(False)
        axes.tick_params(length=0)
        keys = [
            Patch(color=STATIONS_COLOUR, label="the stations compute"),
            Patch(color=CENTRE_COLOUR, label="a centre computes"),
        ]
        figure.legend(handles=keys, loc="outside upper center", ncols=2, frameon=False)
        figure.savefig(FOLDER / "map.png", dpi=220)
