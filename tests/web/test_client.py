"""The HTTP client, on a loop and in a thread, against real servers and proxies on loopback."""

import asyncio
import gc
import gzip
import os
import select
import socket
import socketserver
import ssl
import subprocess
import threading
from contextlib import contextmanager
from http.client import parse_headers
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from x402_pricing.web import client as module
from x402_pricing.web.client import HttpClient, NoAnswer, NotSent

from ..support.servers import eventually, free_port


class Handler(BaseHTTPRequestHandler):
    """It answers a proxy's requests too, as if it had passed them on."""

    protocol_version = "HTTP/1.1"

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        self.server.seen.append((self.path, self.headers, self.client_address))
        if self.path == "/hang":
            self.rfile.read(1)
        if self.path in ("/drop", "/hang"):
            self.close_connection = True
            return
        self.send_response(308 if self.path == "/moved" else 200)
        self.send_header("location", "/here")
        self.send_header("set-cookie", "a=b")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def running(server):
    server.seen, server.daemon_threads, server.handle_error = [], True, lambda *_: None
    server.port = server.server_address[1]
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.socket.close()


@pytest.fixture
def start(stack):
    return lambda: stack.enter_context(running(ThreadingHTTPServer(("127.0.0.1", 0), Handler)))


@pytest.fixture(params=["thread", "loop"])
def post(request):
    def send(url, path="", body=b"{}", timeout=5):
        step = HttpClient(url).call(path, {}, body, timeout)
        return step.run() if request.param == "thread" else asyncio.run(step.run_async())

    return send


def test_a_path_goes_before_the_query_and_a_password_goes_in_a_header(post, start):
    server = start()
    assert post(f"http://me:p%40ss@127.0.0.1:{server.port}/v2/?key=1", "/verify")[:2] == (
        200,
        b"{}",
    )
    [(path, headers, _)] = server.seen
    assert (path, headers["authorization"]) == ("/v2/verify?key=1", "Basic bWU6cEBzcw==")


def test_a_redirect_keeps_the_body_and_no_cookie(post, start):
    server = start()
    assert post(f"http://127.0.0.1:{server.port}/moved")[:2] == (200, b"{}")
    assert (server.seen[1][0], server.seen[1][1]["cookie"]) == ("/here", None)


def test_a_request_that_was_never_sent_is_told_from_one_that_may_have_been(post, start):
    with pytest.raises(NotSent):
        post(f"http://127.0.0.1:{free_port()}")
    server = start()
    with pytest.raises(NoAnswer) as lost:
        post(f"http://127.0.0.1:{server.port}/drop")
    with pytest.raises(TimeoutError):
        post(f"http://127.0.0.1:{server.port}/hang", timeout=0.3)
    assert (type(lost.value), len(server.seen)) == (NoAnswer, 2)


def test_an_answer_past_the_limit_is_dropped(post, start, monkeypatch):
    monkeypatch.setattr(module, "MAX_ANSWER", 10)
    with pytest.raises(NoAnswer, match="over 10 bytes"):
        post(f"http://127.0.0.1:{start().port}", body=b"x" * 11)


def test_proxy_variables_are_honoured(post, start, monkeypatch):
    server, proxy = start(), start()
    url = f"http://127.0.0.1:{server.port}/x"
    monkeypatch.setenv("HTTP_PROXY", f"http://me:secret@127.0.0.1:{proxy.port}")
    post(url)
    [(path, headers, _)] = proxy.seen
    assert (path, headers["proxy-authorization"], server.seen) == (url, "Basic bWU6c2VjcmV0", [])
    monkeypatch.setenv("NO_PROXY", "localhost, 127.0.0.1")
    post(url)
    assert (len(proxy.seen), len(server.seen)) == (1, 1)


class Scripted(socketserver.StreamRequestHandler):
    """Each request gets the next of its server's answers. None closes the connection."""

    def handle(self):
        while line := self.rfile.readline():
            headers = parse_headers(self.rfile)
            body = self.rfile.read(int(headers.get("content-length", 0)))
            self.server.seen.append((line.split()[:2], headers, body, self.client_address))
            self.wfile.write(self.server.answers.pop(0))
            if self.server.answers[:1] == [None]:
                del self.server.answers[0]
                return


@pytest.fixture
def answering(stack):
    def start(*answers):
        server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), Scripted)
        server.answers, server.url = [*answers], f"http://127.0.0.1:{server.server_address[1]}"
        return stack.enter_context(running(server))

    return start


def answer(status=200, header="", body=b""):
    return f"HTTP/1.1 {status} X\r\n{header}content-length: {len(body)}\r\n\r\n".encode() + body


