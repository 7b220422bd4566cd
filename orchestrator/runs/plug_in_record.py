"""The files that a run's plug-in has used, in this process and on local daemons.

A result has them in its field `plug_in`. A repeat and a journal hold that field against the files
as they are later. `bsnode.plug_in_usage` says how they are found, and what it cannot see.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from bsnode import algorithms
from bsnode.errors import InputError
from bsnode.plug_in_usage import Usage, UsageReport, changed_files
from orchestrator.options.schemes import short_name


class PlugInRecord:
    """Joins what a plug-in has used in each of a run's processes."""

    def __init__(self, usage: Usage) -> None:
        self._usage = usage  # in this process
        self._of_daemons: list[UsageReport] = []

    def add_daemons(self, answers: Iterable[UsageReport | BaseException | None]) -> None:
        """Take the daemons' answers, in place of any earlier ones."""
        self._of_daemons = []
        for answer in answers:
            if isinstance(answer, BaseException):
                self._of_daemons.append(UsageReport(files={}, unseen=["a daemon that was lost"]))
            elif answer:
                self._of_daemons.append(answer)

    def report(self) -> UsageReport:
        """Return the result's field `plug_in`. Where they differ, a daemon's file counts."""
        joined = self._usage.report()
        for report in self._of_daemons:
            joined["files"] |= report["files"]
            joined["unseen"] = sorted({*joined["unseen"], *report["unseen"]})
        return joined

    def warnings(self) -> list[str]:
        """Return a sentence for each file that a daemon read with another content than we have."""
        used = self.report()["files"]
        differing: set[str] = set()
        for report in self._of_daemons:
            differing.update(
                name for name in report["files"] if report["files"][name] != used[name]
            )
        if self._of_daemons:
            differing.update(changed_files(used))
        return [
            f"The daemons did not all read the {name} that is here now. It has changed during the "
            "run, or they were started in another folder."
            for name in sorted(differing)
        ]


def doubt_about(usage: UsageReport | None) -> str | None:
    """Return why a run's files do not tell all that its plug-in used, or None if they do."""
    if usage is None:
        return "because it ran on a server, or its files were not recorded"
    if usage["unseen"]:
        return f"because it uses {', '.join(usage['unseen'])}"
    return None


def check_repeatable(earlier: Mapping[str, Any]) -> None:
    """Raise `InputError` if a file that the plug-in of an earlier result used has changed."""
    if "plug_in" not in earlier:
        return
    changed = changed_files(earlier["plug_in"]["files"])
    if changed:
        name = short_name(earlier["spec"]["algorithm"])
        raise InputError(
            f"{changed[0]}, which {name} uses, has changed since that run; use `rzf run` for it"
        )


def repeat_warnings(earlier: Mapping[str, Any]) -> list[str]:
    """Return a sentence if it is not known whether an earlier result's plug-in is as it was."""
    algorithm = earlier["spec"]["algorithm"]
    if algorithm in algorithms.ALGORITHMS and algorithms.is_built_in(algorithm):
        return []
    doubt = doubt_about(earlier.get("plug_in"))
    if doubt is None:
        return []
    return [f"{short_name(algorithm)} may have changed since that run. That is not known, {doubt}."]
