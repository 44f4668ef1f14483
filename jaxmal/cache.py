"""What one process keeps for the next, in the user's cache folder. Any trouble is only a miss.

An entry is found by a digest of its key, and of the machine and software that made it.
"""

import contextlib
import dataclasses
import functools
import hashlib
import json
import os
import platform
import sys
import tempfile
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxmal.errors import InputError

_USUAL_MEGABYTES = 500
_LIBRARIES = "diffrax equinox jax jaxlib lineax numpy optax optimistix scipy"
_names_suffice = False


@contextlib.contextmanager
def by_name() -> Iterator[None]:
    """Let jaxmal's own functions and classes be known by their names, which saves tracing them.

    Only the command line can vouch for that. A notebook may have patched any of them.
    """
    global _names_suffice
    _names_suffice = True
    try:
        yield
    finally:
        _names_suffice = False


def _spelled(value: Any) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) in (tuple, list):
        return list(map(_spelled, value))
    if type(value) is dict:
        return {"items": _spelled(list(value.items()))}
    if type(value).__module__ == "numpy" and hasattr(value, "dtype") and not value.dtype.hasobject:
        return {str(value.dtype): [value.shape, value.tobytes().hex()]}
    if type(value).__name__ == "PyTreeDef":
        return {"tree": _spelled(value.unflatten([0] * value.num_leaves))}
    is_function = isinstance(value, types.FunctionType)
    code = value if is_function else type(value)
    name = f"{code.__module__}.{code.__qualname__}"
    # A class or function that is made at run time can share its name with another.
    if name.startswith("jaxmal.") and vars(sys.modules[code.__module__]).get(code.__name__) is code:
        if is_function:
            return {name: None}
        if dataclasses.is_dataclass(value):
            return {name: [_spelled(getattr(value, f.name)) for f in dataclasses.fields(value)]}
    raise LookupError(name)


def name_of(*parts: Any) -> str | None:
    """A key that says all there is to `parts`, or None if that takes code which is not jaxmal's."""
    with contextlib.suppress(LookupError):
        return json.dumps(_spelled(parts)) if _names_suffice else None
    return None


def _processor() -> list[str]:
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        return [x for x in first if x.startswith(("model", "flags", "Features", "CPU "))]
    return [platform.processor(), platform.node()]


@functools.cache
def _surroundings() -> bytes:
    from importlib.metadata import distributions

    versions = [each.version for name in _LIBRARIES.split() for each in distributions(name=name)]
    stamp = hashlib.sha256(repr((platform.machine(), _processor(), versions)).encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        stamp.update(source.read_bytes())
    return stamp.digest()


def _limit() -> float:
    if os.environ.get("JAXMAL_CACHE", "").lower() in ("off", "0", "no", "false"):
        return 0
    given = os.environ.get("JAXMAL_CACHE_MB") or _USUAL_MEGABYTES
    with contextlib.suppress(ValueError):
        if float(given) >= 0:
            return 1e6 * float(given)
    raise InputError(f"JAXMAL_CACHE_MB is {given!r}. Give a number of megabytes, such as 500.")


def folder() -> Path:
    given = Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "")
    return (given if given.is_absolute() else Path(os.path.expanduser("~/.cache"))) / "jaxmal"


def _path(key: str) -> Path:
    flags = sorted(
        (name, value)
        for name, value in os.environ.items()
        if name.startswith(("JAX", "XLA"))
        and not name.startswith(("JAXMAL_CACHE", "JAXMAL_OPTIMISE", "JAX_ENABLE_X64"))
    )
    return folder() / hashlib.sha256(_surroundings() + repr((flags, key)).encode()).hexdigest()


def _require_private(path: Path) -> None:
    """A kernel is machine code, so nobody else may have been able to write it."""
    status = path.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError(path)


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def is_on() -> bool:
    return _limit() > 0


def read(key: str | None) -> bytes | None:
    if key is None or not is_on():
        return None
    with contextlib.suppress(OSError):
        path = _path(key)
        _require_private(path.parent)
        _require_private(path)
        whole = path.read_bytes()
        if whole[:32] == _seal(path, whole[32:]):
            with contextlib.suppress(OSError):
                os.utime(path)
            return whole[32:]
    return None


def write(key: str | None, content: bytes) -> None:
    if key is None or len(content) >= _limit():
        return
    with contextlib.suppress(OSError):
        path = _path(key)
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        _require_private(path.parent)
        _make_room(path.parent, _limit() - len(content) - 32)
        handle, draft = tempfile.mkstemp(dir=path.parent, prefix="part")
        try:
            with open(handle, "wb") as file:
                file.write(_seal(path, content) + content)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)


def _make_room(within: Path, room: float) -> None:
    """Remove the entries that were used longest ago. Another process may be doing the same."""
    entries = []
    for path in within.iterdir():
        with contextlib.suppress(FileNotFoundError):
            status = path.stat()
            entries.append((status.st_mtime_ns, status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (room := room - size) < 0:
            path.unlink(missing_ok=True)


@functools.lru_cache(maxsize=2048)
def remembered(function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(*arguments)``, as JSON gives it back."""
    key = name_of(function, *arguments)
    if (found := read(key)) is None:
        write(key, found := json.dumps(function(*arguments)).encode())
    return json.loads(found)