@pytest.mark.parametrize(
    "answers",
    [
        [b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n1\r\n{\r\n1\r\n}\r\n0\r\n\r\n"],
        [b"HTTP/1.0 200 OK\r\n\r\n{}", None],
        [b"HTTP/1.1 100 Continue\r\n\r\n" + answer(body=b"{}")],
        [answer(header="content-encoding: gzip\r\n", body=gzip.compress(b"{}"))],
        [answer(header="connection: close\r\n", body=b"{}"), None],
    ],
)
def test_an_answer_is_read_however_it_is_sent_and_so_is_the_next(post, answering, answers):
    server = answering(*answers, *answers)
    assert [post(server.url)[:2] for _ in range(2)] == [(200, b"{}")] * 2


@pytest.mark.parametrize("sent", [b"nonsense\r\n\r\n", answer(body=b"{}")[:-1]])
def test_a_broken_answer_is_none(post, answering, sent):
    with pytest.raises(NoAnswer) as lost:
        post(answering(sent, None).url)
    assert type(lost.value) is NoAnswer


def test_a_connection_whose_answer_is_late_is_not_used_again(post, answering):
    server = answering(b"", answer(body=b"second"))
    with pytest.raises(TimeoutError):
        post(server.url, timeout=0.3)
    assert post(server.url).body == b"second"
    assert server.seen[0][3] != server.seen[1][3]


def test_a_redirect_to_another_origin_takes_no_password_along(post, answering):
    other = answering(answer())
    here, there = "location: /b\r\n", f"location: {other.url}/c?d=1\r\n"
    server = answering(answer(307, here), answer(303, there))
    assert post(server.url.replace("//", "//me:secret@"), "/a").status == 200
    seen = [(line, "authorization" in got, body) for line, got, body, _ in server.seen + other.seen]
    assert seen == [
        ([b"POST", b"/a"], True, b"{}"),
        ([b"POST", b"/b"], True, b"{}"),
        ([b"GET", b"/c?d=1"], False, b""),
    ]
    assert other.seen[0][1]["host"] == other.url.removeprefix("http://")


def test_redirects_come_to_an_end(post, answering):
    with pytest.raises(NoAnswer):
        post(answering(*[answer(307, "location: /\r\n")] * 10).url)


def test_a_header_with_a_line_break_is_not_sent(answering):
    server = answering(answer())
    with pytest.raises(NoAnswer):
        asyncio.run(HttpClient(server.url).call("", {"a": "b\r\nc: d"}, b"", 5).run_async())
    assert server.seen == []


def relay(one, another):
    other = {one: another, another: one}
    while data := (ready := select.select(list(other), [], [])[0][0]).recv(65536):
        other[ready].sendall(data)


class Tunnel(Handler):
    def do_CONNECT(self):
        self.server.seen.append(self.headers["proxy-authorization"])
        with socket.create_connection(("127.0.0.1", int(self.path.split(":")[1]))) as onward:
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            relay(self.request, onward)


class Socks(socketserver.BaseRequestHandler):
    def handle(self):
        self.request.recv(3)
        self.request.sendall(b"\x05\x00")
        port = int.from_bytes(self.request.recv(10)[-2:])
        self.server.seen.append(port)
        with socket.create_connection(("127.0.0.1", port)) as onward:
            self.request.sendall(b"\x05\x00\x00\x01" + bytes(6))
            relay(self.request, onward)


def test_a_socks_proxy_is_honoured(post, start, stack, monkeypatch):
    server = start()
    proxy = stack.enter_context(running(socketserver.ThreadingTCPServer(("127.0.0.1", 0), Socks)))
    monkeypatch.setenv("ALL_PROXY", f"socks5://127.0.0.1:{proxy.port}")
    answer = post(f"http://127.0.0.1:{server.port}")
    assert (answer[:2], proxy.seen) == ((200, b"{}"), [server.port])


def test_a_private_certificate_is_trusted_only_through_its_variable(post, stack, monkeypatch):
    command = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=t"
    subprocess.run(
        [*command.split(), "-addext", "subjectAltName=IP:127.0.0.1"],
        check=True,
        capture_output=True,
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain("cert.pem", "key.pem")
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.socket = context.wrap_socket(server.socket, server_side=True)
    url = f"https://127.0.0.1:{stack.enter_context(running(server)).port}"
    with pytest.raises(NotSent):
        post(url)
    monkeypatch.setenv("SSL_CERT_FILE", "cert.pem")
    assert post(url)[:2] == (200, b"{}")

    proxy = stack.enter_context(running(ThreadingHTTPServer(("127.0.0.1", 0), Tunnel)))
    monkeypatch.setenv("HTTPS_PROXY", f"http://me:secret@127.0.0.1:{proxy.port}")
    assert (post(url, "/x")[:2], proxy.seen) == ((200, b"{}"), ["Basic bWU6c2VjcmV0"])
    assert (server.seen[-1][0], server.seen[-1][1]["proxy-authorization"]) == ("/x", None)


@pytest.mark.parametrize("calls_on_each_loop", [2, 70])
def test_a_new_loop_for_each_request_leaks_no_socket(start, calls_on_each_loop):
    server = start()
    client = HttpClient(f"http://127.0.0.1:{server.port}")

    async def request():
        for _ in range(calls_on_each_loop):
            await client.call("", {}, b"", 5).run_async()

    asyncio.run(request())
    gc.collect()
    before = len(os.listdir("/dev/fd"))
    for _ in range(300 // calls_on_each_loop):
        asyncio.run(request())
    eventually(lambda: len(os.listdir("/dev/fd")) <= before + 2, 3)
    assert len({address for _, _, address in server.seen}) < 10
