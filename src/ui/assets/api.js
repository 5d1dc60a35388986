// The API client. The session token is kept in this origin's localStorage and not in a cookie, so the browser never
// sends it to another site, or to another port of this machine.

import { navigate, queryString } from "./dom.js";

const KEY = "axep.token";

export const token = {
  /** @returns {string | null} */
  get: () => localStorage.getItem(KEY),
  /** @param {string | null} value @returns {void} */
  set: (value) => (value ? localStorage.setItem(KEY, value) : localStorage.removeItem(KEY)),
};

/** A failed request. The status is 0 if no response came. */
export class ApiError extends Error {
  /** @param {string} detail @param {number} status */
  constructor(detail, status) {
    super(detail);
    this.status = status;
  }
}

const unreachable = () =>
  new ApiError("The node is not responding. Check that `axep run` is running, and try again", 0);

/** @param {number} status @param {string} body @returns {ApiError} */
function errorOf(status, body) {
  if (status === 401) {
    token.set(null);
    navigate();
    return new ApiError("The session has ended. Sign in again", status);
  }
  try {
    return new ApiError(JSON.parse(body).detail, status);
  } catch {
    return new ApiError(`The node returned the HTTP status ${status}. See its log`, status);
  }
}

/**
 * Sends a request, and throws unless it succeeds. A path without a leading `/` is relative to /api/v1.
 * @param {string} method @param {string} path @param {unknown} [body] @param {AbortSignal} [signal]
 * @returns {Promise<Response>}
 */
export async function request(method, path, body, signal) {
  const headers = { Authorization: `Bearer ${token.get()}`, "Content-Type": "application/json" };
  const url = path.startsWith("/") ? path : `/api/v1/${path}`;
  const response = await fetch(url, { method, headers, signal, body: JSON.stringify(body) }).catch(() => {
    throw unreachable();
  });
  if (!response.ok) throw errorOf(response.status, await response.text());
  return response;
}

/**
 * A template tag that builds an API path, and URL-encodes the values in it.
 * @param {TemplateStringsArray} fixed @param {string[]} values @returns {string}
 */
export const apiPath = (fixed, ...values) => String.raw(fixed, ...values.map(encodeURIComponent));

/** @param {string} path @param {Props} [params] @returns {Promise<any>} */
export const get = async (path, params = {}) => (await request("GET", path + queryString(params))).json();

/** @param {string} path @param {unknown} [body] @returns {Promise<any>} */
export const post = async (path, body = {}) => (await request("POST", path, body)).json();

/** @param {string} path @param {Props} [params] @returns {Promise<any>} */
export const remove = async (path, params = {}) => (await request("DELETE", path + queryString(params))).json();

/**
 * Uploads a file, and reports the number of bytes sent so far.
 * @param {string} path @param {File} file @param {(bytes: number) => void} onProgress @returns {Promise<any>}
 */
export function put(path, file, onProgress) {
  // `fetch` does not report upload progress.
  const xhr = new XMLHttpRequest();
  return new Promise((resolve, reject) => {
    xhr.open("PUT", `/api/v1/${path}`);
    xhr.setRequestHeader("Authorization", `Bearer ${token.get()}`);
    xhr.upload.onprogress = (event) => onProgress(event.loaded);
    xhr.onerror = () =>
      reject(
        new ApiError(`${file.name} could not be uploaded. Check that it exists and that the node has free space`, 0),
      );
    xhr.onload = () =>
      xhr.status === 200 ? resolve(JSON.parse(xhr.response)) : reject(errorOf(xhr.status, xhr.response));
    xhr.send(file);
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
