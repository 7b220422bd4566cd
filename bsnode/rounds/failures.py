"""Turns an exception in a scheme into one sentence, which names the plug-in's file and line.

A mistake in a plug-in is usually made at every station. So its traceback is logged only at the
level `info`, and the user reads it once, as the run's message. An exception in which no plug-in has
a part is a fault of this package, and is logged as an error.
"""

import logging
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from bsnode.errors import InputError, RzfError

log = logging.getLogger(__name__)

# The packages whose code is no plug-in's: ours, and the libraries that the engine calls.
_KNOWN_PACKAGES = {"bsnode", "orchestrator", "numpy", "msgpack", "pydantic"}


def describe_failure(error: Exception) -> str:
    """Return an exception's type and text, with the place in a plug-in that led to it."""
    description = f"{type(error).__name__}: {error}"
    place = _place_in_plug_in(error)
    if place:
        description += f" ({place})"
    return description


def station_failure(error: Exception, station: int) -> RzfError:
    """Return the error that a station reports for an exception, and log the traceback."""
    if isinstance(error, RzfError):
        return error
    place = _place_in_plug_in(error)
    if place:
        log.info("station %d failed", station, exc_info=error)
        return InputError(describe_failure(error))
    if isinstance(error, np.linalg.LinAlgError):
        return RzfError("a matrix is singular in double precision; use a larger beta")
    log.error("station %d failed", station, exc_info=error)
    return RzfError(describe_failure(error))


@contextmanager
def plug_in_failures(station: int) -> Iterator[None]:
    """Turn an exception that a plug-in raises outside its rounds into an `InputError`."""
    try:
        yield
    except Exception as error:
        if isinstance(error, RzfError) or not _place_in_plug_in(error):
            raise
        raise station_failure(error, station) from error


def _place_in_plug_in(error: Exception) -> str | None:
    """Return the innermost line in the plug-in's own folder that led to an exception, if any."""
    place = None
    plug_in_folder = None
    for frame, line_number in traceback.walk_tb(error.__traceback__):
        package, _, _ = frame.f_globals.get("__name__", "").partition(".")
        if package in _KNOWN_PACKAGES or package in sys.stdlib_module_names:
            continue
        folder, _, file_name = frame.f_code.co_filename.replace("\\", "/").rpartition("/")
        if plug_in_folder is None:
            plug_in_folder = folder
        if folder == plug_in_folder:  # and not in a library that the plug-in has called
            place = f"{file_name}, line {line_number}, in {frame.f_code.co_name}"
    return place
