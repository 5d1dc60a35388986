// A publisher's report of its licences and of the completed downloads of its objects.

import { request, save } from "../api.js";
import { h, navigate, pageUrl, queryString } from "../dom.js";
import { count, size, timestamp } from "../format.js";
import { objectLink } from "../hits.js";
import { live } from "../live.js";
import { button, card, emptyState, heading, paged, select, table } from "../widgets.js";

const GROUPINGS = { "": "By object and member", object: "By object", member: "By member" };

/** @type {Page} */
export async function report({ params }) {
  const by = params.get("by") ?? "";
  const columns = ["Object", "Member", "#Licences", "#In force", "#Downloads", "#Size", "Last download"];
  const leftOut = { member: 0, object: 1 }[by];
  /** @template T @param {T[]} cells @returns {T[]} */
  const shown = (cells) => cells.filter((_, index) => index !== leftOut);
  const row = (/** @type {ReportRow} */ it) =>
    shown([
      it.axoid && objectLink({ ...it, axoid: it.axoid, publisher: live.status.name }),
      it.member,
      count(it.licences),
      count(it.licences_in_force),
      count(it.fetches),
      size(it.bytes),
      timestamp(it.last_fetch),
    ]);
  const show = (/** @type {ReportRow[]} */ rows) =>
    rows.length > 0
      ? card(null, table(shown(columns), rows.map(row)))
      : emptyState("Nothing to report yet", "No licence has been given, and no member has reported a download.");
  const list = await paged("report", show, { by });
  /** @type {HTMLSelectElement} */
  const grouping = select(GROUPINGS, by, {
    "aria-label": "Grouping",
    onchange: () => navigate(pageUrl(["report"], { by: grouping.value })),
  });
  const saveCsv = async () => save(await request("GET", `report.csv${queryString({ by })}`), "report.csv");
  return [
    heading(
      "Report",
      "Licences given, and downloads completed.",
      h("div", {}, grouping),
      button("Export CSV", saveCsv),
    ),
    list.element,
  ];
}
