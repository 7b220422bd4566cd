import pytest

from bsnode.cli import main


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--station", "-1"], "give 0, 1, 2"),
        (["--station", "two"], "give 0, 1, 2"),
        (["--station", "0", "--centre"], "not allowed with argument --station"),
    ],
)
def test_a_role_that_cannot_be_is_refused(flags, words, capsys):
    with pytest.raises(SystemExit):
        main(flags)
    assert words in capsys.readouterr().err
