// The form view of a query, with one condition for each standard field.

import { h } from "../dom.js";
import { AX_INFO, DUBLIN_CORE, GRANT_FIELDS, asTyped, conditionEditor } from "../fields.js";
import { label } from "../format.js";
import { tabs } from "../widgets.js";

/** @type {Record<string, string>} */
const DEFAULT_OPERATORS = {
  price: "LE",
  from: "LE",
  until: "GE",
  age_min: "LE",
  age_max: "GE",
  action: "EQ",
  currency: "EQ",
  territory: "EQ",
  exclusive: "EQ",
  media: "EQ",
  language: "EQ",
};

/** In these, spaces do not separate the words that are typed. */
const SINGLE_VALUED = /^(date|available_from|age_m..|identifier|language|territory|price|on|from|until)$/;

/**
 * Makes one condition of all those for words in a field, as they were probably typed.
 * @param {Group} group @param {string} field @returns {void}
 */
function joinWords(group, field) {
  const all = group.parts.flatMap((it) =>
    it.kind === "test" && it.field === field && it.operator === "MATCH" ? [it] : [],
  );
  if (all.length < 2 || SINGLE_VALUED.test(field)) return;
  all[0].value = all.map((part) => asTyped(part).value).join(" ");
  group.parts = group.parts.filter((part) => part === all[0] || !all.some((joined) => joined === part));
}

/**
 * The inputs for these fields of a group. A blank condition is added to the group for each field that it lacks.
 * @param {Group} group @param {string[]} fields @param {() => void} changed @param {Set<Tree>} shown
 * @returns {HTMLElement}
 */
function inputs(group, fields, changed, shown) {
  return h(
    "div",
    "grid form-fields",
    fields.map((field) => {
      joinWords(group, field);
      const known = group.parts.find((part) => part.kind === "test" && part.field === field);
      const condition = /** @type {Condition} */ (
        known ?? { kind: "test", field, operator: DEFAULT_OPERATORS[field] ?? "WORDS", value: "" }
      );
      if (!known) group.parts.push(condition);
      shown.add(condition);
      return h("div", "field", h("span", {}, label(field)), conditionEditor(condition, label(field), changed));
    }),
  );
}

/** @param {Tree} tree @param {(tree: Tree) => void} changed @returns {HTMLElement} */
export function formEditor(tree, changed) {
  /** @type {Group} */
  const root = tree.kind === "and" ? tree : { kind: "and", parts: [tree] };
  const grant = /** @type {Group} */ (root.parts.find((part) => part.kind === "grant") ?? { kind: "grant", parts: [] });
  const notify = () => changed(root);
  const shown = new Set(/** @type {Tree[]} */ ([grant]));
  const panels = {
    "Dublin Core": inputs(root, DUBLIN_CORE, notify, shown),
    AXInfo: inputs(root, AX_INFO, notify, shown),
    Rights: h(
      "div",
      "stack",
      h("p", "soft small", "A single grant must meet all of these conditions."),
      inputs(grant, GRANT_FIELDS, notify, shown),
    ),
  };
  if (!root.parts.includes(grant)) root.parts.push(grant);
  const hasMore = [...root.parts, ...grant.parts].some((part) => !shown.has(part));
  return h(
    "div",
    "stack",
    tabs("Kinds of field", panels),
    hasMore && h("p", "soft small", "The query has other conditions, which are kept. The tree shows them all."),
  );
}
