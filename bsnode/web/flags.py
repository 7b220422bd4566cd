"""The command-line flags of both servers. Nothing heavy is imported here."""

import argparse
from typing import TypeAlias

Flags: TypeAlias = "argparse._ActionsContainer"  # a parser, or a section of its help


def add_access_flags(parser: Flags) -> None:
    parser.add_argument("--token-file", metavar="FILE", help="the bearer token (or set RZF_TOKEN)")
    parser.add_argument("--tls-ca", metavar="FILE", help="trust this CA for https addresses")


def add_server_flags(parser: argparse.ArgumentParser, port: int) -> None:
    parser.add_argument("--host", default="127.0.0.1", help="beyond loopback, a token is required")
    parser.add_argument("--port", type=int, default=port, help=f"default {port}; 0 picks one")
    add_access_flags(parser)
    parser.add_argument("--tls-cert", metavar="FILE", help="serve TLS with this certificate")
    parser.add_argument("--tls-key", metavar="FILE", help="the certificate's key")
    parser.add_argument("--max-runs", type=int, default=8, metavar="N", help="runs at once")
    parser.add_argument("--log-level", default="info", choices=["info", "warning", "error"])
