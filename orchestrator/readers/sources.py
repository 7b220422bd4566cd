"""What SOURCE stands for: a preset, a scenario file, a channel file, or positions."""

import tomllib
from pathlib import Path
from typing import Any

from bsnode.errors import InputError
from bsnode.options import suggestion
from orchestrator.options.groups import FILE_OPTIONS, TOPOLOGIES, names_file
from orchestrator.presets import PRESETS
from orchestrator.readers.positions import has_positions
from orchestrator.readers.tables import read_text

UPLOAD_PREFIX = "upload:"  # with this prefix, a file option names an upload
_SECTIONS = ("scenario", "run")


def source_options(source: str | None, options: dict[str, Any]) -> dict[str, Any]:
    """The source's own options, overridden by those given. Paths become absolute."""
    options = _anchored(options, Path())
    if source is None:
        return options
    if source in PRESETS:
        return {"preset": source} | options
    path = Path(source).expanduser()
    if not path.is_file():
        hint = "" if path.suffix else suggestion(source, list(PRESETS))
        raise InputError(f"{source} is neither a preset nor a file{hint}")
    if path.suffix.lower() == ".toml":
        return _anchored(_read_toml(path), path.parent) | options
    table = not {"layout", "gains", "positions"} & {k for k, v in options.items() if v}
    key = "positions" if table and has_positions(path) else "channel"
    return options | {key: str(path.absolute())}


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        document = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path.name} is not valid TOML: {error}") from None
    tables = [document.pop(s) for s in _SECTIONS if isinstance(document.get(s), dict)]
    options: dict[str, Any] = {}
    for table in (document, *tables):
        for key, value in table.items():
            name = key.replace("-", "_")
            if name in options:
                raise InputError(f"{path.name} gives {key} twice")
            options[name] = value
    return options


def _anchored(options: dict[str, Any], folder: Path) -> dict[str, Any]:
    def anchor(key: str, value: Any) -> Any:
        named = names_file(key, value) and not value.removeprefix("-").isdecimal()
        if (
            key == "topology"
            and named
            and not Path(value).suffix
            and not (folder / value).is_file()
        ):
            raise InputError(f"unknown topology {value!r}{suggestion(value, list(TOPOLOGIES))}")
        if isinstance(value, Path) or (named and not value.startswith(UPLOAD_PREFIX)):
            return str((folder / Path(value).expanduser()).absolute())
        return value

    return {
        key: anchor(key, value) if key in FILE_OPTIONS else value for key, value in options.items()
    }
