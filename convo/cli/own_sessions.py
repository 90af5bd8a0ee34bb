"""A script under `convo run` may open sessions itself, which then take the steps from the command's."""

from __future__ import annotations

from convo.cli.output import tell
from convo.errors import SessionBusy
from convo.tape.scope import current
from convo.tape.store import open_store


class OwnSessions:
    def __init__(self, ours: str) -> None:
        self._ours = ours
        self.first: str | None = None

    def notice(self, step: object) -> None:
        if self.first is None and (scope := current()) and scope.journal.name != self._ours:
            self.first = scope.journal.name

    def collides(self, error: BaseException) -> bool:
        # The command holds this name, so only the script can have asked for it again.
        if isinstance(error, SessionBusy) and str(error).startswith(f"Session {self._ours!r} is in use"):
            self.first = self._ours
            return True
        return False

    def explain(self, location: str, *, discard: bool) -> None:
        """The command's session stayed empty: say why, and do not leave it to clutter the list."""
        with open_store(location) as store:
            if discard and self._ours in store and not store.folder(self._ours).exists():
                store.delete(self._ours)
        if self.first != self._ours:
            tell(
                f"Nothing was recorded in {self._ours!r}. The script opens its own session, {self.first!r}, "
                "to which the options of `convo run` do not apply."
            )
