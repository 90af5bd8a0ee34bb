"""A chat's input and output over a WebSocket."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from convo.errors import MissingExtra, RunError
from convo.io.base import IOStream
from convo.tape import scrub

if TYPE_CHECKING:
    import ssl

    from websockets.sync.server import ServerConnection


class IOWebsockets(IOStream):
    """Sends what is printed, and each prompt, as a text frame. The next frame received is the answer."""

    def __init__(self, websocket: ServerConnection) -> None:
        self.websocket = websocket

    def print(self, *objects: Any, sep: str = " ", end: str = "\n", flush: bool = False) -> None:
        self._send(sep.join(map(str, objects)) + end)

    def input(self, prompt: str = "", *, password: bool = False) -> str:
        if prompt:
            self._send(prompt)
        frame = self.websocket.recv()
        return frame if isinstance(frame, str) else frame.decode(errors="replace")

    def _send(self, text: str) -> None:
        self.websocket.send(text.encode(errors="backslashreplace").decode())

    @staticmethod
    @contextmanager
    def run_server_in_thread(
        *,
        host: str = "127.0.0.1",
        port: int = 8765,
        on_connect: Callable[[IOWebsockets], None],
        ssl_context: ssl.SSLContext | None = None,
        **kwargs: Any,
    ) -> Iterator[str]:
        """Serve for the length of the block, which is given the address. Port 0 takes a free one.

        `on_connect` runs on a thread for each client, with that client's stream as the default. Other
        arguments, such as `origins`, go to `websockets.sync.server.serve`.
        """
        try:
            from websockets.sync.server import serve
        except ImportError as error:
            raise MissingExtra("IOWebsockets", "websockets") from error
        try:
            server = serve(lambda client: _attend(client, on_connect), host, port, ssl=ssl_context, **kwargs)
        except OSError as error:
            raise RunError(f"Cannot listen on {host}:{port}: {error}. Choose another port.") from error
        address = f"[{host}]" if ":" in host else host
        uri = f"{'wss' if ssl_context else 'ws'}://{address}:{server.socket.getsockname()[1]}"
        thread = threading.Thread(target=server.serve_forever, name="convo-websockets")
        thread.start()
        try:
            yield uri
        finally:
            server.shutdown()
            thread.join()


def _attend(client: ServerConnection, on_connect: Callable[[IOWebsockets], None]) -> None:
    from websockets.exceptions import ConnectionClosed

    stream = IOWebsockets(client)
    try:
        with IOStream.set_default(stream):
            on_connect(stream)
    except ConnectionClosed:
        pass
    except Exception as error:
        logging.getLogger("convo").warning("on_connect failed: %s", scrub(repr(error)))
        client.close(1011, "The chat failed")
