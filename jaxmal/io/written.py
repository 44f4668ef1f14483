"""The hidden lists in which commands keep the checksums of their files, as `sha256sum` writes them."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

from jaxmal.io.atomic import Stage, text_writer

#: By file name.
Checksums = dict[str, str]


def list_name(kind: str) -> str:
    return f".jaxmal-{kind}.sha256"


def checksum(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def read_lists(folder: Path) -> dict[str, Checksums]:
    """Read each list in `folder`, by its file name."""
    lists = {}
    for file in folder.glob(list_name("*")):
        lines = (line.partition("  ") for line in file.read_text("utf-8", "replace").splitlines())
        lists[file.name] = {name: digest for digest, _, name in lines}
    return lists


def write_list(stage: Stage, name: str, checksums: Mapping[str, str]) -> None:
    lines = (f"{digest}  {file}\n" for file, digest in sorted(checksums.items()))
    stage.write(name, text_writer("".join(lines)))


def update_lists(stage: Stage) -> None:
    """Keep the folder's lists true of the files that `stage` is about to replace."""
    drafts = {draft.name: draft for draft in stage.scratch.iterdir()}
    for name, checksums in read_lists(stage.folder).items():
        if replaced := checksums.keys() & drafts.keys():
            write_list(stage, name, checksums | {file: checksum(drafts[file]) for file in replaced})
