"""`convo run` and the pytest fixture wrap a program in a session, and that program may open its own."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from typing import TYPE_CHECKING, Protocol

from convo.tape.journal import HumanMode
from convo.tape.store import StoreLike

if TYPE_CHECKING:
    from convo.tape.sessions import Session


@dataclass(frozen=True)
class Guest:
    """A session that the program is about to open."""

    name: str
    store: StoreLike
    human: HumanMode
    strict: bool
    in_batch: bool


class Treatment(Enum):
    ALONE = auto()
    """It opens as it would with no host."""
    STRICT = auto()
    """It opens, but only replays."""
    JOINED = auto()
    """It opens nothing, and its steps go to the host's session."""


class Host(Protocol):
    session: Session

    def admit(self, guest: Guest) -> Treatment: ...


hosts: list[Host] = []
