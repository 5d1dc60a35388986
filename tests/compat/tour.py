"""Runs every command of one program with `--json`, and records the keys that come out."""

import json
import re
from typing import Any

import names
from nodes import LOOPBACK, Argument, Node, Program, Sandbox, config_flags, wait_until

UNKNOWN_AXOID = "urn:axmedis:00000:obj:11111111-0000-4000-8000-000000000000"
GRANT = "play,price=0.99,currency=EUR,territory=IT|FR,until=2099-12-31"
NOTIFY_RULE = """
action = "notify"
events = ["transfer-done"]
command = ["sh", "-c", "cat > event.part && mv event.part event.json"]
"""

# Whether these have a value depends on the moment. The OpenAPI document has their keys and types.
TIMING_DEPENDENT = re.compile(r"\.peer_list|\.taken_by\.|\.(polled|seconds_left|round_trip_ms):")


class Tour:
    """One pass through all commands. The hub and the leaf go on running afterwards."""

    def __init__(self, sandbox: Sandbox, program: Program) -> None:
        self.sandbox = sandbox
        self.program = program
        self.commands: set[str] = set()
        self.keys: set[str] = set()
        self.hub = Node(sandbox, program, "hub")
        self.leaf = Node(sandbox, program, "studio")
        self._found_the_network()
        self._publish()
        self._fetch()
        self._follow()
        self._use_the_library_and_rules()
        self._manage_operators()
        self._look_after_the_home()
        self._withdraw_and_revoke()
        self._use_an_offline_authority()
        self._use_torrents()
        self._use_the_rest()

    def _record(self, command: str, value: Any) -> None:
        self.commands.add(command)
        keys = names.json_keys(value, f"{command} $")
        self.keys.update(key for key in keys if not TIMING_DEPENDENT.search(key))

    def _run(self, node: Node, command: str, *arguments: Argument) -> Any:
        value = node.run(*command.split(), *arguments)
        self._record(command, value)
        return value

    def _fail(self, node: Node, *arguments: str) -> None:
        status, error = node.attempt(*arguments)
        command = " ".join(arguments)
        self.keys |= names.json_keys(error, f"{command} $")
        self.keys.add(f"{command} exits with {status} and the kind {error.get('kind')}")

    def _found_the_network(self) -> None:
        hub, leaf = self.hub, self.leaf
        self._run(hub, "init", hub.name, "--host", "127.0.0.1", *config_flags(*LOOPBACK))
        hub.start()
        self._record("run", hub.first_status)
        invitation = self._run(hub, "invite", leaf.name, "--role", "leaf")["invitation"]
        self._run(leaf, "join", invitation, *config_flags(*LOOPBACK))
        leaf.start()
        leaf.wait_until_linked()
        self._run(leaf, "connect", hub.first_status["listen"])
        self._run(leaf, "ping", hub.name)
        for command in ("status", "who", "connections", "oai", "doctor"):
            self._run(leaf, command)

    def _publish(self) -> None:
        file = self.sandbox.random_file("film.mkv")
        self.film: str = self._run(self.leaf, "publish", file, "--grant", GRANT)["axoid"]
        catalogue = self.sandbox.write("catalogue.csv", "identifier,title\nP-1,Dawn\n")
        self._record("import --dry-run", self.leaf.run("import", catalogue, "--dry-run"))
        self._run(self.leaf, "import", catalogue)
        self._run(self.leaf, "export", "--out", self.sandbox.folder / "export.csv")
        self._run(self.leaf, "list")
        self.hub.wait_for_hits("title:film", {self.film: 1})
        self._run(self.hub, "search", "title:film")
        self._record("search --convert", self.hub.run("search", "title:film", "--convert"))
        self._fail(self.hub, "search", "title:(")
        self._fail(self.hub, "search", "--no-such-flag")
        self._fail(self.hub, "show", UNKNOWN_AXOID)

    def _fetch(self) -> None:
        hub = self.hub
        self._run(hub, "rule add", self.sandbox.write("tell.toml", NOTIFY_RULE))
        self._run(hub, "get", self.film)
        event = self.sandbox.folder / "event.json"
        wait_until("the rule has got its event", event.exists)
        self._record("a rule's event", json.loads(event.read_text()))
        wait_until("the rule has logged its run", lambda: hub.run("rule", "log", "tell"))
        self._run(hub, "limit", self.film, "--upload-limit", "1MiB")
        self._run(hub, "pause", self.film)
        self._run(hub, "transfers")
        self._run(hub, "transfers", self.film)
        self._run(hub, "resume", self.film)
        self._run(hub, "swarms")

    def _follow(self) -> None:
        hub = self.hub
        self._run(hub, "follow", self.leaf.name)
        self._run(hub, "follow")
        self.leaf.run("publish", "--id", self.film, "--set", "date=1998")
        wait_until("there is news", lambda: self._run(hub, "news"))
        opml = self.sandbox.folder / "follows.opml"
        self._record("follow --export", hub.run("follow", "--export", opml))
        self._run(hub, "unfollow", self.leaf.name)
        self._record("follow --import", hub.run("follow", "--import", opml))

    def _use_the_library_and_rules(self) -> None:
        hub = self.hub
        table = self.sandbox.write("table.toml", '[set]\ndistributor = "Acme"\n')
        self._run(hub, "mapping add", table, "--publisher", self.leaf.name)
        self._run(hub, "mapping list")
        rule = self.sandbox.write("shelve.toml", 'action = "load"\nselection = "*"\n')
        self._record("rule add --dry-run", hub.run("rule", "add", rule, "--dry-run"))
        self._run(hub, "rule add", rule)
        self._run(hub, "rule run", "shelve")
        self._run(hub, "rule log", "shelve")
        self._run(hub, "rule list")
        self._run(hub, "rule remove", "shelve")
        self._run(hub, "load", self.film)
        self._run(hub, "show", self.film)
        self._run(hub, "unload", self.film)
        self._run(hub, "mapping remove", "--publisher", self.leaf.name)

    def _manage_operators(self) -> None:
        self._run(self.hub, "operator add", "ana", "--access", "read")
        self._run(self.hub, "operator change", "ana", "--access", "admin", "--new-token")
        self._run(self.hub, "operator list")
        self._run(self.hub, "open", "--operator", "ana")
        self._run(self.hub, "operator remove", "ana")

    def _look_after_the_home(self) -> None:
        backup = self.sandbox.folder / "backup"
        self._run(self.hub, "verify")
        self._run(self.hub, "backup", backup)
        restored = Node(self.sandbox, self.program, "restored")
        self._run(restored, "restore", backup)
        self._run(restored, "database move", restored.home / "moved.db")

    def _withdraw_and_revoke(self) -> None:
        self._run(self.hub, "cancel", self.film, "--delete")
        self._run(self.leaf, "unpublish", self.film)
        self.sandbox.join(self.program, "former", "consumer", self.hub).stop()
        self._run(self.hub, "revoke", "former")
        self._run(self.hub, "members")
        self._run(self.hub, "audit")
        self._run(self.hub, "status")

    def _use_an_offline_authority(self) -> None:
        vault = Node(self.sandbox, self.program, "vault")
        member = Node(self.sandbox, self.program, "member")
        self._run(vault, "ca init", "films")
        request = self.sandbox.write("member.csr", self._run(member, "ca request")["pem"])
        signed = self._run(vault, "ca sign", request, "--name", member.name, "--role", "hub")
        certificate = self.sandbox.write("member.pem", signed["pem"])
        self._run(member, "ca install", certificate, *config_flags(*LOOPBACK))
        self._run(vault, "ca revoke", member.name)
        self._run(vault, "ca refresh")
        self._run(vault, "ca list")

    def _use_torrents(self) -> None:
        folder = self.sandbox.folder
        listen = "--listen=127.0.0.1:0"
        tracker = self.sandbox.serve(self.program, "tracker", "tracker", listen, "--open")
        urls = tracker.wait_until_ready()
        self._record("tracker", urls)
        file = self.sandbox.random_file("trailer.mkv")
        torrent = folder / "trailer.torrent"
        flags = ["--tracker", urls["http"], "--axoid"]
        self._run(self.hub, "torrent create", file, "-o", torrent, *flags)
        self._run(self.hub, "torrent info", torrent)
        seed = self.sandbox.serve(
            self.program, "seed", "torrent", "seed", torrent, "--dir", folder, listen
        )
        self._record("torrent seed", seed.wait_until_ready())
        self._run(self.hub, "torrent get", torrent, "--out", folder / "downloads", listen)
        seed.stop()
        tracker.stop()

    def _use_the_rest(self) -> None:
        self._run(self.hub, "completions", "bash")
        self._run(self.hub, "man")
        self._record("man --out", self.hub.run("man", "--out", self.sandbox.folder / "man"))
        self._record("console", self.hub.run("console", stdin="status\n"))
        self._run(self.hub, "demo")
