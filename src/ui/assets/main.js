// The entry point: the layout around the pages, and the router that maps a URL fragment to a page.

import { remove, token } from "./api.js";
import { fill, h, navigate, pageUrl, remember } from "./dom.js";
import { plural, sentence } from "./format.js";
import { connect, isProducer, live, may, on } from "./live.js";
import { collection } from "./pages/collection.js";
import { deliveries, send } from "./pages/deliveries.js";
import { licences } from "./pages/licences.js";
import { mappings } from "./pages/mappings.js";
import { members } from "./pages/members.js";
import { network } from "./pages/network.js";
import { news } from "./pages/news.js";
import { object } from "./pages/object.js";
import { changePassword, operators } from "./pages/operators.js";
import { publish } from "./pages/publish.js";
import { report } from "./pages/report.js";
import { rules } from "./pages/rules.js";
import { search } from "./pages/search.js";
import { settings } from "./pages/settings.js";
import { signIn } from "./pages/sign-in.js";
import { tracker } from "./pages/tracker.js";
import { transfers } from "./pages/transfers.js";
import { badge, button, emptyState, notice } from "./widgets.js";

const app = /** @type {HTMLElement} */ (document.getElementById("app"));
const main = h("main", { class: "stack", tabindex: -1 });
/** Aborted when the user leaves the current page. */
let navigation = new AbortController();
/** Aborted when the user signs out. */
let session = /** @type {AbortController | null} */ (null);

/**
 * The pages that this operator can use on this node, each as its menu group, name, title and function.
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
    ["", "send", "", send, full && may("publish")],
    ["Trade", "deliveries", "Deliveries", deliveries, true],
    ["Trade", "licences", "Licences", licences, true],
    ["Trade", "report", "Report", report, full],
    ["Content", "publish", "Publish", publish, full && may("publish")],
    ["Content", "published", "Published", collection, full],
    ["Content", "inbox", "Inbox", collection, full],
    ["Content", "library", "Library", collection, full],
    ["Content", "tracker", "Tracker", tracker, full],
    ["Automation", "rules", "Rules", rules, full],
    ["Automation", "mappings", "Mapping tables", mappings, full],
    ["Node", "network", "Network", network, full],
    ["Node", "members", "Members", members, live.status.authority],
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
function layout(signal) {
  const { name, role, network: networkName } = live.status;
  /** @type {Record<string, HTMLElement>} */
  const counts = { transfers: h("span"), deliveries: h("span"), licences: h("span") };
  const linkStatus = h("div");
  const warnings = h("div", "stack tight");
  const listed = pages().filter(([, , title]) => title);
  const groups = [...new Set(listed.map(([group]) => group))].map((group) => {
    const links = listed.filter((page) => page[0] === group);
    return h(
      "div",
      {},
      group && h("h3", {}, group),
      links.map(([, to, title]) => h("a", { href: pageUrl([to]) }, title, counts[to])),
    );
  });
  const menu = button("Menu", () => (menu.ariaExpanded = String(side.classList.toggle("open"))), "slim");
  const signOut = () =>
    remove("session").finally(() => {
      token.set(null);
      navigate();
    });
  const account = [
    button("Theme", switchTheme, "plain"),
    live.session.operator !== "owner" && button("Password", changePassword, "plain"),
    button("Sign out", signOut, "plain"),
  ];
  const side = h(
    "aside",
    "side",
    h(
      "div",
      "brand",
      h("img", { src: "/assets/icon.svg", alt: "axep", width: 32, height: 32 }),
      h("div", {}, h("strong", {}, name), h("span", "soft small", `${role} in ${networkName}`)),
      menu,
    ),
    h("nav", { "aria-label": "Pages" }, groups),
    h(
      "footer",
      "stack tight small",
      linkStatus,
      h("p", "soft", `${live.session.operator} · ${live.session.access}`),
      h("div", "row", account),
    ),
  );
  let shownProblems = "";
  const update = () => {
    const { hubs, leaves } = live.status;
    const downloads = live.transfers.filter((it) => !["seeding", "done", "withdrawn"].includes(it.state)).length;
    const links = role === "hub" ? plural(hubs.length + leaves, "link") : plural(hubs.length, "hub");
    const isAlone = role !== "hub" && hubs.length === 0;
    const problems = live.connected
      ? [...live.status.warnings]
      : ["The node is not responding. This page reconnects when `axep run` is running again"];
    const { unanswered_deliveries: offers, unanswered_requests: requests } = live.status;
    fill(counts.transfers, downloads > 0 && badge(downloads, "good"));
    fill(counts.deliveries, offers > 0 && badge(offers, "warn"));
    fill(counts.licences, requests > 0 && badge(requests, "warn"));
    fill(linkStatus, live.connected ? badge(links, isAlone ? "warn" : "good") : badge("offline", "bad"));
    if (shownProblems !== problems.join()) {
      shownProblems = problems.join();
      fill(
        warnings,
        problems.map((text) => notice(text)),
      );
    }
  };
  on(["status", "transfers"], signal, update);
  update();
  return [
    button("Skip to the page", () => main.focus(), "skip"),
    h("div", "frame", side, h("div", {}, h("div", "banner", warnings), main)),
  ];
}

