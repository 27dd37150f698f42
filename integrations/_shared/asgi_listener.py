"""Learning that a buyer has gone, while the app is not listening for that.

uvicorn drops what is sent to a closed connection without a word, and tells only a caller of `receive`.
"""

import asyncio
import contextvars
from collections import deque
from collections.abc import Callable

from starlette.types import Message, Receive

from x402_pricing.shop.for_web import set_alarm_on_loop

_PATIENCE = 0.05  # seconds; a response that takes less costs no task
_MOST_AHEAD = 2  # the end of the request's body, and the disconnect


class Listener:
    """Stands in for the server's `receive`. What it hears is kept for the app, so no message is lost."""

    has_heard_disconnect = False
    _is_on = False
    _readers = 0
    _cancel_alarm: Callable[[], object] | None = None
    _context: contextvars.Context | None = None  # its request's
    _task: asyncio.Task[None] | None = None

    def __init__(self, receive: Receive) -> None:
        self._from_server = receive
        self._heard: deque[Message] = deque()

    def start_soon(self) -> None:
        self._is_on = True
        self._context = contextvars.copy_context()
        self._cancel_alarm = set_alarm_on_loop(self.listen, _PATIENCE)

    def listen(self) -> None:
        """Unless the app does, or has a body still to read."""
        is_busy = self._readers or self._task or self.has_heard_disconnect
        is_ahead = len(self._heard) >= _MOST_AHEAD or (
            self._heard and self._heard[-1].get("more_body")
        )
        if self._is_on and not (is_busy or is_ahead):
            self._task = asyncio.get_running_loop().create_task(self._hear(), context=self._context)

    def stop(self) -> None:
        self._is_on = False
        if self._cancel_alarm:
            self._cancel_alarm()
        if self._task:
            self._task.cancel()
        self._task = self._context = self._cancel_alarm = None

    async def receive(self) -> Message:
        try:
            while self._task and not self._heard:
                await asyncio.wait([self._task])
            return self._heard.popleft() if self._heard else await self._next()
        finally:
            if self._is_on:
                self.start_soon()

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
