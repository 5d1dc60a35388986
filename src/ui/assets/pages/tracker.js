// The swarms that this node tracks, with their download counts.

import { h } from "../dom.js";
import { count, size } from "../format.js";
import { objectUrl } from "../hits.js";
import { live } from "../live.js";
import { card, emptyState, heading, paged, table } from "../widgets.js";

/** @type {Page} */
export async function tracker() {
  const row = (/** @type {Swarm} */ it) => [
    h("a", { href: objectUrl(it) }, it.name),
    it.publisher,
    it.version,
    size(it.size),
    ...[it.seeds + it.public_seeds, it.leeches + it.public_leeches, it.downloads, it.public_downloads].map(count),
  ];
  const { element } = await paged("swarms", (/** @type {Swarm[]} */ all) =>
    all.length > 0
      ? card(
          null,
          table(
            ["Name", "Publisher", "#Version", "#Size", "#Seeds", "#Leeches", "#By members", "#By outsiders"],
            all.map(row),
          ),
        )
      : emptyState("No swarms yet", "An object appears here once it is published with files."),
  );
  const about =
    live.status.role === "hub"
      ? "The files of this hub and its leaves, and how often each has been downloaded through it."
      : "This member’s files. Downloads by members are counted on its hubs, and those by outsiders on its own public port.";
  return [heading("Tracker", about), element];
}
