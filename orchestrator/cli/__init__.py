"""The `rzf` command.

`parser.py` declares the subcommands, and `option_flags.py` makes a flag of each option of a run.
A subcommand is the function of its name in `running.py`, `studying.py`, `stored.py`,
`inspecting.py`, `serving.py` or `radios.py`. That module is imported only once the command line has
been parsed, so that `rzf --help` does not wait for NumPy. The other files print.

The exit status is 0 for success, 1 for a run that diverged or failed, and 2 for bad input.
"""

import io
import os
import signal
import sys
from importlib import import_module

from bsnode.errors import InputError, RzfError
from bsnode.machine import one_blas_thread
from orchestrator.cli.parser import build_parser

EXIT_FAILED = 1
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130  # what a shell reports after SIGINT
EXIT_BROKEN_PIPE = 141  # what a shell reports after SIGPIPE


def main(arguments: list[str] | None = None) -> int:
    """Run `rzf` with these arguments, or with the process's own, and return its exit status."""
    one_blas_thread()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # the locale may lack a name's letters
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # clear up as after Ctrl-C

    owns_process = arguments is None
    if arguments is None:
        arguments = sys.argv[1:]
        # We only write figures to files. A notebook passes on its own backend, and Matplotlib
        # refuses to load if our environment lacks that.
        os.environ.pop("MPLBACKEND", None)
    try:
        return _run_subcommand(arguments)
    except InputError as error:
        print(f"rzf: {error}", file=sys.stderr)
        return EXIT_BAD_INPUT
    except RzfError as error:
        print(f"rzf: {error}", file=sys.stderr)
        return EXIT_FAILED
    except MemoryError:
        print("rzf: out of memory; use a smaller batch, or fewer links or symbols", file=sys.stderr)
        return EXIT_FAILED
    except KeyboardInterrupt:
        print("rzf: interrupted", file=sys.stderr, flush=True)
        if owns_process:
            # All is cleared up, but a thread may be deep in NumPy, and Python would wait for it.
            sys.stdout.flush()
            os._exit(EXIT_INTERRUPTED)
        return EXIT_INTERRUPTED
    except BrokenPipeError:
        # The reader has left, as `head` does. Python's last flush must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return EXIT_BROKEN_PIPE


def _run_subcommand(arguments: list[str]) -> int:
    flags = build_parser(arguments).parse_args(arguments)
    module_name, function_name = flags.handler
    module = import_module(f"orchestrator.cli.{module_name}")
    status: int = getattr(module, function_name)(flags)
    sys.stdout.flush()
    return status
