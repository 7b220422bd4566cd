import numpy as np
import pytest

from orchestrator import InputError
from orchestrator.readers.loading import only_array
from tests.dense import loaded, timeline

RADIO = {"tx_power_dbm": 30, "noise_dbm": -94}


@pytest.fixture
def written(tmp_path):
    def write(text, name="table.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff-80.5,-91\r\n-1e2,-75.25\r\n",
        "sep=;\n-80,5;-91\n\n-100;-75,25\n",
        'Gains\nuser,bs0,bs1\nue0,"-80,5",-91\nue1,-100,"-75,25"',
        ",0,1\n0,-80.5,-91\n1,-100,-75.25",
        "-80.5,-91,indoors\n-100,-75.25,",
        "# a comment\n  \u221280.5 \t -91\n-100\t-75.25",
    ],
)
def test_delimiters_headers_and_comments_do_not_change_the_numbers(written, text):
    assert only_array(written(text), "table").tolist() == [[-80.5, -91], [-100, -75.25]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,2\n3", "line 2: 1 cells"),
        ("5,2\n3,x", "line 2: 'x' is not a number"),
        ("5,2\n,4", "line 2: a cell is empty"),
        ("1,234;5\n6;7", "decimals or thousands"),
        ("1,5;2.5\n6;7", "decimal point"),
        ("(80.5),3\n4,5", "may mean a negative"),
        ("#DIV/0!,3\n4,5", "line 1: '#DIV/0!'"),
        ("0,5,6\n1,7,8\n2,9,4", "like an index"),
    ],
)
def test_an_unclear_table_is_not_guessed_at(written, text, words):
    with pytest.raises(InputError, match=words):
        only_array(written(text), "table")


def test_gains_get_fading(written):
    options = {"gains": "db", "batch": 4000, **RADIO}
    path = written("-80,-inf,-100\n-90,-70,-85")
    scenario = timeline(path, layout="bs,ue", **options).first
    assert (scenario.network.stations, scenario.network.users) == (2, 3)
    measured = 10 * np.log10((abs(scenario.h) ** 2).mean((0, 2, 3)))
    assert measured == pytest.approx([-80, -90, -70, -100, -85], abs=0.15)
    with pytest.raises(InputError, match="what the table's rows are"):
        timeline(path, **options)
    with pytest.raises(InputError, match="--gains db"):
        timeline(written("-80,-70\n-90,-70"), layout="ue,bs", gains="linear", **RADIO)


def test_positions_get_path_loss(written):
    path = written("Kind;X (m);Y (m);Z;antennas\nBS;0;0;41,5;8\nue;30;0;1,5;2", encoding="utf-16")
    scenario = timeline(path, **RADIO, shadowing_db=0, batch=2000).first
    assert scenario.h.shape == (2000, 1, 2, 8)
    assert (abs(scenario.h) ** 2).mean() == pytest.approx(10**-3.05 * 50**-3.67, rel=0.03)


def test_a_scenario_file_holds_every_option_and_finds_its_files(written):
    written("-80,-95\n-90,-70", "gains.csv")
    text = """
        channel = "gains.csv"
        gains = "db"
        [scenario]
        layout = "ue,bs"
        tx-power-dbm = [30, 40]
        noise_dbm = -94
        [run]
        algorithm = "amp"
        seed = 4
        links = [{between = [0, 1], delay_ms = 3}]
    """
    spec, found = loaded(written(text, "scenario.toml", "utf-8-sig"), seed=5)
    assert (spec.algorithm, spec.seed, spec.links[0].delay_ms) == ("amp", 5, 3)
    assert found.drop.first.power_limits == pytest.approx([1, 10])
    with pytest.raises(InputError, match="not in UTF-8"):
        timeline(written('preset = "line"\nname = "Café"', "old.toml", "cp1252"))
    with pytest.raises(InputError, match="did you mean 'damping'"):
        timeline(written('preset = "line"\ndampening = 0.5', "typo.toml"))
