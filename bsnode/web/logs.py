"""Logs on standard error: as one JSON object a line for a server, or as plain text."""

import json
import logging
from datetime import UTC, datetime

# What a log call may add to its line with `extra={...}`.
_EXTRA_FIELDS = ("run", "stations", "status", "url")


class JsonFormatter(logging.Formatter):
    """Formats a log record as one line of JSON, with its time in UTC."""

    def format(self, record: logging.LogRecord) -> str:
        created = datetime.fromtimestamp(record.created, UTC)
        line = {
            "time": created.isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        for name in _EXTRA_FIELDS:
            if hasattr(record, name):
                line[name] = getattr(record, name)
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)


def configure(level: str, as_json: bool = True) -> None:
    """Log this project's messages from `level` up, and the libraries' from warnings up."""
    handler = logging.StreamHandler()
    if as_json:
        handler.setFormatter(JsonFormatter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    for name in ("bsnode", "orchestrator"):
        logging.getLogger(name).setLevel(level.upper())
