// A collection's parts, and the way from a part to its collection.

import { apiPath, get, post } from "./api.js";
import { h } from "./dom.js";
import { count, plural, size } from "./format.js";
import { objectLink, objectUrl, titleOf } from "./hits.js";
import { runningTime } from "./media.js";
import { badge, card, table, toast } from "./widgets.js";

const PARTS_SHOWN = 500;

/** @param {Hit} hit @returns {string[]} */
export const collectionsOf = (hit) => hit.metadata.part_of?.filter((value) => value.startsWith("urn:")) ?? [];

/** Links to the collections that this member may see. @param {Hit} it @returns {Promise<Child>} */
export async function collectionLinks(it) {
  const load = (/** @type {string} */ axoid) =>
    get(apiPath`objects/${axoid}`, { from: it.publisher }).catch(() => null);
  const found = /** @type {(Details | null)[]} */ (await Promise.all(collectionsOf(it).slice(0, 16).map(load)));
  const number = it.metadata.part_number?.[0];
  return found.map(
    (one) =>
      one && h("p", "soft", number ? `Part ${number} of ` : "A part of ", objectLink({ ...one, title: titleOf(one) })),
  );
}

/** @param {Hit[]} parts @returns {HTMLElement} */
export function partsCard(parts) {
  const inner = new Set(parts.flatMap(collectionsOf));
  const row = (/** @type {Hit} */ part) => [
    part.metadata.part_number?.[0],
    [
      h(inner.has(part.axoid) ? "strong" : "span", {}, h("a", { href: objectUrl(part), dir: "auto" }, titleOf(part))),
      " ",
      part.licensed && badge("licensed", "warn"),
    ],
    runningTime(part.metadata.duration?.[0]),
    size(part.size),
  ];
  return card(
    plural(parts.length, "part"),
    table(["#No.", "Title", "#Length", "#Size"], parts.slice(0, PARTS_SHOWN).map(row)),
    parts.length > PARTS_SHOWN && h("p", "soft small", `And ${count(parts.length - PARTS_SHOWN)} more.`),
  );
}

/** @param {Hit} collection @param {Props} [each] The settings of each download. @returns {Promise<void>} */
export async function downloadAll(collection, each = {}) {
  const { transfers, skipped } = await post("downloads", {
    ids: [collection.axoid],
    each: { from: collection.publisher, ...each },
  });
  const rest = skipped.length > 0 ? `. ${count(skipped.length)} skipped, such as: ${skipped[0].reason}` : "";
  toast(`Started ${plural(transfers.length, "download")}${rest}`, rest ? "warn" : "good");
}
