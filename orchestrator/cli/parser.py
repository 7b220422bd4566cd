"""The subcommands of `rzf`, with their arguments and their help.

Each `_declare_...` function adds one subcommand. Parsing leaves in `flags.handler` the names of the
module and the function that carry it out. This module loads no NumPy, so that `--help` is quick.
"""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn, TypeAlias

from bsnode import __version__
from bsnode.options import suggestion
from bsnode.web.flags import Flags, add_access_flags, add_server_flags
from orchestrator.cli.option_flags import (
    MOST_NEEDED,
    add_most_needed_flags,
    add_option_flags,
    add_plug_in_flags,
)
from orchestrator.options.groups import (
    GROUPS,
    BackhaulOptions,
    CableOptions,
    CarrierOptions,
    ComputingOptions,
    FileOptions,
    RadioOptions,
    TimeOptions,
)
from orchestrator.presets import PRESETS
from orchestrator.spec import Spec

Commands: TypeAlias = "argparse._SubParsersAction[Parser]"

_RUN_EXAMPLES = """
Examples:
  # Belief propagation on 16 stations, each a daemon of its own:
  rzf run paper-small --algorithm bp

  # What a centre delivers to walking users, over a star of fronthaul cables:
  rzf run cellular-nr --algorithm central --precoder --codec bfp9 \\
      --topology star --backhaul fronthaul --whole-carrier

  # Your own channel (`rzf inspect FILE` suggests the layout):
  rzf run h.npy --layout sionna --tx-power-dbm 40 --noise-dbm -94
"""
_COMPARE_EXAMPLES = """
Examples:
  rzf compare cellular --routing anchor
  rzf compare paper-small --algorithms amp,'bp damping=0.7' --report out/bp
"""
_SWEEP_EXAMPLES = """
Example:
  rzf sweep cellular --vary algorithm=central,local --vary strongest=1:7:2
"""
_RADIOS_EXAMPLES = """
Examples:
  rzf radios 3fa85c1d2e --blocks 500 --every-ms 20
  rzf radios 3fa85c1d2e --source walk.npy --layout time,ue,bs,bs_ant
"""
_FRONTIER_EXAMPLES = """
Example:
  rzf frontier cellular-nr --topology star --backhaul fronthaul
"""


