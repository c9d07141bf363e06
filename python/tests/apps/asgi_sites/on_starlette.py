from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.sessions import SessionMiddleware
from starlette.responses import FileResponse, JSONResponse, RedirectResponse, StreamingResponse
from starlette.routing import Route, WebSocketRoute

from . import events, summary


async def login(request):
    form = await request.form()
    if form["password"] == "secret":
        request.session["name"] = form["name"]
    return RedirectResponse("/me", 303)


async def upload(request):
    async with request.form() as form:
        return JSONResponse(summary(await form["file"].read()))


async def stream(request):
    return StreamingResponse(events("endless" in request.query_params), media_type="text/event-stream")


async def socket(websocket):
    await websocket.accept("chat")
    async for text in websocket.iter_text():
        await websocket.send_text(f"{websocket.session.get('name')}: {text}")


routes = [
    Route("/login", login, methods=["POST"]),
    Route("/me", lambda request: JSONResponse({"name": request.session.get("name")})),
    Route("/upload", upload, methods=["POST"]),
    Route("/events", stream),
    Route("/file", lambda _: FileResponse(__file__)),
    Route("/fail", lambda _: 1 / 0),
    WebSocketRoute("/socket", socket),
]
app = Starlette(routes=routes, middleware=[Middleware(SessionMiddleware, secret_key="test")])
