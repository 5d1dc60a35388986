// The page of one collection: published, inbox or library.

import { post } from "../api.js";
import { fill, h } from "../dom.js";
import { plural } from "../format.js";
import { exportButton, hitList } from "../hits.js";
import { live, may } from "../live.js";
import { emptyState, form, heading, notice, submit } from "../widgets.js";

/**
 * Each collection's title, its description, and advice on how to fill it.
 * @type {Record<string, string[]>}
 */
const COLLECTIONS = {
  published: [
    "Published",
    "What this member offers, newest first.",
    "Publish a file here, or import a whole catalogue with `axep import FILE`.",
  ],
  inbox: ["Inbox", "What has been downloaded and verified.", "Search the network, and download an object."],
  library: [
    "Library",
    "What has been loaded from the inbox, with metadata in this member’s own fields.",
    "Open an object of the inbox, and load it into the library.",
  ],
};

/** @type {Page} */
export async function collection({ parts: [source] }) {
  const [title, about, advice] = COLLECTIONS[source];
  const box = h("input", { type: "search", placeholder: "Words, or any query", "aria-label": "Filter" });
  const list = h("div");
  const load = async () => {
    const query = box.value.trim();
    const search = { query: query || "*", sources: [source], sort: "-published", highlight: true };
    const results = /** @type {Results} */ (await post("search", search));
    const none = query ? emptyState("Nothing matches", "Try fewer words.") : emptyState("Nothing is here yet", advice);
    fill(list, results.hits.length > 0 ? await hitList(search, results) : none);
    return results.hits.length > 0;
  };
  const hasAny = await load();
  const isOwn = source === "published";
  const { published, pending } = live.status;
  return [
    heading(
      title,
      isOwn && hasAny ? `${plural(published, "object")}, newest first.` : about,
      hasAny && exportButton(isOwn ? {} : { query: "*", sources: [source] }, ""),
      isOwn && may("publish") && h("a", { class: "button primary", href: "#/publish" }, "Publish"),
    ),
    isOwn &&
      pending > 0 &&
      notice(
        `${plural(pending, "record has", "records have")} not reached a hub yet, and will be sent when one is available`,
      ),
    hasAny && form(load, h("div", "box", box, submit("Filter", ""))),
    list,
  ];
}
