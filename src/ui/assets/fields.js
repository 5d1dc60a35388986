// The fields that every network has, and the tests that a query can make of one.

import { h } from "./dom.js";
import { select } from "./widgets.js";

export const DUBLIN_CORE =
  "title creator subject description publisher contributor date type format identifier source language relation coverage rights".split(
    " ",
  );
export const AX_INFO =
  "owner distributor status access_mode media age_min age_max business_model cultural_level delivery available_from".split(
    " ",
  );
export const OF_NODE = "member filename size version published axoid".split(" ");
export const OF_GRANT = "action price currency territory from until".split(" ");

const OPERATORS = {
  MATCH: "has words",
  EQ: "is",
  CONTAINS: "contains",
  STARTWITH: "starts with",
  GE: "at least",
  LE: "at most",
  GT: "more than",
  LT: "less than",
  EXISTS: "is there",
};

/**
 * The list of names for an input with `list="fields"`.
 * @param {string[]} names @returns {HTMLElement}
 */
export const suggestions = (names) =>
  h(
    "datalist",
    { id: "fields" },
    names.map((value) => h("option", { value })),
  );

/**
 * Groups that mean something although they are empty, as in `grant(*)`.
 * @type {WeakSet<Tree>}
 */
const meant = new WeakSet();

/**
 * Notes the groups that a query has come with, before an editor adds its blanks.
 * @param {Tree} tree @returns {Tree}
 */
export function asGiven(tree) {
  for (const part of tree.kind === "test" ? [] : tree.parts) {
    if (part.kind !== "test" && part.parts.length === 0) meant.add(part);
    asGiven(part);
  }
  return tree;
}

/**
 * The tree without what has not been filled in.
 * @param {Tree} tree @returns {Tree | null}
 */
export function pruned(tree) {
  if (tree.kind === "test") return tree.value.trim() || tree.operator === "EXISTS" ? tree : null;
  const parts = tree.parts.flatMap((part) => pruned(part) ?? []);
  return parts.length > 0 || meant.has(tree) ? { kind: tree.kind, parts } : null;
}

/**
 * An operator and a value, which write to `test`.
 * @param {Test} test @param {string} name @param {() => void} changed @returns {HTMLElement}
 */
export function testEditor(test, name, changed) {
  const oninput = () => {
    const isRange = operator.value === "MATCH" && /^[\w+.:-]+\.\.[\w+.:-]+$/.test(value.value.trim());
    [test.operator, test.value] = [isRange ? "BETWEEN" : operator.value, value.value];
    value.disabled = test.operator === "EXISTS";
    changed();
  };
  const operator = select(OPERATORS, test.operator, { "aria-label": `${name}: test`, onchange: oninput });
  const placeholder = test.field === "date" && "1990..2004";
  const value = h("input", {
    value: test.value,
    "aria-label": name,
    placeholder,
    disabled: test.operator === "EXISTS",
    oninput,
  });
  return h("div", "pair", operator, value);
}
