// The search page. The text box holds the query, and the form and the tree are two more views of it.

import { post } from "../api.js";
import { fill, h, navigate, pageUrl } from "../dom.js";
import { keepEmptyGroups, pruned } from "../fields.js";
import { count, plural } from "../format.js";
import { exportButton, hitList } from "../hits.js";
import { isProducer, may } from "../live.js";
import { formEditor } from "../search/form.js";
import { facets, savedQueries } from "../search/sidebar.js";
import { treeEditor } from "../search/tree.js";
import {
  button,
  card,
  checkbox,
  emptyState,
  errorNotice,
  form,
  heading,
  notice,
  select,
  showDialog,
  submit,
  toast,
} from "../widgets.js";

const SORTS = {
  "": "Best matches",
  "-published": "Newest",
  title: "Title",
  creator: "Creator",
  date: "Date, ascending",
  "-date": "Date, descending",
  "-size": "Largest",
};
const DEBOUNCE_MS = 250;
const EDITORS = { Form: formEditor, Tree: treeEditor };
const EXAMPLES = [
  ["*", "Everything"],
  ['title:"river thames" subject=bridge', "A phrase, and an exact value"],
  ["date:1990..2004 AND (media=audio OR media=video) AND NOT language=de", "A range of years, with AND, OR and NOT"],
  ["grant(action=play AND price<=5 AND territory=IT)", "A right that is on offer"],
];

/**
 * The form or tree editor, which is kept in sync with `box`.
 * @param {HTMLInputElement} box @param {string} first
 */
