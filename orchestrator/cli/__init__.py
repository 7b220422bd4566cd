"""The `rzf` command. Exit status: 0, or 1 for a run that diverged or failed, or 2 for bad input."""

import io
import os
import signal
import sys
from importlib import import_module

from bsnode.errors import InputError, RzfError
from bsnode.machine import one_blas_thread
from orchestrator.cli.parser import build_parser


def main(arguments: list[str] | None = None) -> int:
    one_blas_thread()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # the locale may lack a name's letters
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        flags = build_parser(sys.argv[1:] if arguments is None else arguments).parse_args(arguments)
        module, function = flags.handler
        status: int = getattr(import_module(f"orchestrator.cli.{module}"), function)(flags)
        sys.stdout.flush()
    except RzfError as error:
        print(f"rzf: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        print("rzf: out of memory; use a smaller batch, or fewer links or symbols", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("rzf: interrupted", file=sys.stderr, flush=True)
        if arguments is None:
            # All is cleared up, but a thread may be deep in NumPy, and Python would wait for it.
            sys.stdout.flush()
            os._exit(130)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status
