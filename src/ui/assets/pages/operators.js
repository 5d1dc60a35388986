// The operators page: the accounts of the people and programs that may use this node.

import { apiPath, post, remove, token } from "../api.js";
import { h, navigate } from "../dom.js";
import { timestamp } from "../format.js";
import {
  badge,
  button,
  card,
  checkbox,
  emptyState,
  field,
  heading,
  paged,
  select,
  showDialog,
  showSecret,
  table,
  toast,
} from "../widgets.js";

const ACCESS = {
  read: "Read: searches and views",
  publish: "Publish: also downloads, follows and loads",
  admin: "Administer: everything",
};

/** @param {boolean} required @returns {HTMLInputElement} */
const newPassword = (required) =>
  h("input", { type: "password", autocomplete: "new-password", minlength: 10, required });

/** @param {Account} account @returns {void} */
function showToken({ name, token: secret }) {
  navigate();
  if (secret)
    showSecret(
      `The token of ${name}`,
      "It is shown only once. A program sends it as `Authorization: Bearer TOKEN`. It also works as a password here.",
      secret,
    );
}

/** @returns {void} */
function add() {
  const name = h("input", { required: true, spellcheck: "false", autocapitalize: "off" });
  const access = select(ACCESS, "read");
  const password = newPassword(false);
  const fields = [
    field("Name", name, "Lower-case letters, digits and hyphens."),
    field("Access", access),
    field("Password", password, "Ten characters or more. A program needs none."),
  ];
  showDialog("Add an operator", fields, "Add", async () =>
    showToken(await post("operators", { name: name.value.trim(), access: access.value, password: password.value })),
  );
}

/** @param {Account} it @returns {void} */
function change(it) {
  const access = select(ACCESS, it.access);
  const password = newPassword(false);
  const renew = h("input", { type: "checkbox" });
  const fields = [
    field("Access", access),
    field("New password", password, "Leave it empty to keep the old one."),
    checkbox(renew, "Replace the token, and sign out everywhere"),
  ];
  showDialog(`Change ${it.name}`, fields, "Save", async () =>
    showToken(
      await post(apiPath`operators/${it.name}`, {
        access: access.value,
        password: password.value || null,
        new_token: renew.checked,
      }),
    ),
  );
}

/** @returns {void} */
export function changePassword() {
  const old = h("input", { type: "password", autocomplete: "current-password", required: true });
  const wanted = newPassword(true);
  showDialog(
    "Change your password",
    [field("Current password", old), field("New password", wanted, "Ten characters or more.")],
    "Change",
    async () => {
      await post("session/password", { old: old.value, new: wanted.value });
      token.set(null);
      toast("The password is changed. Sign in with it");
      navigate();
    },
  );
}

/** @type {Page} */
export async function operators() {
  const link = async (/** @type {string} */ operator) =>
    showSecret(
      `A link for ${operator}`,
      "It signs in once, within ten minutes.",
      location.origin + "/" + new URL((await post("links", { operator })).url).hash,
    );
  const confirmRemove = (/** @type {string} */ name) =>
    showDialog(
      `Remove ${name}?`,
      h("p", {}, "Its token and its sessions stop working at once."),
      "Remove",
      async () => {
        await remove(apiPath`operators/${name}`);
        navigate();
      },
    );
  const row = (/** @type {Account} */ it) => [
    h("strong", {}, it.name),
    badge(it.access, { read: "", publish: "good", admin: "warn" }[it.access]),
    it.has_password ? "password or token" : "token",
    timestamp(it.added),
    [
      button("Sign-in link", () => link(it.name), "slim"),
      button("Change", () => change(it), "slim"),
      button("Remove", () => confirmRemove(it.name), "slim danger"),
    ],
  ];
  const { element } = await paged("operators", (/** @type {Account[]} */ all) =>
    all.length > 0
      ? card(null, table(["Name", "Access", "Signs in with", "Added", ""], all.map(row)))
      : emptyState(
          "Only the owner so far",
          "The owner is whoever can run `axep open` in the node’s home. Give each colleague and each program an operator of its own.",
        ),
  );
  return [
    heading("Operators", "The people and programs that may use this node.", button("Add an operator", add, "primary")),
    element,
  ];
}
