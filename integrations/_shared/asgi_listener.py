"""Learning that a buyer has gone, while the app is not listening for that.

uvicorn drops what is sent to a closed connection without a word, and tells only a caller of `receive`.
"""

import asyncio
from collections import deque

from starlette.types import Message, Receive

_PATIENCE = 0.1  # seconds, within which a response costs no task
_MOST_AHEAD = 2  # the end of the request's body, and the disconnect


class Listener:
    """Stands in for the server's `receive`. What it hears is kept for the app, so no message is lost."""

    has_heard_disconnect = False
    _is_on = False
    _readers = 0
    _timer: asyncio.TimerHandle | None = None
    _task: asyncio.Task[None] | None = None

    def __init__(self, receive: Receive) -> None:
        self._from_server = receive
        self._heard: deque[Message] = deque()

    def start_soon(self) -> None:
        self._is_on = True
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(_PATIENCE, self._ring)

    def listen(self) -> None:
        """Unless the app does, or has a body still to read."""
        is_busy = self._readers or self._task or self.has_heard_disconnect
        is_ahead = len(self._heard) >= _MOST_AHEAD or (
            self._heard and self._heard[-1].get("more_body")
        )
        if self._is_on and not (is_busy or is_ahead):
            self._task = asyncio.get_running_loop().create_task(self._hear())

    def stop(self) -> None:
        self._is_on = False
        for waiting in (self._timer, self._task):
            if waiting:
                waiting.cancel()
        self._timer = self._task = None

    async def receive(self) -> Message:
        try:
            while self._task and not self._heard:
                await asyncio.wait([self._task])
            return self._heard.popleft() if self._heard else await self._next()
        finally:
            if self._is_on:
                self.start_soon()

    def _ring(self) -> None:
        self._timer = None
        self.listen()

    async def _hear(self) -> None:
        try:
            self._heard.append(await self._next())
        except Exception:  # the app meets it again, if it asks
            self._is_on = False
        finally:
            self._task = None
        self.listen()

    async def _next(self) -> Message:
        self._readers += 1
        try:
            message = await self._from_server()
        finally:
            self._readers -= 1
        self.has_heard_disconnect |= message["type"] == "http.disconnect"
        return message
