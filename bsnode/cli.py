"""The `bsnode` command: serve a base-station daemon, or write a token with `bsnode token FILE`."""

import argparse
import contextlib
import os
import secrets
import sys
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

from bsnode import __version__
from bsnode.errors import InputError
from bsnode.machine import memory_limit_bytes, one_blas_thread
from bsnode.web.flags import add_server_flags

DEFAULT_PORT = 8100
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130  # the shell's convention for Ctrl-C


def main(arguments: list[str] | None = None) -> int:
    """Run the command with these arguments (default: the process's), and return its exit status."""
    flags = build_parser().parse_args(arguments)
    try:
        if flags.command == "token":
            _write_token(flags.file)
        else:
            _serve(flags)
    except InputError as error:
        print(f"bsnode: {error}", file=sys.stderr)
        return EXIT_BAD_INPUT
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    return 0


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of `bsnode`."""
    parser = argparse.ArgumentParser(prog="bsnode", description="A base-station daemon.")
    parser.add_argument("--version", action="version", version=__version__)
    add_server_flags(parser, DEFAULT_PORT)
    parser.add_argument(
        "--advertise",
        type=_advertised_address,
        metavar="URL|NAME",
        help="Tell neighbours to use this URL, or a DNS name that lists this daemon's address.",
    )
    role = parser.add_mutually_exclusive_group()
    role.add_argument(
        "--station",
        type=_station_number,
        metavar="N",
        help="Host station N and no other, in every run. Stations are numbered from 0.",
    )
    role.add_argument(
        "--centre", action="store_true", help="Stand at the core switch, and host no station."
    )
    commands = parser.add_subparsers(dest="command", metavar="[token]")
    summary = "Write a new token to FILE, unless it exists."
    token = commands.add_parser("token", help=summary, description=summary)
    token.add_argument("file", metavar="FILE", type=Path, help="The token's file.")
    return parser


def _advertised_address(text: str) -> str:
    """Return a name or a bare address as it is, and a URL without a slash at its end."""
    has_port = text.count(":") == 1 or "]:" in text  # an IPv6 address has more colons
    if "/" not in text and not has_port:
        return text
    with contextlib.suppress(ValueError):  # raised for a port that is no number, or out of range
        parts = urlsplit(text)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return text.rstrip("/")
    raise argparse.ArgumentTypeError(
        f"{text!r} is neither a URL such as http://10.0.0.7:8100, nor a name without a port"
    )


def _station_number(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is no station's number; give 0, 1, 2, ...")
    return int(text)


def _serve(flags: argparse.Namespace) -> None:
    """Serve the daemon until SIGINT or SIGTERM."""
    one_blas_thread()
    memory_limit_bytes()  # refuses a bad RZF_MEMORY_GB at start-up, and not at the first request

    # These load NumPy, which must come after its threads are set, and would slow `--help` down.
    from bsnode.daemon.app import create_app
    from bsnode.web.server import serve_from_flags

    build_app = partial(
        create_app,
        max_runs=flags.max_runs,
        advertise=flags.advertise,
        centre=flags.centre,
        station=flags.station,
    )
    serve_from_flags(flags, build_app)


def _write_token(path: Path) -> None:
    """Write a new random token to `path`, readable by its owner alone, unless the file exists.

    Many containers may try at once. So the token goes into a draft, which is then hard-linked to
    `path`: the file appears whole, and only the first link succeeds.
    """
    draft = path.with_name(f".{path.name}.{secrets.token_hex(8)}")
    try:
        if not path.exists():
            draft.touch(0o600)
            draft.write_text(secrets.token_urlsafe(32) + "\n")
            os.link(draft, path)
    except FileExistsError:
        pass  # another process was first, and its token serves
    except OSError as error:
        raise InputError(f"cannot write the token file {path}: {error.strerror}") from None
    finally:
        if draft.exists():
            draft.unlink()
