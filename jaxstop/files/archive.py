"""A NumPy archive on disk: written whole or not at all, and read only once it is verified."""

import contextlib
import io
import os
import shutil
import tokenize
import uuid
import zipfile
import zlib
from pathlib import Path

import numpy as np
from jaxtyping import PyTree

from .version1 import Arrays

# `write_archive` does not compress, so this limit never refuses a file as it was saved.
MAX_INFLATED_BYTES = 2**28

# All that zipfile and NumPy raise on damaged bytes.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, OverflowError),
    *(RuntimeError, SyntaxError, tokenize.TokenError, TypeError, ValueError),
)


def write_archive(path: Path, arrays: PyTree) -> None:
    """An existing file keeps its mode, its owner where that is allowed, and any symlink to it."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise ValueError(f"path must name a regular file; {path} is a folder, a pipe or a device.")
    temporary = target.with_name(f".jaxstop-{uuid.uuid4().hex}")
    try:
        with temporary.open("xb") as file:
            if target.exists():
                _copy_permissions(target, temporary)
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _copy_permissions(source: Path, copy: Path) -> None:
    if hasattr(os, "chown"):
        # Anyone may be able to keep the group, but only root can keep another's name.
        for owner in (-1, source.stat().st_uid):
            with contextlib.suppress(OSError):
                os.chown(copy, owner, source.stat().st_gid)
    shutil.copymode(source, copy)


def read_archive(path: Path) -> Arrays:
    """Any damage raises a ValueError."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                _check_size(archive.infolist(), os.fstat(file.fileno()).st_size)
                return {
                    member.filename.removesuffix(".npy"): _as_array(_verified(archive, member))
                    for member in archive.infolist()
                }
        except _DAMAGE as error:
            raise ValueError(error) from None


def _check_size(members: list[zipfile.ZipInfo], on_disk: int) -> None:
    size = sum(member.file_size for member in members)
    if size > max(on_disk, MAX_INFLATED_BYTES):
        raise ValueError(
            f"it would inflate to {size // 2**20} MiB, past the size limit of "
            f"{MAX_INFLATED_BYTES // 2**20} MiB for a compressed file"
        )


def _verified(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """A checksum is tested at a member's end, which NumPy never reaches past a damaged header."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{member.filename} is compressed in a way that NumPy does not write")
    with archive.open(member) as stream:
        # With no size given, zipfile would inflate far past the size that the member states.
        return stream.read(member.file_size + 1)


def _as_array(content: bytes) -> np.ndarray:
    """`numpy.load` would allocate whatever the header asks for, and ignore bytes left over."""
    stream, npy = io.BytesIO(content), np.lib.format
    is_short = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0
    shape, is_fortran, dtype = read_header(stream)
    flat = np.frombuffer(content, dtype, offset=stream.tell())
    return flat.reshape(shape, order="F" if is_fortran else "C")
