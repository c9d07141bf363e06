"""The reference app's records and walks, behind FastAPI. `late` loads the records in its lifespan."""

import importlib
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from fastapi import FastAPI, HTTPException
from fastapi.responses import JSONResponse

catalog: Any = None


def load() -> None:
    global catalog
    catalog = importlib.import_module("catalog")


@asynccontextmanager
async def lifespan(_: FastAPI) -> AsyncIterator[None]:
    load()
    yield


async def related(key: str, depth: int = 2, limit: int = 20) -> JSONResponse:
    if key not in catalog.records:
        raise HTTPException(404)
    return JSONResponse(catalog.related(catalog.records[key], {"depth": [str(depth)], "limit": [str(limit)]}))


late = FastAPI(lifespan=lifespan)
late.get("/records/{key}/related")(related)


def __getattr__(name: str) -> FastAPI:
    """`app` is the same, with the records loaded by the import."""
    if name != "app":
        raise AttributeError(name)
    load()
    return late
