"""Learning that a buyer has gone, while the app is not listening for that.

uvicorn drops what is sent to a closed connection without a word, and tells only a caller of `receive`.
"""

import asyncio
import contextvars
from collections import deque
from weakref import WeakKeyDictionary

from starlette.types import Message, Receive

_PATIENCE = (
    0.05  # seconds; a response that takes less costs no task, and one that takes twice that has one
)
_MOST_AHEAD = 2  # the end of the request's body, and the disconnect


class Listener:
    """Stands in for the server's `receive`. What it hears is kept for the app, so no message is lost."""

    has_heard_disconnect = False
    _is_on = False
    _readers = 0
    _clock: "_Clock | None" = None
    _context: contextvars.Context | None = None  # its request's
    _task: asyncio.Task[None] | None = None

    def __init__(self, receive: Receive) -> None:
        self._from_server = receive
        self._heard: deque[Message] = deque()

    def start_soon(self) -> None:
        self._is_on = True
        loop = asyncio.get_running_loop()
        if loop not in _clocks:
            _clocks[loop] = _Clock()
        self._context, self._clock = contextvars.copy_context(), _clocks[loop]
        self._clock.add(self)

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
        if self._clock:
            self._clock.remove(self)
        if self._task:
            self._task.cancel()
        self._task = self._context = None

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


class _Clock:
    """One timer for all the listeners of an event loop, since one for each shows in the benchmark."""

    def __init__(self) -> None:
        self._new: set[Listener] = set()
        self._due: set[Listener] = set()
        self._is_ticking = False

    def add(self, listener: Listener) -> None:
        self._new.add(listener)
        self._keep_ticking()

    def remove(self, listener: Listener) -> None:
        self._new.discard(listener)
        self._due.discard(listener)

    def _keep_ticking(self) -> None:
        if not self._is_ticking and (self._new or self._due):
            self._is_ticking = True
            loop = asyncio.get_running_loop()
            loop.call_later(_PATIENCE, self._tick, context=contextvars.Context())

    def _tick(self) -> None:
        due, self._due, self._new = self._due, self._new, set()
        self._is_ticking = False
        self._keep_ticking()
        for listener in due:
            listener.listen()


_clocks = WeakKeyDictionary[asyncio.AbstractEventLoop, _Clock]()
