// Searching. The box holds the query, and the form and the tree are two more views of it.

import { post } from "../api.js";
import { fill, go, h, place } from "../dom.js";
import { asGiven, pruned } from "../fields.js";
import { count, several } from "../format.js";
import { exportButton, hitList } from "../hits.js";
import { isProducer, may } from "../live.js";
import { formEditor } from "../search/form.js";
import { facets, savedQueries } from "../search/sidebar.js";
import { treeEditor } from "../search/tree.js";
import { ask, button, card, check, empty, failure, form, heading, notice, select, submit, toast } from "../widgets.js";

const SORTS = {
  "": "Best matches",
  "-published": "Newest",
  title: "Title",
  creator: "Creator",
  date: "Date, rising",
  "-date": "Date, falling",
  "-size": "Largest",
};
const TYPING_MS = 250;
const EDITORS = { Form: formEditor, Tree: treeEditor };
const EXAMPLES = [
  ["*", "Everything"],
  ['title:"river thames" subject=bridge', "Words in a row, and a whole value"],
  ["date:1990..2004 AND (media=audio OR media=video) AND NOT language=de", "A span of years, with AND, OR and NOT"],
  ["grant(action=play AND price<=5 AND territory=IT)", "A right that is on offer"],
];

/**
 * The form or the tree, kept in step with `box`.
 * @param {HTMLInputElement} box @param {string} first
 */
function editors(box, first) {
  const [panel, trouble] = [h("div"), h("div")];
  const element = h("div", "card stack", panel, trouble);
  let [view, turn, pending] = [first, 0, Promise.resolve(true)];
  /**
   * Only the latest conversion counts. It waits for a pause, since half a value is often a mistake.
   * @param {Props} given @param {(result: Conversion) => void} use @returns {void}
   */
  const convert = (given, use) => {
    const own = ++turn;
    const pause = new Promise((resolve) => setTimeout(resolve, panel.firstChild ? TYPING_MS : 0));
    pending = pause
      .then(() => own === turn && post("conversions", given))
      .then(
        (result) => (own === turn && (fill(trouble), use(result)), true),
        (error) => (own === turn && fill(trouble, failure(error)), false),
      );
  };
  const toBox = (/** @type {Tree} */ tree) =>
    convert(
      { tree: pruned(tree) ?? { kind: "and", parts: [] } },
      ({ query }) => (box.value = query === "*" ? "" : query),
    );
  const fromBox = () => {
    const editor = Object.entries(EDITORS).find(([name]) => name === view)?.[1];
    element.hidden = !editor;
    buttons.forEach((it) => (it.ariaExpanded = String(it.textContent === view)));
    if (editor) convert({ query: box.value.trim() || "*" }, ({ tree }) => fill(panel, editor(asGiven(tree), toBox)));
  };
  const buttons = Object.keys(EDITORS).map((name) =>
    button(name, async () => (await pending, (view = view === name ? "" : name), fill(panel), fromBox()), "slim"),
  );
  box.addEventListener("input", fromBox);
  fromBox();
  return { element, buttons, view: () => view, settled: async () => (await pending) || !view };
}

/** @param {Results} results @returns {string} */
function coverage({ hits, truncated, answered_hubs: answered, skipped_hubs: skipped, silent_hubs: silent }) {
  const found = truncated ? `More than ${count(hits.length)} hits` : several(hits.length, "hit");
  const hubs = [
    answered.length + silent.length > 0 && `${several(answered.length, "hub")} answered`,
    skipped.length > 0 && `${several(skipped.length, "hub")} had nothing that could match`,
    silent.length > 0 && `${count(silent.length)} stayed silent`,
  ].filter(Boolean);
  return hubs.length > 0 ? `${found}. ${hubs.join(", ")}.` : `${found}.`;
}

/** @param {string} query @returns {void} */
function follow(query) {
  const download = h("input", { type: "checkbox" });
  ask(
    "Follow this search",
    [h("p", {}, "Whatever matches from now on appears in the news."), check(download, "Download it as well")],
    "Follow",
    async () => {
      await post("follows", { query, download: download.checked });
      toast("This search is followed");
    },
  );
}

