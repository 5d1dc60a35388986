// The search page's sidebar: facets that narrow the search, and the operator's saved queries.

import { get, post, remove } from "../api.js";
import { fill, h } from "../dom.js";
import { count, label } from "../format.js";
import { button, errorNotice, field, showDialog, toast } from "../widgets.js";
import { searchUrl } from "./outcome.js";

const VALUES_SHOWN = 6;

/** @param {Props} search @param {(condition: string) => string} narrowed @returns {HTMLElement} */
export function facets(search, narrowed) {
  const box = h("div", "stack");
  const show = (/** @type {Facets} */ { facets: all, counted, truncated }) => {
    const selective = all.filter(({ values }) => truncated || values.some(({ hits }) => hits < counted));
    const lists = selective.map(({ field: name, values }) => {
      const links = values.map(({ value, hits, query }) =>
        h(
          "li",
          {},
          h("a", { href: narrowed(query), title: value }, h("span", {}, value), h("span", "soft", count(hits))),
        ),
      );
      const list = h("ul", {}, links.slice(0, VALUES_SHOWN));
      const more = button(
        "More",
        () => {
          fill(list, links);
          links[VALUES_SHOWN].querySelector("a")?.focus();
          more.remove();
        },
        "plain small",
      );
      return h(
        "section",
        "facet",
        h("h3", {}, name === "action" ? "Rights" : label(name)),
        list,
        links.length > VALUES_SHOWN && more,
      );
    });
    fill(box, lists, truncated && h("p", "soft small", "Each value has at least this many hits."));
  };
  post("facets", search).then(show, (error) => fill(box, errorNotice(error)));
  return box;
}

/** @param {ShownSearch} search @returns {string} */
const describe = ({ text, query }) => [text, text && query === "*" ? "" : query].filter(Boolean).join(", ");

/** @returns {{ element: HTMLElement, add: (search: ShownSearch) => void }} */
export function savedQueries() {
  const element = h("div", "facet");
  const entry = (/** @type {SavedQuery} */ saved) => {
    const { name } = saved;
    const deleteQuery = async () => {
      await remove("saved-queries", { name });
      await load();
    };
    const drop = button("×", deleteQuery, "plain");
    drop.ariaLabel = `Delete ${name}`;
    return h(
      "li",
      {},
      h("span", {}, h("a", { href: searchUrl(saved), title: describe(saved) }, h("span", {}, name)), drop),
    );
  };
  const show = (/** @type {SavedQuery[]} */ all) =>
    fill(element, all.length > 0 && [h("h3", {}, "Saved queries"), h("ul", {}, all.map(entry))]);
  const load = () => get("saved-queries").then(show, (error) => fill(element, errorNotice(error)));
  const add = (/** @type {ShownSearch} */ search) => {
    const name = h("input", { required: true, maxlength: 100, value: describe(search).slice(0, 100) });
    const save = async () => {
      await post("saved-queries", { name: name.value, ...search });
      toast("The query is saved");
      load();
    };
    showDialog("Save this query", field("Name", name), "Save", async () => {
      const all = /** @type {SavedQuery[]} */ (await get("saved-queries"));
      const old = all.find((it) => it.name === name.value.trim());
      if (!old) return save();
      const question = h("p", {}, `“${old.name}” is saved already, as `, h("code", {}, describe(old)), ".");
      showDialog("Replace the saved query?", question, "Replace it", save);
    });
    name.select();
  };
  load();
  return { element, add };
}