function editors(box, first) {
  const panel = h("div");
  const errorBox = h("div");
  const element = h("div", "card stack", panel, errorBox);
  let view = first;
  let latestRequest = 0;
  let pending = Promise.resolve(true);
  /**
   * Has the node convert between text and tree. Only the latest conversion counts. It waits for a pause in typing,
   * because a half-typed value is often invalid.
   * @param {Props} given @param {(result: Conversion) => void} use @returns {void}
   */
  const convert = (given, use) => {
    const requestId = ++latestRequest;
    const pause = new Promise((resolve) => setTimeout(resolve, panel.firstChild ? DEBOUNCE_MS : 0));
    pending = pause
      .then(() => requestId === latestRequest && post("conversions", given))
      .then(
        (result) => {
          if (requestId === latestRequest) {
            fill(errorBox);
            use(result);
          }
          return true;
        },
        (error) => {
          if (requestId === latestRequest) fill(errorBox, errorNotice(error));
          return false;
        },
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
    if (editor)
      convert({ query: box.value.trim() || "*" }, ({ tree }) => fill(panel, editor(keepEmptyGroups(tree), toBox)));
  };
  const toggle = async (/** @type {string} */ name) => {
    await pending;
    view = view === name ? "" : name;
    fill(panel);
    fromBox();
  };
  const buttons = Object.keys(EDITORS).map((name) => button(name, () => toggle(name), "slim"));
  box.addEventListener("input", fromBox);
  fromBox();
  return { element, buttons, view: () => view, settled: async () => (await pending) || !view };
}

/**
 * Says how many hits there are, and which hubs they cover. A skipped hub is not a failure: its summary has shown that
 * it has no match.
 * @param {Results} results @returns {string}
 */
function coverage({ hits, truncated, answered_hubs: answered, skipped_hubs: skipped, silent_hubs: silent }) {
  const found = truncated ? `More than ${count(hits.length)} hits` : plural(hits.length, "hit");
  const hubs = [
    answered.length > 0 && `${plural(answered.length, "hub")} answered`,
    skipped.length > 0 && `${plural(skipped.length, "hub has", "hubs have")} no matching records`,
    silent.length > 0 && `${plural(silent.length, "hub")} did not answer in time`,
  ].filter(Boolean);
  return hubs.length > 0 ? `${found}. ${hubs.join(", ")}.` : `${found}.`;
}

/** @param {string} query @returns {void} */
function follow(query) {
  const download = h("input", { type: "checkbox" });
  showDialog(
    "Follow this search",
    [h("p", {}, "Whatever matches from now on appears in the news."), checkbox(download, "Download it as well")],
    "Follow",
    async () => {
      await post("follows", { query, download: download.checked });
      toast("This search is followed");
    },
  );
}

/** @type {Page} */
export async function search({ params }) {
  const query = params.get("q") ?? "";
  const sort = params.get("sort") ?? "";
  const chosen = (params.get("in") ?? "network").split(",");
  const box = h("input", {
    type: "search",
    value: query,
    placeholder: "Words, or creator:turner AND date:1800..1820",
    "aria-label": "Query",
    spellcheck: "false",
    autofocus: !query,
  });
  const editor = editors(box, params.get("view") ?? "");
  const sourceLabels = isProducer()
    ? { network: "Network", published: "Published", inbox: "Inbox", library: "Library" }
    : { network: "Network", inbox: "Downloaded" };
  const sources = Object.keys(sourceLabels).map((value) =>
    h("input", { type: "checkbox", value, checked: chosen.includes(value) }),
  );
  const order = select(SORTS, sort, { class: "slim", "aria-label": "Order" });
  const searchUrl = (/** @type {string} */ q) => {
    const selected = sources
      .filter((it) => it.checked)
      .map((it) => it.value)
      .join();
    return pageUrl(["search"], {
      q,
      in: selected === "network" ? "" : selected,
      sort: order.value,
      view: editor.view(),
    });
  };
  const outcome = h("div", "stack");
  const saved = savedQueries();
  const side = h("aside", { class: "stack", "aria-label": "Narrow the search" }, saved.element);
  const currentSearch = () => ({
    query,
    sources: sources.filter((it) => it.checked).map((it) => it.value),
    sort: order.value || null,
  });
  let latestRequest = 0;
  const run = async () => {
    sources[0].checked ||= sources.every((it) => !it.checked);
    const request = currentSearch();
    const requestId = ++latestRequest;
    try {
      const results = /** @type {Results} */ (await post("search", request));
      if (requestId !== latestRequest) return;
      const tools = [
        button("Save", () => saved.add(query), "plain"),
        may("publish") && button("Follow this search", () => follow(query), "plain"),
        results.hits.length > 0 && exportButton({ query, sources: request.sources }, "plain"),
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
          notice(`${results.silent_hubs.join(", ")} did not answer, so hits may be missing. Search again later`),
        results.hints.map((hint) => notice(hint)),
        results.hits.length > 0
          ? hitList(request, results)
          : emptyState(
              "Nothing matches",
              `${results.complete ? "The search was complete. " : ""}Try fewer words, or a prefix such as \`bri*\`.`,
            ),
      );
      const narrowed = (/** @type {string} */ condition) =>
        searchUrl(query === "*" ? condition : `${/\bor\b/i.test(query) ? `(${query})` : query} AND ${condition}`);
      fill(side, saved.element, results.hits.length > 1 && facets(request, narrowed));
    } catch (error) {
      if (requestId === latestRequest) fill(outcome, errorNotice(error));
    }
  };
  // The results are replaced without reloading the page, so that the control keeps the focus.
  const rerun = () => {
    if (!query) return;
    run();
    history.replaceState(null, "", searchUrl(query));
  };
  [...sources, order].forEach((control) => control.addEventListener("change", rerun));
  const examples = EXAMPLES.map(([q, what]) =>
    h("li", {}, h("a", { href: pageUrl(["search"], { q }) }, h("code", {}, q), h("span", "soft small", what))),
  );
  if (query) await run();
  else fill(outcome, card("Example queries", h("ul", "examples", examples)));
  const boxes = h(
    "fieldset",
    { class: "row options", "aria-label": "Where to search" },
    Object.values(sourceLabels).map((name, index) => checkbox(sources[index], name)),
  );
  return [
    heading("Search"),
    form(
      async () => (await editor.settled()) && navigate(searchUrl(box.value.trim() || "*")),
      h("div", { class: "box", role: "search" }, box, submit("Search")),
      h("div", "row apart small", boxes, h("div", "row options", h("div", "row", editor.buttons), order)),
      editor.element,
    ),
    h("div", "columns", outcome, side),
  ];
}
