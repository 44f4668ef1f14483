"""The measures and prices of an allocation, which are written beside its plan for users to edit."""

import contextlib
from importlib import resources
from pathlib import Path

from jaxmal.errors import InputError, warn
from jaxmal.io.atomic import Writer
from jaxmal.io.inputs import is_input
from jaxmal.io.tables.decoding import decode

OPTIONS_FILE = "options.toml"


def usual_options(for_programme: bool = False) -> str:
    name = "programme_options.toml" if for_programme else OPTIONS_FILE
    return resources.files("jaxmal.io").joinpath(name).read_text("utf-8")


def _holds(file: Path, text: str) -> bool:
    with contextlib.suppress(InputError, OSError):
        held = decode(str(file), file.read_bytes(), is_table=False)
        return held.splitlines() == text.splitlines()
    return False


def sparing_edited_options(files: dict[str, Writer], file: Path, used: str) -> dict[str, Writer]:
    """Take `file` out of `files`, unless nothing is lost by replacing it.

    If it holds other options than those `used`, they go to a file of another name.
    """
    is_usual = any(_holds(file, usual_options(for_programme)) for for_programme in (False, True))
    if not file.exists() or (is_usual and not is_input(file)):
        return files
    others = {name: writer for name, writer in files.items() if name != file.name}
    if _holds(file, used):
        return others
    beside = file.with_stem(f"{file.stem}_used")
    warn(
        f"{file} was edited, and is left as it is. This plan does not use it: its options are in "
        f"{beside.name}. To use yours, give --options {file}.",
        stacklevel=3,
    )
    return others | {beside.name: files[file.name]}
