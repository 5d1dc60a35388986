// The page of one object: its metadata, its publisher, its sources and its files.

import { apiPath, get, post, remove, save } from "../api.js";
import { fill, h, navigate, pageUrl } from "../dom.js";
import { DUBLIN_CORE } from "../fields.js";
import { count, joinWithDots, label, size, timestamp } from "../format.js";
import { download, hasExpired, isEmbargoed, priceOf, territoryOf, titleOf } from "../hits.js";
import { isProducer, live, may, on } from "../live.js";
import { lead, player, TECHNICAL, technicalFacts } from "../media.js";
import { collectionLinks, downloadAll, partsCard } from "../parts.js";
import { giveLicence, requestLicence, sendObject, takeDown } from "../trade.js";
import { licenceTable } from "./licences.js";
import { badge, button, card, checkbox, facts, field, heading, notice, showDialog, table, toast } from "../widgets.js";

const FILES_SHOWN = 200;
const LINKED = ["creator", "subject", "contributor", "type", "owner", "distributor"];

/** @param {Metadata} metadata @returns {HTMLElement} */
function fieldsOf(metadata) {
  const rank = (/** @type {string} */ name) =>
    DUBLIN_CORE.includes(name) ? DUBLIN_CORE.indexOf(name) : DUBLIN_CORE.length;
  const link = (/** @type {string} */ name, /** @type {string} */ value) =>
    h("a", { href: pageUrl(["search"], { q: `${name}="${value.replace(/["\\]/g, "\\$&")}"` }) }, value);
  const isShownElsewhere = (/** @type {[string, string[]]} */ [name, values]) =>
    TECHNICAL.includes(name) || (["part_of", "in_collection"].includes(name) && values[0].startsWith("urn:"));
  const all = Object.entries(metadata)
    .filter((it) => !isShownElsewhere(it))
    .sort(([a], [b]) => rank(a) - rank(b));
  return facts(
    all.map(([name, values]) => [
      label(name),
      LINKED.includes(name) ? values.map((value, index) => [index > 0 && " · ", link(name, value)]) : values.join("\n"),
    ]),
  );
}

/** @param {ObjectFile} file @returns {HTMLElement} */
const filePlayer = ({ path, url, preview }) => player(url, preview, path);

/** Starts the download, and plays its largest file meanwhile. @param {Details} it @param {HTMLElement} area */
async function playWhileDownloading(it, area) {
  await download(it);
  /** @type {{ files: ObjectFile[] }} */
  const { files } = await get(apiPath`objects/${it.axoid}/files`, { from: it.publisher });
  const [file] = files
    .filter((one) => one.url && /^(audio|video)/.test(one.preview ?? ""))
    .sort((a, b) => b.size - a.size);
  if (!file) throw new Error("Browsers play none of its files. `axep stream` gives a URL for another player");
  fill(area, player(file.url, file.preview, file.path, { autoplay: true }));
  area.classList.add("playing");
}

/**
 * The list of files, which is filled in once a member that has them has sent it.
 * @param {Details} it @param {HTMLElement} previewArea @returns {HTMLElement}
 */
function filesOf(it, previewArea) {
  const list = h("div", "stack", h("p", "soft", "Asking a member that has them…"));
  const show = (/** @type {{ total: number, files: ObjectFile[] }} */ { total, files }) => {
    const playable = files.filter((file) => file.url && file.preview);
    if (it.path && playable.length > 0) {
      // Browsers know a master's container more often than its codec.
      const master = filePlayer(playable[0]);
      master.addEventListener("error", () => it.preview && fill(previewArea, lead(it, false)), { capture: true });
      fill(previewArea, master);
    }
    const rows = files.map((file) => [
      file.path,
      size(file.size),
      [
        playable.length > 1 &&
          playable.includes(file) &&
          button("Show", () => fill(previewArea, filePlayer(file)).scrollIntoView({ block: "nearest" }), "slim"),
        file.url && h("a", { class: "button slim", href: file.url, download: true }, "Save"),
      ],
    ]);
    fill(
      list,
      table(["Name", "#Size", ""], rows),
      total > files.length && h("p", "soft small", `And ${count(total - files.length)} more.`),
    );
  };
  get(apiPath`objects/${it.axoid}/files`, { from: it.publisher, limit: FILES_SHOWN }).then(show, (error) =>
    fill(list, notice(error.message)),
  );
  const saveChecksums = (/** @type {string} */ format) => async () => {
    const { text } = await post("manifests", { id: it.axoid, from: it.publisher, format });
    await save(new Response(text), `${it.filename}.${format}`);
  };
  const checksums = [
    button("Save SHA-256 sums", saveChecksums("sha256"), "slim"),
    button("Save an ASC MHL", saveChecksums("mhl"), "slim"),
  ];
  return card("Files", list, it.path && may("publish") && h("div", "row", checksums));
}

