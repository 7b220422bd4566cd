"""The command line."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from bsnode import __version__
from bsnode.options import suggestion
from bsnode.web.flags import Flags, add_access_flags, add_server_flags
from orchestrator.cli.option_flags import add_option_flags, add_own_flags, plug_ins_options
from orchestrator.options.groups import (
    GROUPS,
    BackhaulOptions,
    CableOptions,
    CarrierOptions,
)
from orchestrator.presets import PRESETS
from orchestrator.spec import Spec


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        # Otherwise -1e2 and -10,-20 would be taken for flags.
        self._negative_number_matcher = re.compile(r"^-\.?\d")

    def error(self, message: str) -> NoReturn:
        if unknown := re.match(r"unrecognized arguments: --([\w-]+)", message):
            known = [name.replace("_", "-") for name in Spec.model_fields]
            hint = suggestion(unknown[1], [name for name in known if name != unknown[1]])
            message += hint.replace("mean '", "mean '--") if "did you" in hint else ""
        self.exit(2, f"{self.prog}: {message} (see `{self.prog} --help`)\n")


def build_parser(arguments: Sequence[str] = ()) -> Parser:
    """A plug-in that the `arguments` name adds a flag for each of its options."""
    parser = Parser(prog="rzf", description="Cooperative RZF precoding, with measured backhaul.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, module: str, text: str, usage: str | None = None) -> Parser:
        sub = commands.add_parser(name, help=text, description=text, usage=usage)
        sub.set_defaults(handler=(module, name))
        return sub

    with_source = "%(prog)s SOURCE [options]"
    run = command("run", "running", "Run one algorithm on a scenario.", with_source)
    _add_result_flags(_add_scenario_flags(run, "local"))

    compare = command("compare", "running", "Run several algorithms on one channel.", with_source)
    compare.add_argument(
        "--algorithms",
        metavar="A,B",
        help="such as auto,'bp damping=0.7' (default: the paper's, and their rivals)",
    )
    _add_result_flags(_add_scenario_flags(compare, "local"))

    serve = command("serve", "serving", "Serve the REST API and the dashboard.")
    add_server_flags(serve, 8000)
    serve.add_argument("--on", choices=["local", "inprocess"], help="default: local daemons")
    serve.add_argument("--nodes", metavar="URL,URL", help="use these running daemons")
    serve.add_argument("--discover", metavar="NAME:PORT", help="use every address of a DNS name")

    serve.add_argument(
        "--shaped",
        metavar="star|chain|FILE",
        help="the daemons' real cables, for runs that name none",
    )
    serve.add_argument("--shaped-mbps", type=float, metavar="R", help="the rate of those cables")

    inspect = command("inspect", "inspecting", "List what a file holds, and how to run it.")
    inspect.add_argument("file", metavar="FILE")
    inspect.add_argument("--all", action="store_true", help="list the unlikely readings too")
    _add_json_flag(inspect)

    reproduce = command(
        "reproduce", "studying", "Draw the paper's and the cell-free book's figures."
    )
    _add_study_flags(reproduce, "out/reproduce", 20)
    reproduce.add_argument(
        "--large-seeds", type=_count, default=3, metavar="N", help="0 skips paper-large"
    )
    reproduce.add_argument(
        "--book-seeds", type=_count, metavar="N", help="default: as --seeds; 0 skips the book"
    )
    _add_where_flags(reproduce, "inprocess")

    sweep = command(
        "sweep", "studying", "Run a grid of options over seeds; resumable.", with_source
    )
    sweep.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="OPTION=A,B",
        help="or START:STOP:STEP, with STOP included; repeatable",
    )
    _add_study_flags(sweep, "out/sweep", 5)
    _add_scenario_flags(sweep, "inprocess")

    frontier = command(
        "frontier",
        "studying",
        "Find which way of cooperating delivers most on the cables; resumable.",
        with_source,
    )
    frontier.add_argument(
        "--schemes", metavar="A,B", help="these alone, and the best that sends nothing per block"
    )
    frontier.add_argument(
        "--vary", action="append", default=[], metavar="OPTION=A,B", help="a search for each value"
    )
    frontier.add_argument(
        "--rank", choices=("sum", "p5"), default="sum", help="by all users, or by the 5%% user"
    )
    frontier.add_argument(
        "--verify", action="store_true", help="repeat the best points on real daemons"
    )
    _add_json_flag(frontier)
    _add_study_flags(frontier, "out/frontier", 1)
    _add_scenario_flags(frontier, "inprocess")

    report = command("report", "stored", "Write an HTML report, and figures for a paper.")
    report.add_argument(
        "runs", nargs="*", metavar="RUN", help="ids or saved files (default: the latest)"
    )
    report.add_argument("--out", type=Path, default="out/report", metavar="FOLDER")
    _add_where_flags(report, "local")

    retime = command(
        "retime", "stored", "Time a stored run on another backhaul, with no new solve."
    )
    retime.add_argument("run", metavar="RUN", help="an id, or a saved .npz")
    retime.add_argument("--save", type=Path, metavar="FILE", help="as .npz, .mat, .csv or .json")
    _add_json_flag(retime)
    _add_where_flags(retime, "local")
    add_option_flags(retime, (BackhaulOptions, CableOptions, CarrierOptions))

    runs = command("runs", "stored", "List, show, export, repeat or delete stored runs.")
    actions = ["list", "show", "export", "repeat", "delete"]
    runs.add_argument("action", nargs="?", default="list", choices=actions)
    runs.add_argument("id", nargs="?", metavar="ID")
    runs.add_argument("file", nargs="?", metavar="FILE", type=Path, help="to export to")
    _add_json_flag(runs)
    _add_where_flags(runs, "local")
    for name, options in plug_ins_options(arguments).items():
        for sub in (run, compare, sweep, frontier):
            add_own_flags(sub.add_argument_group(name), options)
    return parser


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a count")
    return int(text)


def _add_json_flag(parser: Flags) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON, and nothing else there")


def _add_result_flags(parser: Flags) -> None:
    _add_json_flag(parser)
    parser.add_argument("--save", type=Path, metavar="FILE", help="as .npz, .mat, .csv or .json")
    parser.add_argument("--report", type=Path, metavar="FOLDER", help="write a report there")
    parser.add_argument("--no-store", action="store_true", help="do not keep the run")


def _add_study_flags(parser: Parser, folder: str, seeds: int) -> None:
    parser.add_argument(
        "--out", type=Path, default=folder, metavar="FOLDER", help=f"default {folder}"
    )
    parser.add_argument("--seeds", type=_count, default=seeds, metavar="N", help=f"default {seeds}")
    parser.add_argument("--jobs", type=_count, metavar="N", help="processes (default: all cores)")
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="run on the workers of a Dask scheduler"
    )


def _add_where_flags(parser: Flags, default: str) -> None:
    text = f"daemons started here, no sockets, or a running orchestrator (default {default})"
    parser.add_argument("--on", default=default, metavar="local|inprocess|URL", help=text)
    add_access_flags(parser)


def _add_scenario_flags(parser: Parser, on: str) -> Flags:
    """The answer is the section that follows the most needed options."""
    text = f"a preset ({', '.join(PRESETS)}), a scenario TOML file, or a channel file"
    parser.add_argument("source", metavar="SOURCE", help=text)
    leading, second = map(parser.add_argument_group, ("Most needed", "Running"))
    _add_where_flags(second, on)
    add_option_flags(parser, GROUPS, leading)
    return second
