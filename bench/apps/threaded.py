"""Apps that start threads, and then load 300 MiB. `LOAD` names one, and `/N` asks it the Nth question."""

import json
import os
import queue
from collections.abc import Callable
from typing import Any

Answer = Callable[[int], object]


def _strings() -> list[str]:
    return [f"{n:0250}" for n in range(1_000_000)]


def polars() -> Answer:
    import polars as pl

    pl.DataFrame({"k": [1, 2]}).group_by("k").len()
    frame = pl.DataFrame({"k": pl.int_range(20_000_000, eager=True) % 997}).with_columns(v=pl.col("k") * 2)
    return lambda n: frame.slice(n * 1000, 200_000).group_by("k").agg(pl.sum("v"))["v"].max()


def duckdb() -> Answer:
    import duckdb

    database = duckdb.connect()
    database.execute("create table t as select range k, hash(range) v from range(20000000)")
    query = "select sum(v % 1000) from t where k between ? and ?"
    return lambda n: database.execute(query, [n * 1000, n * 1000 + 500_000]).fetchall()


def onnxruntime() -> Answer:
    import numpy
    import onnxruntime

    session = onnxruntime.InferenceSession(os.environ["MODEL"])

    def embed(n: int) -> Any:
        ids = numpy.array([[101, *range(2000 + n, 2012 + n), 102]])
        inputs = {"input_ids": ids, "attention_mask": ids * 0 + 1, "token_type_ids": ids * 0}
        return session.run(None, inputs)[0][0].mean(0)

    embed(0)
    index = numpy.random.default_rng(1).standard_normal((205_000, 384), dtype=numpy.float32)
    return lambda n: int((index[:20_000] @ embed(n)).argmax())


def lightgbm() -> Answer:
    import lightgbm
    import numpy

    rows = numpy.random.default_rng(1).random((5000, 10))
    settings = {"num_threads": 2, "verbose": -1, "deterministic": True, "force_row_wise": True}
    model = lightgbm.train(settings, lightgbm.Dataset(rows, rows[:, 0]), 10)
    features = numpy.random.default_rng(2).random((4_000_000, 10))
    return lambda n: round(float(model.predict(features[n * 100 :][:2000], num_threads=2).sum()), 4)


def apscheduler() -> Answer:
    from apscheduler.schedulers.background import BackgroundScheduler

    scheduler = BackgroundScheduler(timezone="UTC")
    scheduler.add_job(int, "interval", seconds=1)
    scheduler.start()
    table = _strings()

    def answer(n: int) -> str:
        done: queue.Queue[str] = queue.Queue()
        scheduler.add_job(done.put, args=[table[n]], misfire_grace_time=None)
        return done.get(timeout=20)

    return answer


def segment() -> Answer:
    """Its thread sends batches of events, here to a stand-in on loopback."""
    from segment.analytics import Client

    client = Client("key", host=os.environ["COLLECTOR"], upload_interval=0.2)
    table = _strings()
    return lambda n: (client.track("user", str(n))[0], table[n])


_answer: Answer = globals()[os.environ["LOAD"]]()


def app(environ: dict[str, Any], start_response: Callable[..., object]) -> list[bytes]:
    body = json.dumps(_answer(int(environ["PATH_INFO"][1:]))).encode()
    start_response("200 OK", [])
    return [body]