/**
 * A button that lists what the newest version has changed.
 * @param {Details} it @returns {HTMLElement}
 */
function changesOf(it) {
  const compare = async () => {
    /** @type {Record<string, string[]>} */
    const diff = await get(apiPath`objects/${it.axoid}/diff`, { from: it.publisher });
    const rows = ["added", "changed", "removed"].flatMap((how) => diff[how].map((path) => [path, how]));
    fill(
      content,
      rows.length > 0 ? table(["File", "Change"], rows.slice(0, FILES_SHOWN)) : h("p", "soft", "No file has changed."),
      rows.length > FILES_SHOWN && h("p", "soft small", `And ${count(rows.length - FILES_SHOWN)} more.`),
    );
  };
  const content = h("div", "stack", h("div", "row", button(`Compare with version ${it.version - 1}`, compare, "slim")));
  return content;
}

/** @param {Details} it @param {Following | undefined} followed @param {boolean} needsLicence @param {Hit[]} parts @param {HTMLElement} previewArea @returns {Child} */
function actions(it, followed, needsLicence, parts, previewArea) {
  const hasParts = parts.some((part) => part.info_hash);
  const isOwn = it.publisher === live.status.name;
  const publisherParam = { from: it.publisher };
  const withToast = (/** @type {string} */ done, /** @type {() => Promise<unknown>} */ work) => async () => {
    await work();
    toast(done);
    navigate();
  };
  const withdraw = () => {
    const erase = h("input", { type: "checkbox" });
    const work = withToast("The object is withdrawn", () =>
      remove(apiPath`objects/${it.axoid}`, { delete: erase.checked }),
    );
    showDialog(
      "Withdraw this object?",
      [
        h("p", {}, "No member will find, download or seed it. Those that have it keep their copies."),
        checkbox(erase, "Also delete its files from this node"),
      ],
      "Withdraw",
      work,
    );
  };
  const load = async () => {
    // The files are here, but the inbox may have them under an earlier version.
    const { id } = await post("transfers", { id: it.axoid, ...publisherParam, no_follow: true });
    await get(apiPath`transfers/${id}`, { wait_ms: 60_000 });
    await post("library", { id: it.axoid, ...publisherParam });
  };
  const mayLoad =
    isProducer() && !isOwn && it.path && (!it.library || it.library.outdated || it.library.version < it.version);
  const mayDownload = it.info_hash && !it.path && !it.withdrawn && !needsLicence;
  return [
    mayDownload && button("Download", () => download(it), "primary"),
    mayDownload &&
      /^(audio|video)$/.test(it.metadata.media?.[0] ?? "") &&
      button("Play", () => playWhileDownloading(it, previewArea)),
    hasParts &&
      !isOwn &&
      (!needsLicence || parts.some((part) => part.info_hash && !part.licensed)) &&
      button("Download all parts", () => downloadAll(it), "primary"),
    hasParts && !needsLicence && button("Copy all to a folder", () => copyOut(it, true)),
    isOwn &&
      !it.withdrawn &&
      (!it.info_hash || parts.length > 0) &&
      h("a", { class: "button", href: pageUrl(["publish"], { part_of: it.axoid }) }, "Add a part"),
    isOwn &&
      it.path &&
      !it.withdrawn &&
      ["not-made", "needs-ffmpeg"].includes(it.no_preview ?? "") &&
      /^(audio|video|image)$/.test(it.metadata.media?.[0] ?? "") &&
      button(
        "Make a preview",
        withToast("Its files have been read again", () => post("objects", { id: it.axoid, describe: true })),
      ),
    it.info_hash && (it.path || (!it.withdrawn && !needsLicence)) && button("Copy to a folder", () => copyOut(it)),
    needsLicence && !it.withdrawn && button("Request a licence", () => requestLicence(it), "primary"),
    isOwn && (it.info_hash || hasParts) && !it.withdrawn && button("Send", () => sendObject(it)),
    isOwn &&
      (it.licensed || parts.some((part) => part.licensed)) &&
      !it.withdrawn &&
      button("Give a licence", () => giveLicence(it)),
    !isOwn &&
      (followed
        ? button(
            "Stop following",
            withToast("The object is no longer followed", () => remove("follows", { target: followed.channel })),
          )
        : button(
            "Follow",
            withToast("New versions will appear in the news", () =>
              post("follows", { target: it.axoid, ...publisherParam }),
            ),
          )),
    it.info_hash &&
      (it.pinned
        ? button(
            "Unpin",
            withToast("The object can be evicted again", () => remove(apiPath`pins/${it.axoid}`, publisherParam)),
          )
        : button(
            "Pin",
            withToast("The object is never evicted", () => post("pins", { id: it.axoid, ...publisherParam })),
          )),
    mayLoad &&
      button(it.library ? "Load it again" : "Load into the library", withToast("The object is in the library", load)),
    it.library &&
      button(
        "Unload",
        withToast("The object is removed from the library", () => remove(apiPath`library/${it.axoid}`, publisherParam)),
      ),
    isOwn && h("a", { class: "button", href: pageUrl(["publish", it.axoid]) }, "New version"),
    isOwn && !it.withdrawn && button("Withdraw", withdraw, "danger"),
    !isOwn &&
      !it.taken_down &&
      live.status.authority &&
      may("admin") &&
      button("Take down", () => takeDown(it), "danger"),
  ];
}

