"""Old and new nodes do the main job together, whichever role each has."""

import shutil
import unittest
from pathlib import Path

from nodes import NEW, OLD, Sandbox, assert_same_bytes, wait_until


class MixedNetwork(unittest.TestCase):
    def setUp(self):
        self.sandbox = self.enterContext(Sandbox())

    def test_old_hub_old_leaf_old_consumer(self):
        self.with_one_hub(OLD, OLD, OLD)

    def test_old_hub_old_leaf_new_consumer(self):
        self.with_one_hub(OLD, OLD, NEW)

    def test_old_hub_new_leaf_old_consumer(self):
        self.with_one_hub(OLD, NEW, OLD)

    def test_old_hub_new_leaf_new_consumer(self):
        self.with_one_hub(OLD, NEW, NEW)

    def test_new_hub_old_leaf_old_consumer(self):
        self.with_one_hub(NEW, OLD, OLD)

    def test_new_hub_old_leaf_new_consumer(self):
        self.with_one_hub(NEW, OLD, NEW)

    def test_new_hub_new_leaf_old_consumer(self):
        self.with_one_hub(NEW, NEW, OLD)

    def test_new_hub_new_leaf_new_consumer(self):
        self.with_one_hub(NEW, NEW, NEW)

    # On loopback, links use QUIC and files use TCP. These cover the other transport of each.

    def test_links_over_tcp(self):
        self.with_one_hub(OLD, NEW, OLD, "links.transport=tcp")
        self.sandbox = self.enterContext(Sandbox())
        self.with_one_hub(NEW, OLD, NEW, "links.transport=tcp")

    def test_files_over_quic(self):
        self.with_one_hub(OLD, NEW, OLD, "transfers.quic_from=0s")

    def test_new_hub_joins_old_hub(self):
        self.with_two_hubs(OLD, NEW)

    def test_old_hub_joins_new_hub(self):
        self.with_two_hubs(NEW, OLD)

    def test_new_hubs_behind_an_old_one(self):
        """The old hub strips signatures. The far hub is upgraded, downgraded and upgraded."""
        near = self.sandbox.found(NEW, "near", "links.hubs=1")
        chain = [near]
        for program, name in [(OLD, "middle"), (OLD, "far")]:
            pinned = ["webcaches=", "links.hubs=1", f"hubs={chain[-1].first_status['listen']}"]
            chain.append(self.sandbox.join(program, name, "hub", near, *pinned))
        far = chain[-1]
        far.stop()
        # A release need not open what a later one has stored, so the downgrade starts from a copy.
        old_home = shutil.copytree(far.home, self.sandbox.folder / "old-home")
        far.program = NEW
        far.start()
        self.route_between(chain, "first", publishers=chain[:2])
        far.stop()
        shutil.rmtree(far.home)
        shutil.move(old_home, far.home)
        for program, word in [(OLD, "downgraded"), (NEW, "upgraded")]:
            far.stop()
            far.program = program
            far.start()
            self.route_between(chain, word, publishers=chain)
        self.assertEqual(far.run("status")["hubs"], ["middle"])
        self.assertIn("the adverts of far are no longer signed", near.server.log.read_text())
        self.assertNotIn("forged", near.server.log.read_text() + far.server.log.read_text())

    def test_old_nodes_get_nothing_licensed_and_trade_crosses_an_old_hub(self):
        near = self.sandbox.found(NEW, "near", "links.hubs=1")
        middle = self.join_only(near, "middle", "hub", near, OLD)
        far = self.join_only(middle, "far", "hub", near, NEW)
        studio = self.join_only(near, "studio", "leaf", near)
        buyer = self.join_only(far, "buyer", "consumer", near)
        old = self.join_only(near, "old", "consumer", near, OLD)
        old.run("follow", "studio")
        master = self.sandbox.random_file("master.bin")
        licensed = studio.run("publish", master, "--licensed")["axoid"]
        embargoed = studio.run("publish", master, "--not-before=2099-01-01")["axoid"]
        free = studio.run("publish", self.sandbox.random_file("free.bin"))["axoid"]
        studio.run("licence", "add", licensed, "old")
        self.wait_for_news(old, axoid=free)
        for node in [old, middle]:
            node.wait_for_hits("*", {free: 1})
            for axoid in [licensed, embargoed]:
                self.assertNotEqual(node.attempt("get", axoid, "--timeout=5s")[0], 0)

        buyer.wait_for_hits("*", {free: 1, licensed: 1, embargoed: 1})
        request = buyer.run("request", licensed)["id"]
        wait_until("the request has arrived", lambda: studio.run("requests"))
        studio.run("approve", request)
        wait_until("the licence has arrived", lambda: buyer.run("licence", "list"))
        self.fetch(buyer, licensed, master)
        delivery = studio.run("send", master, "--to=buyer")["id"]
        wait_until("the offer has arrived", lambda: buyer.run("deliveries"))
        buyer.run("accept", delivery)
        wait_until("the receipt has arrived", lambda: studio.attempt("receipt", delivery)[0] == 0)

    def test_a_package_with_padding_goes_to_an_old_node_and_on_to_a_new_one(self):
        hub = self.sandbox.found(NEW, "hub")
        studio = self.sandbox.join(NEW, "studio", "leaf", hub)
        old = self.sandbox.join(OLD, "old", "consumer", hub)
        sizes = [10, 0, 20_000, 300_001, 5_000, 16_384, 1_000_000]
        files = [self.sandbox.random_file(f"reel/{size}.dpx", size) for size in sizes]
        reel = self.sandbox.folder / "reel"

        def fetch(node, version):
            node.wait_for_hits("title:reel", {axoid: version})
            transfer = node.run("get", axoid)
            copies = sorted(Path(transfer["path"]).iterdir())
            self.assertEqual([copy.name for copy in copies], sorted(file.name for file in files))
            for copy in copies:
                assert_same_bytes(copy, reel / copy.name)
            return transfer

        axoid = studio.run("publish", reel)["axoid"]
        fetch(old, 1)
        files[2].write_bytes(b"corrected" * 3000)
        studio.run("publish", reel, "--id", axoid)
        self.assertLess(fetch(old, 2)["downloaded_bytes"], 100_000)
        studio.stop()
        self.assertEqual(list(fetch(hub, 2)["sources"]), ["old"])

    def test_searches_across_hubs_that_fold_and_compare_differently(self):
        new_hub = self.sandbox.found(NEW, "new-hub", "links.hubs=1", "links.replicas=0")
        old_hub = self.join_only(new_hub, "old-hub", "hub", new_hub, OLD)
        new_at_old = self.join_only(old_hub, "new-at-old", "consumer", new_hub, NEW)
        old_at_new = self.join_only(new_hub, "old-at-new", "consumer", new_hub, OLD)
        fields = ["--set=title=Die „Straße“", "--set=language=ger", "--set=date=500 BC"]
        on_new, on_old = (hub.run("publish", *fields)["axoid"] for hub in [new_hub, old_hub])

        for node in [new_hub, old_hub, new_at_old, old_at_new]:
            for query in ["straße", "title='die „straße“ '", "language:*"]:
                node.wait_for_hits(query, {on_new: 1, on_old: 1})
        # An old node gets no hit that it would blame the hub for.
        old_at_new.wait_for_hits("language=de OR strasse", {})
        new_hub.wait_for_hits("date=500", {})
        new_hub.wait_for_hits("STRASSE", {on_new: 1})

        def search(node, *arguments):
            status, found = node.attempt("search", *arguments)
            return status, {hit["axoid"] for hit in found["hits"]}, found["outdated_hubs"]

        self.assertEqual(search(new_hub, "language=de"), (3, {on_new}, ["old-hub"]))
        self.assertEqual(search(new_hub, "--text=strase"), (3, {on_new}, ["old-hub"]))
        for node in [new_hub, new_at_old]:
            self.assertEqual(search(node, "--text=Straße"), (3, {on_new, on_old}, ["old-hub"]))
            counted = node.run("search", "straße", "--limit=1", "--facet=language")
            self.assertEqual((counted["total"], counted["facets"]["language"][0]["count"]), (2, 2))

    def route_between(self, hubs, word, publishers):
        """Every hub finds each new record, and skips all hubs for a word that none has."""
        records = {hub.run("publish", f"--set=title={word}")["axoid"]: 1 for hub in publishers}
        for hub in hubs:
            hub.wait_for_hits(f"title:{word}", records)
            wait_until(
                f"{hub.name} has every summary",
                lambda hub=hub: len(hub.attempt("search", "zebra")[1]["skipped_hubs"]) == len(hubs),
            )

    def with_one_hub(self, hub_program, leaf_program, consumer_program, *settings):
        hub = self.sandbox.found(hub_program, "hub", *settings)
        leaf = self.sandbox.join(leaf_program, "studio", "leaf", hub, *settings)
        consumer = self.sandbox.join(consumer_program, "viewer", "consumer", hub, *settings)
        self.do_the_main_job(hub, hub, leaf, consumer)

    def with_two_hubs(self, first, second):
        """The leaf and the consumer have a hub each, so all between them crosses the hubs' link."""
        founder = self.sandbox.found(first, "hub")
        far_hub = self.sandbox.join(second, "far-hub", "hub", founder)
        leaf = self.join_only(founder, "studio", "leaf", founder)
        consumer = self.join_only(far_hub, "viewer", "consumer", founder)
        self.do_the_main_job(founder, far_hub, leaf, consumer)
        self.assertEqual(consumer.run("status")["hubs"], [far_hub.name])

    def join_only(self, hub, name, role, founder, program=None):
        settings = ["webcaches=", "links.hubs=1", f"hubs={hub.first_status['listen']}"]
        node = self.sandbox.join(program or hub.program, name, role, founder, *settings)
        self.assertEqual(node.run("status")["hubs"], [hub.name])
        return node

    def do_the_main_job(self, founder, consumers_hub, leaf, consumer):
        self.publish_and_fetch(consumers_hub, leaf, "poster")
        film = self.publish_and_fetch(leaf, consumer, "film")
        self.follow_a_new_version(leaf, consumer, film)
        self.restrict(leaf, consumer, other_member=founder)
        self.withdraw(leaf, consumer, film)
        self.revoke(founder, leaf, consumer)

    def publish_and_fetch(self, publisher, reader, title, *flags):
        file = self.sandbox.random_file(f"{title}.bin")
        fields = [f"--set=title={title}", "--set=date=1998", "--grant=play,price=2.99"]
        axoid = publisher.run("publish", file, *fields, *flags)["axoid"]
        query = f"title:{title} AND date:1990..2004 AND grant(action=play AND price<=5)"
        reader.wait_for_hits(query, {axoid: 1})
        self.fetch(reader, axoid, file)
        return axoid

    def fetch(self, reader, axoid, original):
        out = self.sandbox.folder / "fetched"
        reader.run("get", axoid, "--out", out, "--no-follow")
        assert_same_bytes(out / original.name, original)

    def follow_a_new_version(self, leaf, consumer, axoid):
        consumer.run("follow", axoid)
        recut = self.sandbox.random_file("recut.bin")
        leaf.run("publish", recut, "--id", axoid)
        self.wait_for_news(consumer, axoid=axoid, version=2, withdrawn=False)
        consumer.wait_for_hits("title:film", {axoid: 2})
        self.fetch(consumer, axoid, recut)

    def restrict(self, leaf, consumer, other_member):
        file = self.sandbox.random_file("rushes.bin")
        hidden = leaf.run("publish", file, "--to", other_member.name)["axoid"]
        other_member.wait_for_hits("title:rushes", {hidden: 1})
        self.publish_and_fetch(leaf, consumer, "screener", "--to", consumer.name)
        consumer.wait_for_hits("title:rushes", {})
        status, error = consumer.attempt("get", hidden)
        self.assertEqual((status, error.get("kind")), (1, "not-found"))

    def withdraw(self, leaf, consumer, axoid):
        leaf.run("unpublish", axoid)
        self.wait_for_news(consumer, axoid=axoid, withdrawn=True)
        consumer.wait_for_hits("title:film", {})

    def revoke(self, founder, leaf, consumer):
        founder.run("revoke", leaf.name)
        issued = founder.run("status")["revocations"]
        wait_until("the leaf knows that it is revoked", lambda: leaf.run("status")["revoked"])
        wait_until(
            "the consumer has the revocation list",
            lambda: consumer.run("status")["revocations"] == issued,
        )
        consumer.wait_for_hits(f"member={leaf.name}", {})

    def wait_for_news(self, node, **expected):
        # With --cached nothing is polled, so only the hub's hint can have brought the item.
        wait_until(
            f"{node.name} has the news {expected}",
            lambda: any(expected.items() <= item.items() for item in node.run("news", "--cached")),
        )
