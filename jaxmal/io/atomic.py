"""Write files so that a failure or a signal leaves the earlier ones whole, and nothing beside them."""

import contextlib
import errno
import os
import shutil
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from types import FrameType

from jaxmal.errors import InputError

#: How Drive and mounted buckets answer a request that they have no means for.
_NOT_OFFERED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EPERM, errno.EXDEV)
_ENDING = [number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGHUP")]
_Handler = Callable[[int, FrameType | None], object] | int | None
#: Makes the file at the path that it is given.
Writer = Callable[[Path], object]


def check_writable(folder: Path) -> None:
    """Refuse a folder that cannot take files, before any long work is done."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"Cannot write to {folder}: {existing} is not a writable folder.")


def _is_offered(operation: Callable[..., object], *arguments: object) -> bool:
    """Try an operation, and give False if the disk does not support it."""
    try:
        operation(*arguments)
    except OSError as error:
        if error.errno not in _NOT_OFFERED:
            raise
        return False
    return True


def _usual_handlers() -> dict[int, _Handler]:
    """Find the signals that would end the program, which it neither ignores nor handles itself."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    handlers = {number: signal.getsignal(number) for number in _ENDING}
    usual = signal.SIG_DFL, signal.default_int_handler
    return {number: handler for number, handler in handlers.items() if handler in usual}


def _move(draft: Path, target: Path) -> None:
    if not _is_offered(draft.replace, target):
        shutil.copyfile(draft, target)


class Stage:
    """A scratch folder within `folder`, where files wait until all of them are complete."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.scratch = folder / f".partial-{os.urandom(6).hex()}"
        self.is_publishing = False

    def write(self, name: str, writer: Writer) -> Path:
        """Have `writer` make the file, and give its path in the scratch folder."""
        draft = self.scratch / name
        try:
            writer(draft)
            with draft.open("rb+") as handle:
                _is_offered(os.fsync, handle.fileno())
        except OSError as error:
            if error.errno:
                error.filename = str(self.folder / name)
            raise
        return draft

    def publish(self, folder: Path, removing: Sequence[Path] = ()) -> None:
        """Move every file into `folder`, and remove the files that these supersede."""
        drafts = sorted(self.scratch.iterdir())
        for draft in drafts:
            if (folder / draft.name).is_dir():
                raise InputError(f"Cannot write {folder / draft.name}: a folder has that name.")
        self.is_publishing = True
        for draft in drafts:
            _move(draft, folder / draft.name)
        for file in removing:
            file.unlink(missing_ok=True)


@contextlib.contextmanager
def staged(folder: Path) -> Iterator[Stage]:
    """Open a stage that is removed however the block ends, short of SIGKILL."""
    check_writable(folder)
    stage = Stage(folder)
    caught: list[int] = []
    handlers = _usual_handlers()

    def finish() -> None:
        shutil.rmtree(stage.scratch, ignore_errors=True)
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught.pop())

    def on_signal(number: int, _: FrameType | None) -> None:
        caught.append(number)
        # To stop among the moves would leave old and new files side by side.
        if not stage.is_publishing:
            finish()

    try:
        for number in handlers:
            signal.signal(number, on_signal)
        stage.scratch.mkdir(parents=True)
        yield stage
    finally:
        finish()


def text_writer(text: str) -> Writer:
    return lambda path: path.write_text(text, encoding="utf-8")


def write_text(path: Path, text: str) -> None:
    with staged(path.parent) as stage:
        stage.write(path.name, text_writer(text))
        stage.publish(path.parent)
