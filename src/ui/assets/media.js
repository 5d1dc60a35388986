// Thumbnails, players and technical facts.

import { h } from "./dom.js";
import { joinWithDots } from "./format.js";

/** The fields that `technicalFacts` shows. */
export const TECHNICAL = "duration width height frame_rate frames codec audio_codec channels sample_rate".split(" ");

/** @type {Record<string, string>} */
const NO_PREVIEW = {
  off: "its publisher has turned previews off",
  "needs-ffmpeg": "its format needs ffmpeg, which its publisher has not installed",
  unreadable: "its main file could not be read",
  "no-files": "it has no files",
  "not-made": "its files are not pictures, sound or video, or have not been described",
};

/** Seconds as on a player. Any other text stays as it is. @param {string | undefined} text @returns {string | undefined} */
export function runningTime(text) {
  if (!text || !/^\d+(\.\d+)?$/.test(text)) return text;
  const seconds = Math.max(1, Math.round(Number(text)));
  const parts = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60, seconds % 60].slice(seconds < 3600 ? 1 : 0);
  return parts.map((part, index) => String(part).padStart(index > 0 ? 2 : 1, "0")).join(":");
}

/** @param {Metadata} metadata @returns {[string, Child][]} */
export function technicalFacts(metadata) {
  const [duration, width, height, rate, frames, codec, audioCodec, channels, sampleRate] = TECHNICAL.map((name) =>
    metadata[name]?.join(", "),
  );
  const layout = channels && ({ 1: "mono", 2: "stereo" }[channels] ?? `${channels} channels`);
  const hertz = sampleRate && (Number(sampleRate) ? `${Number(sampleRate) / 1000} kHz` : sampleRate);
  /** @type {[string, string | undefined][]} */
  const all = [
    ["Length", joinWithDots([runningTime(duration), frames && `${frames} frames`])],
    [
      "Size",
      width && height ? `${width} × ${height}` : joinWithDots([width && `${width} wide`, height && `${height} high`]),
    ],
    ["Frame rate", rate && `${rate} fps`],
    ["Codec", joinWithDots([codec, audioCodec])],
    ["Sound", joinWithDots([layout, hertz])],
  ];
  return all.filter(([, value]) => value);
}

/** A hit's thumbnail, or the name of its kind where that cannot be had. @param {Hit} hit @returns {HTMLElement} */
export function thumbnail(hit) {
  const blank = h("span", "soft small", hit.metadata.media?.[0] ?? hit.metadata.type?.[0]);
  /** @type {HTMLElement | undefined} */
  const picture =
    hit.thumbnail && h("img", { src: hit.thumbnail.url, alt: "", onerror: () => picture?.replaceWith(blank) });
  return h("div", { class: hit.thumbnail ? "thumbnail" : "thumbnail blank", "aria-hidden": "true" }, picture ?? blank);
}

/**
 * @param {string | null} url @param {string | null} mediaType @param {string} name
 * @param {Props} [props] @param {Child} [failure] What is shown if it cannot be. @returns {HTMLElement}
 */
export function player(url, mediaType, name, props = {}, failure) {
  const kind = mediaType?.split("/")[0];
  const advice = "This browser cannot show that file. Save it, and open it in another program.";
  const onerror = () => shown.replaceWith(h("div", "soft small", failure ?? advice));
  /** @type {HTMLElement} */
  const shown =
    kind === "image"
      ? h("img", { src: url, alt: name, onerror })
      : h(kind === "audio" ? "audio" : "video", { src: url, controls: true, preload: "metadata", onerror, ...props });
  return h("div", "card preview", shown);
}

/** What an object's page leads with. @param {Details} it @param {boolean} hasParts @returns {Child} */
export function lead(it, hasParts) {
  const still =
    it.thumbnail &&
    h("img", {
      src: it.thumbnail.url,
      alt: "Its thumbnail",
      onerror: (/** @type {Event} */ event) => /** @type {Element} */ (event.target).remove(),
    });
  if (!it.preview) {
    const why = !hasParts && h("p", "soft small", `There is no preview: ${NO_PREVIEW[it.no_preview ?? "not-made"]}.`);
    return still ? h("div", "card preview", still, why) : why;
  }
  const { url, media_type } = it.preview;
  const isSound = media_type.startsWith("audio/");
  const failure = [
    !isSound && still,
    h("p", {}, `The preview cannot be shown now: ${it.publisher} may be offline, or this browser lacks its codec.`),
  ];
  const shown = player(url, media_type, "Its preview", { poster: it.thumbnail?.url }, failure);
  if (isSound && still) shown.prepend(still);
  shown.append(h("p", "soft small", "Preview"));
  return shown;
}
