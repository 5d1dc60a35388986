// Signing in, with a password or by a link.

import { post, token } from "../api.js";
import { go, h } from "../dom.js";
import { failure, field, form, prose, submit } from "../widgets.js";

/** @type {Page} */
export async function signIn({ parts: [page, code] }) {
  const enter = async (/** @type {Props} */ proof) => {
    token.set((await post("/sign-in", proof)).token);
    go();
  };
  let trouble = null;
  if (page === "sign-in") {
    // The code is of no more use, and stays out of the browser's history.
    history.replaceState(null, "", "#/search");
    trouble = code ? await enter({ code }).catch(failure) : null;
  }
  const name = h("input", { required: true, autocomplete: "username", autocapitalize: "off", spellcheck: "false" });
  const password = h("input", { required: true, type: "password", autocomplete: "current-password" });
  const sheet = form(
    () => enter({ name: name.value, password: password.value }),
    h("img", { src: "/assets/icon.svg", alt: "", width: 40, height: 40 }),
    h("h1", {}, "Sign in to axep"),
    trouble ?? null,
    field("Name", name),
    field("Password or token", password),
    submit("Sign in"),
    h("p", "soft small", prose("On the node’s machine, `axep open` prints a link that signs you in.")),
  );
  sheet.classList.add("card");
  document.title = "Sign in · axep";
  return h("main", "gate", sheet);
}
