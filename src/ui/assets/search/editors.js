// Keeps the form and the tree in step with the text of a query.

import { post } from "../api.js";
import { fill, h } from "../dom.js";
import { keepEmptyGroups, pruned } from "../fields.js";
import { button, errorNotice } from "../widgets.js";
import { formEditor } from "./form.js";
import { treeEditor } from "./tree.js";

const DEBOUNCE_MS = 250;
const EDITORS = { Form: formEditor, Tree: treeEditor };

/**
 * The form or tree editor, which is kept in sync with `box`.
 * @param {HTMLInputElement} box @param {string} first @param {() => void} changed
 */
export function editors(box, first, changed) {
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
    convert({ tree: pruned(tree) ?? { kind: "and", parts: [] } }, ({ query }) => {
      box.value = query === "*" ? "" : query;
      changed();
    });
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
