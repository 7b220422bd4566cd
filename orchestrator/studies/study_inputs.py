"""A study's source and options, in a form that other processes can read."""

from pathlib import Path
from typing import Any

from bsnode.errors import InputError
from orchestrator.api.resolving import resolve_shared
from orchestrator.api.scheme_choice import parse_schemes
from orchestrator.results.uploads import Uploads
from orchestrator.runs.inputs import as_upload


def with_files(source: Any, options: dict[str, Any], folder: Path) -> tuple[Any, dict[str, Any]]:
    """Arrays in memory are written into the folder."""
    options, uploads = dict(options), Uploads(folder / "inputs")
    schemes = parse_schemes(options.get("algorithm", ()))
    for option, array in resolve_shared(schemes, source, options)[1].items():
        name, file, reading = as_upload(array)
        options |= reading | {option: uploads.path(uploads.add(name, file))}
    return (
        source
        if isinstance(source, str | Path) or "channel" not in options
        else options.pop("channel")
    ), options


def check_seeds(seeds: int) -> None:
    if not isinstance(seeds, int) or seeds < 1:
        raise InputError("give the number of seeds with --seeds, and the first with --seed")
