// Lists of objects, as the search page and the collection pages show them.

import { post, request, save } from "./api.js";
import { h, pageUrl } from "./dom.js";
import { joinWithDots, size } from "./format.js";
import { live, may } from "./live.js";
import { badge, button, notice, toast } from "./widgets.js";

/** @param {Hit} hit @returns {string} */
export const titleOf = (hit) => hit.metadata.title?.[0] ?? hit.filename ?? "Without a title";

/** @param {{ axoid: string | null, publisher: string | null }} object @returns {string} */
export const objectUrl = ({ axoid, publisher }) =>
  pageUrl(["object", axoid?.split(":").pop() ?? ""], { from: publisher });

/** @param {{ axoid: string, publisher: string, title: string | null }} object @returns {HTMLElement} */
export const objectLink = (object) =>
  h("a", { href: objectUrl(object), dir: "auto" }, object.title ?? object.axoid.split(":").pop()?.slice(0, 8));

/** @param {Hit} hit @returns {boolean} */
export const isEmbargoed = (hit) => Date.parse(hit.not_before ?? "") > Date.now();

/** @param {Hit} hit @returns {boolean} */
export const hasExpired = (hit) => Date.parse(hit.expires ?? "") <= Date.now();

/** @param {Grant} grant @returns {string} */
export const priceOf = (grant) => [grant.price, grant.price && grant.currency].filter(Boolean).join(" ");

/** @param {Hit} hit @param {number} [version] @returns {Promise<void>} */
export async function download(hit, version) {
  await post("transfers", { id: hit.axoid, from: hit.publisher, version });
  toast(`Downloading “${titleOf(hit)}”`);
}

/** @param {Hit} hit @returns {HTMLElement} */
function hitItem(hit) {
  const { creator, date, type, description } = hit.metadata;
  const isHere = hit.sources.includes(live.status.name) || hit.found_in.some((source) => source !== "network");
  const badges = [
    badge(hit.publisher),
    hit.version > 1 && badge(`version ${hit.version}`),
    hit.size !== null && badge(joinWithDots([hit.metadata.media?.[0], size(hit.size)]), "good"),
    hit.grants.slice(0, 3).map((grant) => badge(joinWithDots([grant.action, priceOf(grant)]), "good")),
    hit.open && badge("open", "warn"),
    hit.to.length > 0 && badge("restricted", "warn"),
    hit.licensed && badge("licensed", "warn"),
    isEmbargoed(hit) && badge("under embargo", "warn"),
    hasExpired(hit) && badge("expired", "bad"),
    hit.withdrawn && badge(hit.taken_down ? "taken down" : "withdrawn", "bad"),
  ];
  const isFree = hit.info_hash && !hit.licensed && !isEmbargoed(hit) && !hasExpired(hit);
  const text = h(
    "div",
    {},
    h("a", { class: "title clamp", href: objectUrl(hit), dir: "auto" }, titleOf(hit)),
    h("p", "soft clamp", joinWithDots([creator?.join("; "), date?.[0], type?.[0]])),
    description && h("p", "soft small clamp", description[0]),
    h("div", "row", badges),
  );
  return h("li", "hit", text, isFree && !isHere && may("publish") && button("Download", () => download(hit), "slim"));
}

/**
 * Lists the `results` of `search`, with a button that loads the next page.
 * @param {Props} search @param {Results} results @returns {HTMLElement}
 */
export function hitList(search, results) {
  const list = h("ol", "card hits", results.hits.map(hitItem));
  let next = results.next;
  const more = button("Show more", async () => {
    const page = /** @type {Results} */ (await post("search", { ...search, after: next }));
    const entries = page.hits.map(hitItem);
    list.append(...entries);
    if (!page.complete)
      list.before(notice(`${page.silent_hubs.join(", ") || "A hub"} did not answer, so further hits may be missing`));
    entries[0]?.querySelector("a")?.focus();
    next = page.next;
    more.hidden = !next;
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
