"""The new program opens a home that the old one has filled, and finds all of it."""

import json
import unittest
from collections import namedtuple
from pathlib import Path

from nodes import NEW, OLD, Sandbox, assert_same_bytes, wait_until

PASSWORD = "low tide at six"
FEATURE_SIZE = 8 << 20

MAPPING = '[fields]\nregista = "creator"\n[set]\ndistributor = "Acme"\n'
CATALOGUE = "identifier,title,date\nP-1,Dawn,1998\nP-2,Dusk,2001\n"

# None runs by the clock, so that the listings hold still.
RULES = {
    "drop": 'action = "publish"\nfolder = "drop"\nsettle = "1s"\nmetadata.media = "video"\n',
    "wanted": 'action = "download"\nselection = "title:none"\nstart = 2099-01-01\nperiod = "1h"\n',
    "shelve": 'action = "load"\nselection = "title:film"\n',
    "count": "action = \"script\"\nscript = '''console.log(axep.member)'''\n",
    "tell": 'action = "notify"\nevents = ["withdrawn"]\ncommand = ["true"]\n',
}

# A rule's schedule is prose. The others follow the clock or the moment's connections.
UNCOMPARED_KEYS = {"schedule", "polled", "sources", "hubs"}

Download = namedtuple("Download", "id original bytes_held")


def narrowed(new, old):
    """Returns `new` without the keys that `old` lacks, since a release may add keys."""
    if isinstance(new, dict) and isinstance(old, dict):
        return {key: narrowed(value, old[key]) for key, value in new.items() if key in old}
    if isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
        return [narrowed(*pair) for pair in zip(new, old, strict=True)]
    return new


def comparable(value):
    if isinstance(value, dict):
        return {key: comparable(item) for key, item in value.items() if key not in UNCOMPARED_KEYS}
    if isinstance(value, list):
        return [comparable(item) for item in value]
    return value


