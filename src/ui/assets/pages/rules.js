// The list of rules, an editor for a new one, and each rule's log.

import { apiPath, post, remove } from "../api.js";
import { fill, h, navigate, pageUrl } from "../dom.js";
import { count, joinWithDots, timestamp } from "../format.js";
import { may } from "../live.js";
import {
  badge,
  button,
  card,
  checkbox,
  emptyState,
  field,
  form,
  heading,
  notice,
  paged,
  showDialog,
  submit,
  table,
  toast,
} from "../widgets.js";

const EXAMPLE = `name = "videos"
description = "Videos that may be shown in Italy"
action = "download"
period = "1h"
selection = "media=video AND grant(action=play AND territory=IT)"
`;

/** @type {Record<string, string>} */
const TONES = { running: "good", expired: "warn", broken: "bad", failed: "bad", waiting: "warn", note: "" };

/** @param {RuleRun} run @returns {string} */
function outcome(run) {
  const counts = Object.entries({
    [run.dry_run ? "to do" : "done"]: run.done,
    unchanged: run.unchanged,
    waiting: run.waiting,
    failed: run.failed,
  });
  return (
    joinWithDots(counts.map(([name, value]) => value > 0 && `${count(value)} ${name}`)) ||
    (run.error ? "failed" : "nothing to do")
  );
}

/** @param {RuleRun} run @returns {HTMLElement} */
function report(run) {
  const steps = run.steps
    .slice(0, 200)
    .map((step) => [step.subject, badge(step.outcome, TONES[step.outcome] ?? "good"), step.detail]);
  const omitted = run.omitted + run.steps.length - steps.length;
  return card(
    null,
    h(
      "div",
      "row apart",
      h("h2", {}, outcome(run)),
      h(
        "span",
        "soft small",
        joinWithDots([run.dry_run ? "dry run" : run.trigger, run.times > 1 && `${count(run.times)} times`]),
        " · ",
        timestamp(run.started),
      ),
    ),
    run.error && notice(run.error, "bad"),
    steps.length > 0 && table(["Subject", "Outcome", "Detail"], steps),
    omitted > 0 && h("p", "soft small", `And ${count(omitted)} more.`),
  );
}

/** @type {Page} */
async function log({ parts: [, name] }) {
  const path = apiPath`rules/${name}/runs`;
  const dryRunReport = h("div");
  const runs = await paged(path, (/** @type {RuleRun[]} */ all) =>
    all.length > 0
      ? h("div", "stack", all.map(report))
      : emptyState("The rule has not run yet", "It runs on its schedule, or when you start it."),
  );
  const confirmRemove = () =>
    showDialog(
      `Remove ${name}?`,
      h("p", {}, "Its log is deleted too. What it has published, downloaded or loaded stays."),
      "Remove",
      async () => {
        await remove(apiPath`rules/${name}`);
        navigate("#/rules");
      },
    );
  const actions = may("publish") && [
    button(
      "Run now",
      async () => {
        toast(`The run has finished: ${outcome(await post(path))}`);
        fill(dryRunReport);
        await runs.reload();
      },
      "primary",
    ),
    button("Dry run", async () => fill(dryRunReport, report(await post(path, { dry_run: true })))),
  ];
  return [
    heading(
      name,
      "This rule’s runs, newest first.",
      actions,
      may("admin") && button("Remove", confirmRemove, "danger"),
    ),
    dryRunReport,
    runs.element,
  ];
}

/** @returns {HTMLElement} */
function editor() {
  const text = h("textarea", { class: "code", rows: 8, spellcheck: "false", required: true }, EXAMPLE);
  const replace = h("input", { type: "checkbox" });
  const dryRunReport = h("div");
  const rule = () => ({ text: text.value, replace: replace.checked });
  const add = async () => navigate(pageUrl(["rules", (await post("rules", rule())).name]));
  const preview = button("Dry run", async () => fill(dryRunReport, report(await post("rule-previews", rule()))));
  const help = "The action is `publish`, `download`, `load`, `script` or `notify`. Paths are on the node’s machine.";
  return card(
    "A new rule",
    form(
      add,
      field("In TOML", text, help),
      h("div", "row", submit("Add the rule"), preview, checkbox(replace, "Replace one of that name")),
    ),
    dryRunReport,
  );
}

/** @type {Page} */
export async function rules(route) {
  if (route.parts[1]) return log(route);
  const row = (/** @type {Rule} */ it) => [
    [h("a", { href: pageUrl(["rules", it.name]) }, it.name), h("p", "soft small", it.error ?? it.description)],
    it.action,
    it.schedule,
    badge(it.state, TONES[it.state]),
    it.last_run &&
      h(
        "div",
        {},
        timestamp(it.last_run.started),
        h("p", it.last_run.failed || it.last_run.error ? "danger small" : "soft small", outcome(it.last_run)),
      ),
    timestamp(it.next_run),
  ];
  const { element } = await paged("rules", (/** @type {Rule[]} */ all) =>
    all.length > 0
      ? card(null, table(["Name", "Action", "Schedule", "State", "Last run", "Next run"], all.map(row)))
      : emptyState(
          "No rules yet",
          may("admin") ? "Write one below, or add a file with `axep rule add FILE`." : "An administrator can add one.",
        ),
  );
  return [
    heading("Rules", "They publish, download and load on a schedule, and act on events."),
    element,
    may("admin") && editor(),
  ];
}
