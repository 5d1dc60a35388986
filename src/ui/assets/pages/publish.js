// The form that publishes an object or its next version: files, metadata, grants, audience and terms.

import { ApiError, apiPath, get, post, put } from "../api.js";
import { h, navigate } from "../dom.js";
import { AX_INFO, DUBLIN_CORE, suggestions } from "../fields.js";
import { label, memberNames, sentence } from "../format.js";
import { objectUrl, titleOf } from "../hits.js";
import { live } from "../live.js";
import { filePicker, uploader } from "../upload.js";
import { button, card, checkbox, field, form, heading, select, submit, toast } from "../widgets.js";

const DEFAULT_FIELDS = ["title", "creator", "date", "subject", "description"];

/**
 * Edits metadata. Each value has its own input, so that no character has to serve as a separator.
 * @param {Metadata} given
 */
function metadataEditor(given) {
  /** @type {[() => string, HTMLInputElement | HTMLTextAreaElement][]} */
  const rows = [];
  const grid = h("div", "grid");
  const add = (/** @type {string} */ name, /** @type {string} */ text) => {
    const value =
      name === "description" || text.includes("\n")
        ? h("textarea", { rows: 2, name }, text)
        : h("input", { value: text, name });
    rows.push([() => name, value]);
    grid.append(field(label(name), value));
  };
  const values = new Map(Object.entries(given));
  for (const name of new Set([...DEFAULT_FIELDS, ...values.keys()]))
    (values.get(name) ?? [""]).forEach((text) => add(name, text));
  const another = () => {
    const name = h("input", { list: "fields", class: "slim", placeholder: "Field", "aria-label": "Field" });
    const value = h("input", { "aria-label": "Value" });
    rows.push([() => name.value.trim().toLowerCase(), value]);
    grid.append(h("div", "field", name, value));
    name.focus();
  };
  const read = () => {
    /** @type {Map<string, string[]>} */
    const all = new Map();
    for (const [name, { value }] of rows) if (value.trim()) all.set(name(), [...(all.get(name()) ?? []), value]);
    return Object.fromEntries(all);
  };
  return {
    read,
    element: [
      grid,
      h("div", {}, button("Add a field or a value", another, "slim")),
      suggestions([...DUBLIN_CORE, ...AX_INFO]),
    ],
  };
}

/** @param {Grant[]} given */
function grantEditor(given) {
  /** @type {Map<HTMLElement, () => Grant>} */
  const rows = new Map();
  const list = h("div", "stack");
  const add = (/** @type {Grant} */ grant) => {
    const examples = {
      Action: "play",
      Price: "2.99",
      Currency: "EUR",
      Territory: "EU, -FR",
      From: "2027-01-01",
      Until: "2027-12-31",
    };
    const values = [grant.action, grant.price, grant.currency, grant.territory?.join(", "), grant.from, grant.until];
    const inputs = Object.values(examples).map((placeholder, index) =>
      h("input", { placeholder, value: values[index], required: index === 0 }),
    );
    const exclusive = h("input", { type: "checkbox", checked: grant.exclusive });
    /** @type {HTMLElement} */
    const row = h(
      "div",
      "grid grant",
      Object.keys(examples).map((name, index) => field(name, inputs[index])),
      checkbox(exclusive, "Exclusive"),
      button("Remove", () => {
        rows.delete(row);
        row.remove();
      }),
    );
    rows.set(row, () => {
      const [action = "", price, currency, territories = "", from, until] = inputs.map(
        (input) => input.value.trim() || undefined,
      );
      return {
        action,
        price,
        currency,
        territory: territories
          .split(/[,|]/)
          .map((it) => it.trim())
          .filter(Boolean),
        from,
        until,
        exclusive: exclusive.checked,
      };
    });
    list.append(row);
    return inputs[0];
  };
  given.forEach(add);
  return {
    read: () => [...rows.values()].map((read) => read()),
    element: [
      list,
      h(
        "div",
        {},
        button("Add a grant", () => add({ action: "" }).focus(), "slim"),
      ),
    ],
  };
}

