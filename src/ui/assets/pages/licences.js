// The requests for licences that this member has made or got, and the licences that it has given or holds.

import { apiPath, post, remove } from "../api.js";
import { h } from "../dom.js";
import { timestamp } from "../format.js";
import { objectLink } from "../hits.js";
import { live, may, refreshOn } from "../live.js";
import { decline, describeGrant, licenceTermsEditor } from "../trade.js";
import { badge, button, card, heading, paged, showDialog, table } from "../widgets.js";

/** @type {Record<string, string>} */
const TONES = { pending: "warn", approved: "good", declined: "bad" };

/** @param {LicenceRequest} it @param {() => unknown} done @returns {void} */
function approve(it, done) {
  const terms = licenceTermsEditor();
  showDialog(`Give ${it.member} a licence?`, terms.element, "Yes, approve", async () => {
    await post(apiPath`requests/${it.id}/approve`, terms.read());
    await done();
  });
}

/** @param {LicenceRequest[]} requests @param {() => unknown} changed @returns {HTMLElement} */
function requestTable(requests, changed) {
  const rows = requests.map((it) => [
    h("div", {}, objectLink(it), h("p", { class: "soft small clamp", dir: "auto" }, it.reason ?? it.note)),
    it.incoming ? `from ${it.member}` : `to ${it.publisher}`,
    describeGrant(it.grant),
    timestamp(it.requested),
    badge(it.state, TONES[it.state]),
    it.incoming &&
      it.state === "pending" &&
      may("publish") && [
        button("Approve", () => approve(it, changed), "slim primary"),
        button("Decline", () => decline(apiPath`requests/${it.id}`, it.member, changed), "slim"),
      ],
  ]);
  return table(["Object", "Member", "Grant", "Asked", "State", ""], rows);
}

/** @param {Licence[]} licences @param {() => unknown} changed @returns {HTMLElement} */
export function licenceTable(licences, changed) {
  const revoke = (/** @type {Licence} */ it) =>
    showDialog(
      `Revoke the licence of ${it.member}?`,
      h("p", {}, "No member will serve it the files any more. What it has downloaded stays with it."),
      "Yes, revoke it",
      async () => {
        await remove(apiPath`objects/${it.axoid}/licences/${it.member}`);
        await changed();
      },
    );
  const rows = licences.map((it) => {
    const isGiven = it.publisher === live.status.name;
    const isInForce = !it.revoked && !it.ended;
    return [
      objectLink(it),
      isGiven ? `to ${it.member}` : `from ${it.publisher}`,
      [describeGrant(it.grant), it.last_version && ` (up to version ${it.last_version})`],
      timestamp(it.until) ?? "no end",
      isInForce ? badge("in force", "good") : badge(it.revoked ? "revoked" : "ended", "bad"),
      isGiven && isInForce && may("publish") && button("Revoke", () => revoke(it), "slim"),
    ];
  });
  return table(["Object", "Member", "Grant", "Until", "State", ""], rows);
}

/** @type {Page} */
export async function licences({ signal }) {
  const reload = () => Promise.all([requests.reload(), held.reload()]);
  /** @type {Paged} */
  const requests = await paged("requests", (all) =>
    all.length > 0
      ? requestTable(all, reload)
      : h("p", "soft", "None yet. Ask for one on the page of a licensed object."),
  );
  /** @type {Paged} */
  const held = await paged("licences", (all) =>
    all.length > 0 ? licenceTable(all, reload) : h("p", "soft", "None has been given or received."),
  );
  refreshOn(["requested", "licensed", "declined", "expired"], signal, reload);
  return [
    heading("Licences", "A licence is signed by an object’s publisher, and lets one member download its files."),
    card("Requests", requests.element),
    card("Licences", held.element),
  ];
}
