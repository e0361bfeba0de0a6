"""The command line. Each command is a module with `configure(parser)` and `main(args)`."""

import gc
import os
import sys
from argparse import Namespace
from types import ModuleType
from typing import NoReturn

from daeron.cli.console import say
from daeron.cli.parser import parse
from daeron.environment.threads import ONE_THREAD
from daeron_node.errors import DaeronError
from daeron_node.system import prepare_console

_INTERRUPTED = 130


def _load(argv: list[str]) -> tuple[ModuleType, Namespace]:
    gc.disable()  # imports make many objects and no garbage
    try:
        return parse(argv)
    finally:
        gc.freeze()  # or the first collection would walk through them all
        gc.enable()


def run_command(argv: list[str]) -> int:
    try:
        command, args = _load(argv)
        status: int = command.main(args)
        sys.stdout.flush()
        return status
    except DaeronError as error:
        say(f"daeron: {error}")
        return error.exit_status
    except KeyboardInterrupt:
        return _INTERRUPTED
    except MemoryError:
        say("daeron: out of memory")
        return 1
    except OSError as error:
        if not isinstance(error, BrokenPipeError):  # as when the reader is `head`
            say(f"daeron: {error.filename}: {error.strerror}" if error.filename else f"daeron: {error}")
        _settle_output()
        return 1


def _settle_output() -> None:
    """If standard output is what failed, Python would complain again when it flushes at exit."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main() -> NoReturn:
    for name, value in ONE_THREAD.items():
        os.environ.setdefault(name, value)  # before NumPy is imported
    prepare_console()
    status = run_command(sys.argv[1:])
    gc.freeze()  # the collections at exit would take a tenth of a small job's time
    sys.exit(status)
