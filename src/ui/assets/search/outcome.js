// What a search has found, and what can be done with it.

import { post } from "../api.js";
import { h, pageUrl } from "../dom.js";
import { plural } from "../format.js";
import { exportButton, hitList } from "../hits.js";
import { may } from "../live.js";
import { button, checkbox, emptyState, notice, showDialog, toast } from "../widgets.js";

/** A plain text that was probably meant as a query. */
const CONDITION = /(^|[\s(])(grant\(|[a-z_]+(:|[<>^!]?=|[<>~])[^\s/])/;

/** @param {ShownSearch} search @param {string} [view] @returns {string} */
export const searchUrl = ({ text, query, sources, sort }, view) =>
  pageUrl(["search"], {
    text,
    q: text && query === "*" ? "" : query,
    in: sources?.join() === "network" ? "" : sources?.join(),
    sort,
    view,
  });

/**
 * Says how many hits there are, and which hubs they cover. A skipped hub is not a failure: its summary has shown that
 * it has no match.
 * @param {Results} results @returns {string}
 */
function coverage({ total, exact_counts, answered_hubs: answered, skipped_hubs: skipped, silent_hubs: silent }) {
  const found = exact_counts || total === 0 ? plural(total, "hit") : `At least ${plural(total, "hit")}`;
  const hubs = [
    answered.length > 0 && `${plural(answered.length, "hub")} answered`,
    skipped.length > 0 && `${plural(skipped.length, "hub has", "hubs have")} no matching records`,
    silent.length > 0 && `${plural(silent.length, "hub")} did not answer`,
  ].filter(Boolean);
  return hubs.length > 0 ? `${found}. ${hubs.join(", ")}.` : `${found}.`;
}

/** @param {ShownSearch} search @returns {Promise<void>} */
async function follow({ text, query: filter }) {
  const { query } = /** @type {Conversion} */ (
    text ? await post("conversions", { text, query: filter }) : { query: filter }
  );
  const download = h("input", { type: "checkbox" });
  showDialog(
    "Follow this search",
    [
      h("p", {}, "Whatever matches this on the network from now on appears in the news:"),
      h("p", {}, h("code", {}, query)),
      text && h("p", "soft small", "A followed search wants all the words, exactly as they are spelled here."),
      checkbox(download, "Download it as well"),
    ],
    "Follow",
    async () => {
      await post("follows", { query, download: download.checked });
      toast("This search is followed");
    },
  );
}

/** @param {Results} results @returns {Child} */
function missingHubs({ silent_hubs, absent_hubs: absent }) {
  const silent = silent_hubs.filter((hub) => !absent.includes(hub));
  return [
    silent.length > 0 && notice(`${silent.join(", ")} did not answer, so hits may be missing. Search again later`),
    absent.length > 0 &&
      notice(`${absent.join(", ")} has been away for a long time, so the catalogues that were only there are missing`),
  ];
}

/**
 * @param {ShownSearch} search @param {Results} results @param {() => void} save
 * @returns {Promise<{ content: Child, tools: HTMLFieldSetElement }>}
 */
export async function outcomeOf(search, results, save) {
  const { hits, suggestion, complete } = results;
  const tools = h(
    "fieldset",
    { class: "row options", "aria-label": "This search" },
    button("Save", save, "plain"),
    may("publish") &&
      search.sources?.includes("network") &&
      button("Follow this search", () => follow(search), "plain"),
    hits.length > 0 && exportButton(search, "plain"),
  );
  const link = (/** @type {Partial<ShownSearch>} */ change, /** @type {string} */ label) =>
    h("a", { href: searchUrl({ ...search, ...change }), dir: "auto" }, label);
  const content = [
    h("div", "row apart small", h("p", { class: "soft coverage", role: "status" }, coverage(results)), tools),
    missingHubs(results),
    results.hints.map((hint) => notice(hint)),
    suggestion &&
      h(
        "p",
        "suggestion",
        "Did you mean ",
        link(search.text ? { text: suggestion } : { query: suggestion }, suggestion),
        "?",
      ),
    search.text &&
      CONDITION.test(search.text) &&
      h(
        "p",
        "soft small",
        "These are the hits for those words. ",
        link({ text: null, query: search.text }, "Run it as a query"),
      ),
    hits.length > 0
      ? await hitList({ ...search, highlight: true }, results)
      : emptyState(
          "Nothing matches",
          `${complete ? "The search was complete. " : ""}${search.query === "*" ? "Try other words." : "Try fewer conditions."}`,
        ),
  ];
  return { content, tools };
}
