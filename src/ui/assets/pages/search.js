// The search page. The large box takes any text. The small one holds a query that filters it, of which the form and
// the tree are two more views.

import { post } from "../api.js";
import { fill, h } from "../dom.js";
import { isProducer } from "../live.js";
import { editors } from "../search/editors.js";
import { outcomeOf, searchUrl } from "../search/outcome.js";
import { facets, savedQueries } from "../search/sidebar.js";
import { card, checkbox, errorNotice, form, heading, select, submit } from "../widgets.js";

const SORTS = {
  "": "Best matches",
  "-published": "Newest",
  title: "Title",
  creator: "Creator",
  date: "Date, ascending",
  "-date": "Date, descending",
  "-size": "Largest",
};
const EXAMPLES = [
  ["*", "Everything"],
  ['title:"river thames" subject=bridge', "A phrase, and an exact value"],
  ["date:1990..2004 AND (media=audio OR media=video) AND NOT language=de", "A range of years, with AND, OR and NOT"],
  ["grant(action=play AND territory=IT AND on=today)", "A right that is on offer in Italy today"],
  ["published>now-7d", "New this week"],
];

/** @type {Page} */
export async function search({ params, signal }) {
  const sort = params.get("sort") ?? "";
  const chosen = (params.get("in") ?? "network").split(",");
  const isBlank = !params.get("text") && !params.get("q");
  const box = h("input", {
    type: "search",
    value: params.get("text"),
    placeholder: "A title, a name, a catalogue number, or any words",
    "aria-label": "Words",
    dir: "auto",
    autofocus: isBlank,
  });
  const filter = h("input", {
    class: "filter",
    value: params.get("q"),
    placeholder: "Only where, such as creator:turner AND date:1800..1820",
    "aria-label": "Query",
    spellcheck: "false",
  });
  const sourceLabels = isProducer()
    ? { network: "Network", published: "Published", inbox: "Inbox", library: "Library" }
    : { network: "Network", inbox: "Downloaded" };
  const sources = Object.keys(sourceLabels).map((value) =>
    h("input", { type: "checkbox", value, checked: chosen.includes(value) }),
  );
  // A link or a saved query may sort by any field.
  const order = select(sort in SORTS ? SORTS : { ...SORTS, [sort]: sort }, sort, {
    class: "slim",
    "aria-label": "Order",
  });
  const outcome = h("div", "stack");
  const saved = savedQueries();
  const side = h("aside", { class: "stack", "aria-label": "Narrow the search" }, saved.element);
  const columns = h("div", "columns", outcome, side);

  /** @returns {ShownSearch} */
  const entered = () => ({
    text: box.value.trim() || null,
    query: filter.value.trim() || "*",
    sources: sources.filter((it) => it.checked).map((it) => it.value),
    sort: order.value || null,
  });
  /** @type {{ url: string, tools: HTMLFieldSetElement } | null} */
  let shown = null;
  // While the inputs say something else than the hits, these are dimmed and nothing can be done with the search.
  const markStale = () => {
    const isStale = shown !== null && shown.url !== searchUrl(entered());
    columns.classList.toggle("stale", isStale);
    if (shown) shown.tools.disabled = isStale;
  };
  const editor = editors(filter, params.get("view") ?? "", markStale);

  let latestRequest = 0;
  const run = async () => {
    const request = entered();
    const requestId = ++latestRequest;
    try {
      const results = /** @type {Results} */ (await post("search", { ...request, highlight: true }));
      if (requestId !== latestRequest || signal.aborted) return;
      const { content, tools } = await outcomeOf(request, results, () => saved.add(request));
      if (requestId !== latestRequest) return;
      const narrowed = (/** @type {string} */ condition) => {
        const { query } = request;
        const both = `${/\bor\b/i.test(query) ? `(${query})` : query} AND ${condition}`;
        return searchUrl({ ...request, query: query === "*" ? condition : both }, editor.view());
      };
      shown = { url: searchUrl(request), tools };
      fill(outcome, content);
      fill(side, saved.element, results.hits.length > 1 && facets(request, narrowed));
    } catch (error) {
      if (requestId !== latestRequest) return;
      shown = null;
      fill(outcome, errorNotice(error));
      fill(side, saved.element);
    }
    markStale();
  };
  // The results are replaced without reloading the page, so that the control keeps the focus.
  const submitted = async () => {
    sources[0].checked ||= sources.every((it) => !it.checked);
    markStale();
    if (!(await editor.settled()) || signal.aborted) return;
    const url = searchUrl(entered(), editor.view());
    if (url === location.hash) history.replaceState(null, "", url);
    else history.pushState(null, "", url);
    await run();
  };
  const isUnused = () => latestRequest === 0 && !box.value && !filter.value;
  [...sources, order].forEach((control) => control.addEventListener("change", () => isUnused() || submitted()));
  [box, filter].forEach((input) => input.addEventListener("input", markStale));

  const examples = EXAMPLES.map(([query, what]) =>
    h("li", {}, h("a", { href: searchUrl({ query }) }, h("code", {}, query), h("span", "soft small", what))),
  );
  sources[0].checked ||= sources.every((it) => !it.checked);
  if (isBlank) fill(outcome, card("Example queries", h("ul", "examples", examples)));
  else await run();
  const boxes = h(
    "fieldset",
    { class: "row options", "aria-label": "Where to search" },
    Object.values(sourceLabels).map((name, index) => checkbox(sources[index], name)),
  );
  return [
    heading("Search"),
    form(
      submitted,
      h("div", { class: "box", role: "search" }, box, submit("Search")),
      h("div", "row small", filter, editor.buttons),
      editor.element,
      h("div", "row apart small", boxes, order),
    ),
    columns,
  ];
}
