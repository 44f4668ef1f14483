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
    """Convert `value` to what JSON can hold, or raise `LookupError` if a name cannot identify it."""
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
    """Make a key that fully describes `parts`, or None if that takes code which is not jaxmal's."""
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
    """Digest the machine, the libraries' versions and jaxmal's source."""
    from importlib.metadata import distributions

    versions = [
        package.version for name in _LIBRARIES.split() for package in distributions(name=name)
    ]
    stamp = hashlib.sha256(repr((platform.machine(), _processor(), versions)).encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        stamp.update(source.read_bytes())
    return stamp.digest()


def _limit() -> float:
    """Return the most bytes that the cache may hold, which is 0 if it is off."""
    if os.environ.get("JAXMAL_CACHE", "").lower() in ("off", "0", "no", "false"):
        return 0
    megabytes = os.environ.get("JAXMAL_CACHE_MB") or _USUAL_MEGABYTES
    with contextlib.suppress(ValueError):
        if float(megabytes) >= 0:
            return 1e6 * float(megabytes)
    raise InputError(f"JAXMAL_CACHE_MB is {megabytes!r}. Give a number of megabytes, such as 500.")


def folder() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "")
    return (base if base.is_absolute() else Path(os.path.expanduser("~/.cache"))) / "jaxmal"


def _path(key: str) -> Path:
    flags = sorted(
        (name, value)
        for name, value in os.environ.items()
        if name.startswith(("JAX", "XLA"))
        and not name.startswith(("JAXMAL_CACHE", "JAXMAL_OPTIMISE", "JAX_ENABLE_X64"))
    )
    return folder() / hashlib.sha256(_surroundings() + repr((flags, key)).encode()).hexdigest()


def _require_private(path: Path) -> None:
    """Refuse a path that others could have written, since a kernel is machine code."""
    status = path.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError(path)


def _seal(path: Path, content: bytes) -> bytes:
    """Compute the checksum that ties an entry's content to its name."""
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


def _make_room(directory: Path, bytes_left: float) -> None:
    """Remove the entries that were used longest ago. Another process may be doing the same."""
    entries = []
    for path in directory.iterdir():
        with contextlib.suppress(FileNotFoundError):
            status = path.stat()
            entries.append((status.st_mtime_ns, status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        bytes_left -= size
        if bytes_left < 0:
            path.unlink(missing_ok=True)


@functools.lru_cache(maxsize=2048)
def remembered(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return ``function(*arguments)`` as JSON gives it back, from the cache if it is there."""
    key = name_of(function, *arguments)
    content = read(key)
    if content is None:
        content = json.dumps(function(*arguments)).encode()
        write(key, content)
    return json.loads(content)
