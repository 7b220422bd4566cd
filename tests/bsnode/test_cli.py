import pytest

from bsnode.cli import main


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--station", "-1"], "give 0, 1, 2"),
        (["--station", "two"], "give 0, 1, 2"),
        (["--station", "0", "--centre"], "not allowed with argument --station"),
        (["--advertise", "tile-a:8100"], "--advertise: 'tile-a:8100' is neither a URL"),
        (["--advertise", "ws://tile-a"], "neither a URL"),
        (["--advertise", "http://tile-a:port"], "neither a URL"),
    ],
)
def test_a_role_or_an_address_that_cannot_be_is_refused(flags, words, capsys):
    with pytest.raises(SystemExit):
        main(flags)
    assert words in capsys.readouterr().err
