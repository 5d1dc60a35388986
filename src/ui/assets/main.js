// The frame around the pages, and which page an address stands for.

import { remove, token } from "./api.js";
import { fill, go, h, place } from "./dom.js";
import { sentence, several } from "./format.js";
import { connect, isProducer, may, now, on } from "./live.js";
import { mappings } from "./pages/mappings.js";
import { members } from "./pages/members.js";
import { network } from "./pages/network.js";
import { news } from "./pages/news.js";
import { object } from "./pages/object.js";
import { changePassword, operators } from "./pages/operators.js";
import { publish } from "./pages/publish.js";
import { rules } from "./pages/rules.js";
import { search } from "./pages/search.js";
import { settings } from "./pages/settings.js";
import { shelf } from "./pages/shelf.js";
import { signIn } from "./pages/sign-in.js";
import { tracker } from "./pages/tracker.js";
import { transfers } from "./pages/transfers.js";
import { badge, button, empty, notice } from "./widgets.js";

const app = /** @type {HTMLElement} */ (document.getElementById("app"));
const main = h("main", { class: "stack", tabindex: -1 });
let [visit, session] = [new AbortController(), /** @type {AbortController | null} */ (null)];

/**
 * What this operator has on this node: a group, a page's name, its title, the page.
 * @returns {[string, string, string, Page][]}
 */
function pages() {
  const full = isProducer();
  /** @type {[string, string, string, Page, boolean][]} */
  const all = [
    ["", "search", "Search", search, true],
    ["", "news", "News", news, true],
    ["", "transfers", full ? "Transfers" : "Downloads", transfers, true],
    ["", "object", "", object, true],
    ["Content", "publish", "Publish", publish, full && may("publish")],
    ["Content", "published", "Published", shelf, full],
    ["Content", "inbox", "Inbox", shelf, full],
    ["Content", "library", "Library", shelf, full],
    ["Content", "tracker", "Tracker", tracker, full],
    ["Automation", "rules", "Rules", rules, full],
    ["Automation", "mappings", "Mapping tables", mappings, full],
    ["Node", "network", "Network", network, full],
    ["Node", "members", "Members", members, now.status.authority],
    ["Node", "operators", "Operators", operators, full && may("admin")],
    ["Node", "settings", "Settings", settings, full && may("admin")],
  ];
  return all.filter((page) => page[4]).map(([group, name, title, page]) => [group, name, title, page]);
}

/** @returns {void} */
function applyTheme() {
  document.documentElement.dataset.theme = localStorage.getItem("axep.theme") ?? "";
}

/** @returns {void} */
function switchTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const wanted = (localStorage.getItem("axep.theme") ?? system) === "dark" ? "light" : "dark";
  if (wanted === system) localStorage.removeItem("axep.theme");
  else localStorage.setItem("axep.theme", wanted);
  applyTheme();
}

