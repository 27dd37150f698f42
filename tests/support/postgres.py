"""A real PostgreSQL server on loopback, in a folder of its own."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg


def _programs():
    """Debian keeps them off the PATH."""
    on_path = shutil.which("postgres")
    found = (
        [Path(on_path).resolve()] if on_path else Path("/usr/lib/postgresql").glob("*/bin/postgres")
    )
    newest = max(found, default=None)
    assert newest, "PostgreSQL is missing; run: sh .ci/install-tools postgres"
    return newest.parent


class Postgres:
    def __init__(self, folder, settings):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.url = f"postgresql://shop@127.0.0.1:{self.port}/postgres"
        self.folder = Path(folder)
        self._user = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
        if self._user:
            shutil.chown(folder, self._user)
        self._run("initdb", "--username=shop", "--auth=trust", "--encoding=UTF8", "--no-sync")
        settings = {
            "port": self.port,
            "listen_addresses": "127.0.0.1",
            "unix_socket_directories": "",
            **settings,
        }
        with (self.folder / "postgresql.conf").open("a") as file:
            file.writelines(f"{name} = '{value}'\n" for name, value in settings.items())

    def _run(self, program, *arguments):
        command = [_programs() / program, "-D", self.folder, *arguments]
        done = subprocess.run(
            command, user=self._user, cwd=self.folder, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr

    def start(self):
        self._run("pg_ctl", "--wait", "--log=server.log", "start")

    def stop(self, mode="immediate"):
        """The immediate mode is a crash: the server recovers from its log when it starts."""
        if (self.folder / "postmaster.pid").exists():
            self._run("pg_ctl", "--wait", f"--mode={mode}", "stop")


@contextmanager
def postgres_server(**settings):
    with tempfile.TemporaryDirectory() as folder:
        server = Postgres(folder, settings)
        server.start()
        try:
            yield server
        finally:
            server.stop()


def sql(url, query, *arguments):
    with psycopg.connect(url.partition("?")[0], autocommit=True) as connection:
        cursor = connection.execute(query, arguments or None)
        return cursor.fetchall() if cursor.description else None
