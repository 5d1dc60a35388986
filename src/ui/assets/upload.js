// Choosing files in the browser, and uploading them to the node.

import { ApiError, apiPath, post, put, remove } from "./api.js";
import { fill, h } from "./dom.js";
import { plural, size } from "./format.js";
import { button, toast } from "./widgets.js";

/** @param {string} advice What is shown until a file is chosen. */
export function filePicker(advice) {
  /** @type {File[]} */
  let files = [];
  const chosen = h("p", "soft", advice);
  const take = (/** @type {FileList | null | undefined} */ list) => {
    if (!list?.length) return;
    files = [...list];
    const name = files[0].webkitRelativePath.split("/")[0] || files[0].name;
    const bytes = files.reduce((sum, file) => sum + file.size, 0);
    fill(chosen, h("strong", {}, name), ` · ${plural(files.length, "file")}, ${size(bytes)}`);
  };
  const pickers = [false, true].map((webkitdirectory) => {
    const input = h("input", { type: "file", hidden: true, webkitdirectory, onchange: () => take(input.files) });
    return [input, button(webkitdirectory ? "Choose a folder" : "Choose a file", () => input.click())];
  });
  const ondrop = (/** @type {DragEvent} */ event) => {
    event.preventDefault();
    element.classList.remove("over");
    const items = [...(event.dataTransfer?.items ?? [])];
    if (items.length === 1 && !items[0].webkitGetAsEntry()?.isDirectory) take(event.dataTransfer?.files);
    else toast("An object is one file or one folder. For several files, choose their folder", "warn");
  };
  const ondragover = (/** @type {DragEvent} */ event) => {
    event.preventDefault();
    element.classList.add("over");
  };
  const element = h(
    "div",
    { class: "drop stack", ondrop, ondragover, ondragleave: () => element.classList.remove("over") },
    chosen,
    h("div", "row", pickers),
  );
  return { element, files: () => files };
}

/**
 * Returns a function that uploads files and posts a form with their path to `route`. If the form is rejected, the next attempt reuses the upload.
 * @param {string} route @param {HTMLProgressElement} bar @param {AbortSignal} pageLeft
 */
export function uploader(route, bar, pageLeft) {
  /** @type {{ id: string, files: File[], path?: string } | undefined} */
  let last;
  const abandon = () => last && remove(apiPath`uploads/${last.id}`).catch(() => {});
  const send = async (/** @type {File[]} */ files) => {
    if (files.length === 0 || (last?.path && last.files === files)) return last?.path;
    await abandon();
    const upload = (last = { id: (await post("uploads")).id, files, path: undefined });
    const done = new AbortController();
    addEventListener("beforeunload", (event) => event.preventDefault(), { signal: done.signal });
    bar.hidden = false;
    bar.max = files.reduce((sum, file) => sum + file.size, 1);
    try {
      let sent = 0;
      let answer = { path: undefined };
      for (const file of files) {
        answer = await put(
          apiPath`uploads/${upload.id}?name=${file.webkitRelativePath || file.name}`,
          file,
          (bytes) => (bar.value = sent + bytes),
        );
        sent += file.size;
      }
      upload.path = answer.path;
      return upload.path;
    } finally {
      bar.hidden = true;
      done.abort();
    }
  };
  let wasRejected = false;
  pageLeft.addEventListener("abort", () => wasRejected && abandon());
  return async (/** @type {File[]} */ files, /** @type {Props} */ draft) => {
    wasRejected = false;
    try {
      return await post(route, { ...draft, path: await send(files) });
    } catch (error) {
      wasRejected = true;
      // After any error but an invalid form, the node may no longer have the files.
      if (last && /** @type {ApiError} */ (error).status !== 400) last.path = undefined;
      throw error;
    }
  };
}
