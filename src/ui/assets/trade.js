// The dialogs that start something with an object: a request, a licence, a delivery or a takedown.

import { post } from "./api.js";
import { h, navigate } from "./dom.js";
import { joinWithDots, memberNames } from "./format.js";
import { priceOf, territoryOf, titleOf } from "./hits.js";
import { checkbox, field, select, showDialog, toast } from "./widgets.js";

/** @param {Grant | null} grant @returns {string} */
export const describeGrant = (grant) =>
  grant ? joinWithDots([grant.action, priceOf(grant), territoryOf(grant), grant.exclusive ? "exclusive" : ""]) : "";

/** @param {Hit} it */
function grantPicker(it) {
  const choice = select(Object.fromEntries(it.grants.map((grant, index) => [index + 1, describeGrant(grant)])), "1");
  return { element: it.grants.length > 0 && field("Grant", choice), read: () => Number(choice.value) || undefined };
}

export function licenceTermsEditor() {
  const until = h("input", { placeholder: "2027-12-31" });
  const thisVersion = h("input", { type: "checkbox" });
  return {
    element: [
      field("Until", until, "A date, a span such as `30d`, or `none`. If empty, it ends with its grant."),
      checkbox(thisVersion, "It covers no later version"),
    ],
    read: () => ({ until: until.value.trim() || undefined, this_version: thisVersion.checked }),
  };
}

/** @param {Hit} it @returns {void} */
export function requestLicence(it) {
  const grant = grantPicker(it);
  const note = h("textarea", { rows: 3, name: "note" });
  const content = [grant.element, field(`A note for ${it.publisher}`, note)];
  showDialog(`Request a licence for “${titleOf(it)}”`, content, "Send the request", async () => {
    await post("requests", { id: it.axoid, from: it.publisher, grant: grant.read(), note: note.value });
    toast(`The request is on its way to ${it.publisher}`);
    navigate();
  });
}

/** @param {Hit} it @returns {void} */
export function giveLicence(it) {
  const member = h("input", { required: true, name: "member" });
  const grant = grantPicker(it);
  const terms = licenceTermsEditor();
  showDialog("Give a licence", [field("Member", member), grant.element, terms.element], "Give it", async () => {
    const given = { id: it.axoid, member: member.value.trim(), grant: grant.read(), terms: terms.read() };
    const { warning } = /** @type {Licence} */ (await post("licences", given));
    toast(warning ?? `${given.member} has a licence`, warning ? "warn" : "good");
    navigate();
  });
}

export function deliveryEditor() {
  const to = h("input", { required: true, name: "to", placeholder: "distributor, festival" });
  const note = h("textarea", { rows: 2, name: "note" });
  const expires = h("input", { placeholder: "30d" });
  const hold = h("input", { type: "checkbox" });
  return {
    element: [
      field("Recipients", to),
      field("A note for them", note),
      field("The offer ends", expires, "A date, or a span from now."),
      checkbox(hold, "Have a hub hold it, encrypted, even for a recipient that is online"),
    ],
    read: () => ({
      to: memberNames(to.value),
      note: note.value,
      expires: expires.value.trim() || undefined,
      hold: hold.checked,
    }),
  };
}

/** @param {{ warnings: string[] }} sent @returns {void} */
export function showSent({ warnings }) {
  if (warnings.length > 0) toast(`It is offered. Warning: ${warnings.join("; ")}`, "warn");
  else toast("It is offered");
  navigate("#/deliveries");
}

/** @param {Hit} it @returns {void} */
export function sendObject(it) {
  const delivery = deliveryEditor();
  showDialog(`Send “${titleOf(it)}”`, delivery.element, "Send it", async () =>
    showSent(await post("deliveries", { id: it.axoid, ...delivery.read() })),
  );
}

/** @param {Hit} it @returns {void} */
export function takeDown(it) {
  const reason = h("input", { name: "reason" });
  const content = [
    h("p", {}, `No member will find, download or seed any version of it again. ${it.publisher} stays a member.`),
    h("p", {}, "This cannot be undone."),
    field("The reason, for every member to read", reason),
  ];
  showDialog("Take this object down?", content, "Take it down", async () => {
    await post("takedowns", { id: it.axoid, from: it.publisher, reason: reason.value });
    toast("The object is taken down");
    navigate("#/members");
  });
}

/**
 * Declines a request or a delivery.
 * @param {string} path @param {string} member @param {() => unknown} done @returns {void}
 */
export function decline(path, member, done) {
  const reason = h("input", { name: "reason" });
  showDialog("Decline?", field(`The reason, for ${member} to read`, reason), "Yes, decline", async () => {
    await post(`${path}/decline`, { reason: reason.value });
    await done();
  });
}
