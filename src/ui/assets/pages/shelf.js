// What is published, in the inbox, or in the library.

import { post } from "../api.js";
import { fill, h } from "../dom.js";
import { several } from "../format.js";
import { exportButton, hitList } from "../hits.js";
import { may, now } from "../live.js";
import { empty, form, heading, notice, submit } from "../widgets.js";

/**
 * Each with its title, what it is, and how something gets there.
 * @type {Record<string, string[]>}
 */
const SHELVES = {
  published: [
    "Published",
    "What this member offers, newest first.",
    "Publish a file here, or bring a whole catalogue in with `axep import FILE`.",
  ],
  inbox: ["Inbox", "What has been downloaded and verified.", "Search the network, and download an object."],
  library: [
    "Library",
    "What has been taken in, described in this member’s own terms.",
    "Open an object of the inbox, and load it into the library.",
  ],
};

/** @type {Page} */
export async function shelf({ parts: [source] }) {
  const [title, about, advice] = SHELVES[source];
  const [box, list] = [
    h("input", { type: "search", placeholder: "Words, or any query", "aria-label": "Filter" }),
    h("div"),
  ];
  const load = async () => {
    const query = box.value.trim();
    const search = { query: query || "*", sources: [source], sort: "-published" };
    const results = /** @type {Results} */ (await post("search", search));
    const none = query ? empty("Nothing matches", "Try fewer words.") : empty("Nothing is here yet", advice);
    fill(list, results.hits.length > 0 ? hitList(search, results) : none);
    return results.hits.length > 0;
  };
  const [hasAny, isOwn, { published, pending }] = [await load(), source === "published", now.status];
  return [
    heading(
      title,
      isOwn && hasAny ? `${several(published, "object")}, newest first.` : about,
      hasAny && exportButton(isOwn ? {} : { query: "*", sources: [source] }, ""),
      isOwn && may("publish") && h("a", { class: "button primary", href: "#/publish" }, "Publish"),
    ),
    isOwn &&
      pending > 0 &&
      notice(`No hub has ${several(pending, "record")} yet. They are sent as soon as one takes them`),
    hasAny && form(load, h("div", "box", box, submit("Filter", ""))),
    list,
  ];
}
