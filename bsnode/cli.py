"""The `bsnode` command."""

import argparse
import os
import secrets
import sys
from pathlib import Path

from bsnode import __version__
from bsnode.errors import InputError
from bsnode.machine import memory_limit_bytes, one_blas_thread
from bsnode.web.flags import add_server_flags


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="bsnode", description="A base-station daemon.")
    parser.add_argument("--version", action="version", version=__version__)
    add_server_flags(parser, 8100)
    parser.add_argument(
        "--advertise",
        metavar="URL|NAME",
        help="where neighbours reach this daemon: a URL, or a DNS name that lists its address",
    )
    parser.add_argument(
        "--centre", action="store_true", help="stand at the core switch, and host no station"
    )
    commands = parser.add_subparsers(dest="command", metavar="[token]")
    token = commands.add_parser("token", help="write a new token to FILE, unless it exists")
    token.add_argument("file", metavar="FILE", type=Path)
    flags = parser.parse_args(arguments)
    try:
        if flags.command:
            _write_token(flags.file)
            return 0
        one_blas_thread()
        memory_limit_bytes()  # a bad RZF_MEMORY_GB is refused now
        from bsnode.daemon.app import create_app
        from bsnode.web.server import serve_from_flags

        own = {"max_runs": flags.max_runs, "advertise": flags.advertise, "centre": flags.centre}
        serve_from_flags(flags, lambda found: create_app(found, **own))
    except InputError as error:
        print(f"bsnode: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


def _write_token(path: Path) -> None:
    """Many containers may try at once. A hard link appears whole, and only the first succeeds."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(8)}")
    try:
        if not path.exists():
            draft.touch(0o600)
            draft.write_text(secrets.token_urlsafe(32) + "\n")
            os.link(draft, path)
    except FileExistsError:
        pass
    except OSError as error:
        raise InputError(f"cannot write the token file {path}: {error.strerror}") from None
    finally:
        if draft.exists():
            draft.unlink()