/** Asks where on the node, or in which bucket, the files are to go. @param {Details} it */
function copyOut(it, hasParts = false) {
  const place = h("input", { required: true, placeholder: "/media/ingest or s3://bucket/prefix", spellcheck: "false" });
  const force = h("input", { type: "checkbox" });
  const inPlace = h("input", { type: "checkbox" });
  const start = async () => {
    const how = { out: place.value.trim(), force: force.checked, in_place: inPlace.checked };
    if (hasParts) return downloadAll(it, how);
    const { id } = await post("transfers", { id: it.axoid, from: it.publisher, ...how });
    navigate(pageUrl(["transfers", id]));
  };
  showDialog(
    "Copy the files",
    [
      field("A folder on the node, or a prefix in a bucket", place),
      checkbox(force, "Replace files that differ, and remove those that this version has dropped"),
      checkbox(inPlace, "Keep the files in that folder alone, and seed them from there"),
    ],
    "Copy",
    start,
  );
}

/**
 * Shows the progress of the object's download, and reloads the page when it has finished.
 * @param {Details} it @param {AbortSignal} signal @param {HTMLElement} previewArea @returns {HTMLElement}
 */
function downloadProgress(it, signal, previewArea) {
  const statusLink = h("a");
  const bar = h("progress", { "aria-label": "Progress" });
  const element = h("div", { class: "card stack tight", hidden: true }, statusLink, bar);
  const show = (/** @type {Transfer | undefined} */ transfer) => {
    if (!transfer) return;
    statusLink.href = pageUrl(["transfers", transfer.id]);
    statusLink.textContent = joinWithDots([
      label(transfer.state),
      `${Math.floor(transfer.progress * 100)}%`,
      transfer.error,
    ]);
    bar.value = transfer.progress;
    element.hidden = false;
  };
  const showRunning = () => show(live.transfers.find((one) => one.info_hash === it.info_hash && !one.path));
  const showFailure = async () => {
    const latest = /** @type {Transfer[]} */ (await get("transfers")).findLast((one) => one.info_hash === it.info_hash);
    show(latest?.state === "failed" ? latest : undefined);
  };
  const reloadIfDownloaded = async () => {
    if (!(await get(apiPath`objects/${it.axoid}`, { from: it.publisher })).path || signal.aborted) return;
    // Reloading would stop the player.
    if (previewArea.classList.contains("playing")) element.hidden = true;
    else navigate();
  };
  on(["transfers"], signal, showRunning);
  on(["transfer-done", "missed"], signal, reloadIfDownloaded);
  on(["transfer-failed", "missed"], signal, showFailure);
  showRunning();
  return element;
}

