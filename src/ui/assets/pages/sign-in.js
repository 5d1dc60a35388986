// The sign-in page, which takes a password, a token or a one-time link.

import { post, token } from "../api.js";
import { h, navigate } from "../dom.js";
import { errorNotice, field, form, prose, submit } from "../widgets.js";

/** @type {Page} */
export async function signIn({ parts: [page, code] }) {
  const enter = async (/** @type {Props} */ credentials) => {
    token.set((await post("/sign-in", credentials)).token);
    navigate();
  };
  let errorBox = null;
  if (page === "sign-in") {
    // The code works only once, and is kept out of the browser's history.
    history.replaceState(null, "", "#/search");
    errorBox = code ? await enter({ code }).catch(errorNotice) : null;
  }
  const name = h("input", { required: true, autocomplete: "username", autocapitalize: "off", spellcheck: "false" });
  const password = h("input", { required: true, type: "password", autocomplete: "current-password" });
  const signInForm = form(
    () => enter({ name: name.value, password: password.value }),
    h("img", { src: "/assets/icon.svg", alt: "", width: 40, height: 40 }),
    h("h1", {}, "Sign in to axep"),
    errorBox ?? null,
    field("Name", name),
    field("Password or token", password),
    submit("Sign in"),
    h("p", "soft small", prose("On the node’s machine, `axep open` prints a link that signs you in.")),
  );
  signInForm.classList.add("card");
  document.title = "Sign in · axep";
  return h("main", "sign-in", signInForm);
}
