// Downloads and uploads as they happen.

import { at, get, post, remove } from "../api.js";
import { pieceMap, rateChart } from "../charts.js";
import { fill, go, h, place } from "../dom.js";
import { dotted, rate, several, size, span, when } from "../format.js";
import { placeOf } from "../hits.js";
import { isProducer, may, now, on, sample } from "../live.js";
import {
  ask,
  badge,
  button,
  card,
  check,
  empty,
  facts,
  field,
  heading,
  notice,
  paged,
  table,
  toast,
} from "../widgets.js";

/** @type {Record<string, string>} */
const TONES = { downloading: "good", seeding: "good", done: "good", paused: "warn", failed: "bad" };

/** @param {Transfer} it @returns {HTMLElement} */
const stateOf = (it) => badge(it.state, TONES[it.state]);

/** @param {Transfer} it @returns {HTMLElement} */
const linkTo = (it) => h("a", { href: place(["transfers", it.id]) }, it.name);

/** @param {Transfer} it @param {() => void} then @returns {void} */
function cancel(it, then) {
  const erase = h("input", { type: "checkbox" });
  const what = it.path
    ? "It leaves the inbox, and is no longer offered to others."
    : "What has arrived is kept for another try.";
  ask(`Cancel ${it.name}?`, [h("p", {}, what), check(erase, "Also delete its files")], "Yes, cancel it", async () => {
    await remove(at`transfers/${it.id}`, { delete: erase.checked });
    then();
  });
}

/**
 * A transfer's bar and buttons. They stay in place as it changes, so that the focus does.
 * @param {Transfer} first @param {() => void} cancelled
 */
function gauge(first, cancelled) {
  let it = first;
  const [state, bar, line, trouble] = [
    h("span"),
    h("progress", { "aria-label": "Progress" }),
    h("p", "soft small"),
    h("div"),
  ];
  const pause = button(
    "",
    async () => update(await post(at`transfers/${it.id}`, { paused: it.state !== "paused" })),
    "slim",
  );
  const controls =
    may("publish") &&
    h("div", "row", pause, it.publisher !== now.status.name && button("Cancel", () => cancel(it, cancelled), "slim"));
  const update = (/** @type {Transfer} */ latest) => {
    it = latest;
    const isComing = it.progress < 1;
    fill(state, stateOf(it));
    pause.textContent = it.state === "paused" ? "Resume" : "Pause";
    [bar.value, pause.hidden] = [it.progress, it.state === "failed" || it.state === "done"];
    fill(
      line,
      dotted([
        isComing ? `${size(it.progress * it.size)} of ${size(it.size)}` : size(it.size),
        it.download_rate > 0 && isComing && `↓ ${rate(it.download_rate)}`,
        it.upload_rate > 0 && `↑ ${rate(it.upload_rate)}`,
        several(it.peers, "peer"),
        isComing && it.state === "downloading" && it.seconds_left !== null && `${span(it.seconds_left)} left`,
      ]),
    );
    fill(trouble, it.error && notice(it.error));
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
      trouble,
    ),
  };
}

/** @returns {void} */
function fetchLink() {
  const id = h("input", { required: true, spellcheck: "false" });
  ask(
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
  const [chart, list] = [h("div", "card"), h("div", "stack")];
  const idle = h("p", "soft", "Nothing is moving. A download that you start from the search appears here.");
  /** @type {Map<string, ReturnType<typeof gauge>>} */
  const gauges = new Map();
  const rows = (/** @type {Transfer[]} */ all) =>
    all.map((it) => [
      it.axoid ? h("a", { href: placeOf(it) }, it.name) : it.name,
      it.publisher ?? "outside",
      stateOf(it),
      size(it.size),
      size(it.uploaded_bytes),
      h("a", { href: place(["transfers", it.id]) }, "Details"),
    ]);
  const all = await paged("transfers", (/** @type {Transfer[]} */ page) =>
    page.length > 0
      ? card("All", table(["Name", "From", "State", "#Size", "#Sent", ""], rows(page)))
      : empty(
          "No files yet",
          "Search for an object that has files, and download it.",
          h("a", { href: "#/search" }, "Go to the search"),
        ),
  );
  const reload = () => void all.reload().catch(() => {});
  let states = "";
  const update = () => {
    for (const [id, { element }] of gauges)
      if (!now.transfers.some((it) => it.id === id)) (gauges.delete(id), element.remove());
    for (const it of now.transfers) {
      const shown = gauges.get(it.id) ?? gauge(it, reload);
      if (!gauges.has(it.id)) (gauges.set(it.id, shown), list.append(shown.element));
      shown.update(it);
    }
    idle.hidden = gauges.size > 0;
    if (states !== (states = now.transfers.map((it) => it.id + it.state).join())) reload();
  };
  const draw = () => void fill(chart, rateChart(now.rates));
  on(["transfers"], signal, update);
  on(["tick"], signal, draw);
  on(["transfer-done", "transfer-failed", "missed"], signal, reload);
  update();
  draw();
  return [
    heading(isProducer() ? "Transfers" : "Downloads", null, may("publish") && button("Download a link", fetchLink)),
    chart,
    card("Under way", idle, list),
    all.element,
  ];
}

/** @type {Page} */
async function detail({ parts, signal }) {
  const read = () => /** @type {Promise<Transfer>} */ (get(at`transfers/${parts[1]}`));
  const [first, rates, rest] = [await read(), /** @type {Rates[]} */ ([]), h("div", "stack")];
  const top = gauge(first, () => go("#/transfers"));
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
      .map((line) => h("li", "row apart", line.text, h("span", "soft small", when(line.time))));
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
      it.pieces > 0 && card(several(it.pieces, "piece"), pieceMap(it.held_pieces ?? [], it.pieces, "tall")),
      card(
        "Peers",
        peers.length > 0
          ? table(["Name", "Program", "Pieces", "#From it", "#To it"], peers)
          : h("p", "soft", "None is connected now."),
      ),
      log.length > 0 && card("Log", h("ol", "stack tight", log)),
    );
  };
  show(first);
  on(["tick"], signal, () => read().then(show, (error) => fill(rest, notice(error.message))));
  const object = first.axoid && h("a", { class: "button", href: placeOf(first) }, "Show the object");
  return [
    heading(first.name, first.publisher && `Version ${first.version}, signed by ${first.publisher}`, object),
    h("div", "card", top.element),
    rest,
  ];
}

/** @type {Page} */
export const transfers = (visit) => (visit.parts[1] ? detail(visit) : overview(visit));
