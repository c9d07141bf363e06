import asyncio
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import BackgroundTasks, FastAPI, Form, Request, UploadFile, WebSocket
from fastapi.responses import FileResponse, HTMLResponse, RedirectResponse, StreamingResponse
from starlette.background import BackgroundTask
from starlette.middleware.gzip import GZipMiddleware
from starlette.middleware.sessions import SessionMiddleware

from . import events, summary, zeros

PAGE = """<!doctype html><script>
const socket = new WebSocket(`ws://${location.host}/socket`, ["chat"]), long = "é".repeat(100000);
socket.onopen = () => socket.send(long);
socket.onmessage = ({data}) => socket.close(4000, [data == `None: ${long}`, socket.protocol].join(" "));
socket.onclose = ({code, reason, wasClean}) =>
    fetch(`/say?${new URLSearchParams({text: [code, reason, wasClean, socket.extensions].join(" ")})}`);
</script>"""


@asynccontextmanager
async def lifespan(_):
    yield {"password": "secret"}


app = FastAPI(lifespan=lifespan)
app.add_middleware(SessionMiddleware, secret_key="test")
app.add_middleware(GZipMiddleware)


@app.middleware("http")
async def stamp(request, call_next):
    response = await call_next(request)
    response.headers["x-stamp"] = request.url.path
    return response


@app.post("/login")
def login(request: Request, name: Annotated[str, Form()], password: Annotated[str, Form()]):
    if password == request.state.password:
        request.session["name"] = name
    return RedirectResponse("/me", 303)


@app.get("/me")
def me(request: Request):
    return {"name": request.session.get("name")}


@app.post("/upload")
async def upload(file: UploadFile):
    return summary(await file.read())


@app.get("/events")
async def stream(endless: bool = False):
    return StreamingResponse(events(endless), media_type="text/event-stream")


@app.get("/flood")
async def flood():
    return StreamingResponse(zeros(), background=BackgroundTask(clean_up))


@app.get("/download")
async def download(path: str):
    return FileResponse(path, background=BackgroundTask(clean_up))


async def clean_up():
    await asyncio.sleep(0.1)
    print("cleaned up", flush=True)


@app.get("/file")
async def file():
    return FileResponse(__file__)


@app.get("/fail")
async def fail():
    raise ValueError("the view broke")


@app.websocket("/socket")
async def socket(websocket: WebSocket):
    await websocket.accept("chat")
    async for text in websocket.iter_text():
        await websocket.send_text(f"{websocket.session.get('name')}: {text}")


@app.get("/page")
async def page():
    return HTMLResponse(PAGE)


@app.get("/say")
async def say(text: str, tasks: BackgroundTasks):
    tasks.add_task(print, f"the browser says {text}", flush=True)
