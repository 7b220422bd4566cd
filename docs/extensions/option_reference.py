"""Fills docs/options.md with every option of a run, and every command with its own flags.

All of it is read from the parsers of `rzf` and `bsnode`, and from the groups that make up `Spec`.
So the page says what `--help` says. The functions here return lines in MyST's syntax.
"""

import argparse
import re

from pydantic.fields import FieldInfo
from sphinx.application import Sphinx

from bsnode.cli import build_parser as build_daemon_parser
from orchestrator.cli.option_flags import heading_of
from orchestrator.cli.parser import build_parser
from orchestrator.options.groups import GROUPS
from orchestrator.spec import Spec

PAGE = "docs/options"
# The attributes in which pydantic keeps a field's bounds, and their words.
BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


def reference() -> str:
    """Return the text that is added to the page."""
    commands = _subcommands(build_parser())
    lines = ["", "## The options of a run"]
    lines += _options_of_a_run(commands["run"])
    lines += ["", "## Commands"]
    for parser in [*commands.values(), build_daemon_parser()]:
        lines += _command(parser)
    return "\n".join(lines)


def _options_of_a_run(run: argparse.ArgumentParser) -> list[str]:
    flags = {flag.dest: flag for flag in run._actions}
    lines = []
    for group in GROUPS:
        lines += ["", f"### {heading_of(group)}"]
        for name, field in group.model_fields.items():
            if name in flags:
                lines += _flag(flags[name], _bounds(field))
            else:  # the preset, the model and the channel have no flag
                remark = "On the command line, `SOURCE` sets it."
                lines += _entry(name, f"{_escaped(field.description)} {remark}")
    return lines


def _command(parser: argparse.ArgumentParser) -> list[str]:
    """Describe a command and those of its flags that are not options of a run."""
    summary, _, examples = (parser.description or "").partition("\n")
    lines = ["", f"### `{parser.prog}`", "", summary]
    if examples.strip():
        lines += ["", "```text", examples.strip(), "```"]
    lines += ["", f"```{{program}} {parser.prog}", "```"]

    run_options = []
    for flag in parser._actions:
        if flag.dest in Spec.model_fields:
            run_options.append(flag.option_strings[0])
        elif flag.help and flag.dest != "help":
            lines += _flag(flag)
    if any(flag.dest == "algorithm" for flag in parser._actions):
        lines += ["", "It also takes [the options of a run](#the-options-of-a-run)."]
    elif run_options:
        listed = ", ".join(f"`{option}`" for option in run_options)
        lines += ["", f"It also takes these [options of a run](#the-options-of-a-run): {listed}."]

    for subcommand in _subcommands(parser).values():
        lines += _command(subcommand)
    return lines


def _subcommands(parser: argparse.ArgumentParser) -> dict[str, argparse.ArgumentParser]:
    for action in parser._actions:  # argparse has no public way to list them
        if isinstance(action, argparse._SubParsersAction):
            return dict(action.choices)
    return {}


def _flag(flag: argparse.Action, remark: str = "") -> list[str]:
    """Describe a flag or a positional argument."""
    signature = ", ".join(flag.option_strings)
    if flag.nargs != 0:  # it takes a value
        placeholder = flag.metavar or "|".join(flag.choices or [flag.dest.upper()])
        signature += f" {placeholder}"
    help_text = (flag.help or "").replace("%%", "%")
    return _entry(signature.strip(), f"{_escaped(help_text)} {remark}")


def _entry(signature: str, text: str) -> list[str]:
    return ["", f"```{{option}} {signature}", text, "```"]


def _bounds(field: FieldInfo) -> str:
    """Return a sentence such as "It must be above 0.", or nothing if the field has no bound."""
    phrases = []
    for constraint in field.metadata:
        for attribute, words in BOUNDS.items():
            if hasattr(constraint, attribute):
                phrases.append(f"{words} {getattr(constraint, attribute):g}")
    if not phrases:
        return ""
    return f"It must be {' and '.join(phrases)}."


def _escaped(help_text: str | None) -> str:
    """Keep Markdown from reading the signs in a help text, such as the star of 'bs*'."""
    return re.sub(r"[*$<\[\]]", r"\\\g<0>", help_text or "")


def _fill_page(app: Sphinx, page: str, source: list[str]) -> None:
    if page == PAGE:
        source[0] += reference()


def setup(app: Sphinx) -> None:
    """Register this extension. Sphinx calls this."""
    app.connect("source-read", _fill_page)
