from quart import Quart, redirect, request, send_file, session, websocket

from . import events, summary

app = Quart(__name__)
app.config.update(SECRET_KEY="test", MAX_CONTENT_LENGTH=None)


@app.post("/login")
async def login():
    form = await request.form
    if form["password"] == "secret":
        session["name"] = form["name"]
    return redirect("/me", 303)


@app.get("/me")
def me():
    return {"name": session.get("name")}


@app.post("/upload")
async def upload():
    return summary((await request.files)["file"].read())


@app.get("/events")
async def stream():
    return events("endless" in request.args), {"content-type": "text/event-stream"}


@app.get("/file")
async def file():
    return await send_file(__file__, cache_timeout=0)


@app.get("/fail")
async def fail():
    raise ValueError("the view broke")


@app.websocket("/socket")
async def socket():
    await websocket.accept(subprotocol="chat")
    while True:
        await websocket.send(f"{session.get('name')}: {await websocket.receive()}")