/** @type {Page} */
export async function search({ params }) {
  const [query, sort, chosen] = [
    params.get("q") ?? "",
    params.get("sort") ?? "",
    (params.get("in") ?? "network").split(","),
  ];
  const box = h("input", {
    type: "search",
    value: query,
    placeholder: "Words, or creator:turner AND date:1800..1820",
    "aria-label": "Query",
    spellcheck: "false",
    autofocus: !query,
  });
  const editor = editors(box, params.get("view") ?? "");
  const places = isProducer()
    ? { network: "Network", published: "Published", inbox: "Inbox", library: "Library" }
    : { network: "Network", inbox: "Downloaded" };
  const sources = Object.keys(places).map((value) =>
    h("input", { type: "checkbox", value, checked: chosen.includes(value) }),
  );
  const order = select(SORTS, sort, { class: "slim", "aria-label": "Order" });
  const placeFor = (/** @type {string} */ q) => {
    const among = sources
      .filter((it) => it.checked)
      .map((it) => it.value)
      .join();
    return place(["search"], { q, in: among === "network" ? "" : among, sort: order.value, view: editor.view() });
  };
  const outcome = h("div", "stack");
  const saved = savedQueries();
  const side = h("aside", { class: "stack", "aria-label": "Narrow the search" }, saved.element);
  const wish = () => ({
    query,
    sources: sources.filter((it) => it.checked).map((it) => it.value),
    sort: order.value || null,
  });
  let turn = 0;
  const run = async () => {
    sources[0].checked ||= sources.every((it) => !it.checked);
    const [asked, own] = [wish(), ++turn];
    try {
      const results = /** @type {Results} */ (await post("search", asked));
      if (own !== turn) return;
      const tools = [
        button("Save", () => saved.add(query), "plain"),
        may("publish") && button("Follow this search", () => follow(query), "plain"),
        results.hits.length > 0 && exportButton({ query, sources: asked.sources }, "plain"),
      ];
      fill(
        outcome,
        h(
          "div",
          "row apart small",
          h("p", { class: "soft coverage", role: "status" }, coverage(results)),
          h("div", "row options", tools),
        ),
        results.silent_hubs.length > 0 &&
          notice(`${results.silent_hubs.join(", ")} did not answer, so hits may be missing. Search again in a while`),
        results.hints.map((hint) => notice(hint)),
        results.hits.length > 0
          ? hitList(asked, results)
          : empty(
              "Nothing matches",
              `${results.complete ? "Every catalogue that you chose is accounted for. " : ""}Try fewer words, or the start of one, as in \`bri*\`.`,
            ),
      );
      const narrowed = (/** @type {string} */ test) =>
        placeFor(query === "*" ? test : `${/\bor\b/i.test(query) ? `(${query})` : query} AND ${test}`);
      fill(side, saved.element, results.hits.length > 1 && facets(asked, narrowed));
    } catch (error) {
      if (own === turn) fill(outcome, failure(error));
    }
  };
  // The page stays, so that the focus does.
  const again = () => query && (run(), history.replaceState(null, "", placeFor(query)));
  [...sources, order].forEach((control) => control.addEventListener("change", again));
  const examples = EXAMPLES.map(([q, what]) =>
    h("li", {}, h("a", { href: place(["search"], { q }) }, h("code", {}, q), h("span", "soft small", what))),
  );
  if (query) await run();
  else fill(outcome, card("Some ways to ask", h("ul", "examples", examples)));
  const boxes = h(
    "fieldset",
    { class: "row options", "aria-label": "Where to search" },
    Object.values(places).map((name, index) => check(sources[index], name)),
  );
  return [
    heading("Search"),
    form(
      async () => (await editor.settled()) && go(placeFor(box.value.trim() || "*")),
      h("div", { class: "box", role: "search" }, box, submit("Search")),
      h("div", "row apart small", boxes, h("div", "row options", h("div", "row", editor.buttons), order)),
      editor.element,
    ),
    h("div", "columns", outcome, side),
  ];
}
