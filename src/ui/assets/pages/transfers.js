// The transfers page, and the details of one transfer. Both update live.

import { apiPath, get, post, remove } from "../api.js";
import { pieceMap, rateChart } from "../charts.js";
import { fill, h, navigate, pageUrl } from "../dom.js";
import { duration, joinWithDots, plural, rate, size, timestamp } from "../format.js";
import { objectUrl } from "../hits.js";
import { isProducer, live, may, on, sample } from "../live.js";
import {
  badge,
  button,
  card,
  checkbox,
  emptyState,
  facts,
  field,
  heading,
  notice,
  paged,
  showDialog,
  table,
  toast,
} from "../widgets.js";

/** @type {Record<string, string>} */
const TONES = { downloading: "good", seeding: "good", done: "good", paused: "warn", failed: "bad", withdrawn: "bad" };

/** @param {Transfer} it @returns {HTMLElement} */
const stateOf = (it) => badge(it.state, TONES[it.state]);

/** @param {Transfer} it @returns {HTMLElement} */
const linkTo = (it) => h("a", { href: pageUrl(["transfers", it.id]) }, it.name);

/** @param {Transfer} it @param {() => void} onCancelled @returns {void} */
function cancel(it, onCancelled) {
  const erase = h("input", { type: "checkbox" });
  const what = it.path
    ? "It is removed from the inbox, and is no longer seeded."
    : "The data that has arrived is kept for another attempt.";
  showDialog(
    `Cancel ${it.name}?`,
    [h("p", {}, what), checkbox(erase, "Also delete its files")],
    "Yes, cancel it",
    async () => {
      await remove(apiPath`transfers/${it.id}`, { delete: erase.checked });
      onCancelled();
    },
  );
}

/**
 * A transfer's progress bar and buttons. They are updated in place, so that they keep the focus.
 * @param {Transfer} first @param {() => void} cancelled
 */
function progressView(first, cancelled) {
  let it = first;
  const state = h("span");
  const bar = h("progress", { "aria-label": "Progress" });
  const line = h("p", "soft small");
  const errorBox = h("div");
  const pause = button(
    "",
    async () => update(await post(apiPath`transfers/${it.id}`, { paused: it.state !== "paused" })),
    "slim",
  );
  const controls =
    may("publish") &&
    h("div", "row", pause, it.publisher !== live.status.name && button("Cancel", () => cancel(it, cancelled), "slim"));
  const update = (/** @type {Transfer} */ latest) => {
    it = latest;
    const isIncomplete = it.progress < 1;
    fill(state, stateOf(it));
    pause.textContent = it.state === "paused" ? "Resume" : "Pause";
    bar.value = it.progress;
    pause.hidden = ["failed", "done", "withdrawn"].includes(it.state);
    fill(
      line,
      joinWithDots([
        isIncomplete ? `${size(it.progress * it.size)} of ${size(it.size)}` : size(it.size),
        it.download_rate > 0 && isIncomplete && `↓ ${rate(it.download_rate)}`,
        it.upload_rate > 0 && `↑ ${rate(it.upload_rate)}`,
        plural(it.peers, "peer"),
        isIncomplete && it.state === "downloading" && it.seconds_left !== null && `${duration(it.seconds_left)} left`,
      ]),
    );
    fill(
      errorBox,
      [it.error, ...(it.remarks ?? [])].map((text) => text && notice(text)),
    );
  };
  update(it);
  return {
    update,
    element: h(
      "div",
      "stack tight",
      h("div", "row apart", h("div", "row", linkTo(it), state), controls),
      bar,
      line,
      errorBox,
    ),
  };
}

/** @returns {void} */
function fetchLink() {
  const id = h("input", { required: true, spellcheck: "false" });
  showDialog(
    "Download",
    field("AXOID or link", id, "A magnet link, or the URL of a torrent or of any file."),
    "Download",
    async () => {
      toast(`Downloading ${(await post("transfers", { id: id.value.trim() })).name}`);
    },
  );
}

