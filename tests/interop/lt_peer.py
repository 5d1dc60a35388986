"""A libtorrent 2.0 peer that stays on this machine, for the interop tests and the benchmarks.

  make PATH OUT      writes a hybrid torrent with pad files, or with --v2 one for v2 alone
  fetch URL OUT      saves a .torrent from a server
  seed SOURCE DIR    checks DIR, prints "ready PORT" and serves
  leech SOURCE DIR   prints "done SECONDS" when it has every piece, and goes on to serve
  dht INFO_HASH      runs a small DHT and prints "ready PORT" of its entry

SOURCE is a .torrent or a magnet link. A peer or a DHT runs until SIGTERM, and a peer then prints
"uploaded BYTES". DHT routers, local discovery and port mapping are off, and addresses outside
127.0.0.0/8 are refused, but for 192.0.2.0/24, which the hosts of a test have in their namespaces.
"""

from __future__ import annotations

import argparse
import ipaddress
import os
import select
import signal
import sys
import threading
import time
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import ProxyHandler, build_opener

import libtorrent as lt

LOOPBACK = "127.0.0.1"
LOCAL = [ipaddress.IPv4Network("127.0.0.0/8"), ipaddress.IPv4Network("192.0.2.0/24")]
FATAL = (lt.listen_failed_alert, lt.torrent_error_alert, lt.file_error_alert)

# libtorrent takes many nodes on one address for an attack.
ONE_MACHINE_DHT = {
    "enable_dht": True,
    "dht_restrict_routing_ips": False,
    "dht_restrict_search_ips": False,
    "dht_ignore_dark_internet": False,
    "dht_prefer_verified_node_ids": False,
    "dht_block_ratelimit": 10_000,
    "dht_upload_rate_limit": 1 << 20,
}

# Faster still than its own preset: no attempt at obfuscation, and a shorter wait between its rounds.
TUNED = {"out_enc_policy": int(lt.enc_policy.disabled), "tick_interval": 50}


def require_local(host: str | None) -> None:
    """Ends the program unless `host` is on loopback or a host of a test."""
    try:
        if any(ipaddress.IPv4Address(host) in network for network in LOCAL):
            return
    except ValueError:
        pass
    sys.exit(f"refusing the host {host!r}, which is not on this machine")


def address(text: str) -> tuple[str, int]:
    """Reads HOST:PORT."""
    host, _, port = text.rpartition(":")
    require_local(host)
    return host, int(port)


def every_address(value: int) -> lt.ip_filter:
    """A filter that gives all addresses the same value."""
    rules = lt.ip_filter()
    rules.add_rule("0.0.0.0", "255.255.255.255", value)
    rules.add_rule("::", "ffff:" * 7 + "ffff", value)
    return rules


def open_session(overrides: dict[str, object], host: str = LOOPBACK) -> lt.session:
    """A session on a free port, with libtorrent's settings for speed."""
    require_local(host)
    settings = lt.high_performance_seed()
    settings.update(
        listen_interfaces=f"{host}:0",
        outgoing_interfaces=host,
        enable_dht=False,
        dht_bootstrap_nodes="",
        enable_lsd=False,
        enable_upnp=False,
        enable_natpmp=False,
        enable_ip_notifier=False,
        enable_incoming_utp=False,
        enable_outgoing_utp=False,
        allow_multiple_connections_per_ip=True,
        max_failcount=10,
        min_reconnect_time=1,
        alert_mask=lt.alert.category_t.error_notification | lt.alert.category_t.status_notification,
    )
    settings.update(overrides)
    session = lt.session(settings)
    blocked = every_address(1)
    for network in LOCAL:
        blocked.add_rule(str(network[0]), str(network[-1]), 0)
    session.set_ip_filter(blocked)
    # Local peers are exempt from rate limits unless they are put in the global class.
    session.set_peer_class_filter(every_address(1 << lt.session.global_peer_class_id))
    return session


def add_torrent(session: lt.session, source: str, directory: str) -> lt.torrent_handle:
    """Starts a torrent that names nothing beyond this machine."""
    if source.startswith("magnet:"):
        params = lt.parse_magnet_uri(source)
        urls = [*params.trackers, *params.url_seeds]
    else:
        params = lt.add_torrent_params()
        params.ti = lt.torrent_info(source)
        urls = [tracker.url for tracker in params.ti.trackers()]
        urls += [seed["url"] for seed in params.ti.web_seeds()]
    for url in urls:
        require_local(urlsplit(url).hostname)
    params.save_path = directory
    params.flags &= ~(lt.torrent_flags.auto_managed | lt.torrent_flags.paused)
    return session.add_torrent(params)


def termination() -> threading.Event:
    """Is set by SIGTERM or SIGINT."""
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    return stop


def fetch(args: argparse.Namespace) -> None:
    """Saves what a URL gives."""
    require_local(urlsplit(args.url).hostname)
    with build_opener(ProxyHandler({})).open(args.url) as response:
        Path(args.out).write_bytes(response.read())