/** @param {AbortSignal} signal @returns {Child} */
function frame(signal) {
  const { name, role, network: of } = now.status;
  const [running, standing, warnings] = [h("span"), h("div"), h("div", "stack tight")];
  const listed = pages().filter(([, , title]) => title);
  const groups = [...new Set(listed.map(([group]) => group))].map((group) => {
    const links = listed.filter((page) => page[0] === group);
    return h(
      "div",
      {},
      group && h("h3", {}, group),
      links.map(([, to, title]) => h("a", { href: place([to]) }, title, to === "transfers" && running)),
    );
  });
  const menu = button("Menu", () => (menu.ariaExpanded = String(side.classList.toggle("open"))), "slim");
  const signOut = () => remove("session").finally(() => (token.set(null), go()));
  const account = [
    button("Theme", switchTheme, "plain"),
    now.session.operator !== "owner" && button("Password", changePassword, "plain"),
    button("Sign out", signOut, "plain"),
  ];
  const side = h(
    "aside",
    "side",
    h(
      "div",
      "brand",
      h("img", { src: "/assets/icon.svg", alt: "axep", width: 32, height: 32 }),
      h("div", {}, h("strong", {}, name), h("span", "soft small", `${role} in ${of}`)),
      menu,
    ),
    h("nav", { "aria-label": "Pages" }, groups),
    h(
      "footer",
      "stack tight small",
      standing,
      h("p", "soft", `${now.session.operator} · ${now.session.access}`),
      h("div", "row", account),
    ),
  );
  let told = "";
  const update = () => {
    const { hubs, leaves } = now.status;
    const downloads = now.transfers.filter((it) => it.state !== "seeding" && it.state !== "done").length;
    const links = role === "hub" ? several(hubs.length + leaves, "link") : several(hubs.length, "hub");
    const isAlone = role !== "hub" && hubs.length === 0;
    const troubles = now.connected
      ? [...now.status.warnings]
      : ["The node does not answer. This page goes on when `axep run` is running again"];
    if (now.connected && isAlone)
      troubles.push("No hub is linked, so the network cannot be searched. `axep doctor` says why");
    fill(running, downloads > 0 && badge(downloads, "good"));
    fill(standing, now.connected ? badge(links, isAlone ? "warn" : "good") : badge("offline", "bad"));
    if (told !== (told = troubles.join()))
      fill(
        warnings,
        troubles.map((text) => notice(text)),
      );
  };
  on(["status", "transfers"], signal, update);
  update();
  return [
    button("Skip to the page", () => main.focus(), "skip"),
    h("div", "frame", side, h("div", {}, h("div", "banner", warnings), main)),
  ];
}

/** @param {unknown} error @returns {HTMLElement} */
const broken = (error) =>
  empty(
    "This page cannot be shown",
    sentence(/** @type {Error} */ (error).message),
    button("Try again", () => go()),
  );

/** @returns {Promise<void>} */
async function show() {
  visit.abort();
  const { signal } = (visit = new AbortController());
  const [path, ...query] = location.hash.slice(2).split("?");
  const parts = path.split("/").map((part) => new URLSearchParams(`=${part}`).get("") ?? "");
  const here = { parts, params: new URLSearchParams(query.join("?")), signal };
  document.querySelectorAll("dialog:not(:has(.secret))").forEach((dialog) => dialog.remove());
  if (!token.get() || parts[0] === "sign-in") {
    session?.abort();
    session = null;
    const gate = await signIn(here);
    if (!signal.aborted) fill(app, gate).querySelector("input")?.focus();
    return;
  }
  try {
    if (!session) {
      const begun = new AbortController();
      await connect(begun.signal);
      if (signal.aborted) return begun.abort();
      fill(app, frame((session = begun).signal));
    }
    const name = parts[0] || "search";
    const [, , title, page] = pages().find((it) => it[1] === name) ?? [];
    for (const link of app.querySelectorAll("nav a"))
      link.ariaCurrent = link.getAttribute("href") === place([name]) ? "page" : null;
    app.querySelector(".side")?.classList.remove("open");
    main.ariaBusy = "true";
    const content = page
      ? await page(here)
      : empty(
          "There is no such page",
          "It may need more access, or another kind of node.",
          h("a", { href: "#/search" }, "Go to the search"),
        );
    if (signal.aborted) return;
    fill(main, content);
    document.title = `${title || main.querySelector("h1")?.textContent || "axep"} · ${now.status.name}`;
  } catch (error) {
    if (signal.aborted) return;
    fill(main, broken(error));
    if (!session) fill(app, main);
  }
  main.ariaBusy = null;
  /** @type {HTMLElement} */ (main.querySelector("[autofocus]") ?? main).focus({ preventScroll: true });
  scrollTo(0, 0);
}

addEventListener("hashchange", show);
addEventListener("keydown", (event) => {
  const isTyping = event.target instanceof Element && event.target.closest("input, textarea, select, dialog");
  if (event.key !== "/" || isTyping || !session) return;
  event.preventDefault();
  const box = /** @type {HTMLElement | null} */ (main.querySelector(".box input"));
  if (box) box.focus();
  else go("#/search");
});
applyTheme();
show();
