"""The rows for apps that are too large for CI, on their newest versions. Run it by name, with pytest."""

import subprocess
import sys
from pathlib import Path

import coldfork
import pytest
from harness import recycling, write_app

pytestmark = pytest.mark.usefixtures("outside_checkout")

LITELLM = """
    import os
    from litellm.proxy.proxy_server import proxy_logging_obj
    def answer(): return os.getpid(), proxy_logging_obj.db_spend_update_writer.pod_lock_manager.pod_id
"""
AIRFLOW = """
    import os
    from airflow.api_fastapi.main import app as _
    def answer(): return os.getpid(), os.getpid()
"""
NOTHING_FETCHED = {
    **dict.fromkeys(["LITELLM_LOCAL_MODEL_COST_MAP", "LITELLM_LOCAL_ANTHROPIC_BETA_HEADERS"], "True"),
    **dict.fromkeys(["LITELLM_LOCAL_BLOG_POSTS", "LITELLM_LOCAL_POLICY_TEMPLATES"], "True"),
    **dict.fromkeys(["LITELLM_TELEMETRY", "AIRFLOW__USAGE_DATA_COLLECTION__ENABLED"], "False"),
}


@pytest.mark.parametrize(("package", "source"), [("litellm[proxy]", LITELLM), ("apache-airflow", AIRFLOW)])
def test_it_is_shared_whole_and_each_worker_has_its_own_name(package, source, tmp_path):
    python = tmp_path / "venv/bin/python"
    subprocess.run(["uv", "venv", "--quiet", "--python", sys.executable, "venv"], check=True)
    # Compiled now, so that the wait for the server does not have to cover it.
    subprocess.run(
        ["uv", "pip", "install", "-q", "--compile-bytecode", "--python", python, package], check=True
    )
    [packages] = Path("venv/lib").glob("*/site-packages")
    (packages / "coldfork").symlink_to(Path(coldfork.__file__).parent)
    env = {**NOTHING_FETCHED, "AIRFLOW_HOME": str(tmp_path)}
    with recycling(write_app(source), env=env, program=(python, "-m", "coldfork")) as server:
        assert len({name for (name,) in server.from_several_workers().values()}) == 3
        assert server.shares_all()
