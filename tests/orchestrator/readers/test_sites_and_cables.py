"""Lists of sites and their cables, in the ways that people and tools save them."""

import csv
import io
import json
import tracemalloc
import zipfile

import networkx as nx
import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from orchestrator import InputError, retime
from orchestrator.planning.file_graph import graph_from_file
from orchestrator.readers.graph_file import read_graph
from orchestrator.readers.inspection import inspect_file
from orchestrator.readers.positions import read_positions
from tests.dense import timeline

P = {"tx_power_dbm": 30, "noise_dbm": -94}
CABLES = [("North", "Hub", 0.25, 2500), ("Mühle", "hub", 1.5, 1000), ("east 2", "HUB", 0.75, 10000)]
WANTED = {(2, 3): (0.25, 2500), (0, 3): (1.5, 1000), (1, 3): (0.75, 10000)}
NAMES = [["Mühle", "East 2", "north"]]
WAYS = [
    (",", ".", "utf-8"),
    (";", ",", "cp1252"),
    ("\t", ",", "utf-16"),
    (",", ",", "utf-8-sig"),
    ("|", ".", "utf-8"),
    None,
]


def saved(folder, rows, way):
    """With a title, an empty first column and a remark, as spreadsheets have them."""
    rows = [
        ["", "Plan of 2026, second draft"],
        [],
        *(["", *row] for row in rows),
        ["", "Source: our own survey"],
    ]
    if way is None:
        book = openpyxl.Workbook()
        book.active.append(["Read me first"])
        list(map(book.create_sheet("data").append, rows))
        book.save(path := folder / "a.xlsx")
        return path
    (delimiter, mark, encoding), text = way, io.StringIO()
    width = max(map(len, rows))
    cells = (
        [str(c).replace(".", mark) if isinstance(c, float) else c for c in row]
        + [""] * (width - len(row))
        for row in rows
    )
    csv.writer(text, delimiter=delimiter).writerows(cells)
    (path := folder / "a.csv").write_bytes(text.getvalue().encode(encoding))
    return path


def cables_of(path, names=NAMES, count=3):
    graph = graph_from_file(read_graph(path), count, names)
    rows = zip(np.sort(graph.ends).tolist(), graph.delay_ms, graph.rate_mbps, strict=True)
    return {tuple(ends): pytest.approx(own) for ends, *own in rows}, " ".join(graph.notes)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("header", "delay", "rate"),
    [
        (["from", "to", "delay_ms", "rate_mbps"], 1, 1),
        (["Site A", "Site B", "One-way latency [µs]", "Capacity (Gbit/s)"], 1e3, 1e-3),
        (["SOURCE", "TARGET", "DelayUs", "bandwidth_kbps"], 1e3, 1e3),
        (["node1", "node2", "Delay in s", "Rate Mbit/s"], 1e-3, 1),
    ],
)
def test_cables_are_read_whatever_the_titles_units_and_encoding(tmp_path, way, header, delay, rate):
    rows = [[n, a, b, ms * delay, mbps * rate, "dug"] for n, (a, b, ms, mbps) in enumerate(CABLES)]
    found, notes = cables_of(saved(tmp_path, [["#", *header, "Remark"], *rows], way))
    assert found == {ends: list(own) for ends, own in WANTED.items()}
    assert "'Remark'" in notes


def test_units_in_a_row_or_in_the_cells_and_delays_from_lengths(tmp_path):
    path = tmp_path / "a.csv"
    for text in (
        "from,to,delay,rate\n,,ms,Gbps\n0,1,0.5,10",
        "from,to,delay,rate\n-,[-],[ms],Gbps\n0,1,0.5,10",
        "from,to,delay,rate\n0,1,500 us,10 Gbit/s",
        "from,to,length_km,rate_gbps\n0,1,100,10",
    ):
        path.write_text(text)
        assert cables_of(path, (), 2)[0] == {(0, 1): [0.5, 10_000]}
    path.write_text("from;to;rate_mbps\n0;1;10.000")
    with pytest.raises(InputError, match="decimals or thousands"):
        read_graph(path)


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph])
@pytest.mark.parametrize("form", ["graphml", "gml", "links", "edges"])
def test_every_graph_format_gives_the_same_cables(tmp_path, form, kind, labelled):
    graph, path = nx.Graph(), tmp_path / "cables"
    graph.add_edges_from(
        (a, "Hub", {"delay_ms": ms, "rate_mbps": r, "weight": 7}) for a, _, ms, r in CABLES
    )
    graph = kind(graph)
    if graph.is_multigraph():
        graph.add_edge("North", "Hub", delay_ms=9.0, rate_mbps=1)
    if labelled:
        graph = nx.convert_node_labels_to_integers(graph, label_attribute="name")
    if form in ("links", "edges"):
        path.write_text(json.dumps(nx.node_link_data(graph, edges=form)))
    else:
        getattr(nx, f"write_{form}")(graph, path)
    found, notes = cables_of(path)
    assert found == {ends: list(own) for ends, own in WANTED.items()}
    assert ("'weight'" in notes, "parallel" in notes) == (True, graph.is_multigraph())


def test_a_length_stands_in_for_a_delay_that_has_no_unit(tmp_path):
    graph = nx.Graph([(0, 1, {"rate": 5, "length_km": 100, "delay": 7})])
    nx.write_graphml(graph, tmp_path / "a")
    file = read_graph(tmp_path / "a")
    assert file.cables[0].delay_ms == 0.5
    assert [note.split()[0] for note in file.notes[:2]] == ["'delay'", "'rate'"]


