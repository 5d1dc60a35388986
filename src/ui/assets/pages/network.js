// The network: a picture of hubs, links and leaves, and each member's leases and traffic.

import { get } from "../api.js";
import { fill, go, h, svg } from "../dom.js";
import { count, several, size, span } from "../format.js";
import { now } from "../live.js";
import { badge, button, card, facts, heading, notice, table } from "../widgets.js";

const [WIDTH, HEIGHT] = [860, 460];

/** With more than these, the picture does without leaves, and then without names. */
const [MOST_LEAVES, MOST_NAMES] = [120, 36];
const ROWS_SHOWN = 200;

/**
 * Hubs on a ring, and around them the others, each near its hubs.
 * @param {Attendee[]} hubs @param {Attendee[]} others @returns {Map<string, number[]>}
 */
function layOut(hubs, others) {
  const on = (/** @type {number} */ angle, /** @type {number} */ reach) => [
    WIDTH / 2 + Math.sin(angle) * reach * (WIDTH / 2 - 80),
    HEIGHT / 2 - 6 - Math.cos(angle) * reach * (HEIGHT / 2 - 40),
  ];
  const turn = (/** @type {number} */ index, /** @type {number} */ of) => (2 * Math.PI * index) / of;
  const angles = new Map(
    hubs.map((hub, index) => [hub.name, turn(index, hubs.length) + (hubs.length === 2 ? Math.PI / 2 : 0)]),
  );
  const mean = (/** @type {number[]} */ all) =>
    Math.atan2(
      all.reduce((sum, it) => sum + Math.sin(it), 0),
      all.reduce((sum, it) => sum + Math.cos(it), 0),
    );
  const wishes = others.map((it) => ({
    name: it.name,
    angle: mean([...it.hubs, ...it.leases.map((lease) => lease.hub)].map((hub) => angles.get(hub) ?? 0)),
  }));
  wishes.sort((a, b) => a.angle - b.angle);
  const shift = mean(wishes.map(({ angle }, index) => angle - turn(index, wishes.length)));
  const inner = hubs.length === 1 ? 0 : others.length === 0 ? 1 : hubs.length > 8 ? 0.68 : 0.45;
  const places = new Map([...angles].map(([name, angle]) => [name, on(angle, inner)]));
  wishes.forEach(({ name }, index) => places.set(name, on(turn(index, wishes.length) + shift, 1)));
  return places;
}

/** @param {Attendee[]} members @returns {Child} */
function picture(members) {
  const [hubs, leaves] = [members.filter((it) => it.role === "hub"), members.filter((it) => it.role !== "hub")];
  const others = leaves.length > MOST_LEAVES ? leaves.filter((it) => it.name === now.status.name) : leaves;
  const [places, drawn] = [layOut(hubs, others), [...others, ...hubs]];
  const lines = drawn.flatMap((it) =>
    it.hubs
      .filter((hub) => places.has(hub) && (it.role !== "hub" || it.name < hub))
      .map((hub) => {
        const [[x1, y1], [x2, y2]] = [it.name, hub].map((name) => places.get(name) ?? []);
        return svg("line", { x1, y1, x2, y2, class: it.role === "hub" && "trunk" });
      }),
  );
  const dots = drawn.map((it) => {
    const [[x, y], isHub, isOwn] = [places.get(it.name) ?? [], it.role === "hub", it.name === now.status.name];
    const r = isHub && hubs.length <= MOST_NAMES ? 15 : 8;
    const isNamed = isOwn || (isHub ? hubs : others).length <= MOST_NAMES;
    const name = it.name.length > 18 ? `${it.name.slice(0, 17)}…` : it.name;
    return svg(
      "g",
      { class: `${it.role} ${it.address ? "" : "away"} ${isOwn ? "own" : ""}` },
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
    h("span", "soft", "◌ away"),
    others !== leaves && h("span", "soft", "There are too many leaves to draw."),
  );
  return [
    svg(
      "svg",
      {
        class: "web",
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

/** @param {Attendee} it @returns {Child[]} */
function row(it) {
  const leases = it.leases.map((lease) =>
    h("p", {}, `${lease.hub}: ${several(lease.objects, "object")}, ${span(lease.expires_in_s)} left`),
  );
  return [
    [h("strong", {}, it.name), h("p", "soft small", it.address)],
    badge(it.role, it.role === "hub" ? "good" : ""),
    it.address ? it.hubs.join(", ") : badge("away", "warn"),
    leases.length > 0 && h("div", "small", leases),
    it.traffic && size(it.traffic.uploaded),
    it.traffic && size(it.traffic.downloaded),
  ];
}

/** @type {Page} */
export async function network() {
  const { members, silent_hubs: silent } = /** @type {{ members: Attendee[], silent_hubs: string[] }} */ (
    await get("network")
  );
  const list = h("div", "stack");
  const oninput = () => {
    const found = members.filter((it) => it.name.includes(filter.value.trim().toLowerCase()));
    fill(
      list,
      table(["Member", "Role", "Linked to", "Leases", "#Uploaded", "#Downloaded"], found.slice(0, ROWS_SHOWN).map(row)),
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
  const whose =
    now.status.role === "hub"
      ? "Traffic is each member’s own count since its node started."
      : "Only hubs see the leases and the traffic of other members.";
  return [
    heading(
      "Network",
      `Who is in ${now.status.network} now.`,
      button("Refresh", () => go()),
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
      picture(members),
    ),
    card(null, filter, list, h("p", "soft small", whose)),
  ];
}
