// The mapping tables that convert publishers' fields for the library, and an editor for them.

import { get, post, remove } from "../api.js";
import { h, navigate, pageUrl } from "../dom.js";
import { count, timestamp } from "../format.js";
import { may } from "../live.js";
import { button, card, emptyState, field, form, heading, showDialog, submit, table, toast } from "../widgets.js";

const EXAMPLE = `# The publisher's field = the library's field, or a list of them.
[fields]
titolo = "title"
genere = ["subject", "type"]

# Whole values to translate, under the library's field.
[values.media]
pellicola = "video"

# What every object gets.
[set]
distributor = "Acme"
`;

/** @param {Mapping} it @returns {string} */
const nameOf = (it) => it.publisher ?? "Every other publisher";

/**
 * Selects the line that an error message refers to.
 * @param {HTMLTextAreaElement} text @param {string} message @returns {void}
 */
function selectErrorLine(text, message) {
  const lines = text.value.split("\n");
  const number = Number(message.match(/line (\d+)/)?.[1]);
  if (!lines[number - 1]) return;
  const end = lines.slice(0, number).join("\n").length;
  text.focus();
  text.setSelectionRange(end - lines[number - 1].length, end);
}

/** @param {Mapping | undefined} it @param {Mapping[]} all @returns {HTMLElement} */
function editor(it, all) {
  const publisher = h("input", {
    value: it?.publisher,
    readonly: Boolean(it),
    placeholder: "Empty for the default table",
    spellcheck: "false",
  });
  const text = h(
    "textarea",
    { class: "code", rows: 16, spellcheck: "false", required: true, readonly: !may("admin") },
    it?.table ?? EXAMPLE,
  );
  const save = async () => {
    const publisherName = publisher.value.trim() || null;
    if (!it && all.some((other) => other.publisher === publisherName))
      throw new Error("There is a table for that publisher already. Open it from the list");
    await post("mappings", { publisher: publisherName, table: text.value }).catch((error) => {
      selectErrorLine(text, error.message);
      throw error;
    });
    toast("The table is saved. It applies to objects that are loaded from now on");
    navigate(pageUrl(["mappings"], { of: publisherName ?? "*" }));
  };
  const confirmRemove = () =>
    showDialog(
      "Remove this table?",
      h("p", {}, "Objects that it has converted keep their metadata until they are loaded again."),
      "Remove",
      async () => {
        await remove("mappings", { publisher: it?.publisher });
        navigate("#/mappings");
      },
    );
  const buttons =
    may("admin") && h("div", "row", submit("Save the table"), it && button("Remove", confirmRemove, "danger"));
  return card(
    it ? nameOf(it) : "A new table",
    form(
      save,
      !it && h("div", "grid", field("Publisher", publisher)),
      field("In TOML, or in AXMEDIS XML", text),
      buttons,
    ),
  );
}

/** @type {Page} */
export async function mappings({ params }) {
  const all = /** @type {Mapping[]} */ (await get("mappings"));
  const open = all.find((it) => (it.publisher ?? "*") === params.get("of"));
  const rows = all.map((it) => [
    h("a", { href: pageUrl(["mappings"], { of: it.publisher ?? "*" }) }, nameOf(it)),
    timestamp(it.added),
    count(it.objects),
    count(it.outdated),
  ]);
  return [
    heading(
      "Mapping tables",
      "Each turns one publisher’s fields into the library’s own.",
      open && may("admin") && h("a", { class: "button", href: "#/mappings" }, "New table"),
    ),
    all.length > 0
      ? card(null, table(["Publisher", "Changed", "#Objects", "#Outdated"], rows))
      : emptyState("No tables yet", "Without one, an object enters the library as it was signed."),
    (open || may("admin")) && editor(open, all),
  ];
}
