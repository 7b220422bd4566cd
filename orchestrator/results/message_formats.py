"""A run's timed messages as a user takes them away: a CSV table, or a trace for Perfetto.

Both are made piece by piece, so a long run's need not fit in memory. docs/measurements.md describes
them.
"""

import math
from collections.abc import Iterator
from pathlib import Path

from bsnode.errors import InputError
from bsnode.wire.reports import TRAFFIC_CLASSES
from orchestrator.results.message_file import CENTRE, Message, MessageFile
from orchestrator.results.result import atomic_write, check_writable

MESSAGE_FORMATS = ("csv", "json")
NOT_ALL_SAVED = "Not all messages were saved"  # the start of a result's warning

CSV_HEADER = (
    "block,round,step,sender,receiver,class,message_bytes,statistics_bytes,channel_bytes,"
    "data_bytes,on_socket,sent_seconds,arrived_seconds\n"
)


def messages_format(path: Path) -> str:
    """Return the one of `MESSAGE_FORMATS` that a path's suffix names.

    Raise `InputError` if there is none, or if the file could not be written. Call this before a run
    starts, so that a long run is not wasted on a typo.
    """
    kind = path.suffix.lower().lstrip(".")
    if kind not in MESSAGE_FORMATS:
        raise InputError(
            f"cannot save the messages as {path}: end the name in .csv, or in .json for Perfetto"
        )
    check_writable(path)
    return kind


def save_messages(file: MessageFile, path: Path) -> None:
    """Write the messages as .csv or .json, as the suffix says."""
    pieces = messages_as_text(file, messages_format(path))
    with atomic_write(path) as output:
        for piece in pieces:
            output.write(piece.encode())


def messages_as_text(file: MessageFile, kind: str) -> Iterator[str]:
    """Yield the pieces of a file in one of `MESSAGE_FORMATS`."""
    if kind == "csv":
        return _as_csv(file)
    return _as_trace_events(file)


def _as_csv(file: MessageFile) -> Iterator[str]:
    yield CSV_HEADER
    for chunk in file.chunks():
        yield "".join(map(_csv_line, chunk))


def _csv_line(message: Message) -> str:
    arrived = "" if math.isnan(message.arrived_s) else f"{message.arrived_s:.7f}"
    return (
        f"{message.block},{message.round},{message.step},{message.sender},{message.receiver},"
        f"{TRAFFIC_CLASSES[message.first_class]},{message.size_bytes},"
        f"{message.statistics_bytes},{message.channel_bytes},{message.data_bytes},"
        f"{message.on_socket},{message.sent_s:.7f},{arrived}\n"
    )


def _as_trace_events(file: MessageFile) -> Iterator[str]:
    """Yield a JSON object in the Trace Event format, in which each station is a process."""
    yield '{"traceEvents":[\n'
    named_senders: set[int] = set()
    separator = ""
    number = 0
    for chunk in file.chunks():
        events = []
        for message in chunk:
            number += 1
            if message.sender not in named_senders:
                named_senders.add(message.sender)
                events.append(_naming_event(message.sender))
            events += _message_events(message, number)
        yield separator + ",\n".join(events)
        separator = ",\n"
    yield "\n]}\n"


def _message_events(message: Message, number: int) -> list[str]:
    """Return the events that show a message: a slice, or an instant if it has no arrival.

    They are asynchronous events, since a station's messages overlap and other slices must nest.
    Perfetto gives those of one name a track, so there is one for each receiver. Only a local id
    puts it under the sender's process.
    """
    traffic = TRAFFIC_CLASSES[message.first_class]
    pid = _process_id(message.sender)
    shared = (
        f'"name":"to {_name(message.receiver)}","cat":"{traffic}",'
        f'"id2":{{"local":"{number:#x}"}},"pid":{pid},"tid":{pid}'
    )
    arguments = (
        f'"args":{{"block":{message.block},"round":{message.round},"step":{message.step},'
        f'"sender":{message.sender},"receiver":{message.receiver},'
        f'"message_bytes":{message.size_bytes},"statistics_bytes":{message.statistics_bytes},'
        f'"channel_bytes":{message.channel_bytes},"data_bytes":{message.data_bytes}}}'
    )
    sent_us = 1e6 * message.sent_s
    if math.isnan(message.arrived_s):
        return [f'{{"ph":"n",{shared},"ts":{sent_us:.1f},{arguments}}}']
    # A clock's error may put an arrival before its sending, which no slice can show.
    arrived_us = max(1e6 * message.arrived_s, sent_us)
    return [
        f'{{"ph":"b",{shared},"ts":{sent_us:.1f},{arguments}}}',
        f'{{"ph":"e",{shared},"ts":{arrived_us:.1f}}}',
    ]


def _naming_event(station: int) -> str:
    pid = _process_id(station)
    name = _name(station)
    return f'{{"ph":"M","name":"process_name","pid":{pid},"args":{{"name":"{name}"}}}}'


def _process_id(station: int) -> int:
    """Return a number from 1 for the centre and the stations. Perfetto takes 0 for the kernel."""
    return station - CENTRE + 1


def _name(station: int) -> str:
    return "centre" if station == CENTRE else f"station {station}"
