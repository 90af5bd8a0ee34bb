"""The measurements. Contenders take turns, in an order that moves on each round."""

from __future__ import annotations

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import partial

from benchmarks import sandbox
from benchmarks.peers.contenders import CLASSIC, CONVO, PEERS, POST, Contender, Failed, Worker, environment
from benchmarks.peers.server import Server
from benchmarks.peers.work import Work

CHATS = {
    "long": Work(200),
    "short": Work(20),
    "tools": Work(20, tools=True),
    "stream": Work(20, stream=True),
    "anthropic": Work(20, api="anthropic"),
    "group": Work(50, agents=10),
}
CROWD = Work(10, chats=1000, delay=0.2)
GROWTH = Work(10_000, characters=100)
ROWS = [*CHATS, "start", "import", "crowd", "docker", "growth"]
_FEWEST_ROUNDS = 3

Sample = dict[str, float]


@dataclass
class Results:
    samples: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    """By figure, then by contender."""
    failures: dict[str, dict[str, str]] = field(default_factory=dict)
    """By row, then by contender."""

    def add(self, contender: Contender, sample: Sample) -> None:
        for figure, value in sample.items():
            self.samples.setdefault(figure, {}).setdefault(contender.name, []).append(value)

    def median(self, figure: str, contender: Contender) -> float | None:
        values = self.samples.get(figure, {}).get(contender.name)
        return statistics.median(values) if values else None