/** @type {Page} */
export async function object({ parts, params, signal }) {
  /** @type {[Details, Following[]]} */
  const [it, follows] = await Promise.all([
    get(apiPath`objects/${parts[1] ?? ""}`, { from: params.get("from") }),
    get("follows"),
  ]);
  const followed = follows.find((one) => one.axoid === it.axoid && one.publisher === it.publisher);
  // The page does not fail for want of these.
  const [contents, around] = await Promise.all([
    /** @type {Promise<Hit[]> | Hit[]} */ (
      it.warning ? [] : get(apiPath`objects/${it.axoid}/parts`, { from: it.publisher }).catch(() => [])
    ),
    collectionLinks(it),
  ]);
  const isLicensed = it.licensed || contents.some((part) => part.licensed);
  const allLicences = /** @type {Licence[]} */ (isLicensed ? await get(apiPath`objects/${it.axoid}/licences`) : []);
  const licences = allLicences.filter((one) => one.publisher === it.publisher);
  const isHeld = it.publisher === live.status.name || licences.some((one) => !one.ended && !one.revoked);
  const needsLicence = it.needs_licence || Boolean(isLicensed && !it.licensed && !isHeld);
  const requests = /** @type {LicenceRequest[]} */ (needsLicence ? await get("requests") : []);
  const asked = requests.find((one) => one.axoid === it.axoid && one.publisher === it.publisher);
  if (needsLicence) on(["licensed", "declined"], signal, () => document.querySelector("dialog") || navigate());
  const previewArea = h("div", {}, lead(it, contents.length > 0));
  const technical = technicalFacts(it.metadata);
  const progress = it.info_hash && !it.path && downloadProgress(it, signal, previewArea);
  const grants = it.grants.map((grant) => [
    grant.exclusive ? `${grant.action}, exclusive` : grant.action,
    priceOf(grant),
    territoryOf(grant),
    grant.from,
    grant.until,
  ]);
  const versions = it.versions.map((one) =>
    h(
      "li",
      "row apart",
      h("span", {}, `Version ${one.version} `, one.withdrawn && badge("withdrawn", "warn")),
      h("span", "soft small", one.size !== null && `${size(one.size)} · `, timestamp(one.published)),
    ),
  );
  const readers = it.open ? "Anybody, also outside the network" : it.to.length > 0 ? it.to.join(", ") : "Every member";
  const contact = it.metadata.distributor?.[0] ?? it.metadata.owner?.[0] ?? it.publisher;
  const noFiles = it.info_hash
    ? needsLicence && !it.path && `${it.filename} (${size(it.size)}) needs a licence.`
    : `This object has no files on the network. Ask ${contact} for them.`;
  return [
    heading(
      titleOf(it),
      joinWithDots([it.metadata.creator?.join("; "), it.metadata.date?.[0]]),
      may("publish") && actions(it, followed, needsLicence, contents, previewArea),
    ),
    around,
    it.withdrawn && notice(it.taken_down ? "The authority has taken it down" : "Its publisher has withdrawn it"),
    asked?.state === "pending" && notice(`Your request for a licence is waiting for ${it.publisher}`),
    asked?.state === "declined" && notice(`Your request was declined: ${asked.reason ?? "no reason was given"}`),
    isEmbargoed(it) && notice(`It is under embargo until ${new Date(it.not_before ?? "").toLocaleString("en-GB")}`),
    hasExpired(it) && notice("It has expired, and can no longer be downloaded"),
    it.warning && notice(it.warning),
    progress,
    h(
      "div",
      "columns wide",
      h(
        "div",
        "stack",
        previewArea,
        technical.length > 0 && card(null, facts(technical, "figures technical")),
        contents.length > 0 && partsCard(contents),
        grants.length > 0 && card("Rights on offer", table(["Action", "Price", "Territory", "From", "Until"], grants)),
        licences.length > 0 && card("Licences", licenceTable(licences, navigate)),
        card("Description", fieldsOf(it.metadata)),
        it.library?.mapped && card("In the library", fieldsOf(it.library.metadata)),
        noFiles ? contents.length === 0 && card("Files", h("p", "soft", noFiles)) : filesOf(it, previewArea),
      ),
      h(
        "div",
        "stack",
        card(
          "Origin",
          facts([
            ["Signed by", h("a", { href: pageUrl(["search"], { q: `member="${it.publisher}"` }) }, it.publisher)],
            ["Available to", it.licensed ? `${readers}, with a licence` : readers],
            ["Not before", timestamp(it.not_before ?? null)],
            ["Expires", timestamp(it.expires ?? null)],
            ["Distributors", it.distributors?.join(", ")],
            ["Rights", grants.length === 0 && `Ask ${contact}`],
            ["Held by", it.info_hash && it.sources.join(", ")],
            ["Listed on", it.hubs.join(", ")],
            [
              "Here",
              it.path &&
                (it.library ? "In the library" : it.publisher === live.status.name ? "Published" : "Downloaded"),
            ],
          ]),
          h("code", "soft", it.axoid),
        ),
        card("Versions", h("ol", "stack tight", versions), it.version > 1 && !noFiles && changesOf(it)),
      ),
    ),
  ];
}
