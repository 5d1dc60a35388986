"""Runs the released program and the new one as their users do, on loopback only."""

import json
import os
import random
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
Argument = str | Path

# No single step takes this long unless it has failed, even unoptimised on a busy machine.
TIMEOUT_S = 90
POLL_INTERVAL_S = 0.1

# The DHT and the public ports are off by default, so these are all that a node binds.
LOOPBACK = ("listen=127.0.0.1:0", "api.listen=127.0.0.1:0")

# The caller's own AXEP_HOME or AXEP_LOG must not reach the programs.
ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith("AXEP_")}


def wait_until(what: str, check: Callable[[], T | None]) -> T:
    """Returns the first true value of `check`."""
    deadline = time.monotonic() + TIMEOUT_S
    while time.monotonic() < deadline:
        if value := check():
            return value
        time.sleep(POLL_INTERVAL_S)
    raise AssertionError(f"timed out waiting until {what}")


def assert_same_bytes(copy: Argument, original: Path) -> None:
    if Path(copy).read_bytes() != original.read_bytes():
        raise AssertionError(f"{copy} differs from {original}")


def config_flags(*settings: str) -> list[str]:
    return [f"--config={setting}" for setting in settings]


@dataclass(frozen=True)
class Program:
    """One build of axep."""

    path: Path

    @staticmethod
    def named_by(variable: str) -> "Program":
        return Program(Path(os.environ[variable]).resolve(strict=True))

    def attempt(self, *arguments: Argument, stdin: str = "") -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            [self.path, *arguments],
            input=stdin,
            env=ENVIRONMENT,
            capture_output=True,
            text=True,
            timeout=TIMEOUT_S,
            check=False,
        )

    def output(self, *arguments: Argument, stdin: str = "") -> str:
        """Runs a command that has to succeed."""
        done = self.attempt(*arguments, stdin=stdin)
        if done.returncode != 0:
            command = " ".join(map(str, done.args))
            raise AssertionError(f"{command} exited with {done.returncode}:\n{done.stderr}")
        return done.stdout


OLD = Program.named_by("AXEP_OLD")
NEW = Program.named_by("AXEP_NEW")


class Server:
    """A command that runs until it is stopped, and prints one JSON value when it is ready."""

    def __init__(self, program: Program, folder: Path, *arguments: Argument) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._stdout = folder / "stdout"
        self.log = folder / "stderr"
        with self._stdout.open("w") as stdout, self.log.open("w") as stderr:
            self._process = subprocess.Popen(
                [program.path, "--json", *arguments],
                env=ENVIRONMENT,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
            )

    def wait_until_ready(self) -> Any:
        return wait_until(f"{self._process.args!r} is ready", self._ready)

    def _ready(self) -> Any:
        if self._process.poll() is not None:
            raise AssertionError(f"{self._process.args!r} has ended:\n{self.log.read_text()}")
        try:
            return json.loads(self._stdout.read_text())
        except json.JSONDecodeError:
            return None

    def stop(self) -> None:
        self._process.terminate()
        try:
            self._process.wait(TIMEOUT_S)
        finally:
            self._process.kill()


class Sandbox(ExitStack):
    """A temporary folder, and the processes that run in it. Closing it removes both."""

    def __init__(self) -> None:
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="axep-compat-")))

    def write(self, name: str, content: str | bytes) -> Path:
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def random_file(self, name: str, size: int = 300_000) -> Path:
        return self.write(name, random.Random(name).randbytes(size))

    def serve(self, program: Program, name: str, *arguments: Argument) -> Server:
        server = Server(program, self.folder / "logs" / name, *arguments)
        self.callback(server.stop)
        return server

    def found(self, program: Program, name: str, *settings: str) -> "Node":
        """Founds a network and starts its first hub."""
        node = Node(self, program, name)
        node.run("init", name, "--host", "127.0.0.1", *config_flags(*LOOPBACK, *settings))
        node.start()
        return node

    def join(
        self, program: Program, name: str, role: str, founder: "Node", *settings: str
    ) -> "Node":
        """Admits a member, starts its node, and waits until that is linked to a hub."""
        node = Node(self, program, name)
        invitation = founder.run("invite", name, "--role", role)["invitation"]
        node.run("join", invitation, *config_flags(*LOOPBACK, *settings))
        node.start()
        node.wait_until_linked()
        return node


class Node:
    """A home, and the program that runs it."""

    server: Server
    first_status: Any

    def __init__(self, sandbox: Sandbox, program: Program, name: str) -> None:
        self.sandbox = sandbox
        self.program = program
        self.name = name
        self.home = sandbox.folder / "homes" / name

    def start(self) -> None:
        arguments: list[Argument] = ["--home", self.home, "run", "--log-format", "json"]
        self.server = self.sandbox.serve(self.program, self.name, *arguments)
        self.first_status = self.server.wait_until_ready()

    def stop(self) -> None:
        self.server.stop()

    def wait_until_linked(self) -> None:
        wait_until(f"{self.name} is linked to a hub", lambda: self.run("status")["hubs"])

    def run(self, *arguments: Argument, stdin: str = "") -> Any:
        """Returns the JSON of a command that has to succeed."""
        text = self.program.output("--json", "--home", self.home, *arguments, stdin=stdin)
        return json.loads(text)

    def attempt(self, *arguments: Argument) -> tuple[int, Any]:
        """Returns the exit status and the JSON of a command that may fail."""
        done = self.program.attempt("--json", "--home", self.home, *arguments)
        return done.returncode, json.loads(done.stdout)

    def wait_for_hits(self, query: str, expected: dict[str, int]) -> None:
        """Waits for a complete search that finds exactly these AXOIDs at these versions."""

        def is_found() -> bool:
            status, results = self.attempt("search", query)
            if status != 0 or not results["complete"]:
                return False
            return {hit["axoid"]: hit["version"] for hit in results["hits"]} == expected

        wait_until(f"{self.name} finds exactly {expected} by {query}", is_found)

    def http(self, path: str, body: object = None, token: str | None = None) -> str:
        """Sends a GET, or a POST if there is a body. The default token is the owner's."""
        if token is None:
            token = (self.home / "api.token").read_text().strip()
        headers = {"Content-Type": "application/json"}
        if token:
            headers["Authorization"] = f"Bearer {token}"
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(f"http://{self.first_status['api']}{path}", data, headers)
        without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with without_proxy.open(request, timeout=TIMEOUT_S) as response:
            text: str = response.read().decode()
        return text

    def api(self, route: str, body: object = None, token: str | None = None) -> Any:
        return json.loads(self.http(f"/api/v1{route}", body, token))