class Parser(argparse.ArgumentParser):
    """An argument parser whose errors take one line, and suggest the flag that was meant."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        # Otherwise -1e2 and -10,-20 would be taken for flags.
        self._negative_number_matcher = re.compile(r"^-\.?\d")

    def error(self, message: str) -> NoReturn:
        unknown_flag = re.match(r"unrecognized arguments: --([\w-]+)", message)
        if unknown_flag:
            message += _flag_suggestion(unknown_flag[1])
        self.exit(2, f"{self.prog}: {message} (see `{self.prog} --help`)\n")


def _flag_suggestion(mistyped: str) -> str:
    """Return the end of a message that names the most similar flag, or nothing if none is."""
    flags = [name.replace("_", "-") for name in Spec.model_fields]
    hint = suggestion(mistyped, [flag for flag in flags if flag != mistyped])
    if "did you mean" not in hint:
        return ""  # it lists all the flags, which are too many
    return hint.replace("mean '", "mean '--")


def build_parser(arguments: Sequence[str] = ()) -> Parser:
    """Return the parser of `rzf`, with flags for any plug-in that the `arguments` name."""
    parser = Parser(
        prog="rzf",
        description="Run cooperative precoding among base stations, and measure its backhaul.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    run = _declare_run(commands)
    compare = _declare_compare(commands)
    _declare_serve(commands)
    _declare_radios(commands)
    _declare_inspect(commands)
    _declare_reproduce(commands)
    sweep = _declare_sweep(commands)
    frontier = _declare_frontier(commands)
    _declare_report(commands)
    _declare_retime(commands)
    _declare_runs(commands)
    add_plug_in_flags([run, compare, sweep, frontier], arguments)
    return parser


def _declare_run(commands: Commands) -> Parser:
    summary = "Run one scheme on a scenario."
    parser = _add_command(commands, "running", "run", summary, _RUN_EXAMPLES)
    running_section = _add_scenario_flags(parser, default_on="local")
    _add_result_flags(running_section)
    return parser


def _declare_compare(commands: Commands) -> Parser:
    summary = "Run several schemes on the same channel."
    parser = _add_command(commands, "running", "compare", summary, _COMPARE_EXAMPLES)
    parser.add_argument(
        "--algorithms",
        metavar="A,B",
        help="Compare these schemes, each with any options of its own. Default: the paper's "
        "schemes and their rivals.",
    )
    running_section = _add_scenario_flags(parser, default_on="local")
    _add_result_flags(running_section)
    return parser


def _declare_serve(commands: Commands) -> None:
    parser = _add_command(commands, "serving", "serve", "Serve the REST API and the dashboard.")
    add_server_flags(parser, 8000)
    parser.add_argument(
        "--on",
        choices=["local", "inprocess"],
        help="Run stations as daemons on this machine (the default), or inside this process.",
    )
    parser.add_argument("--nodes", metavar="URL,URL", help="Use these running daemons.")
    parser.add_argument(
        "--hosts",
        metavar="FILE",
        help="Use the running daemons of this table, which has the columns host and station.",
    )
    parser.add_argument(
        "--discover",
        metavar="NAME:PORT",
        help="Use the daemons at all addresses of a DNS name. For TLS, write https://NAME:PORT.",
    )
    parser.add_argument(
        "--shaped",
        metavar="star|chain|FILE",
        help="Say how the daemons are really cabled. Runs that name no cables then take these.",
    )
    parser.add_argument(
        "--shaped-mbps", type=float, metavar="R", help="Give the rate of the cables of --shaped."
    )


def _declare_radios(commands: Commands) -> None:
    summary = "Play stand-in radios against a run that was created with --radios."
    parser = _add_command(commands, "radios", "radios", summary, _RADIOS_EXAMPLES)
    parser.add_argument("run", metavar="RUN", help="The run's id.")
    parser.add_argument(
        "--source",
        metavar="SOURCE",
        help="Play this preset, scenario or channel file. Default: the run's own source.",
    )
    parser.add_argument(
        "--every-ms",
        type=float,
        metavar="MS",
        help="Give a block at this interval. Default: the run's deadline.",
    )
    parser.add_argument(
        "--on",
        default="http://localhost:8000",
        metavar="URL",
        help="The orchestrator that has the run. Default: http://localhost:8000.",
    )
    add_access_flags(parser)
    _add_json_flag(parser)
    parser.add_argument(
        "--blocks",
        default=argparse.SUPPRESS,
        metavar="N",
        help="Play this many blocks. Default: a whole trace, the run's own blocks, or else 100.",
    )
    add_option_flags(parser, (TimeOptions, FileOptions), without=["blocks"])


def _declare_inspect(commands: Commands) -> None:
    summary = "List what a file holds, and how to run it."
    parser = _add_command(commands, "inspecting", "inspect", summary)
    parser.add_argument(
        "file", metavar="FILE", help="A channel, or a table of gains, positions or cables."
    )
    parser.add_argument("--all", action="store_true", help="List the unlikely layouts too.")
    _add_json_flag(parser)


def _declare_reproduce(commands: Commands) -> None:
    summary = "Draw the paper's and the cell-free book's figures."
    parser = _add_command(commands, "studying", "reproduce", summary)
    _add_study_flags(parser, default_folder="out/reproduce", default_seeds=20)
    parser.add_argument(
        "--large-seeds",
        type=_count,
        default=3,
        metavar="N",
        help="Use this many seeds for paper-large; 0 skips it. Default: 3.",
    )
    parser.add_argument(
        "--book-seeds",
        type=_count,
        metavar="N",
        help="Use this many seeds for the book; 0 skips it. Default: as many as --seeds.",
    )
    _add_where_flags(parser, default_on="inprocess")


def _declare_sweep(commands: Commands) -> Parser:
    summary = "Run a grid of options over several seeds. The same command resumes."
    parser = _add_command(commands, "studying", "sweep", summary, _SWEEP_EXAMPLES)
    _add_vary_flag(
        parser,
        "Run with each of these values, or with START:STOP:STEP, which includes STOP. Repeat the "
        "flag to vary several options.",
    )
    _add_study_flags(parser, default_folder="out/sweep", default_seeds=5)
    _add_scenario_flags(parser, default_on="inprocess")
    return parser


def _declare_frontier(commands: Commands) -> Parser:
    summary = "Find which scheme delivers most on the cables. The same command resumes."
    parser = _add_command(commands, "studying", "frontier", summary, _FRONTIER_EXAMPLES)
    parser.add_argument(
        "--schemes",
        metavar="A,B",
        help="Search only these schemes, beside those that send nothing per block.",
    )
    _add_vary_flag(parser, "Make one search for each value of this option.")
    parser.add_argument(
        "--rank",
        choices=("sum", "p5", "energy"),
        default="sum",
        help="Rank by what all users get together (the default), by what the 5%% user gets, or by "
        "Mbit per joule.",
    )
    parser.add_argument(
        "--verify", action="store_true", help="Repeat the best points on real daemons."
    )
    _add_json_flag(parser)
    _add_study_flags(parser, default_folder="out/frontier", default_seeds=1)
    _add_scenario_flags(parser, default_on="inprocess")
    return parser


def _declare_report(commands: Commands) -> None:
    summary = "Write an HTML report, and figures for a paper."
    parser = _add_command(commands, "stored", "report", summary)
    parser.add_argument(
        "runs", nargs="*", metavar="RUN", help="A run's id, or a saved file. Default: the latest."
    )
    _add_out_flag(parser, "out/report")
    _add_where_flags(parser, default_on="local")


def _declare_retime(commands: Commands) -> None:
    summary = "Time a stored run on other cables or processors, with no new solve."
    parser = _add_command(commands, "stored", "retime", summary)
    parser.add_argument("run", metavar="RUN", help="A run's id, or a saved .npz file.")
    _add_save_flag(parser)
    _add_json_flag(parser)
    _add_where_flags(parser, default_on="local")
    groups = (BackhaulOptions, CableOptions, CarrierOptions, RadioOptions, ComputingOptions)
    add_option_flags(parser, groups)
    # Of the options of time, a finished run can be given only another length of a block.
    fixed_options = [name for name in TimeOptions.model_fields if name != "block_ms"]
    add_option_flags(parser, [TimeOptions], without=fixed_options)


def _declare_runs(commands: Commands) -> None:
    summary = "List, show, export, repeat, cancel or delete stored runs."
    parser = _add_command(commands, "stored", "runs", summary)
    actions = ["list", "show", "export", "repeat", "cancel", "delete"]
    parser.add_argument("action", nargs="?", default="list", choices=actions, help="Default: list.")
    parser.add_argument("id", nargs="?", metavar="ID", help="The run's id, as the list shows it.")
    parser.add_argument("file", nargs="?", metavar="FILE", type=Path, help="The file to export to.")
    parser.add_argument(
        "--save-messages",
        type=Path,
        metavar="FILE",
        help="Export the messages that the run has saved, as .csv or .json, and not its result.",
    )
    _add_json_flag(parser)
    _add_where_flags(parser, default_on="local")


def _add_command(
    commands: Commands, module: str, name: str, summary: str, examples: str = ""
) -> Parser:
    """Add a subcommand that the function `name` in this package's `module` carries out."""
    parser = commands.add_parser(
        name,
        help=summary,
        description=f"{summary}\n{examples}",
        formatter_class=argparse.RawDescriptionHelpFormatter,  # the examples keep their lines
    )
    parser.set_defaults(handler=(module, name))
    return parser


