"""Runs one contender's program, in its own environment: a line of JSON in, a line of JSON out."""

from __future__ import annotations

import asyncio
import gc
import importlib
import inspect
import json
import os
import re
import resource
import sys
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from .work import Work

Report = Callable[[dict[str, Any]], object]


def peak_mb() -> float:
    # Linux's ru_maxrss starts from the parent's size.
    if sys.platform == "linux" and (
        found := re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    ):
        return int(found[1]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def stay_on_loopback(event: str, arguments: tuple[Any, ...]) -> None:
    if event in ("socket.getaddrinfo", "socket.connect"):
        host = arguments[0] if event == "socket.getaddrinfo" else arguments[1][0]
        if host not in ("127.0.0.1", b"127.0.0.1"):
            raise RuntimeError(f"it wants to reach {host}")


async def _together(chats: list[Any]) -> None:
    # Classic's async chats call the model on this pool, whose default size would hold them to a few.
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(max(len(chats), 8)))
    await asyncio.gather(*chats)


def measure(program: Any, order: dict[str, Any], runner: asyncio.Runner, report: Report) -> None:
    work = Work(**order["work"])
    runs = [program.prepare(work, chat) for chat in range(work.chats)]
    if not order.get("cold"):
        gc.collect()
    began, cpu = time.perf_counter(), time.process_time()
    if waiting := [result for run in runs if inspect.isawaitable(result := run())]:
        runner.run(_together(waiting))
    measured = {"seconds": time.perf_counter() - began, "cpu": time.process_time() - cpu, "mb": peak_mb()}
    if hasattr(program, "check_record") and not order.get("cold"):
        program.check_record(work)
    report(measured)


def main() -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)

    def report(figures: dict[str, Any]) -> None:
        print(json.dumps(figures), file=answers, flush=True)

    if "--guarded" in sys.argv:
        sys.addaudithook(stay_on_loopback)
    program = importlib.import_module(f"{__package__}.programs.{sys.argv[1]}")
    runner = asyncio.Runner()
    for line in sys.stdin:
        try:
            measure(program, json.loads(line), runner, report)
        except Exception as error:
            traceback.print_exc()
            report({"error": f"{type(error).__name__}: {error}".splitlines()[0][:160]})
    os._exit(0)


if __name__ == "__main__":
    main()
