"""`convo list`, `fork` and `delete`."""

from __future__ import annotations

import dataclasses
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated

import typer

from convo.cli.naming import expanded
from convo.cli.output import (
    JsonOption,
    SessionArgument,
    StoreOption,
    say,
    say_json,
    say_table,
    tell,
    when,
)
from convo.errors import UsageError
from convo.tape import forks
from convo.tape.files import read_file
from convo.tape.store import SessionInfo, SessionState, open_store
from convo.tape.wording import money


def list_sessions(
    pattern: Annotated[str, typer.Argument(help="Only names that match, such as 'batch/*'.")] = "*",
    state: Annotated[SessionState | None, typer.Option(help="Only sessions in this state.")] = None,
    as_json: JsonOption = False,
    store: StoreOption = None,
) -> None:
    """List the sessions, the last updated first."""
    with open_store(store) as opened:
        sessions = [info for info in opened.sessions() if state in (None, info.state)]
    sessions = [info for info in sessions if info.name == pattern or fnmatchcase(info.name, pattern)]
    if as_json:
        say_json([dataclasses.asdict(info) for info in sessions])
    elif not sessions:
        like = "" if pattern == "*" else f" like {pattern!r}"
        tell(f"{opened.location} has no {f'{state} ' if state else ''}sessions{like}.")
    else:
        header = ("NAME", "STATE", "STEPS", "TOKENS", "COST", "UPDATED", "AGENTS")
        say_table(header, map(_row, sessions), numbers=(2, 3, 4))


def _row(info: SessionInfo) -> tuple[str, ...]:
    agents = ", ".join(info.agents[:4]) + (
        f" and {len(info.agents) - 4} more" if len(info.agents) > 4 else ""
    )
    cost = "unknown" if info.cost is None else money(info.cost)
    return info.name, info.state, f"{info.steps:,}", f"{info.tokens:,}", cost, when(info.updated), agents


def fork(
    name: SessionArgument,
    at: Annotated[
        int, typer.Option(metavar="STEP", help="The last step to keep, as `convo show` numbers it.")
    ],
    new_name: Annotated[str | None, typer.Argument(help="The fork's name; else NAME-2, and so on.")] = None,
    content: Annotated[str | None, typer.Option(metavar="TEXT", help="Replace that step's text.")] = None,
    content_file: Annotated[Path | None, typer.Option(metavar="FILE", help="The same, from a file.")] = None,
    as_json: JsonOption = False,
    store: StoreOption = None,
) -> None:
    """Copy a session up to a step, and print the copy's name."""
    if content_file is not None:
        if content is not None:
            raise UsageError("Give --content or --content-file, not both.")
        content = read_file(content_file).removesuffix("\n")
    made = forks.fork(name, new_name, at=at, content=content, store=store)
    if as_json:
        say_json({"session": made, "parent": name, "forked_at": at})
    else:
        say(made)
        tell(f"Forked {name!r} at step {at}. {_how_to_go_on(made, store)}")


def _how_to_go_on(name: str, store: str | None) -> str:
    from convo.viewer.continuing import how_to_continue

    with open_store(store) as opened:
        way = how_to_continue(opened, opened.info(name))
    return f"Go on with: {way['command']}\n{way['remark']}".rstrip()


def delete(
    names: Annotated[
        list[str], typer.Argument(metavar="NAMES", help="Names, or patterns such as 'batch/*'.")
    ],
    store: StoreOption = None,
) -> None:
    """Delete sessions for good, with their files. Their forks stay."""
    with open_store(store) as opened:
        # A mistyped name stops the command before anything is gone.
        for name in [opened.info(name).name for name in expanded(opened, names)]:
            opened.delete(name)
            tell(f"Deleted {name!r}.")
