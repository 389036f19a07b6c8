"""A private PostgreSQL server on loopback, in a temporary folder."""

import contextlib
import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from terminal import PATIENCE, eventually


def programs() -> Path:
    """Debian keeps the server's programs off the PATH."""
    if initdb := shutil.which("initdb"):
        return Path(initdb).resolve().parent
    found = list(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    assert found, "PostgreSQL's server is not installed; tests/manual/run installs it"
    return max(found, key=lambda initdb: float(initdb.parts[-3])).parent


@contextlib.contextmanager
def postgres(user: str, prepared_transactions: int) -> Iterator[int]:
    """Gives the port. `user` is a superuser without a password."""
    with tempfile.TemporaryDirectory(prefix="shardwright-postgres-") as folder:
        options: dict[str, Any] = {"cwd": folder, "stderr": subprocess.STDOUT}
        # PostgreSQL will not run as root.
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            os.chown(folder, nobody.pw_uid, nobody.pw_gid)
            options |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        initdb = [f"{programs()}/initdb", "--no-sync", "-U", user, "-A", "trust", "--locale=C", "-E", "UTF8", "data"]
        made = subprocess.run(initdb, stdout=subprocess.PIPE, text=True, timeout=PATIENCE, **options)
        assert made.returncode == 0, made.stdout

        with socket.create_server(("127.0.0.1", 0)) as free:
            port: int = free.getsockname()[1]
        address, log = ["-h", "127.0.0.1", "-p", str(port)], Path(folder, "log")
        settings = ["-D", "data", "-k", "", "-c", f"max_prepared_transactions={prepared_transactions}"]
        is_ready = [f"{programs()}/pg_isready", "-q", "-U", user, "-d", "postgres", *address]
        with (
            log.open("w") as output,
            subprocess.Popen([f"{programs()}/postgres", *address, *settings], stdout=output, **options) as server,
        ):
            try:
                eventually("PostgreSQL", lambda: server.poll() is not None or subprocess.call(is_ready) == 0)
                assert server.poll() is None, log.read_text()
                yield port
            finally:
                # This is its immediate shutdown, which waits for no client.
                server.send_signal(signal.SIGQUIT)
