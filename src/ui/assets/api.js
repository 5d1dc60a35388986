// Calling the node. The session's token is kept in this origin's storage and not in a cookie, so no
// other site, and no other port of this machine, ever has it sent.

import { go, queryOf } from "./dom.js";

const KEY = "axep.token";

export const token = {
  /** @returns {string | null} */
  get: () => localStorage.getItem(KEY),
  /** @param {string | null} value @returns {void} */
  set: (value) => (value ? localStorage.setItem(KEY, value) : localStorage.removeItem(KEY)),
};

export class Problem extends Error {
  /** @param {string} detail @param {number} status */
  constructor(detail, status) {
    super(detail);
    this.status = status;
  }
}

const unreachable = () => new Problem("The node does not answer. See that `axep run` is running, and try again", 0);

/** @param {number} status @param {string} body @returns {Problem} */
function problemOf(status, body) {
  if (status === 401) {
    token.set(null);
    go();
    return new Problem("The session has ended. Sign in again", status);
  }
  try {
    return new Problem(JSON.parse(body).detail, status);
  } catch {
    return new Problem(`The node has answered with the status ${status}. See its log`, status);
  }
}

/**
 * A response that is no failure. A path without a `/` in front is below /api/v1.
 * @param {string} method @param {string} path @param {unknown} [body] @param {AbortSignal} [signal]
 * @returns {Promise<Response>}
 */
export async function request(method, path, body, signal) {
  const headers = { Authorization: `Bearer ${token.get()}`, "Content-Type": "application/json" };
  const url = path.startsWith("/") ? path : `/api/v1/${path}`;
  const response = await fetch(url, { method, headers, signal, body: JSON.stringify(body) }).catch(() => {
    throw unreachable();
  });
  if (!response.ok) throw problemOf(response.status, await response.text());
  return response;
}

/**
 * A path with its values escaped.
 * @param {TemplateStringsArray} fixed @param {string[]} values @returns {string}
 */
export const at = (fixed, ...values) => String.raw(fixed, ...values.map(encodeURIComponent));

/** @param {string} path @param {Props} [params] @returns {Promise<any>} */
export const get = async (path, params = {}) => (await request("GET", path + queryOf(params))).json();

/** @param {string} path @param {unknown} [body] @returns {Promise<any>} */
export const post = async (path, body = {}) => (await request("POST", path, body)).json();

/** @param {string} path @param {Props} [params] @returns {Promise<any>} */
export const remove = async (path, params = {}) => (await request("DELETE", path + queryOf(params))).json();

/**
 * Sends a file.
 * @param {string} path @param {File} file @param {(bytes: number) => void} sent @returns {Promise<any>}
 */
export function put(path, file, sent) {
  // `fetch` does not tell how far a body has got.
  const call = new XMLHttpRequest();
  return new Promise((resolve, reject) => {
    call.open("PUT", `/api/v1/${path}`);
    call.setRequestHeader("Authorization", `Bearer ${token.get()}`);
    call.upload.onprogress = (event) => sent(event.loaded);
    call.onerror = () =>
      reject(new Problem(`${file.name} could not be sent. See that it is there, and that the node's disk has room`, 0));
    call.onload = () =>
      call.status === 200 ? resolve(JSON.parse(call.response)) : reject(problemOf(call.status, call.response));
    call.send(file);
  });
}

/**
 * Hands a response to the browser as a download.
 * @param {Response} response @param {string} name @returns {Promise<void>}
 */
export async function save(response, name) {
  const link = Object.assign(document.createElement("a"), {
    href: URL.createObjectURL(await response.blob()),
    download: name,
  });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
