"""The `jaxmal` command, and how it reports trouble."""

import atexit
import functools
import gc
import logging
import shlex
import sys
import warnings
from typing import Annotated, Any

import typer

from jaxmal import cache
from jaxmal.cli import (
    allocating,
    benchmark,
    chap,
    data,
    equilibrium,
    fitting,
    forecasting,
    helping,
    machine,
    projecting,
    questions,
    reporting,
    runs,
    sweeping,
    user_code,
)
from jaxmal.errors import InputError, ResultWarning, SolveError, noting_warnings
from jaxmal.io.inputs import noting_inputs
from jaxmal.version import __version__

app = typer.Typer(
    cls=helping.Commands,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS: dict[str, list[Any]] = {
    "Get started": [runs.example, runs.list_presets, runs.show],
    "From your data": [
        data.data,
        forecasting.forecast,
        projecting.project,
        fitting.fit,
        equilibrium.equilibrium,
        chap.chap,
    ],
    "What would happen": [runs.simulate, runs.compare, sweeping.sweep, questions.sensitivity],
    "What to do": [questions.threshold, questions.optimise, allocating.allocate],
    "This machine": [machine.devices, benchmark.benchmark],
}
for group, commands in _COMMANDS.items():
    for command in commands:
        app.command(
            command.__name__.partition("_")[0],
            cls=helping.Command,
            rich_help_panel=group,
            # The paths after the first in `--free a b c` arrive as extra arguments.
            context_settings={"allow_extra_args": command is fitting.fit},
        )(command)


# CHAP runs these, from the folder that `jaxmal chap` writes.
app.command("chap-train", cls=helping.Command, hidden=True)(chap.train)
app.command("chap-predict", cls=helping.Command, hidden=True)(chap.predict)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"jaxmal {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Batched, differentiable ODE models for malaria elimination planning."""
    log = logging.getLogger("jaxmal")
    echo = _Echo(is_output_data=context.invoked_subcommand in ("data", "show"))
    context.call_on_close(functools.partial(log.setLevel, log.level))
    context.call_on_close(functools.partial(log.removeHandler, echo))
    log.setLevel(logging.INFO)
    log.addHandler(echo)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    typer.echo(f"Warning: {message}", err=True)


class _Echo(logging.Handler):
    """Prints what the package logs, such as the columns that it read."""

    def __init__(self, is_output_data: bool) -> None:
        super().__init__()
        self.is_output_data = is_output_data

    def emit(self, record: logging.LogRecord) -> None:
        is_warning = record.levelno > logging.INFO
        prefix = "Warning: " if is_warning else ""
        typer.echo(prefix + record.getMessage(), err=is_warning or self.is_output_data)


def _message(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}."
    return str(error) or "Out of memory."


def _save_time() -> None:
    """Collect garbage less often. This is process-wide, so only for one that runs a command and ends."""
    # Imports and tracing make a million lasting objects, which each collection would go through.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def main(arguments: list[str] | None = None) -> None:
    """Exit with 2 for bad input, and with 1 for a run that failed in whole or in part."""
    if arguments is None:
        _save_time()
    reporting.COMMAND.set(
        shlex.join(["jaxmal", *(sys.argv[1:] if arguments is None else arguments)])
    )
    with warnings.catch_warnings(), cache.by_name(), noting_inputs(), noting_warnings():
        warnings.simplefilter("always", ResultWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="jaxmal")
        except Exception as error:
            user_error = user_code.described(error)
            if not user_error and not isinstance(
                error, InputError | SolveError | OSError | MemoryError
            ):
                raise
            typer.echo(f"Error: {user_error or _message(error)}", err=True)
            sys.exit(2 if user_error or isinstance(error, InputError) else 1)
        finally:
            user_code.loaded.clear()
