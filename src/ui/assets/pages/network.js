// The network page: a diagram of the topology, and each member's leases and traffic.

import { get } from "../api.js";
import { fill, h, navigate, svg } from "../dom.js";
import { count, duration, plural, size } from "../format.js";
import { live } from "../live.js";
import { badge, button, card, facts, heading, notice, table } from "../widgets.js";

const WIDTH = 860;
const HEIGHT = 460;

/** With more leaves than this, the diagram omits them. */
const MAX_LEAVES = 120;
/** With more members of one kind than this, the diagram omits their names. */
const MAX_NAMES = 36;
const ROWS_SHOWN = 200;

/**
 * Places the hubs on a ring, and the other members around it, each near its hubs.
 * @param {Participant[]} hubs @param {Participant[]} others @returns {Map<string, number[]>}
 */
function layOut(hubs, others) {
  const pointAt = (/** @type {number} */ angle, /** @type {number} */ radius) => [
    WIDTH / 2 + Math.sin(angle) * radius * (WIDTH / 2 - 80),
    HEIGHT / 2 - 6 - Math.cos(angle) * radius * (HEIGHT / 2 - 40),
  ];
  const angleOf = (/** @type {number} */ index, /** @type {number} */ of) => (2 * Math.PI * index) / of;
  const angles = new Map(
    hubs.map((hub, index) => [hub.name, angleOf(index, hubs.length) + (hubs.length === 2 ? Math.PI / 2 : 0)]),
  );
  const mean = (/** @type {number[]} */ all) =>
    Math.atan2(
      all.reduce((sum, it) => sum + Math.sin(it), 0),
      all.reduce((sum, it) => sum + Math.cos(it), 0),
    );
  const preferred = others.map((it) => ({
    name: it.name,
    angle: mean([...it.hubs, ...it.leases.map((lease) => lease.hub)].map((hub) => angles.get(hub) ?? 0)),
  }));
  preferred.sort((a, b) => a.angle - b.angle);
  const shift = mean(preferred.map(({ angle }, index) => angle - angleOf(index, preferred.length)));
  const inner = hubs.length === 1 ? 0 : others.length === 0 ? 1 : hubs.length > 8 ? 0.68 : 0.45;
  const positions = new Map([...angles].map(([name, angle]) => [name, pointAt(angle, inner)]));
  preferred.forEach(({ name }, index) => positions.set(name, pointAt(angleOf(index, preferred.length) + shift, 1)));
  return positions;
}

/** @param {Participant[]} members @returns {Child} */
function diagram(members) {
  const hubs = members.filter((it) => it.role === "hub");
  const leaves = members.filter((it) => it.role !== "hub");
  const others = leaves.length > MAX_LEAVES ? leaves.filter((it) => it.name === live.status.name) : leaves;
  const positions = layOut(hubs, others);
  const drawn = [...others, ...hubs];
  const lines = drawn.flatMap((it) =>
    it.hubs
      .filter((hub) => positions.has(hub) && (it.role !== "hub" || it.name < hub))
      .map((hub) => {
        const [[x1, y1], [x2, y2]] = [it.name, hub].map((name) => positions.get(name) ?? []);
        return svg("line", { x1, y1, x2, y2, class: it.role === "hub" && "trunk" });
      }),
  );
  const dots = drawn.map((it) => {
    const [x, y] = positions.get(it.name) ?? [];
    const isHub = it.role === "hub";
    const isOwn = it.name === live.status.name;
    const r = isHub && hubs.length <= MAX_NAMES ? 15 : 8;
    const isNamed = isOwn || (isHub ? hubs : others).length <= MAX_NAMES;
    const name = it.name.length > 18 ? `${it.name.slice(0, 17)}…` : it.name;
    return svg(
      "g",
      { class: `${it.role} ${it.address ? "" : "offline"} ${isOwn ? "own" : ""}` },
      svg("title", {}, it.name),
      svg("circle", { cx: x, cy: y, r }),
      isNamed && svg("text", { x, y: y + r + 8, dy: "0.7em" }, name),
    );
  });
  const legend = h(
    "p",
    "row options small",
    h("span", "down", "● hub"),
    h("span", "up", "● leaf"),
    h("span", "soft", "● consumer"),
    h("span", "soft", "◌ offline"),
    others !== leaves && h("span", "soft", "There are too many leaves to draw."),
  );
  return [
    svg(
      "svg",
      {
        class: "topology",
        viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
        role: "img",
        "aria-label": "The members and their links, as the table lists them",
      },
      lines,
      dots,
    ),
    legend,
  ];
}

/** @param {Participant} it @returns {Child[]} */
function row(it) {
  const leases = it.leases.map((lease) =>
    h("p", {}, `${lease.hub}: ${plural(lease.objects, "object")}, ${duration(lease.expires_in_s)} left`),
  );
  return [
    [h("strong", {}, it.name), h("p", "soft small", it.address)],
    badge(it.role, it.role === "hub" ? "good" : ""),
    it.address && h("span", { title: it.features.join(", ") }, it.release ?? "unknown"),
    it.address ? it.hubs.join(", ") : badge("offline", "warn"),
    leases.length > 0 && h("div", "small", leases),
    it.traffic && size(it.traffic.uploaded),
    it.traffic && size(it.traffic.downloaded),
  ];
}

/** @type {Page} */
export async function network() {
  const { members, silent_hubs: silent } = /** @type {{ members: Participant[], silent_hubs: string[] }} */ (
    await get("network")
  );
  const list = h("div", "stack");
  const oninput = () => {
    const found = members.filter((it) => it.name.includes(filter.value.trim().toLowerCase()));
    fill(
      list,
      table(
        ["Member", "Role", "Release", "Linked to", "Leases", "#Uploaded", "#Downloaded"],
        found.slice(0, ROWS_SHOWN).map(row),
      ),
      found.length > ROWS_SHOWN &&
        h("p", "soft small", `And ${count(found.length - ROWS_SHOWN)} more. Type a name to find one.`),
    );
  };
  const filter = h("input", {
    type: "search",
    placeholder: "Find a member",
    "aria-label": "Find a member",
    hidden: members.length < 12,
    oninput,
  });
  oninput();
  const online = (/** @type {Role} */ role) => count(members.filter((it) => it.role === role && it.address).length);
  const footnote =
    live.status.role === "hub"
      ? "Traffic is each member’s own count since its node started."
      : "Only hubs see the leases and the traffic of other members.";
  return [
    heading(
      "Network",
      `The current members of ${live.status.network} and their links.`,
      button("Refresh", () => navigate()),
    ),
    silent.length > 0 &&
      notice(`${silent.join(", ")} did not answer, so members that are linked only there are missing`),
    card(
      null,
      facts(
        [
          ["Hubs", online("hub")],
          ["Leaves", online("leaf")],
          ["Consumers", online("consumer")],
        ],
        "figures",
      ),
      diagram(members),
    ),
    card(null, filter, list, h("p", "soft small", footnote)),
  ];
}
