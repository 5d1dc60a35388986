// The people and programs that may use this node.

import { at, post, remove, token } from "../api.js";
import { go, h } from "../dom.js";
import { when } from "../format.js";
import {
  ask,
  badge,
  button,
  card,
  check,
  empty,
  field,
  heading,
  paged,
  reveal,
  select,
  table,
  toast,
} from "../widgets.js";

const ACCESS = {
  read: "Read: searches and looks",
  publish: "Publish: also downloads, follows and loads",
  admin: "Administer: everything",
};

/** @param {boolean} required @returns {HTMLInputElement} */
const newPassword = (required) =>
  h("input", { type: "password", autocomplete: "new-password", minlength: 10, required });

/** @param {Account} account @returns {void} */
function showToken({ name, token: secret }) {
  go();
  if (secret)
    reveal(
      `The token of ${name}`,
      "It is not shown again. A program sends it as `Authorization: Bearer TOKEN`, and it does as a password here.",
      secret,
    );
}

/** @returns {void} */
function add() {
  const [name, access, password] = [
    h("input", { required: true, spellcheck: "false", autocapitalize: "off" }),
    select(ACCESS, "read"),
    newPassword(false),
  ];
  const fields = [
    field("Name", name, "Small letters, digits and hyphens."),
    field("Access", access),
    field("Password", password, "Ten characters or more. A program needs none."),
  ];
  ask("Add an operator", fields, "Add", async () =>
    showToken(await post("operators", { name: name.value.trim(), access: access.value, password: password.value })),
  );
}

/** @param {Account} it @returns {void} */
function change(it) {
  const [access, password, renew] = [select(ACCESS, it.access), newPassword(false), h("input", { type: "checkbox" })];
  const fields = [
    field("Access", access),
    field("New password", password, "Leave it empty to keep the old one."),
    check(renew, "Replace the token, and sign out everywhere"),
  ];
  ask(`Change ${it.name}`, fields, "Save", async () =>
    showToken(
      await post(at`operators/${it.name}`, {
        access: access.value,
        password: password.value || null,
        new_token: renew.checked,
      }),
    ),
  );
}

/** @returns {void} */
export function changePassword() {
  const [old, wanted] = [
    h("input", { type: "password", autocomplete: "current-password", required: true }),
    newPassword(true),
  ];
  ask(
    "Change your password",
    [field("Present password", old), field("New password", wanted, "Ten characters or more.")],
    "Change",
    async () => {
      await post("session/password", { old: old.value, new: wanted.value });
      token.set(null);
      toast("The password is changed. Sign in with it");
      go();
    },
  );
}

/** @type {Page} */
export async function operators() {
  const link = async (/** @type {string} */ operator) =>
    reveal(
      `A link for ${operator}`,
      "It signs in once, within ten minutes.",
      location.origin + "/" + new URL((await post("links", { operator })).url).hash,
    );
  const drop = (/** @type {string} */ name) =>
    ask(
      `Remove ${name}?`,
      h("p", {}, "Its token and its sessions stop working at once."),
      "Remove",
      async () => (await remove(at`operators/${name}`), go()),
    );
  const row = (/** @type {Account} */ it) => [
    h("strong", {}, it.name),
    badge(it.access, { read: "", publish: "good", admin: "warn" }[it.access]),
    it.has_password ? "password or token" : "token",
    when(it.added),
    [
      button("Sign-in link", () => link(it.name), "slim"),
      button("Change", () => change(it), "slim"),
      button("Remove", () => drop(it.name), "slim danger"),
    ],
  ];
  const { element } = await paged("operators", (/** @type {Account[]} */ all) =>
    all.length > 0
      ? card(null, table(["Name", "Access", "Signs in with", "Added", ""], all.map(row)))
      : empty(
          "Only the owner so far",
          "The owner is whoever can run `axep open` in the node’s home. Give each colleague and each program an operator of its own.",
        ),
  );
  return [
    heading("Operators", "The people and programs that may use this node.", button("Add an operator", add, "primary")),
    element,
  ];
}
