// Helpers for building elements and page URLs. A string only ever becomes a text node or an attribute, never
// markup.

/** @template {Element} E @param {E} element @param {Props} props @param {Child[]} children @returns {E} */
function populate(element, props, children) {
  for (const [key, value] of Object.entries(props)) {
    if (typeof value === "function") element.addEventListener(key.slice(2), /** @type {EventListener} */ (value));
    else if (value === true) element.setAttribute(key, "");
    else if (value !== false && value != null) element.setAttribute(key, String(value));
  }
  return fill(element, children);
}

/** @param {Child} child @returns {(Node | string)[]} */
function nodes(child) {
  if (Array.isArray(child)) return child.flatMap(nodes);
  if (child === false || child == null || child === "") return [];
  return [typeof child === "number" ? String(child) : child];
}

/**
 * Replaces an element's children.
 * @template {Element} E @param {E} element @param {Child[]} children @returns {E}
 */
export function fill(element, ...children) {
  element.replaceChildren(...nodes(children));
  return element;
}

/**
 * Creates an element. If `props` is a string, it is the class. A function among the props is an event listener.
 * @template {keyof HTMLElementTagNameMap} T
 * @param {T} tag @param {Props | string} [props] @param {Child[]} children @returns {HTMLElementTagNameMap[T]}
 */
export function h(tag, props = {}, ...children) {
  return populate(document.createElement(tag), typeof props === "string" ? { class: props || null } : props, children);
}

/** @param {string} tag @param {Props} props @param {Child[]} children @returns {SVGElement} */
export function svg(tag, props, ...children) {
  return populate(document.createElementNS("http://www.w3.org/2000/svg", tag), props, children);
}

/**
 * A query string, without the empty values.
 * @param {Props} params @returns {string}
 */
export function queryString(params) {
  const given = Object.entries(params).filter(([, value]) => value != null && value !== "");
  const query = new URLSearchParams(given.map(([key, value]) => [key, String(value)])).toString();
  return query && `?${query}`;
}

/**
 * The URL fragment of a page.
 * @param {string[]} parts @param {Props} [params] @returns {string}
 */
export function pageUrl(parts, params = {}) {
  return `#/${parts.map(encodeURIComponent).join("/")}${queryString(params)}`;
}

/**
 * Keeps something with this entry of the history, for when Back returns to it.
 * @param {Props} state @returns {void}
 */
export const remember = (state) => history.replaceState({ ...history.state, ...state }, "");

/**
 * Navigates to a page, or reloads the current one.
 * @param {string} [hash] @returns {void}
 */
export function navigate(hash = location.hash) {
  if (hash === location.hash) dispatchEvent(new Event("hashchange"));
  else location.hash = hash;
}