def make(args: argparse.Namespace) -> None:
    """Writes a torrent as libtorrent does by default."""
    path = Path(args.path).resolve()
    files = lt.file_storage()
    lt.add_files(files, str(path))
    torrent = lt.create_torrent(files, args.piece_size, lt.create_torrent.v2_only if args.v2 else 0)
    if args.tracker:
        torrent.add_tracker(args.tracker)
    lt.set_piece_hashes(torrent, str(path.parent))
    Path(args.out).write_bytes(lt.bencode(torrent.generate()))


def run_peer(args: argparse.Namespace) -> None:
    """Seeds or downloads until it is told to stop."""
    stop = termination()
    settings = {"upload_rate_limit": args.upload_limit} | (TUNED if args.tuned else {})
    session = open_session(settings | ONE_MACHINE_DHT if args.dht else settings, args.listen)
    if args.dht:
        session.add_dht_node(args.dht)
    if args.hold:
        print(f"port {session.listen_port()}", flush=True)
        while not Path(args.hold).exists() and not stop.is_set():
            time.sleep(0.002)
    start = asked = time.monotonic()
    alerted, alerting = os.pipe()
    os.set_blocking(alerting, False)
    session.set_alert_fd(alerting)
    handle = add_torrent(session, args.source, args.dir)
    if args.in_order:
        handle.set_flags(lt.torrent_flags.sequential_download)
    complete = False
    while not stop.is_set():
        # The timeout keeps signals prompt.
        if select.select([alerted], [], [], 0.1)[0]:
            os.read(alerted, 4096)
        if args.dht and time.monotonic() > asked + 2:
            # The first announce may have come before any node was known.
            handle.force_dht_announce()
            asked = time.monotonic()
        for alert in session.pop_alerts():
            if isinstance(alert, FATAL):
                sys.exit(alert.message())
            if isinstance(alert, lt.torrent_checked_alert):
                if args.mode == "seed" and handle.status().progress < 1:
                    sys.exit(f"{args.dir} does not hold the whole content")
                for peer in args.peer:
                    handle.connect_peer(peer)
            if isinstance(alert, lt.torrent_finished_alert) and not complete:
                complete = True
                if args.super_seed:
                    handle.set_flags(lt.torrent_flags.super_seeding)
                if args.mode == "seed":
                    print(f"ready {session.listen_port()}", flush=True)
                else:
                    print(f"done {time.monotonic() - start:.3f}", flush=True)
    print(f"uploaded {handle.status().total_payload_upload}", flush=True)


def run_dht(args: argparse.Namespace) -> None:
    """Runs two nodes next to the info-hash, where the real DHT's millions always have some."""
    stop = termination()
    sessions = []
    for distance in (1, 2):
        node_id = (int(args.info_hash, 16) ^ distance).to_bytes(20, "big")
        session = open_session({})
        own = node_id + ipaddress.IPv4Address(LOOPBACK).packed
        session.load_state({b"dht state": {b"node-id": [own]}})
        session.apply_settings(ONE_MACHINE_DHT)
        sessions.append(session)
    entry, other = sessions
    while not knows_a_node(entry) and not stop.is_set():
        entry.add_dht_node((LOOPBACK, other.listen_port()))
        other.add_dht_node((LOOPBACK, entry.listen_port()))
        time.sleep(0.1)
    print(f"ready {entry.listen_port()}", flush=True)
    while not stop.is_set():
        time.sleep(0.05)


def knows_a_node(session: lt.session) -> bool:
    """Whether the session's routing table had an entry when it was last asked."""
    session.post_dht_stats()
    reports = [alert for alert in session.pop_alerts() if isinstance(alert, lt.dht_stats_alert)]
    return any(bucket["num_nodes"] for report in reports for bucket in report.routing_table)


def main() -> None:
    """Reads the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    modes = parser.add_subparsers(dest="mode", required=True)
    mode = modes.add_parser("make")
    mode.add_argument("path")
    mode.add_argument("out")
    mode.add_argument("--tracker", metavar="URL")
    mode.add_argument("--piece-size", type=int, default=0, metavar="BYTES")
    mode.add_argument("--v2", action="store_true")
    mode.set_defaults(run=make)
    mode = modes.add_parser("fetch")
    mode.add_argument("url")
    mode.add_argument("out")
    mode.set_defaults(run=fetch)
    for name in ("seed", "leech"):
        mode = modes.add_parser(name)
        mode.add_argument("source")
        mode.add_argument("dir")
        mode.add_argument("--peer", type=address, action="append", default=[])
        mode.add_argument("--dht", type=address, metavar="HOST:PORT")
        mode.add_argument("--upload-limit", type=int, default=0, metavar="BYTES_PER_SECOND")
        mode.add_argument("--listen", default=LOOPBACK, metavar="HOST")
        mode.add_argument("--super-seed", action="store_true")
        mode.add_argument("--in-order", action="store_true")
        mode.add_argument("--tuned", action="store_true")
        mode.add_argument("--hold", metavar="FILE", help='print "port PORT", then wait for FILE')
        mode.set_defaults(run=run_peer)
    mode = modes.add_parser("dht")
    mode.add_argument("info_hash")
    mode.set_defaults(run=run_dht)
    args = parser.parse_args()
    args.run(args)


if __name__ == "__main__":
    main()
