// What the pages share. Text reaches the document only as text nodes and attribute values.

export const site = { cameras: [], labels: [], reviewer: "" };

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (value === false || value == null) continue;
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (name === "style") for (const pair of Object.entries(value)) node.style.setProperty(...pair);
    else node.setAttribute(name, value === true ? "" : value);
  }
  return put(node, children);
}

export function put(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return node;
}

export const el = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
export const kbd = (key) => el("kbd", { "aria-hidden": "true" }, key);
export const button = (label, onclick, attributes) => el("button", { type: "button", onclick, ...attributes }, label);
export const field = (label, control) => el("label", { class: "field" }, el("span", null, label), control);

/** `options` are values, or pairs of a value and its text. */
export function choice(options, current, change) {
  const pairs = options.map((each) => (Array.isArray(each) ? each : [each, each]));
  if (current && !pairs.some(([value]) => value === current)) pairs.push([current, current]);
  return el("select", { onchange: (event) => change(event.target.value) },
    pairs.map(([value, text]) => el("option", { value, selected: value === (current ?? "") }, text)));
}

export function query(values = {}) {
  const given = Object.entries(values).filter(([, value]) => value != null && value !== "");
  return given.length ? `?${new URLSearchParams(given)}` : "";
}

export const link = (page, values) => `#/${page}${query(values)}`;
export const remember = (page, values) => history.replaceState(null, "", link(page, values));
export const cameraPath = (name) => `api/cameras/${encodeURIComponent(name)}`;
export const subjectPath = (row) => `${cameraPath(row.camera)}/subjects/${encodeURIComponent(row.key)}`;

export async function request(path, { body, ...options } = {}) {
  if (body) options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body), ...options };
  const response = await fetch(path, options).catch((error) => {
    throw error.name === "AbortError" ? error : new Error("The server does not answer. Is dsde review still running?");
  });
  if (response.ok) return response;
  const answer = await response.json().catch(() => ({}));
  throw new Error(answer.error ?? `The server answered ${response.status}.`);
}

export const api = async (path, options) => (await request(path, options)).json();

export const notice = (title, ...more) => el("div", { class: "state" }, el("h2", null, title), more);
export const loading = (text) => el("div", { class: "state", role: "status" }, el("span", { class: "spinner" }), el("p", null, text));
export const failure = (error, retry) => el("div", { class: "state failed", role: "alert" },
  el("h2", null, "This could not be loaded"), el("p", null, error.message), retry && button("Try again", retry));
export const banner = (text, tone = "warn") => el("p", { class: `banner ${tone}` }, text);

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

let toastTimer;
export function toast(text, { failed = false, action } = {}) {
  const node = document.getElementById("toast");
  clearTimeout(toastTimer);
  if (node.querySelector(".failed") && !failed) return; // a failure stays until it is seen
  put(node, el("div", { class: failed ? "failed" : null }, el("span", null, text), failed ? button("Close", () => put(node)) : action));
  if (!failed) toastTimer = setTimeout(() => put(node), 4000);
}

export async function download(path, name) {
  try {
    const address = URL.createObjectURL(await (await request(path)).blob());
    el("a", { href: address, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(address), 60_000);
  } catch (error) {
    toast(error.message, { failed: true });
  }
}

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

export function showOpenCount(count) {
  const badge = document.getElementById("open-count");
  badge.textContent = count > 999 ? "999+" : count;
  badge.hidden = !count;
}

export const number = (value) => value.toLocaleString("en");
export const plural = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
export const percent = (share) => `${Math.round(share * 100)}%`;

// Clocks are the camera's own, with no zone, so they are never converted.
export const day = (clock) => new Date(`${clock.slice(0, 10)}T00:00Z`)
  .toLocaleDateString("en-GB", { weekday: "short", day: "numeric", month: "short", timeZone: "UTC" }).replace(",", "");
export const moment = (clock) => `${day(clock)} ${clock.slice(11, 19)}`;
export const offset = (seconds) => `${Math.floor(seconds / 60)}:${String(Math.floor(seconds % 60)).padStart(2, "0")}`;
export const when = (row) => (row.clock ? moment(row.clock) : `${row.source} at ${offset(row.source_time)}`);

export function length(seconds) {
  if (seconds < 90) return `${seconds < 10 ? seconds.toFixed(1) : Math.round(seconds)} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}

export const corners = (text) => (text ?? "").split(" ").filter(Boolean).map((pair) => pair.split(",").map(Number));

/** Two points are opposite corners of a rectangle. */
export function outline(points) {
  const [[x0, y0] = [], [x1, y1] = []] = points;
  return (points.length === 2 ? [[x0, y0], [x1, y0], [x1, y1], [x0, y1]] : points).join(" ");
}

/** The camera of a page that works on one, and the control that picks another. */
export function oneCamera(page, params) {
  const name = params.camera ?? site.lastCamera ?? site.cameras[0];
  site.lastCamera = name;
  const picker = choice(site.cameras, name, (camera) => (location.hash = link(page, { camera })));
  return [name, site.cameras.length > 1 && field("Camera", picker)];
}