/** @param {unknown} error @returns {HTMLElement} */
const errorPage = (error) =>
  emptyState(
    "This page cannot be shown",
    sentence(/** @type {Error} */ (error).message),
    button("Try again", () => navigate()),
  );

/** @returns {Promise<void>} */
async function show() {
  navigation.abort();
  navigation = new AbortController();
  const { signal } = navigation;
  const [path, ...query] = location.hash.slice(2).split("?");
  const parts = path.split("/").map((part) => new URLSearchParams(`=${part}`).get("") ?? "");
  const route = { parts, params: new URLSearchParams(query.join("?")), signal };
  document.querySelectorAll("dialog:not(:has(.secret))").forEach((dialog) => dialog.remove());
  if (!token.get() || parts[0] === "sign-in") {
    session?.abort();
    session = null;
    const signInPage = await signIn(route);
    if (!signal.aborted) fill(app, signInPage).querySelector("input")?.focus();
    return;
  }
  try {
    if (!session) {
      const starting = new AbortController();
      await connect(starting.signal);
      if (signal.aborted) return starting.abort();
      session = starting;
      fill(app, layout(session.signal));
    }
    const name = parts[0] || "search";
    const [, , title, page] = pages().find((it) => it[1] === name) ?? [];
    for (const link of app.querySelectorAll("nav a"))
      link.ariaCurrent = link.getAttribute("href") === pageUrl([name]) ? "page" : null;
    app.querySelector(".side")?.classList.remove("open");
    main.ariaBusy = "true";
    const content = page
      ? await page(route)
      : emptyState(
          "There is no such page",
          "It may need more access, or another kind of node.",
          h("a", { href: "#/search" }, "Go to the search"),
        );
    if (signal.aborted) return;
    fill(main, content);
    document.title = `${title || main.querySelector("h1")?.textContent || "axep"} · ${live.status.name}`;
  } catch (error) {
    if (signal.aborted) return;
    fill(main, errorPage(error));
    if (!session) fill(app, main);
  }
  main.ariaBusy = null;
  /** @type {HTMLElement} */ (main.querySelector("[autofocus]") ?? main).focus({ preventScroll: true });
  scrollTo(0, history.state?.scroll ?? 0);
}

history.scrollRestoration = "manual";
// While a page loads, the position is still that of the page before.
for (const event of ["scrollend", "click"])
  addEventListener(event, () => main.ariaBusy || remember({ scroll: scrollY }), true);
addEventListener("hashchange", show);
addEventListener("keydown", (event) => {
  const isTyping = event.target instanceof Element && event.target.closest("input, textarea, select, dialog");
  if (event.key !== "/" || isTyping || !session) return;
  event.preventDefault();
  const box = /** @type {HTMLElement | null} */ (main.querySelector(".box input"));
  if (box) box.focus();
  else navigate("#/search");
});
applyTheme();
show();
