// Charts of a transfer's rates and of its pieces.

import { h, svg } from "./dom.js";
import { rate } from "./format.js";
import { HISTORY } from "./live.js";

/** @param {Rates[]} history @returns {HTMLElement} */
export function rateChart(history) {
  const peak = Math.max(0, ...history.flatMap(({ down, up }) => [down, up]));
  const curve = (/** @type {keyof Rates} */ way) => {
    const start = HISTORY - history.length;
    const points = history.map((rates, index) => `${start + index},${100 - (rates[way] / (peak || 1)) * 90}`).join(" ");
    return svg(
      "g",
      { class: way },
      svg("polygon", { points: `${start},100 ${points} ${HISTORY - 1},100` }),
      svg("polyline", { points }),
    );
  };
  const { down, up } = history.at(-1) ?? { down: 0, up: 0 };
  const legend = h("div", "row", h("strong", "down", `↓ ${rate(down)}`), h("strong", "up", `↑ ${rate(up)}`));
  const frame = { viewBox: `0 0 ${HISTORY - 1} 100`, preserveAspectRatio: "none", "aria-hidden": "true" };
  const caption = h(
    "figcaption",
    "row apart",
    legend,
    h("span", "soft small", `Last ${HISTORY} s, at most ${rate(peak)}`),
  );
  return h("figure", "chart stack tight", caption, svg("svg", frame, curve("up"), curve("down")));
}

/** @param {PieceRanges} runs @param {number} pieces @param {string} [style] @returns {SVGElement} */
export function pieceMap(runs, pieces, style = "") {
  const held = runs.reduce((sum, [first, end]) => sum + end - first, 0);
  const frame = {
    viewBox: `0 0 ${pieces || 1} 1`,
    preserveAspectRatio: "none",
    role: "img",
    "aria-label": `${held} of ${pieces} pieces`,
  };
  const d = runs.map(([first, end]) => `M${first} 0H${end}V1H${first}Z`).join("");
  return svg("svg", { class: `pieces ${style}`, ...frame }, svg("path", { d }));
}
