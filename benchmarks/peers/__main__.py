"""Runs the same work on Convo and on its peers, against one loopback server.

    python -m benchmarks.peers [--only ROW ...] [--with NAME ...] [--quick] [--out FOLDER]

The first run installs each contender in an environment of its own, under ~/.cache/convo-benchmarks, where
their logs also go. A whole run takes half an hour, and writes peers.md and images/peers.png to docs; a
partial one only prints, unless it is given --out.

Messages have 400 characters. Building agents is not timed, except in `start`; opening Convo's session is.
The server checks that each request is the next of its chat and carries the whole history.
"""

import argparse
import os
import platform
import resource
import sys
import time
from pathlib import Path

from benchmarks.peers import report
from benchmarks.peers.contenders import CACHE, CONVO, EVERYONE
from benchmarks.peers.rows import CHATS, ROWS, Bench
from benchmarks.peers.server import Server


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    names = [contender.name for contender in EVERYONE]
    parser.add_argument("--only", nargs="+", choices=ROWS, default=ROWS, metavar="ROW", help=" ".join(ROWS))
    parser.add_argument(
        "--with", nargs="+", choices=names, default=names, dest="names", metavar="NAME", help=" ".join(names)
    )
    parser.add_argument("--quick", action="store_true", help="one round, 100 chats at once, 1,000 messages")
    parser.add_argument("--out", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    if options.out is None and (options.only, options.names, options.quick) == (ROWS, names, False):
        options.out = Path(__file__).parents[2] / "docs"
    return options


def allow_many_sockets() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 8192 if hard == resource.RLIM_INFINITY else min(8192, hard)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def main() -> None:
    options = arguments()
    contenders = [c for c in EVERYONE if c is CONVO or c.name in options.names]
    CACHE.mkdir(parents=True, exist_ok=True)
    for contender in contenders:
        contender.install()
        (CACHE / f"{contender.name}.log").write_text("")
    allow_many_sockets()
    began, load = time.monotonic(), os.getloadavg()[0]
    with Server() as server:
        bench = Bench(server, contenders, options.quick)
        for contender in contenders:
            bench.rehearse(contender, options.only)
        if chats := [row for row in CHATS if row in options.only]:
            bench.chats(chats)
        others = (bench.start, bench.imports, bench.crowd, bench.docker, bench.growth)
        for row, measure in zip(ROWS[len(CHATS) :], others, strict=True):
            if row in options.only:
                measure()
    machine = (
        f"{os.cpu_count()} cores ({platform.machine()}), {platform.system()}, "
        f"Python {platform.python_version()}; load {load:.1f} at the start; "
        f"{time.monotonic() - began:.0f} s in all."
    )
    machine += " A quick run: one round, and 100 chats in place of 1,000." * options.quick
    print(text := report.markdown(bench.results, contenders, machine))
    if options.out:
        (options.out / "images").mkdir(parents=True, exist_ok=True)
        (options.out / "peers.md").write_text(text, encoding="utf-8")
        report.plot(bench.results, options.out / "images" / "peers.png")
    if any(CONVO.name in failed for failed in bench.results.failures.values()):
        sys.exit("Convo did not do all the work.")


if __name__ == "__main__":
    main()
