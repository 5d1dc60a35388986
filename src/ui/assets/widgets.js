// The widgets that the pages are built from.

import { request } from "./api.js";
import { fill, h, queryString } from "./dom.js";
import { count, sentence } from "./format.js";

const PAGE_ITEMS = 50;

/** @param {Child} title @param {Child} [about] @param {Child[]} actions @returns {HTMLElement} */
export function heading(title, about, ...actions) {
  const text = h("div", "stack tight grow", h("h1", { dir: "auto" }, title), about && h("p", "soft", about));
  return h("header", "row apart", text, h("div", "row", actions));
}

/** @param {Child} title @param {Child[]} content @returns {HTMLElement} */
export const card = (title, ...content) => h("section", "card stack", title && h("h2", {}, title), content);

/** @param {Child} text @param {string} [tone] @returns {HTMLElement} */
export const badge = (text, tone = "") => h("span", `badge ${tone}`, text);

/**
 * Renders the text between backticks as code.
 * @param {string} text @returns {Child}
 */
export const prose = (text) => text.split("`").map((part, index) => (index % 2 ? h("code", {}, part) : part));

/** @param {string} text @param {string} [tone] @returns {HTMLElement} */
export const notice = (text, tone = "warn") =>
  h("p", { class: `notice ${tone}`, role: tone === "bad" && "alert" }, prose(sentence(text)));

/** @param {unknown} error @returns {HTMLElement} */
export const errorNotice = (error) => notice(error instanceof Error ? error.message : String(error), "bad");

/** @param {string} title @param {string} advice @param {Child} [action] @returns {HTMLElement} */
export const emptyState = (title, advice, action) =>
  h("div", "card empty stack tight", h("h2", {}, title), h("p", {}, prose(advice)), action);

/**
 * Shows a toast. A success disappears after five seconds; a warning or an error stays until it is closed.
 * @param {string} text @param {string} [tone] @returns {void}
 */
export function toast(text, tone = "good") {
  const close = h("button", { class: "plain", onclick: () => shown.remove() }, "Close");
  const shown = h("div", `notice ${tone}`, h("span", {}, prose(sentence(text))), tone !== "good" && close);
  fill(/** @type {HTMLElement} */ (document.getElementById("toasts")), shown);
  if (tone === "good") setTimeout(() => shown.remove(), 5000);
}

/**
 * Runs `work` unless `control` is busy already.
 * @param {Element} control @param {() => unknown} work @param {(error: Error) => void} failed
 * @returns {Promise<void>}
 */
async function whileBusy(control, work, failed) {
  if (control.ariaDisabled === "true") return;
  // A disabled button would lose the focus.
  control.ariaDisabled = "true";
  try {
    await work();
  } catch (error) {
    failed(/** @type {Error} */ (error));
  }
  control.ariaDisabled = null;
}

/** @param {Child} text @param {() => unknown} work @param {string} [style] @returns {HTMLButtonElement} */
export function button(text, work, style = "") {
  const onclick = () => whileBusy(element, work, (error) => toast(error.message, "bad"));
  const element = h("button", { type: "button", class: style || null, onclick }, text);
  return element;
}

/**
 * A form that shows the error if `submit` fails, and keeps what was typed.
 * @param {() => unknown} submit @param {Child[]} content @returns {HTMLFormElement}
 */
export function form(submit, ...content) {
  const errorBox = h("div");
  const onsubmit = (/** @type {SubmitEvent} */ event) => {
    event.preventDefault();
    fill(errorBox);
    whileBusy(event.submitter ?? errorBox, submit, (error) =>
      fill(errorBox, errorNotice(error)).scrollIntoView({ block: "nearest" }),
    );
  };
  return h("form", { class: "stack", onsubmit }, content, errorBox);
}

/** @param {string} text @param {string} [style] @returns {HTMLButtonElement} */
export const submit = (text, style = "primary") => h("button", { type: "submit", class: style }, text);

/** @param {Child} name @param {Child} control @param {string} [help] @returns {HTMLElement} */
export const field = (name, control, help) =>
  h("label", "field", h("span", {}, name), control, help && h("span", "soft small", prose(help)));

/** @param {HTMLInputElement} box @param {Child} text @returns {HTMLElement} */
export const checkbox = (box, text) => h("label", "check", box, text);

/**
 * @param {Record<string, string>} options @param {string} chosen @param {Props} [props] @returns {HTMLSelectElement}
 */
export function select(options, chosen, props = {}) {
  return h(
    "select",
    props,
    Object.entries(options).map(([value, text]) => h("option", { value, selected: value === chosen }, text)),
  );
}

/** @param {[string, Child][]} pairs @param {string} [style] @returns {HTMLElement} */
export function facts(pairs, style = "facts") {
  const given = pairs.filter(([, value]) => value || value === 0);
  const shown = given.map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]);
  return h("dl", style, style === "facts" ? shown : shown.map((pair) => h("div", {}, pair)));
}