/** @type {Page} */
async function overview({ signal }) {
  const chart = h("div", "card");
  const list = h("div", "stack");
  const idle = h("p", "soft", "No transfer is active. A download that you start from the search appears here.");
  /** @type {Map<string, ReturnType<typeof progressView>>} */
  const views = new Map();
  const rows = (/** @type {Transfer[]} */ all) =>
    all.map((it) => [
      it.axoid ? h("a", { href: objectUrl(it) }, it.name) : it.name,
      it.publisher ?? "external",
      stateOf(it),
      size(it.size),
      size(it.uploaded_bytes),
      h("a", { href: pageUrl(["transfers", it.id]) }, "Details"),
    ]);
  const all = await paged("transfers", (/** @type {Transfer[]} */ page) =>
    page.length > 0
      ? card("All", table(["Name", "From", "State", "#Size", "#Sent", ""], rows(page)))
      : emptyState(
          "No files yet",
          "Search for an object that has files, and download it.",
          h("a", { href: "#/search" }, "Go to the search"),
        ),
  );
  const reload = () => void all.reload().catch(() => {});
  let states = "";
  const update = () => {
    for (const [id, { element }] of views) {
      if (live.transfers.some((it) => it.id === id)) continue;
      views.delete(id);
      element.remove();
    }
    for (const it of live.transfers) {
      const shown = views.get(it.id) ?? progressView(it, reload);
      if (!views.has(it.id)) {
        views.set(it.id, shown);
        list.append(shown.element);
      }
      shown.update(it);
    }
    idle.hidden = views.size > 0;
    const latestStates = live.transfers.map((it) => it.id + it.state).join();
    if (latestStates !== states) {
      states = latestStates;
      reload();
    }
  };
  const draw = () => void fill(chart, rateChart(live.rates));
  on(["transfers"], signal, update);
  on(["tick"], signal, draw);
  on(["transfer-done", "transfer-failed", "missed"], signal, reload);
  update();
  draw();
  return [
    heading(isProducer() ? "Transfers" : "Downloads", null, may("publish") && button("Download a link", fetchLink)),
    chart,
    card("Active", idle, list),
    all.element,
  ];
}

/** @type {Page} */
async function detail({ parts, signal }) {
  const read = () => /** @type {Promise<Transfer>} */ (get(apiPath`transfers/${parts[1]}`));
  const first = await read();
  const rates = /** @type {Rates[]} */ ([]);
  const rest = h("div", "stack");
  const top = progressView(first, () => navigate("#/transfers"));
  const show = (/** @type {Transfer} */ it) => {
    top.update(it);
    sample(rates, [it]);
    const peers = (it.peer_list ?? []).map((peer) => [
      peer.name,
      peer.client,
      pieceMap(peer.pieces, it.pieces),
      size(peer.downloaded_bytes),
      size(peer.uploaded_bytes),
    ]);
    const log = (it.log ?? [])
      .slice(-20)
      .reverse()
      .map((line) => h("li", "row apart", line.text, h("span", "soft small", timestamp(line.time))));
    fill(
      rest,
      card(
        null,
        facts(
          [
            ["Received", size(it.downloaded_bytes)],
            ["Reused", size(it.reused_bytes)],
            ["Sent", size(it.uploaded_bytes)],
          ],
          "figures",
        ),
        rateChart(rates),
      ),
      it.pieces > 0 && card(plural(it.pieces, "piece"), pieceMap(it.held_pieces ?? [], it.pieces, "tall")),
      card(
        "Peers",
        peers.length > 0
          ? table(["Name", "Client", "Pieces", "#Received", "#Sent"], peers)
          : h("p", "soft", "No peer is connected."),
      ),
      log.length > 0 && card("Log", h("ol", "stack tight", log)),
    );
  };
  show(first);
  on(["tick"], signal, () => read().then(show, (error) => fill(rest, notice(error.message))));
  const object = first.axoid && h("a", { class: "button", href: objectUrl(first) }, "Show the object");
  return [
    heading(first.name, first.publisher && `Version ${first.version}, signed by ${first.publisher}`, object),
    h("div", "card", top.element),
    rest,
  ];
}

/** @type {Page} */
export const transfers = (route) => (route.parts[1] ? detail(route) : overview(route));
