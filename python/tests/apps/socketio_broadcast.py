"""Socket.IO's Redis manager draws a uuid at import, and ignores messages that carry its own."""

import os

import socketio

server = socketio.AsyncServer(
    async_mode="asgi", client_manager=socketio.AsyncRedisManager(os.environ["REDIS"])
)
app = socketio.ASGIApp(server)


@server.event
async def say(sid, text):
    await server.emit("said", text)
    return os.getpid()
