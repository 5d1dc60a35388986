// Lists of objects, as searches and shelves show them.

import { post, request, save } from "./api.js";
import { h, place } from "./dom.js";
import { dotted, size } from "./format.js";
import { may, now } from "./live.js";
import { badge, button, notice, toast } from "./widgets.js";

/** @param {Hit} hit @returns {string} */
export const titleOf = (hit) => hit.metadata.title?.[0] ?? hit.filename ?? "Without a title";

/** @param {{ axoid: string | null, publisher: string | null }} object @returns {string} */
export const placeOf = ({ axoid, publisher }) => place(["object", axoid?.split(":").pop() ?? ""], { from: publisher });

/** @param {Grant} grant @returns {string} */
export const priceOf = (grant) => [grant.price, grant.price && grant.currency].filter(Boolean).join(" ");

/** @param {Hit} hit @param {number} [version] @returns {Promise<void>} */
export async function download(hit, version) {
  await post("transfers", { id: hit.axoid, from: hit.publisher, version });
  toast(`Downloading “${titleOf(hit)}”`);
}

/** @param {Hit} hit @returns {HTMLElement} */
function entry(hit) {
  const { creator, date, type, description } = hit.metadata;
  const isHere = hit.sources.includes(now.status.name) || hit.found_in.some((source) => source !== "network");
  const badges = [
    badge(hit.publisher),
    hit.version > 1 && badge(`version ${hit.version}`),
    hit.size !== null && badge(dotted([hit.metadata.media?.[0], size(hit.size)]), "good"),
    hit.grants.slice(0, 3).map((grant) => badge(dotted([grant.action, priceOf(grant)]), "good")),
    hit.open && badge("open", "warn"),
    hit.to.length > 0 && badge("restricted", "warn"),
  ];
  const words = h(
    "div",
    {},
    h("a", { class: "title clamp", href: placeOf(hit), dir: "auto" }, titleOf(hit)),
    h("p", "soft clamp", dotted([creator?.join("; "), date?.[0], type?.[0]])),
    description && h("p", "soft small clamp", description[0]),
    h("div", "row", badges),
  );
  return h(
    "li",
    "hit",
    words,
    hit.info_hash && !isHere && may("publish") && button("Download", () => download(hit), "slim"),
  );
}

/**
 * The hits of `search`, which has given `results`, with a way to the next ones.
 * @param {Props} search @param {Results} results @returns {HTMLElement}
 */
export function hitList(search, results) {
  const list = h("ol", "card hits", results.hits.map(entry));
  let next = results.next;
  const more = button("Show more", async () => {
    const page = /** @type {Results} */ (await post("search", { ...search, after: next }));
    const entries = page.hits.map(entry);
    list.append(...entries);
    if (!page.complete)
      list.before(notice(`${page.silent_hubs.join(", ") || "A hub"} did not answer, so further hits may be missing`));
    entries[0]?.querySelector("a")?.focus();
    more.hidden = !(next = page.next);
  });
  more.hidden = !next;
  return h("div", "stack", list, h("div", "row", more));
}

/** @param {Props} what @param {string} style @returns {HTMLElement} */
export function exportButton(what, style) {
  return button(
    "Export CSV",
    async () => {
      const response = await request("POST", "exports", { format: "csv", ...what });
      await save(response, "catalogue.csv");
      if (!JSON.parse(response.headers.get("axep-export") ?? "{}").complete)
        toast("A hub did not answer, so the file may lack records", "warn");
    },
    style,
  );
}