def _add_scenario_flags(parser: Parser, default_on: str) -> Flags:
    """Add SOURCE and all options of a run, and return the help's section on running and output."""
    parser.usage = "%(prog)s SOURCE [options]"
    parser.add_argument(
        "source",
        metavar="SOURCE",
        help=f"A preset ({', '.join(PRESETS)}), a scenario's TOML file, or a channel file.",
    )
    add_most_needed_flags(parser.add_argument_group("The options that most people need"))
    running_section = parser.add_argument_group("Running and output")
    _add_where_flags(running_section, default_on)
    add_option_flags(parser, GROUPS, without=MOST_NEEDED)
    return running_section


def _add_where_flags(parser: Flags, default_on: str) -> None:
    parser.add_argument(
        "--on",
        default=default_on,
        metavar="local|inprocess|URL",
        help="Use daemons that are started on this machine, this process alone, or a running "
        f"orchestrator. Default: {default_on}.",
    )
    add_access_flags(parser)


def _add_result_flags(parser: Flags) -> None:
    _add_json_flag(parser)
    _add_save_flag(parser)
    parser.add_argument(
        "--save-messages",
        default=argparse.SUPPRESS,
        metavar="FILE",
        help="Save every message with its measured times: as .csv, or as .json for Perfetto.",
    )
    parser.add_argument(
        "--report", type=Path, metavar="FOLDER", help="Write an HTML report into this folder."
    )
    parser.add_argument(
        "--no-store", action="store_true", help="Do not keep the run among those of `rzf runs`."
    )


def _add_study_flags(parser: Parser, default_folder: str, default_seeds: int) -> None:
    _add_out_flag(parser, default_folder)
    parser.add_argument(
        "--seeds",
        type=_count,
        default=default_seeds,
        metavar="N",
        help=f"Repeat each run with this many seeds. Default: {default_seeds}.",
    )
    parser.add_argument(
        "--jobs", type=_count, metavar="N", help="Use this many processes. Default: one a core."
    )
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="Run on the workers of this Dask scheduler."
    )


def _add_json_flag(parser: Flags) -> None:
    parser.add_argument("--json", action="store_true", help="Print only JSON on standard output.")


def _add_save_flag(parser: Flags) -> None:
    parser.add_argument(
        "--save", type=Path, metavar="FILE", help="Save the result as .npz, .mat, .csv or .json."
    )


def _add_out_flag(parser: Flags, default_folder: str) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=default_folder,
        metavar="FOLDER",
        help=f"Write the report and its figures into this folder. Default: {default_folder}.",
    )


def _add_vary_flag(parser: Flags, help_text: str) -> None:
    parser.add_argument("--vary", action="append", default=[], metavar="OPTION=A,B", help=help_text)


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a count; give a whole number from 0 up")
    return int(text)
