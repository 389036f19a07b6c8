"""A user's terminal in a temporary folder, with the server in a second one."""

import contextlib
import json
import os
import re
import select
import shlex
import signal
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, Self

PATIENCE = 60
DEFAULT_ADDRESS = "127.0.0.1:7411"

# curl exits with 0 whatever the status, so it is made to tell.
PRELUDE = r"""
set -o pipefail
curl() { command curl -q --silent --show-error --write-out '%{stderr}curl got %{http_code}\n' "$@"; }
"""


@dataclass(frozen=True)
class Result:
    exit_status: int
    output: str
    errors: str

    def statuses(self) -> list[int]:
        return [int(status) for status in re.findall(r"curl got (\d+)", self.errors)]

    def json(self) -> Any:
        return json.loads(self.output)

    def rows(self) -> list[list[str]]:
        """The words of each line."""
        return [line.split() for line in self.output.splitlines()]


def eventually(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not holds():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)


@contextlib.contextmanager
def service(answer: Callable[[BaseHTTPRequestHandler, bytes], None]) -> Iterator[str]:
    """Serves POST on loopback, and gives the address."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            answer(self, self.rfile.read(int(self.headers["Content-Length"])))

        def log_message(self, format: str, *args: Any) -> None:
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


class Terminal:
    def __init__(self) -> None:
        self.temporary = tempfile.TemporaryDirectory(prefix="shardwright-manual-")
        self.root = Path(self.temporary.name)
        self.folder = self.root / "home"
        self.folder.mkdir()
        (self.root / "bin").mkdir()
        (self.root / "bin/shardwright").symlink_to(os.environ["SHARDWRIGHT_BINARY"])
        self.environment = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith("SHARDWRIGHT_") and not name.lower().endswith("_proxy")
        }
        self.environment["PATH"] = f"{self.root}/bin:{os.environ['PATH']}"
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.address = f"127.0.0.1:{free.getsockname()[1]}"
        self.server: subprocess.Popen[bytes] | None = None
        self.shell = subprocess.Popen(
            ["bash", "-c", PRELUDE + 'while read -r line; do eval "$line"; done'],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=self.folder,
            env=self.environment,
            bufsize=0,
            start_new_session=True,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if self.server:
            self.server.kill()
            self.server.wait()
        if error and (self.root / "log").exists():
            error.add_note("The server's output ends:\n" + (self.root / "log").read_text()[-2000:])
        with self.shell, contextlib.suppress(ProcessLookupError):
            os.killpg(self.shell.pid, signal.SIGKILL)
        self.temporary.cleanup()

    @property
    def config(self) -> Path:
        return self.folder / "shardwright.toml"

    def add_to_config(self, text: str) -> None:
        self.config.write_text(f"{self.config.read_text()}\n{text}")

    def attempt(self, command: str) -> Result:
        assert self.shell.stdin and self.shell.stdout
        (self.root / "command").write_text(command.replace(DEFAULT_ADDRESS, self.address) + "\n")
        root = shlex.quote(str(self.root))
        self.shell.stdin.write(f'source {root}/command </dev/null >{root}/out 2>{root}/err; echo "$? $PWD"\n'.encode())
        assert select.select([self.shell.stdout], [], [], PATIENCE)[0], f"this does not end: {command}"
        status, _, folder = self.shell.stdout.readline().decode().rstrip("\n").partition(" ")
        assert status, f"this ended the shell: {command}"
        self.folder = Path(folder)
        # At once, so that no later command can reach a server of the developer's own.
        if self.config.exists() and DEFAULT_ADDRESS in (config := self.config.read_text()):
            self.config.write_text(config.replace(DEFAULT_ADDRESS, self.address))
        return Result(int(status), (self.root / "out").read_text(), (self.root / "err").read_text())

    def run(self, command: str, status: int | None = None) -> Result:
        """The command must succeed, and curl must get `status`, or by default a 2xx that holds no error."""
        if re.match(r"shardwright serve\b", command):
            self.serve(command)
            return Result(0, "", "")
        result = self.attempt(command)
        story = f"{command}\n{result.output}{result.errors}"
        assert result.exit_status == 0, f"exit status {result.exit_status} from: {story}"
        if status:
            assert result.statuses() == [status], f"expected status {status} from: {story}"
        elif result.statuses():
            is_fine = all(200 <= got < 300 for got in result.statuses()) and '"error":' not in result.output
            assert is_fine, f"an error from: {story}"
        return result

    def serve(self, command: str = "shardwright serve", failpoint: str = "") -> None:
        assert not self.server, "a server is running already"
        assert self.address in self.config.read_text(), f"the config does not listen on {DEFAULT_ADDRESS}"
        address = self.folder / "data/address"
        address.unlink(missing_ok=True)
        environment = self.environment | {"SHARDWRIGHT_FAILPOINT": failpoint}
        with (self.root / "log").open("ab") as log:
            self.server = server = subprocess.Popen(
                ["bash", "-c", f"exec {command}"], cwd=self.folder, env=environment, stdout=log, stderr=log
            )
        eventually("the server", lambda: server.poll() is not None or (address.exists() and address.read_text()))
        assert server.poll() is None, f"exit status {server.poll()} from: {command}"

    def await_exit(self) -> int:
        assert self.server
        status, self.server = self.server.wait(PATIENCE), None
        return status

    def stop(self) -> None:
        assert self.server
        self.server.terminate()
        assert self.await_exit() == 0, "the server did not stop cleanly"

    def restart(self, failpoint: str = "") -> None:
        self.stop()
        self.serve(failpoint=failpoint)

    def ask(self, arguments: str) -> Any:
        return self.run(f"shardwright --json {arguments}").json()

    def post(self, path: str, body: str, status: int | None = None) -> Any:
        token = '-H "Authorization: Bearer $(cat data/admin-token)"'
        return self.run(f"curl http://{self.address}{path} {token} -d {shlex.quote(body)}", status).json()

    def balances(self) -> list[int]:
        return [balance for [balance] in self.ask("sql 'SELECT balance FROM accounts ORDER BY id'")["rows"]]
