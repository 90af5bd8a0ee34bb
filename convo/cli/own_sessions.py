"""What becomes of the sessions that a script opens itself under `convo run`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from convo.cli.output import tell
from convo.tape.hosting import Guest, hosts
from convo.tape.sessions import Session
from convo.tape.store import Store, open_store, using


class OwnSessions:
    """The command's session takes the place of the script's, if it is that session or a fork of it."""

    def __init__(self, session: Session, location: str, *, strict: bool) -> None:
        self.session, self._location, self.forbids_live = session, location, strict
        self._joined = False
        self.first: str | None = None
        """The first that stayed the script's own."""

    @contextmanager
    def hosted(self) -> Iterator[None]:
        hosts.append(self)
        try:
            yield
        finally:
            hosts.remove(self)

    def takes_over(self, guest: Guest) -> bool:
        stricter = guest.strict and not self.forbids_live
        if not (self._joined or guest.in_batch or stricter) and self._stands_for(guest):
            self._joined = True
            return True
        self.first = self.first or guest.name
        return False

    def _stands_for(self, guest: Guest) -> bool:
        with open_store(self._location) as ours, using(guest.store) as theirs:
            return ours.location == theirs.location and guest.name in _ancestry(ours, self.session.name)

    def explain(self, *, discard: bool) -> None:
        """The command's session stayed empty: say why, and do not leave it to clutter the list."""
        name = self.session.name
        with open_store(self._location) as store:
            if discard and name in store and not store.folder(name).exists():
                store.delete(name)
        tell(
            f"Nothing was recorded in {name!r}. The script opens its own session, {self.first!r}. "
            "For the options of `convo run` to apply to that one, name it with --session."
        )


def _ancestry(store: Store, name: str) -> list[str]:
    names = [name]
    # A name can be used again after a deletion, so parents may form a ring.
    while names[-1] in store and (parent := store.info(names[-1]).parent) and parent not in names:
        names.append(parent)
    return names
