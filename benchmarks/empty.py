"""An algorithm that computes nothing: it sends AMP's first arrays again and again."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

from bsnode.algorithms import Algorithm, Share, Site, Steps
from bsnode.algorithms.base import Traffic


class Empty(Algorithm):
    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        self.covariances = site.project(site.eye_n)
        self.primal = self.dual = 0.0

    def round(self) -> Steps:
        yield Share(self.site.s, self.covariances)


@contextlib.contextmanager
def installed() -> Iterator[None]:
    """Offer it as `empty`, here and to the daemons started from here."""
    with tempfile.TemporaryDirectory() as folder:
        about = Path(folder, "empty-1.dist-info")
        about.mkdir()
        (about / "METADATA").write_text("Name: empty\nVersion: 1\n")
        (about / "entry_points.txt").write_text(f"[rzf.algorithms]\nempty = {__name__}:Empty\n")
        path = os.pathsep.join([folder, str(Path(__file__).parents[1])])
        with (
            mock.patch.dict(os.environ, PYTHONPATH=path),
            mock.patch.object(sys, "path", [*sys.path, folder]),
        ):
            yield
