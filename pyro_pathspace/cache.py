"""The per-user folder of compiled code. It is only ever a shortcut: any failure is a miss."""

from __future__ import annotations

import contextlib
import hashlib
import os
import sys
import tempfile
from pathlib import Path

_DIGEST_BYTES = 32


def folder() -> Path | None:
    if chosen := os.environ.get("PYRO_PATHSPACE_CACHE"):
        return Path(chosen)
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    try:
        return Path(os.environ.get(variable) or Path.home() / ".cache") / "pyro-pathspace"
    except RuntimeError:  # no home directory
        return None


def key_for(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()


def _seal(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()


def load(key: str) -> bytes | None:
    """What was stored under ``key``, unless it is missing or damaged."""
    root = folder()
    try:
        content = (root / key).read_bytes() if root else b""
    except OSError:
        return None
    payload = content[_DIGEST_BYTES:]
    return payload if content[:_DIGEST_BYTES] == _seal(key, payload) else None


def store(key: str, payload: bytes) -> None:
    """Writes under another name first, so that no reader sees half a file."""
    root = folder()
    if root is None:
        return
    with contextlib.suppress(OSError):
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        handle, partial = tempfile.mkstemp(dir=root, suffix=".partial")
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_seal(key, payload) + payload)
            os.replace(partial, root / key)
        finally:
            Path(partial).unlink(missing_ok=True)