/** @param {Details | null} last */
function audienceEditor(last) {
  const isRestricted = Boolean(last?.to.length);
  const choice = (/** @type {boolean} */ checked, /** @type {boolean} */ disabled) =>
    h("input", { type: "radio", name: "audience", checked, disabled });
  const all = choice(!last?.open && !isRestricted, !!last?.open);
  const some = choice(isRestricted, !!last?.open);
  const open = choice(!!last?.open, isRestricted);
  const names = h("input", { value: last?.to.join(", "), placeholder: "distributor, festival" });
  const named = field("Their names", names);
  const onchange = () => {
    named.hidden = !some.checked;
    names.required = some.checked;
  };
  onchange();
  const read = () => {
    const to = some.checked ? memberNames(names.value) : [];
    if (some.checked && to.length === 0) throw new Error("Name the members that may have it");
    if (open.checked) return { open: true };
    // A list that was not edited is left out, so that it cannot overwrite a later one.
    return String([...to].sort()) === String([...(last?.to ?? [])].sort()) ? {} : { to };
  };
  const choices = [
    checkbox(all, "Every member"),
    checkbox(some, "Only the members that I name"),
    named,
    checkbox(open, "Anybody, even with a standard BitTorrent client. This cannot be undone"),
  ];
  return { read, element: h("fieldset", { class: "stack tight", "aria-label": "Who may have it", onchange }, choices) };
}

/** @param {Details | null} last */
function termsEditor(last) {
  const licensed = select(
    { "": "As this node’s setting says", false: "No", true: "Yes" },
    String(last?.licensed ?? ""),
  );
  const shared = h("input", { type: "checkbox", checked: last?.shared });
  const distributors = h("input", { value: last?.distributors?.join(", ") });
  const notBefore = h("input", { value: last?.not_before, placeholder: "2027-03-01T18:00:00+01:00" });
  const expires = h("input", { value: last?.expires, placeholder: "2027-12-31" });
  licensed.options[0].hidden = Boolean(last);
  if (last) licensed.value = String(Boolean(last.licensed));
  const values = () => ({
    licensed: licensed.value ? licensed.value === "true" : undefined,
    shared: shared.checked,
    distributors: memberNames(distributors.value),
    not_before: notBefore.value.trim() || "none",
    expires: expires.value.trim() || "none",
  });
  const first = new Map(Object.entries(values()).map(([key, value]) => [key, JSON.stringify(value)]));
  return {
    read: () =>
      Object.fromEntries(Object.entries(values()).filter(([key, it]) => JSON.stringify(it) !== first.get(key))),
    element: [
      h(
        "div",
        "grid",
        field("Needs a licence", licensed, "Every member can find it. Only licensees get its files."),
        field("Distributors", distributors, "Members that seed it for you while you are away."),
        field("Not before", notBefore, "Until then it can be found, but not downloaded. A date is in UTC."),
        field("Expires", expires, "After that it can no longer be downloaded."),
      ),
      checkbox(shared, "Licensees seed to each other. Every member can then see who has it"),
    ],
  };
}

/** @param {Details | null} last @param {string | null} collection */
function mediaEditor(last, collection) {
  const thumbnail = h("input", { type: "file", accept: "image/*" });
  const preview = h("input", { type: "file", accept: "image/*,audio/*,video/*" });
  const automatic = select({ "": last ? "As before" : "As this node’s setting says", true: "Yes", false: "No" }, "");
  const partOf = h("input", { value: collection, spellcheck: "false" });
  const pathOf = async (/** @type {HTMLInputElement} */ input) => {
    const file = input.files?.[0];
    return file && (await put(apiPath`uploads/${(await post("uploads")).id}?name=${file.name}`, file, () => {})).path;
  };
  return {
    read: async () => ({
      thumbnail: await pathOf(thumbnail),
      preview: await pathOf(preview),
      media: { previews: automatic.value ? automatic.value === "true" : undefined },
      part_of: partOf.value.trim() || undefined,
    }),
    element: h(
      "div",
      "grid",
      field("Thumbnail", thumbnail, "Such as a poster or a cover."),
      field("Preview", preview, "Such as a trailer. Whoever may see the object gets it."),
      field("Automatic previews", automatic, "A small copy or a short excerpt. Either choice drops earlier ones."),
      field("Collection", partOf, "The AXOID of an album or a series that this is the next part of."),
    ),
  };
}

