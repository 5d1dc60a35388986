// The deliveries from and to this member, and the form that sends files.

import { apiPath, get, post, remove, save } from "../api.js";
import { h, pageUrl } from "../dom.js";
import { joinWithDots, size, timestamp } from "../format.js";
import { objectLink } from "../hits.js";
import { isProducer, may, refreshOn } from "../live.js";
import { decline, deliveryEditor, showSent } from "../trade.js";
import { filePicker, uploader } from "../upload.js";
import { badge, button, card, emptyState, field, form, heading, paged, showDialog, submit, table } from "../widgets.js";

/** @type {Record<string, string>} */
const TONES = { offered: "warn", held: "warn", receiving: "good", received: "good", declined: "bad", expired: "bad" };

/** @param {Delivery} it @returns {Child} */
function stateOf(it) {
  const isWaiting = it.state === "offered" && !it.notified;
  const holder = it.held_by && [
    `${it.held_by} holds it until `,
    timestamp(it.held_until),
    !it.incoming && `. ${it.to} can get it without this node.`,
  ];
  return h(
    "div",
    "stack tight",
    h("div", {}, badge(it.state, TONES[it.state])),
    it.state === "receiving" && h("progress", { value: it.progress, "aria-label": "Progress" }),
    h("p", "soft small", holder || it.reason || timestamp(it.received) || (isWaiting && `${it.to} has not heard yet`)),
  );
}

/** @param {Delivery} it @param {() => unknown} changed @returns {Child} */
function actions(it, changed) {
  const path = apiPath`deliveries/${it.id}`;
  const saveReceipt = async () => {
    const { text } = await get(`${path}/receipt`, { member: it.to });
    await save(new Response(text), `receipt-${it.id}-${it.to}.txt`);
  };
  const cancel = () =>
    showDialog("Cancel this delivery?", h("p", {}, "It ends for all who do not have it yet."), "Yes, cancel it", () =>
      remove(path).then(changed),
    );
  if (it.state === "received") return button("Receipt", saveReceipt, "slim");
  if (it.state === "declined" || it.state === "expired" || !may("publish")) return null;
  if (!it.incoming) return button("Cancel", cancel, "slim");
  return [
    it.transfer
      ? h("a", { class: "button slim", href: pageUrl(["transfers", it.transfer]) }, "Details")
      : button("Accept", () => post(`${path}/accept`).then(changed), "slim primary"),
    button("Decline", () => decline(path, it.from, changed), "slim"),
  ];
}

/** @type {Page} */
export async function deliveries({ signal }) {
  const reload = () => list.reload();
  const row = (/** @type {Delivery} */ it) => [
    h(
      "div",
      {},
      objectLink({ ...it, title: it.title ?? it.name, publisher: it.from }),
      h("p", { class: "soft small clamp", dir: "auto" }, joinWithDots([size(it.size), it.note])),
    ),
    it.incoming ? `from ${it.from}` : `to ${it.to}`,
    timestamp(it.offered),
    stateOf(it),
    actions(it, reload),
  ];
  /** @type {Paged} */
  const list = await paged("deliveries", (all) =>
    all.length > 0
      ? card(null, table(["Package", "Member", "Offered", "State", ""], all.map(row)))
      : emptyState("No deliveries yet", "What is sent to this member appears here, to be accepted or declined."),
  );
  refreshOn(["delivery-offered", "received", "declined", "expired"], signal, reload);
  const send = isProducer() && may("publish") && h("a", { class: "button primary", href: "#/send" }, "Send files");
  return [
    heading("Deliveries", "A recipient signs a receipt once it has verified the whole package.", send),
    list.element,
  ];
}

/** @type {Page} */
export async function send({ signal }) {
  const picker = filePicker("Drop a file here, or choose a folder.");
  const title = h("input", { name: "title" });
  const delivery = deliveryEditor();
  const bar = h("progress", { hidden: true, "aria-label": "Upload" });
  const upload = uploader("deliveries", bar, signal);
  const start = async () => {
    if (picker.files().length === 0) throw new Error("Choose a file or a folder");
    const metadata = title.value.trim() ? { title: [title.value] } : {};
    showSent(await upload(picker.files(), { metadata, ...delivery.read() }));
  };
  return [
    heading("Send files", "They are published for the recipients alone, who are told at once."),
    form(
      start,
      card("Files", picker.element, field("Title", title)),
      card("Delivery", delivery.element),
      bar,
      h("div", {}, submit("Send")),
    ),
  ];
}
