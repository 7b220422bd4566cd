"""What any input file holds, for `rzf inspect` and for uploads alike."""

from pathlib import Path
from typing import Any

from orchestrator.readers.graph_file import has_cables, read_graph
from orchestrator.readers.inspection import inspect_file
from orchestrator.readers.positions import has_positions


def inspect_input(path: Path, shown_as: str) -> dict[str, Any]:
    if not path.is_file() or has_positions(path) or not has_cables(path):
        return inspect_file(path, shown_as)
    file = read_graph(path)
    found = {"seems": "cables", "cables": len(file.cables), "notes": file.notes}
    return found | {"variables": [], "command": None}
