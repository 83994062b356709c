"""A folder that holds a sweep: a manifest, and one file for each finished chunk."""

import contextlib
import errno
import os
import re
import uuid
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from fpejax.runs.manifest import Manifest, NewerFormat
from fpejax.runs.table import Results

_MANIFEST = "manifest.json"
# Named by members and not by position, so that a rerun may cut the rest into other chunks.
_CHUNK = re.compile(r"chunk-(\d{12})-(\d{12})\.npz")
# All that zipfile and NumPy raise for damaged bytes; OSError is a seek to a damaged offset.
_DAMAGE = (zipfile.BadZipFile, EOFError, KeyError, ValueError, RuntimeError, OSError)
# How Windows and some network file systems say that they cannot sync a folder.
_NO_FOLDER_SYNC = (errno.EACCES, errno.EBADF, errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)


class Store:
    """The folder of the sweep that `manifest` describes."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder = folder
        self.manifest = manifest

    @classmethod
    def open(cls, folder: Path) -> "Store":
        """The store that is already in `folder`."""
        path = folder / _MANIFEST
        if not path.is_file():
            raise ValueError(f"{folder} holds no sweep: it has no {_MANIFEST}.")
        try:
            return cls(folder, Manifest.from_json(path.read_bytes()))
        except NewerFormat as error:
            raise ValueError(f"The store {folder} {error}. Upgrade fpejax.") from None
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"{path} is damaged or is not the manifest of a sweep ({error!r}). Use another folder."
            ) from error

    @classmethod
    def claim(cls, folder: Path, manifest: Manifest) -> "Store":
        """Start a store in a new or empty folder, or find the same sweep there. Of two at once, the first wins."""
        if _is_vacant(folder):
            with contextlib.suppress(FileExistsError), _atomic(folder / _MANIFEST, _name_if_free) as file:
                file.write(manifest.to_json().encode())
        store = cls.open(folder)
        if store.manifest.identity != manifest.identity:
            raise ValueError(
                f"The store {folder} was written for {store.manifest.difference(manifest)}. "
                "Use a new folder for this sweep; fpejax.open_sweep still reads the old one."
            )
        return store

    def save(self, rows: range, table: Results) -> None:
        """Write these rows of the table as one chunk."""
        arrays: dict[str, Any] = dict(zip(self._names(), table.take(rows), strict=True))
        with _atomic(self.folder / f"chunk-{rows.start:012d}-{rows.stop:012d}.npz") as file:
            np.savez(file, identity=self.manifest.identity, start=rows.start, **arrays)

    def load(self, table: Results) -> None:
        """Fill the table from every intact chunk. The rows of a torn one stay pending."""
        for path in sorted(self.folder.iterdir()):
            if match := _CHUNK.fullmatch(path.name):
                rows = range(int(match[1]), int(match[2]))
                columns = self._read(path, rows)
                if _types(columns) == _types(table.take(rows)):
                    table.fill(rows, columns)

    def _read(self, path: Path, rows: range) -> list[np.ndarray]:
        with path.open("rb") as file:
            try:
                identity, start, *columns = _unzip(file, ["identity", "start", *self._names()])
            except _DAMAGE:
                return []
        if identity.item() != self.manifest.identity or start != rows.start:
            raise ValueError(f"{path} comes from another sweep or was renamed. Move it out of the store.")
        return columns

    def _names(self) -> list[str]:
        return ["failed", *(f"leaf_{number}" for number in range(len(self.manifest.leaves)))]


def _unzip(file: BinaryIO, names: list[str]) -> list[np.ndarray]:
    with zipfile.ZipFile(file) as archive:
        if archive.testzip() is not None:  # before NumPy trusts a header
            raise zipfile.BadZipFile("A checksum does not match.")
        return [np.lib.format.read_array(archive.open(f"{name}.npy"), allow_pickle=False) for name in names]


def _types(columns: list[np.ndarray]) -> list[tuple[tuple[int, ...], str]]:
    return [(column.shape, column.dtype.name) for column in columns]


def _is_vacant(folder: Path) -> bool:
    """Whether the folder, which is made if need be, has no manifest yet. One with other files is refused."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"store must be a folder; {folder} is a file.")
    new = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for path in new:
        _sync(path.parent)
    others = sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))
    if (folder / _MANIFEST).exists():  # asked after the listing, which may show a sweep that has only just begun
        return False
    if others:
        raise ValueError(
            f"store must be a new or empty folder, or one that sweep wrote; {folder} holds {others[0]} "
            f"and no {_MANIFEST}. Use another folder, such as {folder / 'sweep'}."
        )
    return True


@contextlib.contextmanager
def _atomic(path: Path, give_name: Callable[[Path, Path], object] = Path.replace) -> Iterator[BinaryIO]:
    """A file that takes its name only once all of it is on the disk, and then keeps it through a power cut."""
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        give_name(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    _sync(path.parent)


def _name_if_free(draft: Path, path: Path) -> None:
    """Raise FileExistsError if the name is taken, where a rename would overwrite the file."""
    try:
        os.link(draft, path)
    except OSError:  # taken, or a file system without hard links, where an empty file reserves the name
        path.touch(exist_ok=False)
        draft.replace(path)


def _sync(folder: Path) -> None:
    """Put the folder's names on the disk."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _NO_FOLDER_SYNC:
            raise
