// On the authority's node: who is a member, inviting and revoking.

import { post } from "../api.js";
import { go, h } from "../dom.js";
import { when } from "../format.js";
import { may, now } from "../live.js";
import { ask, badge, button, card, field, heading, paged, reveal, select, table, toast } from "../widgets.js";

const ROLES = {
  leaf: "Leaf: publishes through hubs",
  consumer: "Consumer: searches and downloads",
  hub: "Hub: holds leaves’ records, and sees all metadata",
};
const LIFETIMES = { 3600: "An hour", 86400: "A day", 604800: "A week", 2592000: "30 days" };

/** @returns {void} */
function invite() {
  const [name, role, lifetime] = [
    h("input", { required: true, spellcheck: "false", autocapitalize: "off" }),
    select(ROLES, "leaf"),
    select(LIFETIMES, "604800"),
  ];
  ask(
    "Invite a member",
    [field("Name", name, "Small letters, digits and hyphens."), field("Role", role), field("Valid for", lifetime)],
    "Make the invitation",
    async () => {
      const made = await post("invitations", {
        name: name.value.trim(),
        role: role.value,
        expires_in_s: Number(lifetime.value),
      });
      reveal(
        `The invitation for ${made.name}`,
        "Send this command as you would a password. It works once, for whoever has it.",
        `axep join '${made.invitation}'`,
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
  ask(`Revoke ${name}?`, [effect, field("Type its name to go on", typed)], "Revoke", async () => {
    if (typed.value.trim() !== name) throw new Error(`That is not “${name}”`);
    await post("revocations", { name });
    toast(`${name} is revoked`);
    go();
  });
}

/** @type {Page} */
export async function members() {
  const row = (/** @type {Certified} */ it) => [
    h("strong", {}, it.name),
    badge(it.role, it.role === "hub" ? "good" : ""),
    when(it.joined),
    it.revoked ? badge(["revoked ", when(it.revoked)], "bad") : when(it.expires),
    may("admin") &&
      !it.revoked &&
      it.name !== now.status.name &&
      button("Revoke", () => revoke(it.name), "slim danger"),
  ];
  const { element } = await paged("members", (/** @type {Certified[]} */ all) =>
    card(null, table(["Name", "Role", "Joined", "Certified until", ""], all.map(row))),
  );
  return [
    heading(
      "Members",
      "Everyone whom this node’s authority has certified.",
      may("admin") && button("Invite", invite, "primary"),
    ),
    element,
  ];
}
