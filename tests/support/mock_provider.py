"""A loopback server that speaks OpenAI's, Azure's and Anthropic's APIs and enforces their rules.

    with MockProvider(["Hello", tool_call("add", a=1, b=2), Failure(429, retry_after=0)]) as mock:
        agent = AssistantAgent("a", llm_config=mock.llm_config("anthropic"))
        ...
        mock.requests[-1].body

A reply is text, a `Failure`, or a dict with any of `content`, `tool_calls`, `thinking`, `finish_reason`,
`usage` (prompt, completion and cached tokens; None for no counts), `delay` (seconds), `cut` (end a stream
early) and `raw` (the whole body, or a stream's events). When the replies run out, `default` is given.
A request that breaks a rule gets a 400 and is listed in `violations`.
"""

import json
import sys
import threading
import time
from collections import deque
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support import provider_replies, provider_rules

KEY = "sk-mock-0123456789abcdef"
APIS = ("openai", "responses", "azure", "anthropic")


@dataclass
class Failure:
    status: int = 500
    message: str = "The mock was told to fail."
    code: str | None = None
    retry_after: float | None = None


@dataclass
class Request:
    api: str
    path: str
    headers: dict
    body: dict
    time: float
    port: int

    @property
    def messages(self):
        return self.body["input" if self.api == "responses" else "messages"]


def tool_call(name, /, **arguments):
    """A reply that calls a tool. The server gives the call its id."""
    return {
        "tool_calls": [{"type": "function", "function": {"name": name, "arguments": json.dumps(arguments)}}]
    }


class MockProvider:
    """`replies` is a list, or a function of the `Request`. Benchmarks turn `enforce` and `log` off."""

    def __init__(self, replies=(), *, default="Done. TERMINATE", enforce=True, log=True, tls=None):
        self.default, self.enforce, self.log = default, enforce, log
        self.alternate = False
        """Refuse chat turns that do not alternate, as many open models' templates do."""
        self.requests, self.violations, self.calls = [], [], 0
        self._failures, self._lock = deque(), threading.Lock()
        self.script(replies)
        self._server = _Server(("127.0.0.1", 0), _Handler)
        self._server.mock = self
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"http{'s' if tls else ''}://127.0.0.1:{self._server.server_port}"
        self.base_url = f"{self.url}/v1"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def script(self, replies):
        """Replace the replies."""
        self._function = replies if callable(replies) else None
        self._replies = deque(() if callable(replies) else [replies] if isinstance(replies, str) else replies)

    def fail(self, status=500, message=Failure.message, *, times=1, code=None, retry_after=None):
        """Fail the next requests, without using up replies."""
        self._failures.extend([Failure(status, message, code, retry_after)] * times)

    def config(self, api="openai", **settings):
        """An entry for a config_list."""
        model = "claude-sonnet-4-5" if api == "anthropic" else "gpt-4o"
        url = self.url if api.startswith(("azure", "anthropic")) else self.base_url
        return {
            "model": model,
            "api_type": api,
            "base_url": url,
            "api_key": KEY,
            "max_retries": 0,
            **settings,
        }

    def llm_config(self, api="openai", **settings):
        return {"config_list": [self.config(api, **settings)]}

    def env(self):
        """Variables that send a program's requests here."""
        urls = {"OPENAI_BASE_URL": self.base_url, "ANTHROPIC_BASE_URL": self.url}
        return {**urls, "OPENAI_API_KEY": KEY, "ANTHROPIC_API_KEY": KEY}

    def close(self):
        self._server.shutdown()
        self._server.server_close()

    def __enter__(self):
        return self

    def __exit__(self, *exc_info):
        self.close()

    def _answer(self, request):
        with self._lock:
            self.calls += 1
            number = self.calls
            if self.log:
                self.requests.append(request)
            if self.enforce and (broken := provider_rules.violation(request, self.alternate)):
                self.violations.append(broken)
                return Failure(400, broken), number
            if self._failures:
                return self._failures.popleft(), number
            if self._function is None:
                return (self._replies.popleft() if self._replies else self.default), number
        return self._function(request), number


class _Server(ThreadingHTTPServer):
    request_queue_size = 256

    def handle_error(self, request, client_address):
        # A client that timed out has hung up.
        if not isinstance(sys.exception(), ConnectionError):
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        data = self.rfile.read(length := int(self.headers.get("Content-Length", 0)))
        if len(data) < length:
            return None  # The client was killed in mid-request.
        api = _api(self.path.partition("?")[0])
        if api is None:
            return self._fail("openai", Failure(404, f"There is nothing at {self.path}."))
        headers = {name.lower(): value for name, value in self.headers.items()}
        request = Request(api, self.path, headers, json.loads(data), time.monotonic(), self.client_address[1])
        reply, number = self.server.mock._answer(request)
        if isinstance(reply, Failure):
            return self._fail(api, reply)
        reply = {"content": reply} if isinstance(reply, str) else reply
        if "delay" in reply:
            time.sleep(reply["delay"])
        body, events = provider_replies.render(api, request.body, reply, number, len(data) // 4)
        if not request.body.get("stream"):
            return self._send(200, "application/json", json.dumps(reply.get("raw", body)))
        events = list(reply.get("raw", events))
        lines = [
            (f"event: {event['type']}\n" if "type" in event else "") + f"data: {json.dumps(event)}\n\n"
            for event in (events[: len(events) // 2] if reply.get("cut") else events)
        ]
        done = "data: [DONE]\n\n" if api in ("openai", "azure") and not reply.get("cut") else ""
        self._send(200, "text/event-stream", "".join(lines) + done)

    def _fail(self, api, failure):
        error = {"type": "invalid_request_error", "message": failure.message}
        body = (
            {"type": "error", "error": error}
            if api == "anthropic"
            else {"error": {**error, "code": failure.code}}
        )
        extra = "" if failure.retry_after is None else f"Retry-After: {failure.retry_after}\r\n"
        self._send(failure.status, "application/json", json.dumps(body), extra)

    def _send(self, status, content_type, text, extra=""):
        data = text.encode()
        head = f"HTTP/1.1 {status} Mock\r\n{extra}Content-Type: {content_type}\r\n"
        head += f"Content-Length: {len(data)}\r\n\r\n"
        self.wfile.write(head.encode() + data)


def _api(path):
    if path in ("/v1/responses", "/openai/responses"):
        return "responses"
    if path.startswith("/openai/deployments/") and path.endswith("/chat/completions"):
        return "azure"
    return {"/v1/chat/completions": "openai", "/v1/messages": "anthropic"}.get(path)
