"""What any input file holds. `rzf inspect` and the server's uploads both start here."""

from pathlib import Path
from typing import Any

from orchestrator.readers.graph_file import has_cables, read_graph
from orchestrator.readers.inspection import inspect_file
from orchestrator.readers.positions import has_positions


def inspect_input(path: Path, shown_as: str) -> dict[str, Any]:
    """Return a report on a file, as `inspect_file` does. For a file of cables, it counts them."""
    if not path.is_file() or has_positions(path) or not has_cables(path):
        return inspect_file(path, shown_as)
    graph = read_graph(path)
    return {
        "seems": "cables",
        "cables": len(graph.cables),
        "notes": graph.notes,
        "variables": [],
        "command": None,
    }