class UpgradedHome(unittest.TestCase):
    """The home is the founder's, which also has the member register and the leases."""

    maxDiff = None

    def setUp(self):
        self.sandbox = self.enterContext(Sandbox())
        self.node = self.sandbox.found(OLD, "archive", "keep.inbox=5")
        self.studio = self.sandbox.join(OLD, "studio", "leaf", self.node)

    def test_the_new_program_takes_over_everything(self):
        self.fill_catalogue()
        self.fill_library_and_follows()
        self.fill_rules()
        self.fill_operators()
        self.fill_register()
        paused = self.download_in_part("paused.bin")
        self.node.run("pause", paused.id)
        running = self.download_in_part("running.bin")
        before = self.listings()
        audit = self.node.run("audit", "--limit", "1000")

        self.node.stop()
        self.node.program = NEW
        self.node.start()
        self.studio.wait_until_linked()

        self.assert_agrees(self.listings(), before)
        self.assert_audit_log_goes_on(audit)
        self.assert_operator_signs_in()
        self.assert_finishes_from_its_pieces(running)
        self.assertEqual(self.transfer(paused.id)["state"], "paused")
        self.node.run("resume", paused.id)
        self.assert_finishes_from_its_pieces(paused)
        self.assertEqual(self.node.run("verify")["flaws"], [])
        self.assert_nothing_is_published(before["published"])
        self.assert_work_goes_on()

    def test_the_copies_of_a_file_become_one_with_no_member_to_fetch_them_from(self):
        frame = self.sandbox.random_file("reel/1.dpx")
        reel = frame.parent
        axoid = self.studio.run("publish", reel)["axoid"]
        first = Path(self.node.run("get", axoid)["path"], frame.name)
        self.sandbox.random_file("reel/2.dpx")
        self.studio.run("publish", reel, "--id", axoid)
        self.node.wait_for_hits("title:reel", {axoid: 2})
        second = Path(self.node.run("get", axoid)["path"], frame.name)
        self.assertFalse(first.samefile(second))

        self.studio.stop()
        self.node.stop()
        self.node.program = NEW
        self.node.start()

        wait_until("the copies are one file", lambda: first.samefile(second))
        assert_same_bytes(first, frame)
        self.assertEqual(self.node.run("verify")["flaws"], [])

    def fill_catalogue(self):
        first = self.sandbox.random_file("first.bin")
        self.own = self.node.run("publish", first, "--grant", "play,price=2.99")["axoid"]
        self.own_file = self.sandbox.random_file("second.bin")
        self.node.run("publish", self.own_file, "--id", self.own, "--set", "creator=Müller")
        self.sandbox.random_file("album/01.flac")
        self.sandbox.write("album/notes/credits.txt", "Rossi")
        self.node.run("publish", self.sandbox.folder / "album", "--to", "studio")
        self.node.run("publish", self.sandbox.random_file("master.bin"), "--in-place")
        self.withdrawn = self.node.run("publish", "--set", "title=Mistake")["axoid"]
        self.node.run("unpublish", self.withdrawn)
        self.catalogue = self.sandbox.write("catalogue.csv", CATALOGUE)
        self.node.run("import", self.catalogue)

    def fill_library_and_follows(self):
        film = self.sandbox.random_file("film.bin")
        self.film = self.studio.run("publish", film, "--set", "regista=Porto")["axoid"]
        self.node.run("get", self.film)
        table = self.sandbox.write("studio.toml", MAPPING)
        self.node.run("mapping", "add", table, "--publisher", "studio")
        self.node.run("mapping", "add", table, "--default")
        self.node.run("load", self.film)
        self.node.run("follow", "--query", "title:sequel", "--download")
        self.studio.run("publish", "--id", self.film, "--set", "date=1998")
        wait_until("there is news", lambda: self.node.run("news"))

    def fill_rules(self):
        self.sandbox.random_file("drop/dawn.mp4")
        for name, text in RULES.items():
            self.node.run("rule", "add", self.sandbox.write(f"{name}.toml", text))
        wait_until("the folder is published", lambda: self.node.run("rule", "run", "drop")["done"])
        self.node.run("rule", "run", "count")

    def fill_operators(self):
        flags = ["--access", "publish", "--password"]
        self.token = self.node.run("operator", "add", "ana", *flags, stdin=PASSWORD)["token"]
        self.session = self.sign_in()
        self.node.api("/saved-queries", {"name": "recent", "query": "date>=2000"}, self.token)

    def fill_register(self):
        self.sandbox.join(OLD, "former", "consumer", self.node).stop()
        self.node.run("revoke", "former")
        self.invitation = self.node.run("invite", "late", "--role", "consumer")["invitation"]

    def download_in_part(self, name):
        """Starts a download whose rate is too low for it to end during the test."""
        original = self.sandbox.random_file(name, FEATURE_SIZE)
        axoid = self.studio.run("publish", original)["axoid"]
        transfer = self.node.run("get", axoid, "--detach", "--download-limit", "32KiB")["id"]
        wait_until("a piece has come", lambda: self.transfer(transfer).get("held_pieces"))
        progress = self.transfer(transfer)["progress"]
        self.assertTrue(0 < progress < 1, progress)
        return Download(transfer, original, round(progress * FEATURE_SIZE))

    def transfer(self, transfer_id):
        return self.node.run("transfers", transfer_id)

    def sign_in(self):
        proof = {"name": "ana", "password": PASSWORD}
        return json.loads(self.node.http("/sign-in", proof, token=""))["token"]

    def listings(self):
        run = self.node.run
        status = run("status")
        identity = ["name", "role", "network", "authority", "certificate_expires", "revocations"]
        listings = {
            "status": {key: status[key] for key in [*identity, "published"]},
            "published": run("list"),
            "inbox": run("list", "--source", "inbox"),
            "library": run("list", "--source", "library"),
            "library search": run("search", "creator:porto", "--source", "library")["hits"],
            "network search": run("search", "*", "--sort", "title")["hits"],
            "versions": run("show", self.own),
            "withdrawal": run("show", self.withdrawn),
            "mappings": run("mapping", "list"),
            # A channel's title is prose.
            "follows": [follow | {"title": None} for follow in run("follow")],
            "news": run("news", "--cached"),
            "rules": run("rule", "list"),
            "publishing rule's log": run("rule", "log", "drop"),
            "script's log": run("rule", "log", "count"),
            "operators": run("operator", "list"),
            "saved queries": self.node.api("/saved-queries", token=self.token),
            "members": run("members"),
            "settings": {
                setting["key"]: setting["value"]
                for setting in self.node.api("/settings")
                if setting["value"] is not None
            },
            "transfers": {transfer["id"]: transfer["name"] for transfer in run("transfers")},
        }
        return comparable(listings)

    def assert_agrees(self, after, before):
        for name, listing in before.items():
            with self.subTest(listing=name):
                self.assertTrue(listing, "the old program has left this empty")
                self.assertEqual(narrowed(after[name], listing), listing)

    def assert_audit_log_goes_on(self, before):
        self.assertTrue(before)
        after = {entry["number"]: entry for entry in self.node.run("audit", "--limit", "1000")}
        for entry in before:
            self.assertEqual(narrowed(after.get(entry["number"]), entry), entry)

    def assert_operator_signs_in(self):
        for token in [self.sign_in(), self.session, self.token]:
            session = self.node.api("/session", token=token)
            self.assertEqual((session["operator"], session["access"]), ("ana", "publish"))

    def assert_finishes_from_its_pieces(self, download):
        self.node.run("limit", download.id, "--download-limit", "none")
        wait_until("it is complete", lambda: self.transfer(download.id)["state"] == "seeding")
        done = self.transfer(download.id)
        self.assertGreaterEqual(done["reused_bytes"], download.bytes_held)
        assert_same_bytes(done["path"], download.original)

    def assert_nothing_is_published(self, before):
        """Not by the start, and not by a rule or an import that sees the same input again."""
        run = self.node.run("rule", "run", "drop")
        self.assertEqual((run["done"], run["unchanged"]), (0, 1))
        self.assertEqual(self.node.run("import", self.catalogue)["unchanged"], 2)
        self.assertEqual(narrowed(comparable(self.node.run("list")), before), before)
        versions = {hit["axoid"]: hit["version"] for hit in before}
        self.studio.wait_for_hits("member=archive", versions)

    def assert_work_goes_on(self):
        """The snapshots are seeded, the follows are polled, and an open invitation still works."""
        path = self.studio.run("get", self.own)["path"]
        assert_same_bytes(path, self.own_file)
        sequel = self.studio.run("publish", self.sandbox.random_file("sequel.bin"))["axoid"]
        wait_until(
            "the followed query has fetched its new hit",
            lambda: sequel in [hit["axoid"] for hit in self.node.run("list", "--source", "inbox")],
        )
        NEW.output("--home", self.sandbox.folder / "homes/late", "join", self.invitation)
