"""aiohttp's sessions. One belongs to an event loop, and must not outlive it.

A serverless adapter may make a new loop for each request. So a loop gets a session of its own
only once it has shown that it lasts. Until then its calls go through the helper loop's, which
costs two hand-overs between threads, but keeps connections alive from one such loop to the next.
"""

import asyncio
import atexit
import weakref
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from typing import NamedTuple, TypeVar

import aiohttp

from ...processes import PerProcess
from ...threads import helper_loop

T = TypeVar("T")

_CALLS_OF_A_LASTING_LOOP = 64
# Seconds. Servers commonly close an idle connection after 5, and a request sent just then is lost.
_KEEP_ALIVE = 4.0


class _Kept(NamedTuple):
    session: aiohttp.ClientSession
    closer: AsyncIterator[None]  # held here, since the loop holds it only weakly


_by_loop = PerProcess(dict[asyncio.AbstractEventLoop, _Kept])
_calls: weakref.WeakKeyDictionary[asyncio.AbstractEventLoop, int] = weakref.WeakKeyDictionary()


async def session_of_this_loop() -> aiohttp.ClientSession:
    """It keeps no cookies, reads no proxy variables, and never makes a request wait for a connection."""
    loop, kept = asyncio.get_running_loop(), _by_loop.get()
    if loop not in kept:
        for closed in [other for other in list(kept) if other.is_closed()]:
            kept.pop(closed, None)  # it was closed without being shut down
        session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=_KEEP_ALIVE),
            cookie_jar=aiohttp.DummyCookieJar(),
        )
        kept[loop] = _Kept(session, _close_with_loop(loop, session))
        await anext(kept[loop].closer)
    return kept[loop].session


def with_session(use: Callable[[aiohttp.ClientSession], Awaitable[T]]) -> Awaitable[T]:
    """`use` may be run on another loop."""
    loop = asyncio.get_running_loop()
    if kept := _by_loop.get().get(loop):
        return use(kept.session)
    _calls[loop] = _calls.get(loop, 0) + 1
    if _calls[loop] < _CALLS_OF_A_LASTING_LOOP:
        return asyncio.wrap_future(asyncio.run_coroutine_threadsafe(_here(use), helper_loop.get()))
    return _here(use)


async def _here(use: Callable[[aiohttp.ClientSession], Awaitable[T]]) -> T:
    return await use(await session_of_this_loop())


async def _close_with_loop(
    loop: asyncio.AbstractEventLoop, session: aiohttp.ClientSession
) -> AsyncIterator[None]:
    """A loop closes its async generators as it shuts down, and offers no other hook."""
    try:
        yield
    finally:
        _by_loop.get().pop(loop, None)
        await session.close()


@atexit.register
def _close_the_rest() -> None:
    """Or aiohttp would complain of them as the process ends."""
    for loop, kept in list(_by_loop.get().items()):
        if loop.is_closed():
            continue
        with suppress(RuntimeError, TimeoutError):
            if loop.is_running():
                asyncio.run_coroutine_threadsafe(kept.session.close(), loop).result(1)
            else:
                loop.run_until_complete(kept.session.close())
