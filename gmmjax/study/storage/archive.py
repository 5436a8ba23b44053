"""The container of stored results: a JSON header and plain arrays in a zip file, with no pickle."""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gmmjax.data.writing import PathLike, replacing
from gmmjax.errors import StorageError

#: The newest version of each format that this release writes. Every earlier one must stay readable.
VERSIONS = {"study": 1, "checkpoint": 2}


class DamagedFile(StorageError):
    """The file is cut short, or is not an archive at all."""


def write_archive(path: PathLike, kind: str, header: Mapping[str, Any], arrays: Sequence[np.ndarray]) -> None:
    """Equal contents give equal bytes."""
    text = json.dumps(
        {"format": f"gmmjax {kind}", "version": VERSIONS[kind], "arrays": len(arrays), **header}
    )
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, *map(np.ascontiguousarray, arrays), header=np.frombuffer(text.encode(), np.uint8))


def read_archive(path: PathLike, kind: str) -> tuple[dict[str, Any], list[np.ndarray]]:
    name = repr(os.fspath(path))
    try:
        file = open(os.path.expanduser(path), "rb")  # noqa: SIM115
    except OSError as error:
        raise StorageError(f"Cannot read {name}: {error.strerror}.") from error
    try:
        with file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            if header["format"] != f"gmmjax {kind}":
                raise StorageError(f"{name} is a {header['format']} file, not a gmmjax {kind} file.")
            if header["version"] > VERSIONS[kind]:
                raise StorageError(
                    f"{name} has format version {header['version']}, and this gmmjax reads up to "
                    f"{VERSIONS[kind]}. Upgrade gmmjax."
                )
            return header, [archive[f"arr_{i}"] for i in range(header["arrays"])]
    except StorageError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        ValueError,
        TypeError,
        OSError,
        RuntimeError,
    ) as error:
        raise DamagedFile(f"{name} is damaged, or is not a gmmjax {kind} file.") from error
