"""Work that needs no interpreter lock, on a thread of its own, so that Python can go on."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

Result = TypeVar("Result")


class Background(threading.Thread):
    def __init__(self, work: Callable[[], Any]) -> None:
        super().__init__()
        self._work, self.future = work, Future[Any]()

    def run(self) -> None:
        try:
            self.future.set_result(self._work())
        except BaseException as error:
            self.future.set_exception(error)


def in_background(work: Callable[[], Result]) -> Future[Result]:
    (thread := Background(work)).start()
    return thread.future


def finish_background() -> None:
    for thread in threading.enumerate():
        if isinstance(thread, Background):
            thread.future.exception()


def _before_a_fork() -> None:
    """A copy would wait for ever for a thread that it lacks. Ctrl-C cannot stop a fork."""
    while True:
        with contextlib.suppress(KeyboardInterrupt):
            return finish_background()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_a_fork)
