// The standard metadata fields, and the conditions that a query can put on a field.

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
export const NODE_FIELDS = "member filename size version published axoid".split(" ");
export const GRANT_FIELDS = "action price currency territory on exclusive from until".split(" ");

/** @type {Record<string, string>} */
const PLACEHOLDERS = { date: "1990..2004", territory: "IT, FR", on: "2027-03-01", exclusive: "yes" };

const OPERATORS = {
  WORDS: "has words",
  EQ: "is",
  CONTAINS: "contains",
  STARTWITH: "starts with",
  GE: "at least",
  LE: "at most",
  GT: "more than",
  LT: "less than",
  EXISTS: "exists",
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
 * Groups that have a meaning although they are empty, as in `grant(*)`.
 * @type {WeakSet<Tree>}
 */
const meaningfulGroups = new WeakSet();

/**
 * Remembers the empty groups of a parsed query, before an editor adds blank ones of its own.
 * @param {Tree} tree @returns {Tree}
 */
export function keepEmptyGroups(tree) {
  for (const part of tree.kind === "test" ? [] : tree.parts) {
    if (part.kind !== "test" && part.parts.length === 0) meaningfulGroups.add(part);
    keepEmptyGroups(part);
  }
  return tree;
}

/**
 * Returns the tree without the conditions and groups that were left blank.
 * @param {Tree} tree @returns {Tree | null}
 */
export function pruned(tree) {
  if (tree.kind === "test") return tree.value.trim() || tree.operator === "EXISTS" ? tree : null;
  const parts = tree.parts.flatMap((part) => pruned(part) ?? []);
  return parts.length > 0 || meaningfulGroups.has(tree) ? { kind: tree.kind, parts } : null;
}

/**
 * Turns a parsed condition into what a user would type for it after "has words".
 * @param {Condition} condition @returns {Condition}
 */
export function asTyped(condition) {
  const { operator, value } = condition;
  const isPhrase = operator === "MATCH" && !/^[\p{L}\p{N}-]+\*?$/u.test(value);
  if (isPhrase) condition.value = `"${value.replace(/["“”„]/g, "'")}"`;
  if (operator === "MATCH" || operator === "BETWEEN") condition.operator = "WORDS";
  return condition;
}

/**
 * The operator and value inputs of one condition. They write to `test`.
 * @param {Condition} condition @param {string} name @param {() => void} changed @returns {HTMLElement}
 */
export function conditionEditor(condition, name, changed) {
  asTyped(condition);
  const oninput = () => {
    condition.operator = operator.value;
    condition.value = value.value;
    value.disabled = condition.operator === "EXISTS";
    changed();
  };
  const operator = select(OPERATORS, condition.operator, { "aria-label": `${name}: operator`, onchange: oninput });
  const placeholder = PLACEHOLDERS[condition.field ?? ""];
  const value = h("input", {
    value: condition.value,
    "aria-label": name,
    placeholder,
    disabled: condition.operator === "EXISTS",
    oninput,
  });
  return h("div", "pair", operator, value);
}