/** @type {Page} */
export async function publish({ parts, params, signal }) {
  const last = /** @type {Details | null} */ (
    parts[1] ? await get(apiPath`objects/${parts[1]}`, { from: live.status.name }) : null
  );
  const collection = /** @type {Details | null} */ (
    params.has("part_of")
      ? await get(apiPath`objects/${params.get("part_of") ?? ""}`, { from: live.status.name })
      : null
  );
  // A new part starts with its collection's readers and terms.
  const model = last ?? (collection?.open ? null : collection);
  const media = mediaEditor(last, collection?.axoid ?? null);
  const picker = filePicker(
    last?.filename
      ? `Without new files it keeps “${last.filename}”.`
      : "Drop a file here. Without one, only the description is published.",
  );
  const fields = metadataEditor(last?.metadata ?? {});
  const grants = grantEditor(last?.grants ?? []);
  const audience = audienceEditor(model);
  const terms = termsEditor(model);
  const bar = h("progress", { hidden: true, "aria-label": "Upload" });
  const upload = uploader("objects", bar, signal);
  /** @param {ApiError} error @returns {Promise<never>} */
  const explainStale = async (error) => {
    if (!last || error.status !== 409) throw error;
    const now = /** @type {Details} */ (await get(apiPath`objects/${last.axoid}`, { from: live.status.name }));
    if (now.version === last.version && now.withdrawn === last.withdrawn) throw error;
    const audience = now.open ? "anybody" : now.to.join(", ") || "every member";
    const change = now.withdrawn ? "withdrawn the object" : `published version ${now.version}, for ${audience},`;
    throw new Error(
      `Somebody has ${change} since this form was opened. Nothing is published. Reload the page, and make your change again`,
    );
  };
  const send = async () => {
    const typed = fields.read();
    // Unchanged fields are left out, so that the node can derive `format` and `media` from a new file.
    const differs = (/** @type {[string, string[]]} */ [name, values]) =>
      JSON.stringify(values) !== JSON.stringify(last?.metadata[name]);
    const unset = Object.keys(last?.metadata ?? {}).filter((name) => !Object.hasOwn(typed, name));
    const draft = {
      id: last?.axoid,
      if_version: last ? (last.withdrawn ? 0 : last.version) : undefined,
      metadata: Object.fromEntries(Object.entries(typed).filter(differs)),
      unset,
      grants: grants.read(),
      terms: terms.read(),
      ...audience.read(),
    };
    if (!last && picker.files().length + Object.keys(typed).length === 0)
      throw new Error("Choose a file, or give at least a title");
    const { axoid, version, changed, delivery, warnings } = /** @type {Published} */ (
      await upload(picker.files(), { ...draft, ...(await media.read()) }).catch(explainStale)
    );
    const isIndexed = delivery.state === "indexed";
    let outcome = changed ? `Version ${version} is published` : "Nothing has changed, so there is no new version";
    if (!isIndexed)
      outcome = `The object is stored, and will be sent when a hub accepts it. ${delivery.reason ?? "No hub is linked"}`;
    if (warnings.length > 0) outcome = `${sentence(outcome)} Warning: ${warnings.join("; ")}`;
    toast(outcome, isIndexed && warnings.length === 0 ? "good" : "warn");
    if (!signal.aborted) navigate(objectUrl({ axoid, publisher: live.status.name }));
  };
  return [
    last
      ? heading("A new version", titleOf(last))
      : heading("Publish", "The object is signed with this member’s key, and others can find it within seconds."),
    form(
      send,
      card("Files", picker.element),
      card("Description", fields.element),
      card("Previews and collection", media.element),
      card("Rights on offer", grants.element),
      card("Who may have it", audience.element),
      card("Terms", terms.element),
      bar,
      h("div", {}, submit("Publish")),
    ),
  ];
}
