// What the application's pages share: the site, addresses, and asking the server.

import { choice, el, failure, field, loading, put, saveFile, toast } from "./shared/dom.js";

export * from "./shared/dom.js";
export * from "./shared/words.js";

const RETRY_STATUSES = [401, 502, 503, 504]; // a server that was restarted, or a proxy that has lost it

/** What GET api/site gives, kept up to date. It fires "change" when a run or a verdict has changed. */
export const site = Object.assign(new EventTarget(), { cameras: [], labels: [], reviewer: "" });

/** Call `work` after each change, until the page is left. Calls never overlap, and a failed one waits for the next. */
export function onChange(signal, work) {
  const again = inTurn(() => work().catch(() => {}));
  site.addEventListener("change", again, { signal });
  return again;
}

/** `work` one call at a time. Calls that come meanwhile become one more call. */
export function inTurn(work) {
  let running, wanted;
  return async () => {
    wanted = true;
    if (running) return;
    for (running = true; wanted; await work()) wanted = false;
    running = false;
  };
}

export function query(values = {}) {
  const given = Object.entries(values).filter(([, value]) => value != null && value !== "");
  return given.length ? `?${new URLSearchParams(given)}` : "";
}

export const link = (page, values) => `#/${page}${query(values)}`;
export const remember = (page, values) => history.replaceState(null, "", link(page, values));
export const cameraPath = (name) => `api/cameras/${encodeURIComponent(name)}`;
export const subjectPath = (row) => `${cameraPath(row.camera)}/subjects/${encodeURIComponent(row.key)}`;

/** An error has the server's `status` and `answer`, and is `passing` if the same request may work later. */
export async function request(path, { body, ...options } = {}) {
  if (body) options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body), ...options };
  const response = await fetch(path, options).catch(unanswered);
  if (response.ok) return response;
  const { status } = response;
  const answer = await response.json().catch(() => ({}));
  throw Object.assign(new Error(answer.error ?? `The server answered ${status}.`), { status, answer, passing: RETRY_STATUSES.includes(status) });
}

function unanswered(error) {
  throw error.name === "AbortError" ? error : Object.assign(new Error("The server does not answer. Is dsde review still running?"), { passing: true });
}

export const api = async (path, options) => (await request(path, options)).json().catch(unanswered);

/** Show in `node` that something loads, then what `draw` makes of it, or why it failed. The latest call wins. */
export async function load(node, text, get, draw) {
  const turn = (node.turn = Symbol());
  put(node, loading(text));
  try {
    const data = await get();
    if (node.turn === turn && node.isConnected) put(node, draw(data));
  } catch (error) {
    if (node.turn === turn && error.name !== "AbortError") put(node, failure(error, () => load(node, text, get, draw)));
  }
}

export const showFailure = (error) => error.name === "AbortError" || toast(error.message, { failed: true });
export const download = (path, name) => request(path).then((answer) => answer.blob()).then((blob) => saveFile(blob, name), showFailure);

/** Follow a camera's running job with a progress bar in `node`. Gives its result, or throws its error. */
export async function follow(node, camera, signal) {
  const bar = el("progress", { max: 1, "aria-label": "Progress" });
  const step = el("span");
  put(node, el("div", { class: "job", role: "status" }, step, bar));
  for (;;) {
    const job = await api(`${cameraPath(camera)}/job`, { signal });
    if (job.error) throw new Error(job.error);
    if (!job.running) return job.result;
    step.textContent = job.step;
    bar.value = job.share;
    await new Promise((resolve) => setTimeout(resolve, 300));
  }
}

export const corners = (text) => (text ?? "").split(" ").filter(Boolean).map((pair) => pair.split(",").map(Number));

/** Two points are opposite corners of a rectangle. */
export function outline(points) {
  const [[x0, y0] = [], [x1, y1] = []] = points;
  return (points.length === 2 ? [[x0, y0], [x1, y0], [x1, y1], [x0, y1]] : points).join(" ");
}

/** The camera of a page that works on one, and the control that picks another. */
export function oneCamera(page, params) {
  const name = [params.camera, site.lastCamera].find((each) => site.cameras.includes(each)) ?? site.cameras[0];
  site.lastCamera = name;
  const picker = choice(site.cameras, name, (camera) => {
    picker.value = name; // the page may refuse to be left
    location.hash = link(page, { camera });
  });
  return [name, site.cameras.length > 1 && field("Camera", picker)];
}
