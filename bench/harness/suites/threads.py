"""What carrying threads saves, on apps that no other server can preload."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from statistics import mean

from .. import processes, servers
from ..results import Measure, Settings, Target, table
from ..running import WORKERS, Server, running
from ..tools import PEERS_PYTHON, BenchError, Tools, output

LOADS = {
    "polars": "Polars",
    "duckdb": "DuckDB",
    "onnxruntime": "ONNX Runtime",
    "lightgbm": "LightGBM",
    "apscheduler": "APScheduler",
    "segment": "Segment's client",
}
PACKAGES = *[*LOADS][:-1], "segment-analytics-python", "huggingface-hub"
FETCH_MODEL = (
    "import huggingface_hub as it; print(it.hf_hub_download('Xenova/all-MiniLM-L6-v2', 'onnx/model.onnx'))"
)
QUESTIONS = range(1, 50 * WORKERS + 1)


class Collector(BaseHTTPRequestHandler):
    events: list[int] = []  # noqa: RUF012

    def do_POST(self) -> None:
        batch = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["batch"]
        self.events.extend(filter(None, (int(it["event"]) for it in batch)))
        self.send_response(200)
        self.end_headers()

    def log_message(self, *_: object) -> None:
        pass


def carried(tools: Tools) -> Measure:
    """apps that load 300 MiB after their threads have started, beside gunicorn"""
    command = tools.coldfork_for_python
    python = tools.environment(PEERS_PYTHON, *PACKAGES) / "python"
    model = output("env", "HF_HUB_DISABLE_TELEMETRY=1", python, "-c", FETCH_MODEL).strip()

    def measure(_: Settings) -> list[Target]:
        rows, targets = [], []
        with ThreadingHTTPServer(("127.0.0.1", 0), Collector) as collector:
            threading.Thread(target=collector.serve_forever, daemon=True).start()
            variables = {"MODEL": model, "COLLECTOR": f"http://127.0.0.1:{collector.server_port}"}
            for load, name in LOADS.items():
                app = servers.App("threaded:app", {**variables, "LOAD": load, "ORT_DISABLE_TELEMETRY": "1"})
                right, peer = _serve(app, command.with_name("gunicorn"), "--no-control-socket")
                seen, ours = _serve(app, command, "serve")
                if seen != right:
                    raise BenchError(f"{name} gives other answers, or other events, than under gunicorn")
                rows.append([name, f"{peer:.0f}", f"{ours:.1f}"])
                targets.append(Target(f"{name}: private memory over gunicorn's", ours / peer, at_most=1 / 8))
            collector.shutdown()
        table("Private MiB a worker, with no flag", ["threads of", "gunicorn", "coldfork"], rows)
        return targets

    return measure


def _serve(app: servers.App, *words: str | Path) -> tuple[object, float]:
    """All that its clients and the collector have seen, and a worker's private memory."""

    def line(port: int, _: Path) -> list[str | Path]:
        return [*words, app.name, "-w", str(WORKERS), "-b", f"127.0.0.1:{port}", "--timeout", "120"]

    Collector.events.clear()
    with running(Server(Path(words[0]).name, line, app.environment), "/0") as server:
        with ThreadPoolExecutor(WORKERS) as clients:
            answers = list(clients.map(lambda n: server.get(f"/{n}"), QUESTIONS))
        private = mean(map(processes.private, server.workers()))
    return (answers, sorted(Collector.events)), private
