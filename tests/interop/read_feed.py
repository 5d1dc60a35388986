"""Prints as JSON what feedparser makes of a URL, and the status of a second request."""

import json
import sys

import feedparser

feed = feedparser.parse(sys.argv[1])
items = [
    {
        "guid": entry.id,
        "dated": entry.published_parsed is not None,
        "enclosures": entry.enclosures,
    }
    for entry in feed.entries
]
again = feedparser.parse(sys.argv[1], etag=feed.etag).status
print(json.dumps({"version": feed.version, "malformed": bool(feed.bozo), "again": again, "items": items}))
