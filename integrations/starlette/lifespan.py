"""Standing between a server and its app in the lifespan, to act as they start and stop."""

from collections.abc import Awaitable, Callable

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from x402_pricing.errors import log


async def run_lifespan(
    app: ASGIApp,
    scope: Scope,
    receive: Receive,
    send: Send,
    on_started: Callable[[], object],
    on_stopping: Callable[[], Awaitable[object]],
) -> None:
    """`on_stopping` comes before the app's own clean-up, since a callback may need the app's database."""
    has_spoken = False

    async def listen() -> Message:
        nonlocal has_spoken
        has_spoken = True
        message = await receive()
        if message["type"] == "lifespan.shutdown":
            await on_stopping()
        return message

    async def answer(message: Message) -> None:
        nonlocal has_spoken
        if not message["type"].startswith("lifespan."):
            raise RuntimeError(f"{message['type']} is no message of a lifespan")
        has_spoken = True
        if message["type"] == "lifespan.startup.complete":
            on_started()
        await send(message)

    try:
        await app(scope, listen, answer)
    except Exception as error:
        if has_spoken:
            raise
        log.debug("the app has no lifespan: %r", error)
    if not has_spoken:  # as Django has not, and the server would then not say when it stops
        await listen()
        await answer({"type": "lifespan.startup.complete"})
        await listen()
        await answer({"type": "lifespan.shutdown.complete"})
