// Who has signed in, and the node's state as its event stream keeps it up to date.

import { get, request } from "./api.js";

/** Seconds of rates that a chart shows. */
export const HISTORY = 90;

export const now = {
  session: /** @type {Session} */ ({}),
  status: /** @type {Status} */ ({}),
  transfers: /** @type {Transfer[]} */ ([]),
  rates: /** @type {Rates[]} */ ([]),
  connected: true,
};

const bus = new EventTarget();

/** @param {string[]} events @param {AbortSignal} signal @param {() => void} listener @returns {void} */
export function on(events, signal, listener) {
  for (const name of events) bus.addEventListener(name, listener, { signal });
}

/** @param {Access} access @returns {boolean} */
export function may(access) {
  const order = ["read", "publish", "admin"];
  return order.indexOf(now.session.access) >= order.indexOf(access);
}

/** @returns {boolean} */
export const isProducer = () => now.status.role !== "consumer" && now.session.full;

/** @param {Rates[]} history @param {Transfer[]} transfers @returns {void} */
export function sample(history, transfers) {
  const sum = (/** @type {"download_rate" | "upload_rate"} */ key) => transfers.reduce((all, it) => all + it[key], 0);
  history.push({ down: sum("download_rate"), up: sum("upload_rate") });
  history.splice(0, history.length - HISTORY);
}

/** @param {string} message @returns {void} */
function hear(message) {
  const [name, data] = ["event", "data"].map((key) => message.match(new RegExp(`(?:^|\n)${key}: ?([^\n]*)`))?.[1]);
  if (!name || !data) return;
  if (name === "status" || name === "transfers") now[name] = JSON.parse(data);
  now.connected = true;
  bus.dispatchEvent(new Event(name));
}

/**
 * `EventSource` cannot send a token.
 * @param {AbortSignal} signal @returns {Promise<void>}
 */
async function listen(signal) {
  while (!signal.aborted) {
    try {
      const response = await request("GET", "events", undefined, signal);
      const reader = /** @type {ReadableStream} */ (response.body).pipeThrough(new TextDecoderStream()).getReader();
      bus.dispatchEvent(new Event("missed"));
      for (let rest = "", chunk; !(chunk = await reader.read()).done; ) {
        const messages = (rest + chunk.value).split("\n\n");
        rest = messages.pop() ?? "";
        messages.forEach(hear);
      }
    } catch {
      now.connected = signal.aborted;
      bus.dispatchEvent(new Event("status"));
    }
    await new Promise((resolve) => setTimeout(resolve, 2000));
  }
}

/**
 * Keeps `now` up to date until `signal` fires.
 * @param {AbortSignal} signal @returns {Promise<void>}
 */
export async function connect(signal) {
  [now.session, now.status] = await Promise.all([get("session"), get("status")]);
  let stream = new AbortController();
  // A browser opens only six connections to one address, so a hidden tab gives its own up.
  const follow = () => {
    stream.abort();
    stream = new AbortController();
    if (!document.hidden && !signal.aborted) listen(stream.signal);
  };
  const ticking = setInterval(() => {
    if (document.hidden) return;
    sample(now.rates, now.transfers);
    bus.dispatchEvent(new Event("tick"));
  }, 1000);
  document.addEventListener("visibilitychange", follow, { signal });
  signal.addEventListener("abort", () => (clearInterval(ticking), follow()));
  follow();
}
