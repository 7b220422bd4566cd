"""Each scheme of a comparison gets a file of its own, whatever its label holds."""

from orchestrator.results.result import atomic_write, labelled_path


def test_a_plain_label_is_the_files_name(tmp_path):
    assert labelled_path(tmp_path / "r.npz", "bp damping=0.5") == tmp_path / "r-bp-damping=0.5.npz"


def test_any_label_gives_a_file_of_its_own_in_the_same_folder(tmp_path):
    values = ["d/c.csv", "d-c.csv", "../c.csv", "C:\\d\\c.csv", "[1\n2]", "ü" * 300, "ü" * 301]
    for value in values:
        with atomic_write(labelled_path(tmp_path / "r.npz", f"gram topology={value}")) as file:
            file.write(b"result")
    assert len(list(tmp_path.glob("r-gram-topology=*.npz"))) == len(values)
