"""Jobs that overlap, in threads for a sync caller and in tasks for an async one.

Unlike the inputs of `run_many`, they share the caller's session, and which of them run depends on results.
"""

from __future__ import annotations

import asyncio
import contextvars
import queue
import threading
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any, Generic, TypeVar

from convo.tape import Flow, run_sync

T = TypeVar("T")
Job = Callable[[], Awaitable[T]]

_callers_gone: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar(
    "convo_callers_gone", default=()
)


async def run_jobs(
    flow: Flow,
    jobs: Sequence[Job[T]],
    concurrency: int,
    wanted: Callable[[list[T]], Awaitable[int]] | None = None,
) -> list[T]:
    """Start jobs in order, and return the results of those that were started.

    `wanted(results)` says how many jobs are sure to be needed, counting from the first. It is shown only
    the results that have no unfinished job before them, so timing cannot change which jobs run.
    """
    kind: type[_Inline[T]] = _Inline if concurrency == 1 else _Tasks if flow.is_async else _Threads
    workers = kind()
    results: list[T] = []
    early: dict[int, T] = {}
    started = running = 0
    error: BaseException | None = None
    try:
        while True:
            if any(gone.is_set() for gone in _callers_gone.get()):
                error = error or CancelledError()
            limit = 0 if error else min(len(jobs), await wanted(results) if wanted else len(jobs))
            while started < limit and running < concurrency:
                workers.start(started, jobs[started])
                started, running = started + 1, running + 1
            if not running:
                break
            # After an error the others still finish: cutting them off would waste what they cost.
            place, result, failure = await workers.next()
            running, error = running - 1, error or failure
            if failure is None:
                early[place] = result
            while len(results) in early:
                results.append(early.pop(len(results)))
    finally:
        await workers.abandon()
    if error is not None:
        raise error
    return results


Finished = tuple[int, Any, BaseException | None]


async def _settle(place: int, job: Job[T]) -> Finished:
    try:
        return place, await job(), None
    except BaseException as error:
        return place, None, error


class _Inline(Generic[T]):
    def start(self, place: int, job: Job[T]) -> None:
        self._place, self._job = place, job

    async def next(self) -> Finished:
        return self._place, await self._job(), None

    async def abandon(self) -> None:
        pass


class _Threads(_Inline[T]):
    def __init__(self) -> None:
        self._finished: queue.SimpleQueue[Finished] = queue.SimpleQueue()
        self._gone = threading.Event()

    def start(self, place: int, job: Job[T]) -> None:
        def work() -> None:
            _callers_gone.set((*_callers_gone.get(), self._gone))
            try:
                self._finished.put(run_sync(_settle(place, job)))
            except RuntimeError as error:
                self._finished.put((place, None, error))

        # Daemons, so that Ctrl-C does not wait for a slow provider.
        run = contextvars.copy_context().run
        threading.Thread(target=run, args=(work,), name="convo-team", daemon=True).start()

    async def next(self) -> Finished:
        return self._finished.get()

    async def abandon(self) -> None:
        self._gone.set()


class _Tasks(_Inline[T]):
    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[Finished]] = set()

    def start(self, place: int, job: Job[T]) -> None:
        self._tasks.add(asyncio.create_task(_settle(place, job)))

    async def next(self) -> Finished:
        done, _ = await asyncio.wait(self._tasks, return_when=asyncio.FIRST_COMPLETED)
        task = done.pop()
        self._tasks.remove(task)
        return task.result()

    async def abandon(self) -> None:
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks)
