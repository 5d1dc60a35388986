// The member register on the authority's node, with its invitations and revoking.

import { apiPath, post, remove } from "../api.js";
import { h, navigate } from "../dom.js";
import { timestamp } from "../format.js";
import { live, may } from "../live.js";
import {
  badge,
  button,
  card,
  field,
  heading,
  paged,
  select,
  showDialog,
  showSecret,
  table,
  toast,
} from "../widgets.js";

const ROLES = {
  leaf: "Leaf: publishes through hubs",
  consumer: "Consumer: searches and downloads",
  hub: "Hub: holds leaves’ records, and sees all metadata",
};
const LIFETIMES = { 3600: "An hour", 86400: "A day", 604800: "A week", 2592000: "30 days" };

/** @param {() => Promise<void>} reload Shows the invitations again. @returns {void} */
function invite(reload) {
  const name = h("input", { required: true, spellcheck: "false", autocapitalize: "off" });
  const role = select(ROLES, "leaf");
  const lifetime = select(LIFETIMES, "604800");
  showDialog(
    "Invite a member",
    [field("Name", name, "Lower-case letters, digits and hyphens."), field("Role", role), field("Valid for", lifetime)],
    "Create the invitation",
    async () => {
      const created = await post("invitations", {
        name: name.value.trim(),
        role: role.value,
        expires_in_s: Number(lifetime.value),
      });
      reload().catch((error) => toast(error.message, "bad"));
      showSecret(
        `The invitation for ${created.name}`,
        "Keep this command as secret as a password. Anyone who has it can use it, once." +
          (created.replaced ? " The earlier invitation for this name no longer works." : ""),
        `axep join '${created.invitation}'`,
      );
    },
  );
}

/** @param {string} name @returns {void} */
function revoke(name) {
  const typed = h("input", { required: true, spellcheck: "false", autocapitalize: "off" });
  const effect = h(
    "p",
    {},
    "Within seconds every node closes its connections and drops its records. To come back, it needs a new invitation.",
  );
  showDialog(`Revoke ${name}?`, [effect, field("Type its name to confirm", typed)], "Revoke", async () => {
    if (typed.value.trim() !== name) throw new Error(`Type “${name}” exactly to confirm`);
    await post("revocations", { name });
    toast(`${name} is revoked`);
    navigate();
  });
}

/** The invitations that can still be used. */
async function invitations() {
  const cancel = async (/** @type {string} */ name) => {
    await remove(apiPath`invitations/${name}`);
    toast(`The invitation for ${name} is cancelled`);
    navigate();
  };
  const row = (/** @type {OpenInvitation} */ it) => [
    h("strong", {}, it.name),
    badge(it.role),
    timestamp(it.expires),
    button("Cancel", () => cancel(it.name), "slim danger"),
  ];
  return paged(
    "invitations",
    (/** @type {OpenInvitation[]} */ all) =>
      all.length > 0 && card("Open invitations", table(["Name", "Role", "Valid until", ""], all.map(row))),
  );
}

/** @type {Page} */
export async function members() {
  const row = (/** @type {RegisteredMember} */ it) => [
    h("strong", {}, it.name),
    badge(it.role, it.role === "hub" ? "good" : ""),
    timestamp(it.joined),
    it.revoked ? badge(["revoked ", timestamp(it.revoked)], "bad") : timestamp(it.expires),
    may("admin") &&
      !it.revoked &&
      it.name !== live.status.name &&
      button("Revoke", () => revoke(it.name), "slim danger"),
  ];
  const { element } = await paged("members", (/** @type {RegisteredMember[]} */ all) =>
    card(null, table(["Name", "Role", "Joined", "Certified until", ""], all.map(row))),
  );
  const takedown = (/** @type {TakenDown} */ it) => [
    h("code", {}, it.axoid),
    it.publisher,
    timestamp(it.time),
    it.reason,
  ];
  const takedowns = await paged(
    "takedowns",
    (/** @type {TakenDown[]} */ all) =>
      all.length > 0 && card("Taken down", table(["Object", "Publisher", "When", "Reason"], all.map(takedown))),
  );
  const invited = may("admin") ? await invitations() : null;
  return [
    heading(
      "Members",
      "Everyone whom this node’s authority has certified.",
      invited && button("Invite", () => invite(invited.reload), "primary"),
    ),
    element,
    invited?.element,
    takedowns.element,
  ];
}
