"""Keeping compiled kernels from one run to the next."""

import contextlib
import os
import sys
from pathlib import Path

_MOST_BYTES = 500 * 10**6


def turn_on() -> None:
    """Point JAX, before it is imported, to a private folder, unless the user has chosen otherwise."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ or "JAX_ENABLE_COMPILATION_CACHE" in os.environ:
        return
    with contextlib.suppress(OSError, RuntimeError):  # without a cache, a run is only slower
        folder = _user_cache() / "gmmjax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder) and os.access(folder, os.W_OK):
            _trim(folder)
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def _user_cache() -> Path:
    if os.path.isabs(chosen := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(chosen)
    return Path.home() / {"win32": "AppData/Local", "darwin": "Library/Caches"}.get(sys.platform, ".cache")


def _is_private(folder: Path) -> bool:
    """Cached kernels are executed, so no other user may be able to write them."""
    status = folder.stat()
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _trim(folder: Path) -> None:
    """Delete the oldest kernels above the size limit; every new shape of data adds some."""
    kernels = [(path.stat(), path) for path in folder.glob("*-cache")]
    total = 0
    for status, path in sorted(kernels, key=lambda kernel: -kernel[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)
