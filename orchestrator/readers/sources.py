"""What the SOURCE of `rzf run SOURCE` stands for, as options of the run.

It is the name of a preset, a scenario file in TOML, a table of positions, or a channel file.
"""

import tomllib
from pathlib import Path
from typing import Any

from bsnode.errors import InputError
from bsnode.options import suggestion
from orchestrator.options.groups import FILE_OPTIONS, TOPOLOGIES, names_file
from orchestrator.presets import PRESETS
from orchestrator.readers.positions import has_positions
from orchestrator.readers.tables import read_text

UPLOAD_PREFIX = "upload:"  # with this prefix, a file option names a file uploaded to a server
_TOML_SECTIONS = ("scenario", "run")


def source_options(source: str | None, options: dict[str, Any]) -> dict[str, Any]:
    """Return the options that `source` stands for, together with the user's other `options`.

    These override a preset's name and a scenario file's options. All paths become absolute.
    """
    options = _with_absolute_paths(options, Path())
    if source is None:
        return options
    if source in PRESETS:
        return {"preset": source} | options

    path = Path(source).expanduser()
    if not path.is_file():
        hint = "" if path.suffix else suggestion(source, list(PRESETS))
        raise InputError(f"{source} is neither a preset nor a file{hint}")
    if path.suffix.lower() == ".toml":
        return _with_absolute_paths(_read_scenario_file(path), path.parent) | options

    meant_as_channel = any(options.get(name) for name in ("layout", "gains", "positions"))
    if not meant_as_channel and has_positions(path):
        return options | {"positions": str(path.absolute())}
    return options | {"channel": str(path.absolute())}


def _read_scenario_file(path: Path) -> dict[str, Any]:
    """Return the options at the top of a TOML file and in its sections, in one dict."""
    try:
        document = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path.name} is not valid TOML: {error}") from None
    sections = []
    for title in _TOML_SECTIONS:
        if isinstance(document.get(title), dict):
            sections.append(document.pop(title))

    options: dict[str, Any] = {}
    for section in (document, *sections):
        for key, value in section.items():
            name = key.replace("-", "_")
            if name in options:
                raise InputError(f"{path.name} gives {key} twice")
            options[name] = value
    return options


def _with_absolute_paths(options: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return the options with each relative path resolved against `folder`."""
    resolved = dict(options)
    for name, value in options.items():
        if name in FILE_OPTIONS:
            resolved[name] = _absolute_if_path(name, value, folder)
    return resolved


def _absolute_if_path(option: str, value: Any, folder: Path) -> Any:
    """Return a file option's absolute path. An array, a number or an upload stays as it is."""
    if not isinstance(value, Path):
        if not names_file(option, value) or value.removeprefix("-").isdecimal():
            return value
        if option == "topology" and not Path(value).suffix and not (folder / value).is_file():
            raise InputError(f"unknown topology {value!r}{suggestion(value, list(TOPOLOGIES))}")
        if value.startswith(UPLOAD_PREFIX):
            return value
    return str((folder / Path(value).expanduser()).absolute())