@dataclass
class Bench:
    server: Server
    contenders: list[Contender]
    quick: bool
    results: Results = field(default_factory=Results)

    def entrants(self, row: str) -> list[Contender]:
        floors = [POST] if row in ("short", "crowd") else []
        return [c for c in self.contenders if row == "long" or c in floors or not c.program.startswith("sdk")]

    def rounds(
        self, row: str, jobs: dict[Contender, Callable[[], Sample]], most: int, seconds: float
    ) -> None:
        """At most so many rounds; after the third, only while the row has time left."""
        print(f"Measuring {row}", file=sys.stderr)
        failures = self.results.failures.setdefault(row, {})
        failures |= {c.name: c.cannot[row] for c in jobs if row in c.cannot}
        order, end = list(jobs), time.monotonic() + seconds
        for number in range(1 if self.quick else most):
            if number >= _FEWEST_ROUNDS and time.monotonic() > end:
                break
            for contender in (c for c in order if c.name not in failures):
                try:
                    self.results.add(contender, jobs[contender]())
                except Failed as error:
                    failures[contender.name] = str(error)
            order = order[1:] + order[:1]
        for figure, by_name in self.results.samples.items():
            for name in failures if figure.split()[0] == row else ():
                by_name.pop(name, None)

    def rehearse(self, contender: Contender, rows: list[str]) -> None:
        """Do a little of each kind of work where nothing can leave loopback. This also compiles bytecode."""
        with Worker(contender, self.server, guarded=True) as worker:
            for row, work in {**CHATS, "start": Work(2), "crowd": replace(CROWD, chats=2, delay=0)}.items():
                if row in rows and contender in self.entrants(row) and row not in contender.cannot:
                    try:
                        worker.run(replace(work, messages=4))
                    except Failed as error:
                        self.results.failures.setdefault(row, {})[contender.name] = str(error)

    def chats(self, rows: list[str]) -> None:
        with ExitStack() as stack:
            everyone = dict.fromkeys(c for row in rows for c in self.entrants(row))
            workers = {c: stack.enter_context(Worker(c, self.server)) for c in everyone}
            # Nobody is timed while another is still starting.
            for worker in workers.values():
                with suppress(Failed):
                    worker.run(Work(2))
            for row in rows:
                jobs = {c: partial(_chat, row, workers[c]) for c in self.entrants(row)}
                self.rounds(row, dict(jobs), 31, 120 if row == "long" else 50)

    def start(self) -> None:
        def once(contender: Contender) -> Sample:
            began = time.perf_counter()
            with Worker(contender, self.server) as worker:
                worker.run(Work(2), cold=True)
                return {"start": time.perf_counter() - began}

        self.rounds("start", {c: partial(once, c) for c in self.entrants("start")}, 11, 120)

    def imports(self) -> None:
        def once(contender: Contender) -> Sample:
            script = (
                "import sys, time; began = time.perf_counter()\n"
                f"from {'convo' if contender is CONVO else 'autogen'} import ConversableAgent\n"
                "print(time.perf_counter() - began, len({'openai', 'anthropic'} & set(sys.modules)))"
            )
            with tempfile.TemporaryDirectory() as home:
                command, env = (
                    [contender.python, "-Wignore", "-c", script],
                    environment(home, self.server.url),
                )
                seconds, sdks = subprocess.check_output(command, cwd=home, env=env).split()[-2:]
            return {"import": float(seconds), "import sdks": float(sdks)}

        self.rounds("import", {c: partial(once, c) for c in (CONVO, CLASSIC) if c in self.contenders}, 7, 8)

    def crowd(self) -> None:
        work = replace(CROWD, chats=100) if self.quick else CROWD

        def once(contender: Contender) -> Sample:
            with Worker(contender, self.server) as worker:
                worker.run(replace(work, chats=2, messages=2, delay=0))
                figures = worker.run(work)[0]
            replies = work.chats * work.replies
            return {
                "crowd": replies / figures["seconds"],
                "crowd memory": figures["mb"],
                "crowd cpu": figures["cpu"] * 1000 / replies,
            }

        jobs: dict[Contender, Callable[[], Sample]] = {c: partial(once, c) for c in self.entrants("crowd")}
        self.rounds("crowd", jobs, 1, 0)
        if not self.quick:
            # A round takes the slowest peers minutes, and cannot change who is fastest.
            slower = sorted(PEERS, key=lambda peer: self.results.median("crowd", peer) or 0)[:-2]
            self.rounds("crowd", {c: job for c, job in jobs.items() if c not in slower}, 2, 0)

    def docker(self) -> None:
        from convo.errors import ConvoError

        def once(contender: Contender) -> Sample:
            module = "convo.sandbox" if contender is CONVO else "autogen.coding"
            try:
                sandbox.build_image()
                figures = sandbox.in_own_process(contender.python, module, "docker", blocks=30, starts=1)
            except (ConvoError, subprocess.CalledProcessError) as error:
                raise Failed(str(error).splitlines()[0]) from None
            return {"docker warm": figures["warm"], "docker start": figures["start_stop"]}

        self.rounds("docker", {c: partial(once, c) for c in (CONVO, CLASSIC) if c in self.contenders}, 1, 0)

    def growth(self) -> None:
        work = replace(GROWTH, messages=1000) if self.quick else GROWTH

        def once() -> Sample:
            with Worker(CONVO, self.server) as worker:
                tally = worker.run(work)[1]
            # From a reply's leaving to the next request's arriving, so none of it is the server's time.
            gaps = [next_ - sent for sent, next_ in zip(tally.departures, tally.arrivals[1:], strict=False)]
            sample = {}
            for length in (n for n in (100, 1000, 10_000) if n <= work.messages):
                last = slice(length - max(length // 10, 30), length)
                sample[f"growth ms {length}"] = statistics.mean(gaps[last]) * 1000
                sample[f"growth kb {length}"] = statistics.mean(tally.sizes[last]) / 1000
            return sample

        self.rounds("growth", {CONVO: once}, 1, 0)


def _chat(row: str, worker: Worker) -> Sample:
    work = CHATS[row]
    # Loads what the work needs, and opens the connection that has lapsed while the others ran.
    worker.run(replace(work, messages=4))
    figures = worker.run(work)[0]
    return {row: figures["seconds"] * 1000 / work.replies, f"{row} cpu": figures["cpu"] * 1000 / work.replies}
