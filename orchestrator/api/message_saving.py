"""The keyword `save_messages`, which names a file on the user's own machine.

A spec goes to servers and into results, so it holds no such path. Its `save_messages` is only true
or false. The file's name is taken out of the keywords here, and checked before the run.
"""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from bsnode.errors import RzfError
from orchestrator.api.resolving import resolve, shadowed_options
from orchestrator.readers.loading import Input
from orchestrator.results.message_formats import NOT_ALL_SAVED, messages_format
from orchestrator.results.result import RunResult
from orchestrator.spec import Spec

OPTION = "save_messages"


def resolve_with_messages(
    source: Any, options: dict[str, Any]
) -> tuple[Spec, dict[str, Input], Path | None]:
    """Return what `resolve` does, and the file to which the messages go, if any."""
    if not isinstance(options.get(OPTION), str | Path):
        return *resolve(source, options), None
    spec, arrays = resolve(source, {name: options[name] for name in options if name != OPTION})
    options, path = take_messages_path(options, [spec.algorithm])
    if path is None:
        return *resolve(source, options), None
    return spec.but(save_messages=True), arrays, path


def take_messages_path(
    options: dict[str, Any], algorithms: Iterable[str]
) -> tuple[dict[str, Any], Path | None]:
    """Return the keywords with True in place of the file's name, and that file, checked.

    The keyword is left alone if it belongs to one of the schemes, as an option of its own.
    """
    name = options.get(OPTION)
    if not isinstance(name, str | Path):
        return options, None
    if any(shadowed_options({OPTION: name}, algorithm) for algorithm in algorithms):
        return options, None
    path = Path(name).absolute()  # the working folder may change before an open run is closed
    messages_format(path)
    return options | {OPTION: True}, path


@contextlib.contextmanager
def warning_on_failure(result: RunResult) -> Iterator[None]:
    """Turn a failure to save a finished run's messages into a warning, so as to keep its result."""
    try:
        yield
    except RzfError as error:
        result.warnings.append(f"{NOT_ALL_SAVED}: {error}.")
