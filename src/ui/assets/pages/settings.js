// The settings page: this node's identity, its health checks, and the keys of config.toml.

import { apiPath, get, post, request, save } from "../api.js";
import { fill, h } from "../dom.js";
import { size, timestamp } from "../format.js";
import { objectUrl } from "../hits.js";
import { live } from "../live.js";
import { badge, button, card, facts, form, heading, notice, prose, submit, table, toast } from "../widgets.js";

/** @type {Record<string, string>} */
const TONES = { ok: "good", warning: "warn", problem: "bad" };

/** The card that says what takes the space. Measuring that reads every folder, so it waits for a click. */
function storageCard() {
  const measure = async () => {
    const it = /** @type {StorageUse} */ (await get("storage"));
    const sizes = facts([
      ["Place", it.path],
      ["Published", size(it.published)],
      ["Inbox", size(it.inbox)],
      ["Encrypted deliveries", size(it.deliveries)],
      ["Unfinished", size(it.unfinished)],
      ["Used", it.quota === null ? size(it.used) : `${size(it.used)} of ${size(it.quota)}`],
      ["Not in the bucket yet", it.not_uploaded === null ? null : size(it.not_uploaded)],
      ["Cached", it.cached === null ? null : size(it.cached)],
      ["Free", size(it.free)],
    ]);
    const rows = it.largest.map(({ name, axoid, version, size: bytes, pinned }) => [
      [axoid ? h("a", { href: objectUrl({ axoid, publisher: null }) }, name) : name, " ", pinned && badge("pinned")],
      version,
      size(bytes),
    ]);
    fill(content, sizes, rows.length > 0 && table(["Largest", "#Version", "#Size"], rows));
  };
  const content = h("div", "stack", h("div", "row", button("Show what takes the space", measure)));
  return card("Storage", content);
}

/** @param {Setting} it @param {(all: Setting[]) => void} saved @returns {HTMLElement} */
function setting(it, saved) {
  const oninput = () => (save.hidden = false);
  const input = h("input", {
    class: "grow",
    id: it.key,
    value: it.value,
    placeholder: it.hidden ? "set, but hidden" : it.example,
    spellcheck: "false",
    disabled: it.key === "database",
    oninput,
  });
  const save = Object.assign(submit("Save"), { hidden: true });
  const name = h(
    "label",
    { for: it.key },
    h("code", {}, it.key),
    " ",
    it.overridden && badge("set by -c for this run", "warn"),
  );
  const write = async () => {
    if (save.hidden) return;
    saved(await post(apiPath`settings/${it.key}`, { value: input.value.trim() || null }));
    save.hidden = true;
    input.focus();
    toast(`${it.key} is saved`);
  };
  return form(write, h("div", "field", name, h("div", "row", input, save)));
}

/** @type {Page} */
export async function settings() {
  const all = /** @type {Setting[]} */ (await get("settings"));
  const restartNotice = h("div");
  const checks = h("div");
  const saved = (/** @type {Setting[]} */ latest) => {
    const keys = latest.filter((it) => it.changed).map((it) => `\`${it.key}\``);
    fill(restartNotice, keys.length > 0 && notice(`Restart the node to apply ${keys.join(", ")}`));
  };
  saved(all);
  const runChecks = async () => {
    const row = (/** @type {Check} */ it) => [
      it.check,
      badge(it.state, TONES[it.state]),
      h("div", {}, prose(it.finding), it.remedy && h("p", "soft small", prose(it.remedy))),
    ];
    fill(checks, table(["Check", "State", "Finding"], (await get("doctor")).checks.map(row)));
  };
  const exportAuditLog = async () => save(await request("POST", "audit/export", {}), "audit.log");
  const groups = [...new Set(all.map((it) => it.help))].map((help) =>
    h(
      "div",
      "setting",
      h("p", "soft", prose(help)),
      h(
        "div",
        "stack tight",
        all.filter((it) => it.help === help).map((it) => setting(it, saved)),
      ),
    ),
  );
  const { name, role, network, address, release, certificate_expires: expires } = live.status;
  return [
    heading("Settings", null, button("Export the audit log", exportAuditLog), button("Check this node", runChecks)),
    restartNotice,
    card(
      "This node",
      facts([
        ["Member", `${name}, a ${role} of ${network}`],
        ["Address", address],
        ["Certified until", timestamp(expires)],
        ["Release", release],
      ]),
      checks,
    ),
    storageCard(),
    card(
      "Configuration",
      h(
        "p",
        "soft",
        "Changes are written to config.toml, and take effect when the node restarts. An empty key has its default value; the grey text shows that or an example.",
      ),
      groups,
    ),
  ];
}
