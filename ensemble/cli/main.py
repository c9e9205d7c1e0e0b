"""The command line."""

import gc
import logging
import os
import signal
import sys
from typing import Annotated, NoReturn

import typer

from ensemble._version import __version__
from ensemble.cli.commands import export, fit, new, plan, reduce, report, run, status, verify
from ensemble.cli.commands.shared import BAD_INPUT, FAILED, TRY_AGAIN
from ensemble.core.errors import InputError, RunError, TryLaterError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

for command in (
    new.new,
    plan.plan,
    run.run,
    status.status,
    verify.verify,
    report.report,
    reduce.reduce,
    fit.fit,
    export.export,
):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"ensemble {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Monte Carlo ensembles of Gaussian random fields.

    Exit status: 0 done, 1 failed, 2 bad input, 75 unfinished or busy, so try again.
    """


def _interrupted(*_: object) -> NoReturn:
    raise _InterruptedError


class _InterruptedError(BaseException):
    """Raised on a signal. typer would catch a KeyboardInterrupt, and exit with its own message and status."""


def _log_to_stderr() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(
        logging.Formatter("%(message)s" if sys.stderr.isatty() else "%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S")
    )
    log = logging.getLogger("ensemble")
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False


def _catch_signals() -> None:
    """Ctrl-C is always caught. Other signals stay ignored if they were, as under nohup."""
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and (name == "SIGINT" or signal.getsignal(getattr(signal, name)) != signal.SIG_IGN):
            signal.signal(getattr(signal, name), _interrupted)


def _run_command() -> tuple[int, str]:
    """The exit status, and the message of an error."""
    try:
        app(prog_name="ensemble")
    except SystemExit as ending:
        return ending.code if isinstance(ending.code, int) else 0, ""
    except InputError as error:
        return BAD_INPUT, str(error)
    except TryLaterError as error:
        return TRY_AGAIN, str(error)
    except RunError as error:
        return FAILED, str(error)
    except MemoryError:
        return FAILED, "Memory ran out. Use fewer workers or nodes; finished work is kept."
    except _InterruptedError:
        return TRY_AGAIN, "Interrupted. Any finished work is kept; run again to resume."
    return 0, ""


def main() -> NoReturn:
    gc.set_threshold(50_000)  # collect garbage less often, which speeds up the imports
    _log_to_stderr()
    _catch_signals()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    code, message = _run_command()
    if message:
        print(message, file=sys.stderr)
    if code == TRY_AGAIN:  # exit at once, rather than wait for a user's model that is still running on a thread
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(code)
    gc.freeze()  # skips the garbage collection at exit
    sys.exit(code)
