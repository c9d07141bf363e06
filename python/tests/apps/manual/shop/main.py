from fastapi import FastAPI

from shop import prices

app = FastAPI()


@app.get("/{path:path}")
async def total():
    return prices.total()
