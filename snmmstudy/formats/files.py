"""Writing files so that a crash never leaves half of one, and reading files that may be damaged or hostile."""

import hashlib
import io
import json
import math
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from snmmstudy.errors import InputError

MOST_UNPACKED = 10**9  # bytes
_SMALL, _MOST_RATIO = 10**8, 200  # beyond the first, tables and fits never shrink by the second


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` only if the block succeeds."""
    temporary = path.with_name(f".{path.name}.part")
    temporary.unlink(missing_ok=True)  # it may be a link, in a folder from elsewhere
    try:
        yield temporary
        try:
            os.replace(temporary, path)
        except PermissionError as error:  # on Windows, whenever another program has the file open
            raise InputError(
                f"cannot replace '{path}' ({error.strerror}); if it is open in a program such as Excel, close it "
                "and try again. No stored fit is lost"
            ) from None
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def sha256_of(path: Path, what: str = "a file") -> str:
    """The hash of a file's content."""
    with unpacking(path, what), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_archive(path: Path, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Write a zip file of `header.json` and one `.npy` file an array."""
    with (
        replacing(path) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr("header.json", json.dumps(header, indent=1, default=_plain))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


@contextmanager
def unpacking(path: Path, what: str) -> Iterator[None]:
    """Name the file, whatever a parser raises: damage can make it raise anything."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or " ".join(str(error).split())[:200] or type(error).__name__
        if isinstance(error, FileNotFoundError | PermissionError | IsADirectoryError | NotADirectoryError):
            raise InputError(f"cannot read '{path}': {cause}") from None
        raise InputError(
            f"cannot read '{path}' as {what}: it is damaged, cut short or of another kind ({cause})"
        ) from None


def check_unpacked(path: Path, size: int) -> None:
    """Refuse a file that would unpack to more than the limit."""
    if size > MOST_UNPACKED or size > max(_SMALL, _MOST_RATIO * path.stat().st_size):
        raise InputError(
            f"'{path}' would unpack to {size / 1e6:,.0f} MB; the limit is 1 GB, and beyond 100 MB, {_MOST_RATIO} times "
            "the file's own size"
        )


def open_zip(path: Path, content: bytes | None = None) -> zipfile.ZipFile:
    """An archive within the limit. Its members never yield more than the sizes that they declare."""
    archive = zipfile.ZipFile(path if content is None else io.BytesIO(content))
    try:
        check_unpacked(path, sum(member.file_size for member in archive.infolist()))
        if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in archive.infolist()):
            raise InputError(f"'{path}' is damaged, or is compressed by a method other than zip's usual one")
    except InputError:
        archive.close()
        raise
    return archive


def read_json(path: Path) -> Any:
    """The content of a JSON file."""
    with unpacking(path, "JSON"):
        return json.loads(path.read_text(encoding="utf-8"))


def read_archive(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Read what `write_archive` wrote."""
    with unpacking(path, "a saved fit"), open_zip(path) as archive:
        if "header.json" not in archive.namelist():
            raise InputError(f"cannot read '{path}' as a saved fit: it is a zip archive of something else")
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        arrays = {member.filename[:-4]: _read_array(archive, member) for member in members}
        return json.load(archive.open("header.json")), arrays


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    npy = np.lib.format
    with archive.open(member) as file:
        shape, _, kind = (npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0)(
            file
        )
        if math.prod(shape) * kind.itemsize != member.file_size - file.tell():
            raise ValueError(f"{member.filename} does not have the size that it states")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)
