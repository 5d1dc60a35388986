// The query as a form, with a test for each standard field.

import { h } from "../dom.js";
import { AX_INFO, DUBLIN_CORE, OF_GRANT, testEditor } from "../fields.js";
import { label } from "../format.js";
import { tabs } from "../widgets.js";

/** @type {Record<string, string>} */
const USUAL = {
  price: "LE",
  from: "LE",
  until: "GE",
  age_min: "LE",
  age_max: "GE",
  action: "EQ",
  currency: "EQ",
  territory: "EQ",
  media: "EQ",
  language: "EQ",
};

/**
 * Inputs for these fields of a group, which gains a blank test for each that it lacks.
 * @param {Group} group @param {string[]} fields @param {() => void} changed @param {Set<Tree>} shown
 * @returns {HTMLElement}
 */
function inputs(group, fields, changed, shown) {
  return h(
    "div",
    "grid form-fields",
    fields.map((field) => {
      const known = group.parts.find((part) => part.kind === "test" && part.field === field);
      const test = /** @type {Test} */ (known ?? { kind: "test", field, operator: USUAL[field] ?? "MATCH", value: "" });
      if (!known) group.parts.push(test);
      shown.add(test);
      return h("div", "field", h("span", {}, label(field)), testEditor(test, label(field), changed));
    }),
  );
}

/** @param {Tree} tree @param {(tree: Tree) => void} changed @returns {HTMLElement} */
export function formEditor(tree, changed) {
  /** @type {Group} */
  const root = tree.kind === "and" ? tree : { kind: "and", parts: [tree] };
  const grant = /** @type {Group} */ (root.parts.find((part) => part.kind === "grant") ?? { kind: "grant", parts: [] });
  const [tell, shown] = [() => changed(root), new Set(/** @type {Tree[]} */ ([grant]))];
  const panels = {
    "Dublin Core": inputs(root, DUBLIN_CORE, tell, shown),
    AXInfo: inputs(root, AX_INFO, tell, shown),
    Rights: h(
      "div",
      "stack",
      h("p", "soft small", "One and the same grant has to meet all of these."),
      inputs(grant, OF_GRANT, tell, shown),
    ),
  };
  if (!root.parts.includes(grant)) root.parts.push(grant);
  const hasMore = [...root.parts, ...grant.parts].some((part) => !shown.has(part));
  return h(
    "div",
    "stack",
    tabs("Kinds of field", panels),
    hasMore && h("p", "soft small", "The query has further parts, which stay as they are. The tree shows them all."),
  );
}
