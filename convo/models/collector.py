"""Holds back Python's cycle collector at two moments when it would scan much and free nothing."""

from __future__ import annotations

import gc
import importlib
import sys
import threading
from types import ModuleType

_CROWD = 100
_RARER = 200


def big_import(name: str) -> ModuleType:
    """Import a package that makes a great many lasting objects, without collections on the way."""
    paused = name not in sys.modules and gc.isenabled()
    if paused:
        gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        if paused:
            gc.enable()


class _Requests:
    """`with in_flight:` counts a request. While there is a crowd of them, collections are rarer.

    Each request would otherwise be scanned twice as it waits, and count towards a scan of the whole process.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._count = 0
        self._changed: tuple[tuple[int, ...], tuple[int, ...]] | None = None

    def __enter__(self) -> None:
        with self._lock:
            self._count += 1
            if self._count == _CROWD and self._changed is None:
                usual = gc.get_threshold()
                gc.set_threshold(min(usual[0] * _RARER, 2**31 - 1), *usual[1:])
                self._changed = usual, gc.get_threshold()

    def __exit__(self, *exc_info: object) -> None:
        with self._lock:
            self._count -= 1
            if not self._count and self._changed is not None:
                (usual, ours), self._changed = self._changed, None
                # A setting that the program has made since then stays.
                if gc.get_threshold() == ours:
                    gc.set_threshold(*usual)


in_flight = _Requests()