def test_an_empty_last_cable_is_refused_with_its_line(tmp_path):
    (tmp_path / "a.toml").write_text("cables = [{from = 0, to = 1}, {}]")
    with pytest.raises(InputError, match="line 2: each end needs a name"):
        read_graph(tmp_path / "a.toml")


def test_an_edge_list_with_attributes_and_stations_of_one_pattern(tmp_path):
    graph = nx.Graph((f"RU-{n}", "sw1", {"delay_ms": n, "rate_mbps": 5}) for n in (10, 2, 1))
    nx.write_edgelist(graph, tmp_path / "a")
    assert cables_of(tmp_path / "a", ())[0] == {(0, 3): [1, 5], (1, 3): [2, 5], (2, 3): [10, 5]}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b "c">]><graphml>&b;</graphml>', "entities"),
        ('{"links": ' + "[" * 100_000, "damaged"),
        ("graph [ " + "a [ " * 100_000, "damaged"),
        ('{"links": [' + " " * (1 << 25), "32 MiB"),
        ("from,to\nNorth,hub\nMühle,hub\nEast,hub", "no cable to 'east 2'"),
        ("from,to\nBerlin,Bonn\nBonn,Kiel", "cannot tell which nodes"),
    ],
    ids=range(6),
)
def test_what_is_unsafe_or_unclear_is_refused(tmp_path, text, words):
    (tmp_path / "a").write_text(text)
    with pytest.raises(InputError, match=words):
        cables_of(tmp_path / "a")


def test_a_workbook_with_entities_is_refused(tmp_path):
    with zipfile.ZipFile(path := saved(tmp_path, [["from", "to"], [0, 1]], None), "a") as archive:
        archive.writestr("xl/more.xml", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>')
    with pytest.raises(InputError, match="entities"):
        read_graph(path)


def test_many_switches_take_memory_in_proportion(tmp_path):
    rows = [f"s{n},s{n + 1}" for n in range(6999)] + ["0,s0", "1,s6998"]
    (tmp_path / "a.csv").write_text("\n".join(["from,to", *rows]))
    tracemalloc.start()
    notes = cables_of(tmp_path / "a.csv", (), 2)[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert ("the switch 's3499'" in notes, peak < 40e6) == (True, True)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("header", "places", "height", "power"),
    [
        (
            ["lat", "lon", "height", "azimuth", "tx_power_dbm"],
            [(48.1, -11.5), (48.101, -11.5)],
            30.48,
            40,
        ),
        (
            [
                "Latitude (WGS84)",
                "Longitude (WGS84)",
                "Antenna Height (ft)",
                "Azimuth (°)",
                "Tx Power [W]",
            ],
            [("48°06'00\"N", "11°30'00\"W"), ("48°06'03.6\"N", "11°30'00\"W")],
            100,
            10,
        ),
        (
            ["Northing", "Easting", "HGT_AGL_M", "Bearing", "Power dBW"],
            [(5e6, 6e5), (5000111.2, 6e5)],
            30.48,
            10,
        ),
    ],
)
def test_sites_are_read_whatever_the_titles_units_and_encoding(
    tmp_path, way, header, places, height, power
):
    rows = [[f"S{n}", "Rooftop", *own, height, 90, power, 8, 520.5] for n, own in enumerate(places)]
    title = ["Site ID", "Type", *header, "No. of antennas", "Ground elevation"]
    stations, users, names, notes, warnings = read_positions(saved(tmp_path, [title, *rows], way))
    assert not warnings
    assert np.diff(stations.points) == pytest.approx([111.2j], abs=0.05)
    assert pytest.approx(np.array([[30.48, 8, 0, 40]] * 2)) == np.array(stations[1:]).T
    assert (len(users.points), names) == (0, [["S0", "S1"]])
    assert "'Type', 'Ground elevation'" in notes[-1]


def test_a_sector_has_the_pattern_of_tr_38_901(tmp_path):
    (tmp_path / "a.csv").write_text(
        "kind,x,y,azimuth\nbs,0,0,0\nbs,0,0,65\nbs,0,0,180\nbs,0,0,\nue,99,0,"
    )
    gains = 10 * np.log10(timeline(tmp_path / "a.csv", **P).first.gains)
    assert gains - gains[3] == pytest.approx([8, 8 - 12, 8 - 30, 0])


def test_sectors_hang_on_their_sites_cable_and_a_replay_knows_their_names(run, tmp_path):
    (tmp_path / "sites.csv").write_text("site,x,y,azimuth\nB,0,0,0\nB,0,0,180\nA,300,0,180")
    (tmp_path / "cables.csv").write_text("from,to,delay_ms\nA,core,1\nB,core,2")
    options = P | {"algorithm": "central", "users": 3}
    result = run(tmp_path / "sites.csv", **options, topology=tmp_path / "cables.csv")
    ends = {(own["from"], own["to"]) for own in result.backhaul["cables"]}
    assert {(0, "B"), (1, "B"), ("B", "core"), (2, "core")} < ends
    again = retime(
        run(tmp_path / "sites.csv", **options, topology="star"), topology=tmp_path / "cables.csv"
    )
    for own in (result, again):
        assert own.backhaul["modelled_seconds"] == pytest.approx(4e-3, rel=1e-4)


def test_samples_last_are_among_the_readings_of_a_workspace(tmp_path):
    savemat(tmp_path / "a.mat", {"H": np.ones((5, 3, 20)) * 1j, "K": 5, "L": 3, "N": 20})
    (row,) = (own for own in inspect_file(tmp_path / "a.mat", "a")["variables"] if own["layouts"])
    assert [fit["layout"] for fit in row["layouts"] if not fit["trace"]] == [
        "ue,bs,bs_ant",
        "ue,bs,batch",
    ]
