"""The command-line flags that `bsnode` and `rzf serve` share.

Nothing heavy is imported here, so that `--help` is quick.
"""

import argparse
from typing import TypeAlias

from bsnode.limits import MAX_RUNS

Flags: TypeAlias = "argparse._ActionsContainer"  # a parser, or a section of its help


def add_access_flags(parser: Flags) -> None:
    """Add the flags for the credentials, which clients need as well as servers."""
    parser.add_argument(
        "--token-file",
        metavar="FILE",
        help="Read the bearer token from this file, or set RZF_TOKEN.",
    )
    parser.add_argument("--tls-ca", metavar="FILE", help="Trust this CA for https addresses.")


def add_server_flags(parser: argparse.ArgumentParser, port: int) -> None:
    """Add all flags of a server whose default port is `port`."""
    parser.add_argument(
        "--host",
        default="127.0.0.1",
        help="Listen on this address. Beyond loopback, a token is required.",
    )
    parser.add_argument(
        "--port",
        type=int,
        default=port,
        help=f"Listen on this port; 0 picks a free one. Default: {port}.",
    )
    add_access_flags(parser)
    parser.add_argument("--tls-cert", metavar="FILE", help="Serve TLS with this certificate.")
    parser.add_argument("--tls-key", metavar="FILE", help="The certificate's private key.")
    parser.add_argument(
        "--max-runs",
        type=int,
        default=MAX_RUNS,
        metavar="N",
        help="Hold at most this many runs at once.",
    )
    parser.add_argument(
        "--log-level",
        default="info",
        choices=["info", "warning", "error"],
        help="Log nothing less severe than this.",
    )
