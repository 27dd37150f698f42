"""nginx, uWSGI, and a stand-in for Lambda that runs the real Mangum."""

import json
import os
import shutil
import signal
import subprocess
import sys
from base64 import b64decode
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx

from .servers import client_for_threads, eventually, free_port, process_on

BIN = Path(sys.executable).parent
APPS = "tests.hosts.apps"
SERVERS = {
    "uvicorn": f"uvicorn --factory {APPS}:for_asgi --port PORT --timeout-graceful-shutdown 1",
    "no lifespan": f"uvicorn --factory {APPS}:with_no_lifespan --port PORT --timeout-graceful-shutdown 1",
    "tools": f"uvicorn --factory {APPS}:for_tools --port PORT",
    "gunicorn": f"gunicorn {APPS}:for_wsgi() -b 127.0.0.1:PORT --graceful-timeout 1",
    "uwsgi": f"uwsgi --http-socket 127.0.0.1:PORT -H {sys.prefix} -w {APPS}:for_wsgi() --master --need-app",
}


@contextmanager
def process_group(command, **options):
    """Its output goes to `server.log`. Whatever is left of it at the end is killed."""
    with (
        open("server.log", "a") as log,
        subprocess.Popen(
            command, **{"stdout": log, "stderr": log} | options, start_new_session=True
        ) as process,
    ):
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def wait_for_app(http, process):
    def answers():
        assert process.poll() is None, Path("server.log").read_text()
        with suppress(httpx.TransportError):
            return http.get("/pricing/receipts/none").status_code == 404

    eventually(answers, 90)


@contextmanager
def host(server, *more):
    """Gives its process, and a client for it."""
    port = free_port()
    program, *arguments = SERVERS[server].replace("PORT", str(port)).split()
    with (
        process_group([BIN / program, *arguments, *more]) as process,
        client_for_threads(f"http://127.0.0.1:{port}", timeout=60) as http,
    ):
        wait_for_app(http, process)
        yield process, http


@contextmanager
def nginx(locations):
    """With every other setting at its default. Gives its URL."""
    program = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
    assert program, "nginx is missing; run: sh .ci/install-tools nginx"
    port, folder = free_port(), Path("nginx").absolute()
    folder.mkdir()
    built_with = subprocess.run([program, "-V"], capture_output=True, text=True).stderr
    own_settings = Path(built_with.partition("--conf-path=")[2].split()[0])
    shutil.copy(own_settings.with_name("uwsgi_params"), folder)
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    scratch = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid; events {{}}\n"
        f"http {{ access_log off; {scratch} server {{ listen 127.0.0.1:{port};\n{locations}\n}} }}"
    )
    with process_on(port, [program, "-e", folder / "log", "-c", folder / "nginx.conf"]):
        yield f"http://127.0.0.1:{port}"


class AsFunctionUrl(httpx.BaseTransport):
    """Sends each request to a process as the event of a Lambda function URL, and freezes it in between."""

    def __init__(self, process):
        self._process = process

    def handle_request(self, request):
        path, _, query = request.url.raw_path.decode().partition("?")
        http = {"method": request.method, "path": path, "sourceIp": "192.0.2.1"}
        event = {"version": "2.0", "rawPath": path, "rawQueryString": query}
        event |= {"headers": dict(request.headers), "requestContext": {"http": http}}
        print(
            json.dumps(event | {"body": request.read().decode()}),
            file=self._process.stdin,
            flush=True,
        )
        self._process.send_signal(signal.SIGCONT)
        result = json.loads(self._process.stdout.readline())
        self._process.send_signal(signal.SIGSTOP)
        body = b64decode(result["body"]) if result["isBase64Encoded"] else result["body"].encode()
        return httpx.Response(result["statusCode"], headers=result["headers"], content=body)


@contextmanager
def lambda_function(*arguments):
    """`arguments` are Python's. Gives a client for it."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        process_group([sys.executable, *arguments], **pipes) as process,
        httpx.Client(transport=AsFunctionUrl(process), base_url="https://shop.test") as http,
    ):
        yield http
