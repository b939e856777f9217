"""Where an export writes: whole or not at all, and never over a file that it did not make."""

import hashlib
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from dsde.errors import InputError


def _signature(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


class Destination:
    """A file or a folder. `earlier` is what the last export there left in `made`."""

    def __init__(self, target: Path, earlier: Mapping[str, str], *, is_folder: bool, overwrite: bool) -> None:
        self.target = target
        self.made: dict[str, str] = {}
        self.failures: list[str] = []  # why files were left out
        self._folder = target if is_folder else target.parent
        self._earlier, self._overwrite = earlier, overwrite
        self._names: dict[str, None] = {}
        self._staging = Path()
        if target.exists() and not (target.is_dir() if is_folder else target.is_file()):
            raise InputError(
                f"{target}: is not a {'folder' if is_folder else 'file'}, which this format needs"
            )

    def file(self, name: str | None = None) -> Path:
        """Where to write the file `name` of the folder, or the one file."""
        name = name or self.target.name
        final = self._folder / name
        if final.is_dir() or (final.parent.exists() and not final.parent.is_dir()):
            raise InputError(f"{final if final.is_dir() else final.parent}: is in the way of the export")
        if final.exists() and final.stat().st_size and not (self._overwrite or self._is_ours(name)):
            cause = "has been changed since it was exported" if name in self._earlier else "exists already"
            raise InputError(f"{final}: {cause}; choose another place, or give --overwrite")
        self._names[name] = None
        (self._staging / name).parent.mkdir(parents=True, exist_ok=True)
        return self._staging / name

    def keep(self, name: str) -> None:
        """Go on without a file that cannot be made. If the last export made it, that one stays."""
        self._names.pop(name, None)
        if self._is_ours(name):
            self.made[name] = self._earlier[name]

    @contextmanager
    def staged(self) -> Iterator[None]:
        """The files take their places when the block ends well. The last export's leftovers then go."""
        created = [path for path in (self._folder, *self._folder.parents) if not path.exists()]
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._staging = Path(tempfile.mkdtemp(".partial", ".dsde-", self._folder))
        except OSError as error:
            raise InputError(f"{self.target}: cannot be written ({error.strerror})") from None
        try:
            yield
            self._move_into_place()
            created = []
        finally:
            shutil.rmtree(self._staging, ignore_errors=True)
            for path in created:
                with suppress(OSError):
                    path.rmdir()

    def _move_into_place(self) -> None:
        for name in self._names:
            self.made[name] = _signature(self._staging / name)
            (self._folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self._staging / name).replace(self._folder / name)
        for name in self._earlier.keys() - self.made.keys():
            leftover = self._folder / name
            if leftover.resolve().is_relative_to(self._folder) and self._is_ours(name):
                leftover.unlink()
                if leftover.parent != self._folder:
                    with suppress(OSError):
                        leftover.parent.rmdir()

    def _is_ours(self, name: str) -> bool:
        path = self._folder / name
        return name in self._earlier and path.is_file() and _signature(path) == self._earlier[name]
