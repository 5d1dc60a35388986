// Formats numbers, times and lists for display.

import { h } from "./dom.js";

/** @param {number} value @returns {string} */
export const count = (value) => value.toLocaleString("en");

/** @param {number} value @param {string} one @param {string} [many] @returns {string} */
export const plural = (value, one, many = `${one}s`) => `${count(value)} ${value === 1 ? one : many}`;

/** @param {number | null} bytes @returns {string} */
export function size(bytes) {
  if (bytes === null) return "";
  const step = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  const value = bytes / 1024 ** step;
  return `${value.toFixed(step > 0 && value < 100 ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][step]}`;
}

/** @param {number} bytes @returns {string} */
export const rate = (bytes) => `${size(bytes)}/s`;

/** @param {number} seconds @returns {string} */
export function duration(seconds) {
  if (seconds < 90) return `${Math.round(seconds)} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

/**
 * Shows an RFC 3339 time: as a relative time if it is less than a day away, and as a date otherwise.
 * @param {string | null} text @returns {Child}
 */
export function timestamp(text) {
  if (!text) return null;
  const time = new Date(text);
  const ago = (Date.now() - time.getTime()) / 1000;
  const near = Math.abs(ago) < 10 ? "just now" : ago > 0 ? `${duration(ago)} ago` : `in ${duration(-ago)}`;
  const shown = Math.abs(ago) < 86400 ? near : time.toLocaleDateString("en-GB", { dateStyle: "medium" });
  return h("time", { datetime: text, title: time.toLocaleString("en-GB") }, shown);
}

/** @param {(string | false | null | undefined)[]} parts @returns {string} */
export const joinWithDots = (parts) => parts.filter(Boolean).join(" · ");

/**
 * Turns one of the node's messages, which start in lower case, into a sentence.
 * @param {string} text @returns {string}
 */
export const sentence = (text) =>
  text
    .replace(/^(the|this|that|there|no|a|an|at|give|cannot|several) /, (word) => word[0].toUpperCase() + word.slice(1))
    .replace(/\.?$/, ".");

/** @param {string} field @returns {string} */
export const label = (field) => field.charAt(0).toUpperCase() + field.slice(1).replaceAll("_", " ");

/**
 * Reads a list of members, separated by commas or spaces.
 * @param {string} text @returns {string[]}
 */
export const memberNames = (text) => text.split(/[\s,]+/).filter(Boolean);
