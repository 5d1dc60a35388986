// The news page: what the followed channels and feeds have announced, and the list of them.

import { post, remove } from "../api.js";
import { fill, h, navigate, pageUrl } from "../dom.js";
import { joinWithDots, size, timestamp } from "../format.js";
import { objectUrl, titleOf } from "../hits.js";
import { may, on } from "../live.js";
import {
  badge,
  button,
  card,
  checkbox,
  emptyState,
  field,
  heading,
  paged,
  showDialog,
  showSecret,
  toast,
} from "../widgets.js";

/** @type {Record<string, [string, string]>} */
const DOWNLOAD_BADGES = {
  pending: ["downloading", ""],
  done: ["downloaded", "good"],
  failed: ["will be retried", "bad"],
  cancelled: ["cancelled", ""],
};

/** @param {NewsItem} it @returns {HTMLElement} */
function item(it) {
  const title = it.title ?? (it.withdrawn ? `An object of ${it.publisher}` : "Without a title");
  const get = async () => {
    await post("transfers", { id: it.axoid, from: it.publisher, version: it.version });
    toast(`Downloading “${title}”`);
  };
  const text = h(
    "div",
    {},
    it.axoid && !it.withdrawn
      ? h("a", { class: "title clamp", href: objectUrl(it) }, title)
      : h("span", "title clamp", title),
    h(
      "p",
      "soft small",
      joinWithDots([it.publisher ?? it.feed, it.version !== null && `version ${it.version}`, size(it.size)]),
      " · ",
      timestamp(it.heard),
    ),
    h("div", "row", it.withdrawn && badge("withdrawn", "warn"), it.fetch && badge(...DOWNLOAD_BADGES[it.fetch.state])),
    it.fetch?.error && h("p", "soft small", it.fetch.error),
  );
  return h(
    "li",
    "hit",
    text,
    it.axoid && it.size !== null && !it.withdrawn && !it.fetch && may("publish") && button("Download", get, "slim"),
  );
}

/** @param {Following} it @param {Promise<Hit[]>} objects @returns {HTMLElement} */
function followed(it, objects) {
  const href = it.axoid
    ? objectUrl(it)
    : it.channel && pageUrl(["search"], { q: it.query ?? `member="${it.publisher}"` });
  const stop = async () => {
    await remove("follows", { target: it.channel ?? it.feed });
    navigate();
  };
  const reader = () => showSecret("For a feed reader", "Whoever has this URL can read the channel.", it.reader ?? "");
  const name = h(href ? "a" : "span", { href }, it.axoid ? `An object of ${it.publisher}` : it.title);
  objects.then((hits) =>
    hits
      .filter((hit) => hit.axoid === it.axoid && hit.publisher === it.publisher)
      .forEach((hit) => fill(name, titleOf(hit))),
  );
  return h(
    "li",
    {},
    name,
    it.error && h("p", "danger small", it.error),
    h(
      "div",
      "row options small",
      it.download && badge(it.out ? `downloads to ${it.out}` : "downloads", "good"),
      it.reader && button("Feed URL", reader, "plain"),
      may("publish") && button("Stop", stop, "plain"),
    ),
  );
}

/**
 * Lists what is followed. Objects get their titles once a search has found them.
 * @param {Following[]} all @returns {HTMLElement}
 */
function following(all) {
  const query = all.flatMap((it) => (it.axoid ? `axoid="${it.axoid}"` : [])).join(" OR ");
  const objects = query
    ? post("search", { query, sources: ["network", "inbox"] }).then(
        ({ hits }) => hits,
        () => [],
      )
    : Promise.resolve([]);
  return all.length > 0
    ? h(
        "ul",
        "stack",
        all.map((it) => followed(it, objects)),
      )
    : h("p", "soft", "Nothing yet. Downloading an object follows it.");
}

/** @returns {void} */
function follow() {
  const target = h("input", { required: true, spellcheck: "false" });
  const download = h("input", { type: "checkbox" });
  const out = h("input", { placeholder: "/media/ingest or s3://bucket/prefix", spellcheck: "false" });
  showDialog(
    "Follow",
    [
      field("A member, an AXOID, or the URL of a feed", target),
      checkbox(download, "Download what it announces"),
      field("Also copy the downloads to", out, "A folder on the node, where each new version replaces the last."),
    ],
    "Follow",
    async () => {
      await post("follows", {
        target: target.value.trim(),
        download: download.checked || out.value.trim() !== "",
        out: out.value.trim() || undefined,
      });
      navigate();
    },
  );
}

/** @type {Page} */
export async function news({ signal }) {
  const [items, follows] = await Promise.all([
    paged("news", (/** @type {{ items: NewsItem[] }} */ page) =>
      page.items.length > 0
        ? h("ol", "card hits", page.items.map(item))
        : emptyState("No news yet", "Follow a search, an object or a member, and its new versions appear here."),
    ),
    paged("follows", following),
  ]);
  let isStale = false;
  on(["new-version", "withdrawn", "transfer-done", "missed"], signal, () => (isStale = true));
  on(["tick"], signal, () => {
    if (!isStale) return;
    isStale = false;
    items.reload().catch(() => {});
  });
  const poll = async () => {
    const problems = /** @type {string[]} */ (await post("follows/poll"));
    await Promise.all([items.reload(), follows.reload()]);
    toast(problems[0] ?? "The news is up to date", problems.length > 0 ? "warn" : "good");
  };
  return [
    heading(
      "News",
      "New versions of what you follow.",
      button("Check now", poll),
      may("publish") && button("Follow", follow, "primary"),
    ),
    h("div", "columns wide", items.element, card("Following", follows.element)),
  ];
}
