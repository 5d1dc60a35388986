// The session and the node's live state, which the API's event stream keeps up to date.

import { get, request } from "./api.js";

/** Seconds of rates that a chart shows. */
export const HISTORY = 90;
const REFRESH_TICKS = 3;

export const live = {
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

/**
 * Calls `reload` after any of `events`, and every few seconds for what has no event, but at most once a second.
 * @param {string[]} events @param {AbortSignal} signal @param {() => Promise<unknown>} reload @returns {void}
 */
export function refreshOn(events, signal, reload) {
  let ticksLeft = REFRESH_TICKS;
  on([...events, "missed"], signal, () => (ticksLeft = 0));
  on(["tick"], signal, () => {
    if (--ticksLeft > 0) return;
    ticksLeft = REFRESH_TICKS;
    // The banner says so if the node is not responding.
    reload().catch(() => {});
  });
}

/** @param {Access} access @returns {boolean} */
export function may(access) {
  const order = ["read", "publish", "admin"];
  return order.indexOf(live.session.access) >= order.indexOf(access);
}

/** @returns {boolean} */
export const isProducer = () => live.status.role !== "consumer" && live.session.full;

/** @param {Rates[]} history @param {Transfer[]} transfers @returns {void} */
export function sample(history, transfers) {
  const sum = (/** @type {"download_rate" | "upload_rate"} */ key) => transfers.reduce((all, it) => all + it[key], 0);
  history.push({ down: sum("download_rate"), up: sum("upload_rate") });
  history.splice(0, history.length - HISTORY);
}

/** @param {string} message @returns {void} */
function handleMessage(message) {
  const [name, data] = ["event", "data"].map((key) => message.match(new RegExp(`(?:^|\n)${key}: ?([^\n]*)`))?.[1]);
  if (!name || !data) return;
  if (name === "status" || name === "transfers") live[name] = JSON.parse(data);
  live.connected = true;
  bus.dispatchEvent(new Event(name));
}

/**
 * Reads the event stream, and reconnects when it ends. It uses `fetch`, because `EventSource` cannot send a token.
 * The event "missed" tells pages that they may have missed events.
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
        messages.forEach(handleMessage);
      }
    } catch {
      live.connected = signal.aborted;
      bus.dispatchEvent(new Event("status"));
    }
    await new Promise((resolve) => setTimeout(resolve, 2000));
  }
}

/**
 * Loads `live`, and keeps it up to date until `signal` is aborted.
 * @param {AbortSignal} signal @returns {Promise<void>}
 */
export async function connect(signal) {
  const [session, status] = await Promise.all([get("session"), get("status")]);
  live.session = session;
  live.status = status;
  let stream = new AbortController();
  // A browser opens only six connections to one origin, so a hidden tab closes its stream.
  const restartStream = () => {
    stream.abort();
    stream = new AbortController();
    if (!document.hidden && !signal.aborted) listen(stream.signal);
  };
  const timer = setInterval(() => {
    if (document.hidden) return;
    sample(live.rates, live.transfers);
    bus.dispatchEvent(new Event("tick"));
  }, 1000);
  document.addEventListener("visibilitychange", restartStream, { signal });
  signal.addEventListener("abort", () => {
    clearInterval(timer);
    restartStream();
  });
  restartStream();
}
