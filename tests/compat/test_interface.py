"""Every name that the old program offers to scripts and other programs is still there."""

import json
import re
import unittest

import names
from nodes import NEW, OLD, Node, Sandbox, config_flags
from tour import Tour


class Comparison(unittest.TestCase):
    def assert_kept(self, old, new, sample):
        """`sample` is one line of `old`, which shows that the names were really read."""
        self.assertIn(sample, old)
        if missing := sorted(old - new):
            self.fail("the new program lacks:\n  " + "\n  ".join(missing))


class CommandLine(Comparison):
    def test_commands_and_flags(self):
        old = names.command_line(OLD)
        for sample in ["axep -c is --config", "axep run --log-format from $AXEP_LOG_FORMAT"]:
            self.assertIn(sample, old)
        self.assert_kept(old, names.command_line(NEW), "axep search --format = csv")


class RunningNodes(Comparison):
    @classmethod
    def setUpClass(cls):
        cls.old = Tour(cls.enterClassContext(Sandbox()), OLD)
        cls.new = Tour(cls.enterClassContext(Sandbox()), NEW)

    def test_the_tour_has_every_old_command(self):
        pages = names.help_pages(OLD)
        groups = {words[:-1] for words in pages}
        commands = {" ".join(words) for words in pages.keys() - groups}
        self.assertEqual(commands - self.old.commands, set())

    def test_json_output(self):
        self.assert_kept(self.old.keys, self.new.keys, "search $.hits[].axoid: str")

    def test_routes(self):
        old = names.OpenApi(self.old.hub.http("/openapi.json"))
        new = names.OpenApi(self.new.hub.http("/openapi.json"))
        self.assert_kept(old.names, new.names, "POST /api/v1/search 200 $.hits[].axoid: string")
        added = new.required_input - old.required_input
        breaking = sorted((at, key) for at, key in added if at in old.names)
        self.assertEqual(breaking, [], "old requests lack these, which are now required")

    def test_soap_operations(self):
        old, new = (
            names.soap(tour.hub.http("/WebServices/P2PMonitoring?wsdl"))
            for tour in (self.old, self.new)
        )
        self.assert_kept(old, new, next(name for name in old if "getVersion" in name))

    def test_metrics(self):
        old, new = (names.metrics(tour.hub.http("/metrics")) for tour in (self.old, self.new))
        self.assert_kept(old, new, "axep_node_info{member}")

    def test_every_log_line_has_the_old_keys(self):
        def keys_of_all_lines(tour):
            lines = tour.hub.server.log.read_text().split("\n")[:-1]
            self.assertTrue(lines, "the hub has logged nothing")
            return set.intersection(*(names.json_keys(json.loads(line), "$") for line in lines))

        self.assert_kept(keys_of_all_lines(self.old), keys_of_all_lines(self.new), "$.level: str")

    def test_settings_route_lists_the_old_keys(self):
        for old, new in [(self.old.hub, self.new.hub), (self.old.leaf, self.new.leaf)]:
            self.assert_kept(set(self.examples(old)), set(self.examples(new)), "listen")

    def test_config_keys_are_taken_as_flags(self):
        refused = [
            setting
            for setting in self.old_settings()
            if NEW.attempt(*config_flags(setting), "completions", "bash").returncode != 0
        ]
        self.assertEqual(refused, [])

    def test_config_keys_are_read_from_the_file(self):
        # The examples name other hosts, so this node is never started. A backup reads the file.
        sandbox = self.enterContext(Sandbox())
        node = Node(sandbox, OLD, "configured")
        node.run("init", node.name, *config_flags(*self.old_settings()))
        node.program = NEW
        node.run("backup", sandbox.folder / "backup")
        config = node.home / "config.toml"
        config.write_text("zzzzzzzz = 1\n" + config.read_text())
        status, _ = node.attempt("backup", sandbox.folder / "second")
        self.assertNotEqual(status, 0, "a backup does not check config.toml, so this shows nothing")

    def examples(self, node):
        return {setting["key"]: setting["example"] for setting in node.api("/settings")}

    def old_settings(self):
        """Every key with a value. The old program lists its keys when it refuses an unknown one."""
        refusal = OLD.attempt(*config_flags("zzzzzzzz=1"), "completions", "bash").stderr
        keys = max(re.findall(r"[\w.]+(?:, [\w.]+)+", refusal), key=len).split(", ")
        # The settings route leaves out dht.listen, so that has no example.
        values = {"dht.listen": "127.0.0.1:0"} | self.examples(self.old.hub)
        self.assertEqual(set(keys), set(values))
        return [f"{key}={value}" for key, value in values.items()]
