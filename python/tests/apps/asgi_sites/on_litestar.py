from litestar import Litestar, Request, WebSocket, get, post, websocket
from litestar.middleware.session.server_side import ServerSideSessionConfig
from litestar.response import File, Redirect, Stream

from . import events, summary


@post("/login")
async def login(request: Request) -> Redirect:
    form = await request.form()
    if form["password"] == "secret":
        request.set_session({"name": form["name"]})
    return Redirect("/me", status_code=303)


@get("/me", sync_to_thread=True)
def me(request: Request) -> dict:
    return {"name": request.session.get("name")}


@post("/upload", status_code=200, request_max_body_size=None)
async def upload(request: Request) -> dict:
    return summary(await (await request.form())["file"].read())


@get("/events")
async def stream(request: Request) -> Stream:
    return Stream(events("endless" in request.query_params), media_type="text/event-stream")


@get("/file")
async def file() -> File:
    return File(__file__)


@get("/fail")
async def fail() -> None:
    raise ValueError("the view broke")


@websocket("/socket")
async def socket(socket: WebSocket) -> None:
    await socket.accept("chat")
    async for text in socket.iter_data("text"):
        await socket.send_text(f"{socket.session.get('name')}: {text}")


handlers = [login, me, upload, stream, file, fail, socket]
app = Litestar(handlers, middleware=[ServerSideSessionConfig().middleware])
