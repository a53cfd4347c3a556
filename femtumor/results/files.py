"""Writing files so that a kill or a full disk never leaves half of one in place."""

import errno
import os
from collections.abc import Buffer, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from femtumor._errors import FemtumorError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure of the file system into an error for the user."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise FemtumorError(
                f"Cannot write {path}: the disk is full or a quota is reached ({error.strerror}). "
                "Earlier results are intact. Make room, then go on with --resume."
            ) from None
        raise FemtumorError(
            f"Cannot write {path}: {error.strerror or error}. "
            "Check that the folder exists and is writable, or choose another with --out."
        ) from None


def draft_of(path: Path) -> Path:
    """The name that a file has until it is complete."""
    return path.with_name(f".{path.name}.part")


def write_at(path: Path, pieces: list[tuple[int, Buffer]], *, new: bool = False) -> None:
    """Write each piece at its offset, and wait until the disk has them."""
    with path.open("wb" if new else "r+b") as file:
        for offset, data in pieces:
            file.seek(offset)
            file.write(data)
        file.flush()
        os.fsync(file.fileno())


def sync(path: Path) -> None:
    """Wait until the disk has a file, or a folder's list of names."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):  # it cannot be synced
            raise
    finally:
        os.close(descriptor)


def publish(draft: Path, path: Path) -> None:
    draft.replace(path)
    sync(path.parent)


def discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def replace_file(path: Path, content: bytes) -> None:
    draft = draft_of(path)
    try:
        with writing(path):
            write_at(draft, [(0, content)], new=True)
            publish(draft, path)
    finally:
        discard(draft)
