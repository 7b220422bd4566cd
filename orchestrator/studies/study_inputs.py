"""Prepares what a user gives to a study, before any run is made."""

from numbers import Integral
from pathlib import Path
from typing import Any

from bsnode.errors import InputError
from orchestrator.api.resolving import arrays_in
from orchestrator.results.uploads import Uploads
from orchestrator.runs.inputs import as_upload


def arrays_to_files(
    source: Any, options: dict[str, Any], folder: Path
) -> tuple[Any, dict[str, Any]]:
    """Return the source and the options with a file in place of each array in memory.

    Workers are other processes, which can read only files. These go into `folder/inputs`.
    """
    uploads = Uploads(folder / "inputs")
    new_options = dict(options)
    for option, array in arrays_in(source, options).items():
        name, file, reading_options = as_upload(array)
        new_options |= reading_options
        new_options[option] = uploads.path(uploads.add(name, file))
    if not isinstance(source, str | Path) and "channel" in new_options:
        source = new_options.pop("channel")
    return source, new_options


def checked_seeds(seeds: int) -> int:
    """Return a number of seeds as Python's own int, or raise `InputError`."""
    if not isinstance(seeds, Integral) or seeds < 1:
        raise InputError(
            "a study needs a whole number of seeds, 1 or more; give the number of seeds with "
            "--seeds, and the first with --seed"
        )
    return int(seeds)
