"""A Python file that the user names on the command line: its models, and its errors."""

import contextlib
import inspect
import linecache
import os
import re
import sys
import traceback
import types
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxmal.errors import InputError, suggest

if TYPE_CHECKING:
    from jaxmal.core.model import Model

#: The user's files that have been run, as modules by absolute path.
loaded: dict[str, types.ModuleType] = {}


def is_code(name: str | Path) -> bool:
    return str(name).lower().endswith(".py")


def run(file: str | Path) -> types.ModuleType:
    """Run a file as an import would, so not as ``__main__``, with the files beside it importable."""
    if not is_code(file) or not Path(file).is_file():
        raise InputError(f"{file} is no Python file. Check the folder and the spelling.")
    if (path := os.path.abspath(file)) in loaded:
        return loaded[path]
    import jaxmal.core  # noqa: F401 (Turns on float64 before the file makes any array.)

    module = loaded[path] = types.ModuleType(f"user_{Path(path).stem}")
    module.__file__ = path
    sys.path.append(os.path.dirname(path))
    # Dataclasses need it in sys.modules. It is then removed, so that Dask sends its classes whole.
    sys.modules[module.__name__] = module
    try:
        exec(compile(Path(path).read_bytes(), path, "exec", dont_inherit=True), vars(module))
    finally:
        del sys.modules[module.__name__]
    return module


def models_in(file: str | Path) -> dict[str, type["Model"]]:
    from jaxmal.core.model import Model

    module = run(file)
    classes = [
        value
        for value in vars(module).values()
        if isinstance(value, type) and issubclass(value, Model) and value is not Model
    ]
    defined_here = [cls for cls in classes if cls.__module__ == module.__name__]
    models = defined_here or classes
    if models and all(map(inspect.isabstract, models)):
        lacking = " and ".join(sorted(models[-1].__abstractmethods__))
        raise InputError(f"{models[-1].__name__} lacks the method {lacking}.")
    return {cls.name: cls for cls in models if not inspect.isabstract(cls)}


def model_in(file: str | Path, name: str | None = None) -> "Model":
    """Instantiate the file's one model, or the one of that name."""
    models = models_in(file)
    if not models:
        raise InputError(f"{file} defines no model. Write a class that inherits from jm.Model.")
    if name is None and len(models) > 1:
        raise InputError(
            f"{file} defines several models: {', '.join(models)}. Name one as the scenario, "
            f"and add the file, as in '{list(models)[-1]} --model {file}'."
        )
    if name is not None and name not in models:
        raise InputError(f"{file} defines no model '{name}'. {suggest(name, models)}")
    cls = models[name or next(iter(models))]
    needed = [
        argument
        for argument, parameter in inspect.signature(cls).parameters.items()
        if parameter.default is parameter.empty
    ]
    if not needed:
        return cls()
    instances = [value for value in vars(run(file)).values() if type(value) is cls]
    if len(instances) != 1:
        raise InputError(
            f"{cls.__name__} needs {needed[0]}. Give that a default, or make one such model in {file}."
        )
    return instances[0]


def function(name: str) -> Any:
    """Find the function of this name in a file that was run, or else return the name itself."""
    values = (vars(module).get(name) for module in loaded.values())
    return next((value for value in values if inspect.isfunction(value)), name)


@contextlib.contextmanager
def blamed() -> Iterator[None]:
    """Attribute errors to the user's code, with a line. Use it around work on that code alone."""
    try:
        yield
    except InputError as error:
        error.line = error.line or _line_named(str(error))
        raise
    except (TypeError, ValueError, AttributeError) as error:
        if described(error):
            raise
        first_line = str(error).partition("\n")[0]
        raise InputError(
            f"A method of the model gives what jaxmal cannot use ({first_line}). "
            "flows() returns a list, and the others dictionaries."
        ) from error


def _line_named(message: str) -> tuple[str, int] | None:
    """Find the one line that holds a name of which the message complains."""
    quoted = [rf"""["']{re.escape(name)}["']""" for name in re.findall(r"'(\w+)'", message)[:1]]
    members = re.findall(r"^(?:\w+\.)?(\w+) (?:is|needs|would|hides|lacks|has)\b", message)
    for pattern in [*quoted, *(rf"^\s*(def |class )?{name}\s*[:=(]" for name in members)]:
        for path in loaded:
            lines = [
                n for n, line in enumerate(linecache.getlines(path), 1) if re.search(pattern, line)
            ]
            if len(lines) == 1:
                return path, lines[0]
    return None


def described(error: BaseException) -> str | None:
    """Describe an error with its line in the user's code, or return None if it does not arise there."""
    folders = tuple(os.path.dirname(path) + os.sep for path in loaded)
    package_folder = os.path.dirname(os.path.dirname(os.path.abspath(__file__))) + os.sep

    def is_users(path: str) -> bool:
        is_library = "site-packages" in path or path.startswith(
            (sys.prefix + os.sep, package_folder)
        )
        return path in loaded or (path.startswith(folders) and not is_library)

    places: list[Any] = []
    cause: BaseException | None = error
    while cause is not None:
        frames = traceback.extract_tb(cause.__traceback__)
        places += [(frame.filename, frame.lineno) for frame in frames]
        places.append((cause.filename, cause.lineno) if isinstance(cause, SyntaxError) else None)
        places.append(getattr(cause, "line", None))
        cause = cause.__cause__
    user_places = [place for place in places if place and is_users(str(place[0]))]
    if not user_places:
        return None
    place = user_places[-1]
    is_input_error = isinstance(error, InputError)
    message = error.msg if isinstance(error, SyntaxError) else str(error).split("\n")[0]
    source = linecache.getline(place[0], place[1] or 0).strip()
    prefix = "" if is_input_error else f"{type(error).__name__}: "
    return f"{os.path.relpath(place[0])}, line {place[1]}: {prefix}{message}\n    {source}".rstrip()
