"""A FastAPI route with a path parameter and a query parameter, whose answer is a small JSON object."""

from fastapi import FastAPI

app = FastAPI()


@app.get("/items/{number}")  # type: ignore[untyped-decorator, unused-ignore]
async def item(number: int, q: str | None = None) -> dict[str, int | str | None]:
    return {"number": number, "q": q}
