"""A command's folder of results, in which it replaces and removes only what jaxmal wrote.

Beside its files, a command keeps a hidden list of their checksums. Files that no list has, as
those of `save` or of an earlier release, are known by the NetCDF result that they came from.
"""

import functools
import itertools
import tempfile
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import xarray as xr

from jaxmal.errors import InputError, warn
from jaxmal.io.atomic import Writer, check_writable, staged
from jaxmal.io.inputs import is_input
from jaxmal.io.options_file import OPTIONS_FILE, sparing_edited_options
from jaxmal.io.results import compartments_figure, file_stem, files_of, open_result, usual_formats
from jaxmal.io.written import checksum, list_name, read_lists, write_list


def _gives(writer: Writer, file: Path) -> bool:
    """Whether `writer` would write the very bytes that `file` holds."""
    with tempfile.TemporaryDirectory() as scratch:
        again = Path(scratch) / file.name
        writer(again)
        return checksum(again) == checksum(file)


class _Contents:
    """What jaxmal wrote in a folder, as that is now."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.lists = read_lists(folder)
        self.unlisted = functools.cache(self._unlisted)

    def is_as_written(self, name: str) -> bool:
        """Whether a command lists this file, and it has not changed since."""
        file = self.folder / name
        listed = {checksums[name] for checksums in self.lists.values() if name in checksums}
        return bool(listed) and file.is_file() and checksum(file) in listed

    def _unlisted(self, stem: str) -> set[str]:
        """Find the unchanged files of the result ``STEM.nc``, if no command lists that."""
        netcdf = self.folder / f"{stem}.nc"
        if not netcdf.is_file() or any(netcdf.name in listed for listed in self.lists.values()):
            return set()
        try:
            result = open_result(netcdf)
        except InputError:
            return set()
        files = files_of(result, stem) | compartments_figure(result)
        # A figure's bytes depend on Matplotlib's version, so only texts are compared.
        return {
            name
            for name, writer in files.items()
            if (self.folder / name).is_file()
            and (name.endswith((".nc", ".png")) or _gives(writer, self.folder / name))
        }


class OutputFolder:
    """Where a command writes a result of one `kind`, and further results that go with it.

    It is made before the work is done, to refuse at once what it can tell would be refused later.
    """

    def __init__(self, path: Path, kind: str) -> None:
        check_writable(path)
        self.path = path
        self.kind = kind
        # An allocation's TOML file is that of its options, which is never in the way.
        suffixes = [s for s in usual_formats(kind) if (kind, s) != ("allocation", "toml")]
        names = [f"{file_stem(kind)}.{suffix}" for suffix in suffixes]
        if obstacle := self._obstacle(_Contents(path), names):
            raise InputError(f"{obstacle} Move it, or give another --out.")

    def _obstacle(self, contents: _Contents, names: Collection[str]) -> str | None:
        """Say why one of these files cannot be replaced."""
        stems = {file_stem(self.kind), *(Path(name).stem for name in names if name.endswith(".nc"))}
        for name in names:
            file = self.path / name
            if name == OPTIONS_FILE or not file.exists():
                continue
            if is_input(file):
                return f"{file} is an input of this command, and is left as it is."
            if contents.is_as_written(name) or any(name in contents.unlisted(s) for s in stems):
                continue
            return f"{file} was edited, or is not jaxmal's, and is left as it is."
        return None

    def _stale(self, contents: _Contents, current: Mapping[str, Writer]) -> list[Path]:
        """Find the files that this command wrote last time, and does not write now."""
        listed = contents.lists.get(list_name(self.kind), {})
        unlisted = contents.unlisted(file_stem(self.kind))
        stale = []
        for file in sorted(self.path.iterdir()):
            if file.name in current or file.name == OPTIONS_FILE or not file.is_file():
                continue
            if file.name not in listed and file.name not in unlisted:
                continue
            is_unchanged = file.name in unlisted or listed[file.name] == checksum(file)
            if is_unchanged and not is_input(file):
                stale.append(file)
            elif is_unchanged or not contents.is_as_written(file.name):
                message = f"{file} is from an earlier run. It was edited or read, so it stays."
                warn(message, stacklevel=3)
        return stale

    def write(
        self,
        result: xr.Dataset,
        further: Mapping[str, Writer] | None = None,
        formats: Sequence[str] | None = None,
    ) -> list[Path]:
        """Put the files of `result`, and any `further` ones, in place of the last run's."""
        files = files_of(result, formats=formats) | dict(further or {})
        contents = _Contents(self.path)
        options = self.path / OPTIONS_FILE
        if OPTIONS_FILE in files and (
            is_input(options) or not contents.is_as_written(OPTIONS_FILE)
        ):
            files = sparing_edited_options(files, options, result.attrs["options"])
        with staged(self.path) as stage:
            checksums = {
                name: checksum(stage.write(name, writer)) for name, writer in files.items()
            }
            write_list(stage, list_name(self.kind), checksums)
            if obstacle := self._obstacle(contents, files):
                elsewhere = self._new_subfolder()
                stage.publish(elsewhere)
                raise InputError(f"{obstacle} The new results are in {elsewhere}.")
            stage.publish(self.path, removing=self._stale(contents, files))
        return [self.path / name for name in sorted(files)]

    def _new_subfolder(self) -> Path:
        names = (f"{file_stem(self.kind)}-{number}" for number in itertools.count(2))
        folder = next(self.path / name for name in names if not (self.path / name).exists())
        folder.mkdir()
        return folder
