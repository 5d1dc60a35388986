// The tree view of a query, with nested groups of conditions.

import { fill, h } from "../dom.js";
import { AX_INFO, DUBLIN_CORE, GRANT_FIELDS, NODE_FIELDS, conditionEditor, suggestions } from "../fields.js";
import { button, select } from "../widgets.js";

const KINDS = {
  and: "All of these (AND)",
  or: "Any of these (OR)",
  not: "None of these (NOT)",
  grant: "One grant with all of these",
};

/** @returns {Condition} */
const blank = () => ({ kind: "test", field: null, operator: "WORDS", value: "" });

/** @param {Condition} condition @param {() => void} changed @param {Child} removeButton @returns {HTMLElement} */
function conditionRow(condition, changed, removeButton) {
  const oninput = () => {
    condition.field = name.value.trim() || null;
    changed();
  };
  const name = h("input", {
    class: "name",
    list: "fields",
    value: condition.field,
    placeholder: "any text field",
    "aria-label": "Field",
    oninput,
  });
  return h("div", "test row", name, conditionEditor(condition, "Value", changed), removeButton);
}

/** @param {Group} group @param {() => void} changed @param {Child} [removeButton] @returns {HTMLElement} */
function groupBox(group, changed, removeButton) {
  const item = (/** @type {Tree} */ part) => {
    const drop = button(
      "Remove",
      () => {
        group.parts.splice(group.parts.indexOf(part), 1);
        element.remove();
        kind.focus();
        changed();
      },
      "plain small",
    );
    const element = h(
      "li",
      {},
      part.kind === "test" ? conditionRow(part, changed, drop) : groupBox(part, changed, drop),
    );
    return element;
  };
  const add = (/** @type {Tree} */ part) => {
    group.parts.push(part);
    list.appendChild(item(part)).querySelector("input")?.focus();
  };
  const onchange = () => {
    group.kind = /** @type {Group["kind"]} */ (kind.value);
    changed();
  };
  const kind = select(KINDS, group.kind, { "aria-label": "Kind of group", onchange });
  const list = fill(h("ul", "stack tight"), group.parts.map(item));
  const nested = () => add({ kind: group.kind === "or" ? "and" : "or", parts: [blank()] });
  return h(
    "div",
    "group",
    h(
      "div",
      "row",
      kind,
      button("Add a condition", () => add(blank()), "slim"),
      button("Add a group", nested, "slim"),
      removeButton,
    ),
    list,
  );
}

/** @param {Tree} tree @param {(tree: Tree) => void} changed @returns {HTMLElement} */
export function treeEditor(tree, changed) {
  /** @type {Group} */
  const root = tree.kind === "test" ? { kind: "and", parts: [tree] } : tree;
  if (root.parts.length === 0) root.parts.push(blank());
  return h(
    "div",
    {},
    groupBox(root, () => changed(root)),
    suggestions([...DUBLIN_CORE, ...AX_INFO, ...NODE_FIELDS, ...GRANT_FIELDS]),
  );
}
