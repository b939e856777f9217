// Building pages. Text reaches the document only as text nodes and attribute values.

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
export const leaveField = () => document.querySelector("main").focus({ preventScroll: true });

/** `options` are values, or pairs of a value and its text. */
export function choice(options, current, change) {
  const pairs = options.map((each) => (Array.isArray(each) ? each : [each, each]));
  if (current && !pairs.some(([value]) => value === current)) pairs.push([current, current]);
  let byPointer = false; // then Space and the arrows go back to the page
  const onchange = (event) => {
    if (byPointer) leaveField();
    change(event.target.value);
  };
  return el("select", { onchange, onpointerdown: () => (byPointer = true), onkeydown: () => (byPointer = false) },
    pairs.map(([value, text]) => el("option", { value, selected: value === (current ?? "") }, text)));
}

export const notice = (title, ...more) => el("div", { class: "state" }, el("h2", null, title), more);
export const loading = (text) => el("div", { class: "state", role: "status" }, el("span", { class: "spinner" }), el("p", null, text));
export const failure = (error, retry) => el("div", { class: "state failed", role: "alert" },
  el("h2", null, "This could not be loaded"), el("p", null, error.message), retry && button("Try again", retry));
export const banner = (text, tone = "warn") => el("p", { class: `banner ${tone}` }, text);

let toastTimer;
export function toast(text, { failed = false, action } = {}) {
  const node = document.getElementById("toast");
  clearTimeout(toastTimer);
  if (node.querySelector(".failed") && !failed) return; // a failure stays until it is seen
  put(node, el("div", { class: failed ? "failed" : null, onclick: (event) => event.target.closest("button") && put(node) },
    el("span", null, text), action, failed && button("Close")));
  if (!failed) toastTimer = setTimeout(() => put(node), 4000);
}

/** Gives the key of the answer that is chosen, or "" for none. The focus starts on Cancel. */
export function ask(question, detail, answers) {
  const dialog = el("dialog", { class: "ask", "aria-label": question }, el("h2", null, question), el("p", null, detail),
    el("form", { method: "dialog", class: "actions" },
      Object.entries(answers).map(([value, text]) => el("button", { value, class: "main" }, text)),
      el("button", { value: "", class: "quiet", autofocus: true }, "Cancel")));
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", () => {
    dialog.remove();
    resolve(dialog.returnValue);
  }));
}

export function saveFile(blob, name) {
  const address = URL.createObjectURL(blob);
  el("a", { href: address, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(address), 60_000);
}

/** The browser's storage, by keys with this prefix. Where it refuses, values last until the page is left. */
export class Kept {
  static durable = true;
  memory = new Map();

  constructor(prefix) {
    this.prefix = prefix;
  }

  static attempt(work) {
    try {
      return work();
    } catch {
      Kept.durable = false;
    }
  }

  get(key) {
    return this.memory.has(key) ? this.memory.get(key) : Kept.attempt(() => JSON.parse(localStorage.getItem(this.prefix + key)));
  }

  /** Null removes it. */
  set(key, value) {
    Kept.attempt(() => (value === null ? localStorage.removeItem(this.prefix + key) : localStorage.setItem(this.prefix + key, JSON.stringify(value))));
    if (!Kept.durable) this.memory.set(key, value);
  }

  entries() {
    const stored = Kept.attempt(() => Object.keys(localStorage).filter((key) => key.startsWith(this.prefix))) ?? [];
    const keys = new Set([...stored.map((key) => key.slice(this.prefix.length)), ...this.memory.keys()]);
    return [...keys].map((key) => [key, this.get(key)]).filter(([, value]) => value != null);
  }
}

/** `find(key)` gives what a key does, if anything. Keys that a focused control needs are left to it. */
export function listenForKeys(find) {
  addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey || event.defaultPrevented || !event.key || document.querySelector("dialog[open]")) return;
    const { target } = event;
    const key = event.key.length === 1 ? event.key.toLowerCase() : event.key;
    if (target.matches("textarea, input:not([type=range])") || (target.matches("select") && (key.length > 1 || key === " "))) {
      if (key === "Escape") leaveField();
      return;
    }
    if ([" ", "Enter"].includes(key) && target.matches("button, a, summary")) return;
    const act = key === "/" ? () => document.querySelector("main .toolbar :is(select, input)")?.focus() : find(key);
    if (!act) return;
    event.preventDefault();
    act(event);
  });
}
