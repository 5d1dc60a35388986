// Lists of objects, as the search page and the collection pages show them.

import { post, request, save } from "./api.js";
import { h, navigate, pageUrl, remember } from "./dom.js";
import { joinWithDots, label, plural, size } from "./format.js";
import { live, may } from "./live.js";
import { runningTime, thumbnail } from "./media.js";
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
export function territoryOf({ territory = [] }) {
  const isExcluded = (/** @type {string} */ name) => /^[-!]/.test(name);
  const excluded = territory.filter(isExcluded).map((name) => name.slice(1));
  const included = territory.filter((name) => !isExcluded(name)).join(", ") || "worldwide";
  return excluded.length > 0 ? `${included} except ${excluded.join(", ")}` : included;
}

/** @param {Grant} grant @returns {string} */
export const priceOf = (grant) => [grant.price, grant.price && grant.currency].filter(Boolean).join(" ");

/**
 * The text with these words marked.
 * @param {string} text @param {string[]} [words] @returns {Child}
 */
function marked(text, words = []) {
  // In the scripts that have no spaces, each character is a word.
  const unspaced = "\\p{sc=Han}\\p{sc=Hiragana}\\p{sc=Katakana}\\p{sc=Thai}";
  const word = new RegExp(`([${unspaced}]|(?:(?![${unspaced}])[\\p{L}\\p{N}\\p{M}])+)`, "u");
  return words.length === 0
    ? text
    : text.split(word).map((part) => (words.includes(part) ? h("mark", {}, part) : part));
}

/** @param {Grant} grant @returns {HTMLElement} */
function grantBadge(grant) {
  const today = new Date().toISOString();
  const { from, until } = grant;
  const hasEnded = until !== undefined && until < today.slice(0, until.length);
  const term = hasEnded
    ? `ended ${until}`
    : [from && from > today && `from ${from}`, until && `until ${until}`].filter(Boolean).join(" ");
  const parts = [grant.action, priceOf(grant), territoryOf(grant), grant.exclusive ? "exclusive" : "", term];
  return badge(joinWithDots(parts), hasEnded ? "bad" : "good");
}

/** @param {Hit} hit @param {number} [version] @returns {Promise<void>} */
export async function download(hit, version) {
  await post("transfers", { id: hit.axoid, from: hit.publisher, version });
  toast(`Downloading “${titleOf(hit)}”`);
}

/** @param {Hit} hit @returns {HTMLElement} */
function hitItem(hit) {
  const { creator, date, type, description } = hit.metadata;
  const isHere = hit.sources.includes(live.status.name) || hit.found_in.some((source) => source !== "network");
  const grants = (hit.matched_grants?.map((position) => hit.grants[position]) ?? hit.grants).slice(0, 3);
  const mark = (/** @type {string} */ text) => marked(text, hit.matched_words);
  const byline = joinWithDots([creator?.join("; "), date?.[0], type?.[0]]);
  const shown = [titleOf(hit), byline, description?.[0]].join(" ");
  const unseen = hit.matched_words?.filter((word) => !shown.includes(word)) ?? [];
  const values = Object.entries({ ...hit.metadata, filename: [hit.filename ?? ""] });
  const elsewhere = values.flatMap(([name, all]) =>
    all.filter((value) => unseen.some((word) => value.includes(word))).map((value) => `${label(name)}: ${value}`),
  );
  const badges = [
    badge(hit.publisher),
    hit.version > 1 && badge(`version ${hit.version}`),
    hit.size !== null &&
      badge(joinWithDots([hit.metadata.media?.[0], runningTime(hit.metadata.duration?.[0]), size(hit.size)]), "good"),
    grants.map(grantBadge),
    hit.grants.length > grants.length && badge(plural(hit.grants.length - grants.length, "other grant")),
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
    "text",
    h("a", { class: "title clamp", href: objectUrl(hit), dir: "auto" }, mark(titleOf(hit))),
    h("p", "soft clamp", mark(byline)),
    description && h("p", "soft small clamp", mark(description[0])),
    elsewhere.length > 0 && h("p", "soft small clamp", mark(joinWithDots(elsewhere.slice(0, 3)))),
    h("div", "row", badges),
  );
  const picture = thumbnail(hit);
  picture.addEventListener("click", () => navigate(objectUrl(hit)));
  return h(
    "li",
    "hit",
    picture,
    text,
    isFree && !isHere && may("publish") && button("Download", () => download(hit), "slim"),
  );
}

/** Shows `list` as a list or as a grid of pictures, and remembers the choice. @param {HTMLElement} list @returns {HTMLElement} */
function layoutSwitch(list) {
  const choose = (/** @type {string} */ layout) => {
    localStorage.setItem("layout", layout);
    list.classList.toggle("tiles", layout === "Grid");
    buttons.forEach((it) => it.setAttribute("aria-pressed", String(it.textContent === layout)));
  };
  /** @type {HTMLElement[]} */
  const buttons = ["List", "Grid"].map((layout) => button(layout, () => choose(layout), "slim"));
  list.classList.add("pictured");
  choose(localStorage.getItem("layout") ?? "List");
  return h("div", { class: "row layout", role: "group", "aria-label": "Layout" }, buttons);
}

/**
 * Lists the `results` of `search`, with a button that loads the next page. After Back, it loads as many pages as it had.
 * @param {Props} search @param {Results} results @returns {Promise<HTMLElement>}
 */
export async function hitList(search, results) {
  const list = h("ol", "card hits", results.hits.map(hitItem));
  const listed = new Set(results.hits.map(objectUrl));
  const key = JSON.stringify(search);
  let next = results.next;
  let pages = 1;
  const load = async () => {
    const page = /** @type {Results} */ (await post("search", { ...search, after: next }));
    // An object that changes between two pages may be on both.
    const entries = page.hits.filter((hit) => !listed.has(objectUrl(hit))).map(hitItem);
    page.hits.forEach((hit) => listed.add(objectUrl(hit)));
    list.append(...entries);
    if (!page.complete && results.complete)
      list.before(notice(`${page.silent_hubs.join(", ") || "A hub"} did not answer, so further hits may be missing`));
    next = page.next;
    more.hidden = !next;
    pages += 1;
    return entries[0];
  };
  const more = button("Show more", async () => {
    (await load())?.querySelector("a")?.focus();
    if (list.isConnected) remember({ list: key, pages });
  });
  more.hidden = !next;
  const hasPictures = results.hits.some((hit) => hit.thumbnail);
  const element = h("div", "stack", hasPictures && layoutSwitch(list), list, h("div", "row", more));
  while (next && history.state?.list === key && pages < history.state.pages) await load();
  return element;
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