/**
 * A column whose name starts with `#` holds numbers, and one without a name holds buttons.
 * @param {string[]} columns @param {Child[][]} rows @returns {HTMLElement}
 */
export function table(columns, rows) {
  const names = columns.map((name) => name.replace("#", ""));
  const styles = columns.map((name) => (name.startsWith("#") ? "number" : name ? null : "actions"));
  const cell = (/** @type {Child} */ value, /** @type {number} */ index) =>
    h(
      "td",
      { class: styles[index], "data-label": names[index] || null },
      names[index] ? value : h("div", "row", value),
    );
  const head = h(
    "tr",
    {},
    names.map((name, index) => h("th", { class: styles[index], scope: "col" }, name)),
  );
  return h(
    "table",
    {},
    h("thead", {}, head),
    h(
      "tbody",
      {},
      rows.map((row) => h("tr", {}, row.map(cell))),
    ),
  );
}

/**
 * Shows one of the API's lists, with buttons for the previous and next page. A reload that finds no change leaves
 * the elements, and so the focus, as they are.
 * @param {string} path @param {(body: any, first: boolean) => Child} show @param {Props} [params]
 * @returns {Promise<Paged>}
 */
export async function paged(path, show, params = {}) {
  const items = h("div");
  const range = h("span", "soft small");
  let offset = 0;
  let shown = "";
  const step = (/** @type {number} */ pages) => () => load(offset + pages * PAGE_ITEMS);
  const previous = button("Previous", step(-1), "slim");
  const next = button("Next", step(1), "slim");
  const pager = h("div", "row apart", range, h("div", "row", previous, next));
  const load = async (/** @type {number} */ from) => {
    const response = await request("GET", path + queryString({ ...params, limit: PAGE_ITEMS, offset: from }));
    const total = Number(response.headers.get("x-total-count"));
    const body = await response.text();
    if (body !== shown) fill(items, show(JSON.parse(body), from === 0));
    shown = body;
    offset = from;
    previous.disabled = from === 0;
    next.disabled = !response.headers.has("link");
    fill(
      range,
      total
        ? `${count(from + 1)} to ${count(Math.min(from + PAGE_ITEMS, total))} of ${count(total)}`
        : `From ${count(from + 1)}`,
    );
    pager.hidden = previous.disabled && next.disabled;
  };
  await load(0);
  return { element: h("div", "stack", items, pager), reload: () => load(offset) };
}

/** @param {string} name @param {Record<string, HTMLElement>} panels @returns {HTMLElement} */
export function tabs(name, panels) {
  const all = Object.entries(panels);
  const choose = (/** @type {number} */ chosen) =>
    all.forEach(([, panel], index) => {
      panel.hidden = index !== chosen;
      Object.assign(buttons[index], { ariaSelected: String(index === chosen), tabIndex: index === chosen ? 0 : -1 });
    });
  const buttons = all.map(([text, panel], index) => {
    Object.assign(panel, { role: "tabpanel", ariaLabel: text });
    const onkeydown = (/** @type {KeyboardEvent} */ event) => {
      const step = { ArrowRight: 1, ArrowLeft: all.length - 1 }[event.key];
      if (!step) return;
      choose((index + step) % all.length);
      buttons[(index + step) % all.length].focus();
    };
    return h("button", { type: "button", role: "tab", onclick: () => choose(index), onkeydown }, text);
  });
  choose(0);
  return h("div", "stack", h("div", { role: "tablist", "aria-label": name }, buttons), Object.values(panels));
}

/**
 * Opens a modal dialog, which stays open if `work` fails. Without `action` it only has a Close button.
 * @param {string} title @param {Child} content @param {string} [action] @param {() => unknown} [work] @returns {void}
 */
export function showDialog(title, content, action, work) {
  const buttons = h(
    "div",
    "row",
    action && submit(action),
    button(action ? "Cancel" : "Close", () => dialog.close()),
  );
  const done = async () => {
    await work?.();
    dialog.close();
  };
  const body = form(done, h("h2", {}, title), content, buttons);
  const dialog = h("dialog", { class: "card", "aria-label": title, onclose: () => dialog.remove() }, body);
  document.body.append(dialog);
  dialog.showModal();
}

/**
 * Shows a secret in a dialog, with a button to copy it.
 * @param {string} title @param {string} advice @param {string} secret @returns {void}
 */
export function showSecret(title, advice, secret) {
  // The clipboard API is missing on a page that came over plain HTTP from another machine.
  /** @type {HTMLElement} */
  const copy =
    navigator.clipboard &&
    button(
      "Copy",
      async () => {
        await navigator.clipboard.writeText(secret);
        fill(copy, "Copied");
      },
      "slim",
    );
  showDialog(title, [h("p", {}, prose(advice)), h("code", "secret", secret), h("div", {}, copy)]);
}
