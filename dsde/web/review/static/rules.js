// Rules: state a safety code on the camera's picture, see what it would have flagged, and save it.

import { api, banner, button, cameraPath, choice, el, field, follow, kbd, link, load, notice, oneCamera, put, remember } from "./common.js";
import { Canvas, crossings, pointsOf, shapeKey } from "./rules-canvas.js";
import { form } from "./rules-form.js";
import { BLANK, KINDS, STARTERS } from "./rules-kinds.js";
import { flagged, matches } from "./rules-preview.js";

const PAUSE = 400; // milliseconds after the last edit, before the server is asked
const POLL = 5000;

const isRule = (item) => !["exclude", "floor"].includes(item.kind);
const title = (item) => item.name ?? KINDS[item.kind][0];

/** Without what only the page needs, and without empty fields. Keys are sorted, so that equal tables read alike. */
const table = (item) => Object.fromEntries(Object.entries(item).sort(([a], [b]) => a.localeCompare(b))
  .filter(([name, value]) => !["key", "was"].includes(name) && value != null && value.length !== 0));
const same = (a, b) => JSON.stringify(a && table(a)) === JSON.stringify(b && table(b));

/** A `key` follows an item through edits, undoing, and changes to the file. */
const itemsOf = (stored) => [
  ...stored.rules.map((rule) => ({ ...rule, key: rule.id, was: rule.name })),
  ...(stored.floor ? [{ ...stored.floor, kind: "floor", key: "floor" }] : []),
  ...stored.exclude.map((zone) => ({ kind: "exclude", zone, key: zone })),
];

/** The file as it is now, with this page's own changes on top. */
function merged(mine, base, theirs) {
  const find = (items, { key }) => items.find((item) => item.key === key);
  const kept = mine.flatMap((item) => {
    const [before, now] = [find(base, item), find(theirs, item)];
    if (same(item, before)) return now ?? [];
    if (!before || !now) return { ...item, was: now?.was };
    const changed = Object.keys({ ...before, ...item }).filter((name) => !same({ value: item[name] }, { value: before[name] }));
    return { ...now, ...Object.fromEntries(changed.map((name) => [name, item[name]])) };
  });
  return [...kept, ...theirs.filter((item) => !find(mine, item) && !same(item, find(base, item)))];
}

class Editor {
  constructor(camera, stored, signal) {
    Object.assign(this, { camera, stored, signal, path: `${cameraPath(camera)}/rules`, history: [], asked: {}, made: 0 });
    this.canvas = new Canvas(this);
    this.list = el("div", { class: "rule-list" });
    this.form = el("div", { class: "form" });
    this.saveButton = button("Save and apply", () => this.save(), { class: "main primary" });
    this.undoButton = button(["Undo", kbd("U")], () => this.undo());
    this.home = el("small");
    this.status = el("div", { role: "status" });
    this.preview = el("section", { class: "card preview" });
    this.matches = el("section", { class: "card preview matches", hidden: true });
    this.gridBox = el("input", { type: "checkbox", oninput: () => this.refresh() });
    this.gridNote = el("small", { role: "status" });
    this.viewPicker = choice(stored.views.map((view) => [String(view), `View ${view}`]), "", (view) => this.show(Number(view)));
    this.node = [
      el("section", { class: "card drawing" }, this.canvas.picture, this.canvas.hint,
        el("div", { class: "options" }, el("label", { class: "check" }, this.gridBox, "Grid"), this.gridNote, stored.views.length > 1 && field("The camera turns", this.viewPicker))),
      el("section", { class: "card editor" }, this.adders(), this.list, this.form,
        el("div", { class: "saving" }, el("div", null, this.saveButton, this.undoButton), this.home, this.status)),
      el("div", { class: "results" }, this.matches, this.preview),
    ];
    this.view = stored.views[0];
    this.take(stored, itemsOf(stored));
    const poll = setInterval(() => document.hidden || this.busy || this.catchUp().catch(() => {}), POLL);
    signal.addEventListener("abort", () => clearInterval(poll));
  }

  adders() {
    const starters = [...STARTERS, ...this.stored.phrases.map((each) => ({ ...each, kind: "looks" }))];
    const chips = starters.map((each) => button(each.name, () => this.start(each), { class: "chip", title: each.like && (each.measured ? `Measured on ${each.measured}` : "Not measured on real footage") }));
    this.starters = el("details", { open: !this.stored.rules.length }, el("summary", null, "Start from a common rule"), el("div", { class: "adders" }, chips));
    return [this.starters, el("div", { class: "adders" }, Object.entries(KINDS).map(([kind, [name, title]]) => button(`+ ${name}`, () => this.add({ kind, ...BLANK[kind] }), { title })))];
  }

  take(stored, items) {
    const { item } = this;
    Object.assign(this, { stored, items });
    const others = stored.shared_with;
    put(this.home, `to ${stored.file}`, others.length > 0 && banner(`This file also holds the rules of ${others.join(", ")}. Saving changes them too.`));
    this.select(items.find((each) => each.key === item?.key) ?? items.find((each) => item && title(each) === title(item)) ?? items[0]);
  }

  body(items = this.items) {
    const rules = items.filter(isRule);
    const floor = items.find((item) => item.kind === "floor");
    return {
      rules: rules.map(table),
      floor: floor ? table({ ...floor, kind: null }) : null,
      exclude: items.filter((item) => item.kind === "exclude").map((item) => item.zone ?? ""),
      earlier_names: rules.map((rule) => rule.was ?? null),
      version: this.stored.version,
    };
  }

  unsaved() {
    return this.canvas.draft?.length > 0 || JSON.stringify(this.body()) !== JSON.stringify(this.body(itemsOf(this.stored)));
  }

  needsShape(item) {
    return ["zone", "line", "exclude", "floor"].includes(item.kind);
  }

  /** Whether there is enough of it to try. */
  isReady(item) {
    if (item.kind === "looks") return item.like?.length > 0;
    return (!this.needsShape(item) || Boolean(item[shapeKey(item)])) && (item.kind !== "floor" || Boolean(item.metres || item.feet));
  }

  // Edits

  /** Edits in a row with one `reason`, such as the keys typed into a field, are undone together. */
  change(edit, reason) {
    if (!reason || reason !== this.history.at(-1)?.reason) this.history.push({ items: structuredClone(this.items), key: this.item?.key, reason });
    edit();
    put(this.status);
    this.refresh();
  }

  edit(name, value) {
    this.change(() => (this.item[name] = value), `${this.item.key} ${name}`);
  }

  undo() {
    if (this.canvas.draft) return this.canvas.finish(false);
    const last = this.history.pop();
    if (!last) return;
    this.items = last.items;
    this.select(this.items.find((item) => item.key === last.key) ?? this.items[0]);
  }

  start({ people, draw, measured, ...starter }) {
    this.starters.open = false;
    this.add({ ...(people && this.stored.classes.includes("person") && { object: ["person"] }), ...starter }, draw);
  }

  add(given, draw) {
    this.canvas.finish();
    const { kind } = given;
    let item = kind === "floor" && this.items.find((each) => each.kind === kind);
    if (item) return this.select(item);
    item = { ...given, key: kind === "floor" ? kind : `new ${(this.made += 1)}` };
    if (isRule(item)) {
      const taken = (name) => this.items.some((each) => each.name?.toLowerCase() === name.toLowerCase());
      item.name = given.name ?? `${kind} 1`;
      for (let count = 2; taken(item.name); count += 1) item.name = `${given.name ?? kind} ${count}`;
    }
    this.change(() => this.items.push(item), `add ${item.key}`);
    this.select(item);
    if (draw || (this.needsShape(item) && !pointsOf(item).length)) this.draw();
    else this.form.querySelector(kind === "looks" ? "[name=like]" : "input").focus();
  }

  remove() {
    const { item } = this;
    this.canvas.finish(false);
    if (this.items.includes(item)) this.change(() => (this.items = this.items.filter((each) => each !== item)));
    this.select(this.items[0]);
    (this.list.querySelector("button") ?? this.undoButton).focus();
  }

  draw() {
    this.canvas.begin();
  }

  reshape(points, picture) {
    const { item } = this;
    const isNew = this.history.at(-1)?.reason === `add ${item.key}`; // adding and drawing it are one step
    this.change(() => {
      const before = pointsOf(item).length;
      item[shapeKey(item)] = points;
      if (item.kind !== "exclude") Object.assign(item, { picture, view: this.view === 1 ? null : this.view });
      if (item.kind === "line" && item.direction) this.aim(item);
      if (item.kind === "floor" && pointsOf(item).length !== before) item["feet" in item ? "feet" : "metres"] = "";
    }, isNew && `add ${item.key}`);
    this.history.at(-1).reason = null;
    this.drawForm();
  }

  /** Give a line a direction that crosses it, if its own does not. */
  aim(item) {
    const points = pointsOf(item);
    if (item.direction !== "any" && crossings(points, item.direction).length) return;
    const [[x, y]] = crossings(points);
    item.direction = Math.abs(x) > Math.abs(y) ? (x > 0 ? "right" : "left") : y > 0 ? "down" : "up";
  }

  /** Drawing has ended. A new item that needed a shape and got none is dropped. */
  drawn(whole) {
    const { item } = this;
    if (!whole && this.needsShape(item) && !item[shapeKey(item)] && !item.was) {
      this.items = this.items.filter((each) => each !== item);
      if (this.history.at(-1)?.reason === `add ${item.key}`) this.history.pop();
      return this.select(this.items[0]);
    }
    this.refresh();
    if (whole) this.form.querySelector("input").select();
  }

  select(item) {
    this.canvas.finish();
    this.item = item;
    this.canvas.corner = null;
    if (item?.kind === "floor") this.gridBox.checked = true;
    this.drawForm();
    const own = item && pointsOf(item).length && item.kind !== "exclude" ? item.view ?? 1 : this.view;
    this.show(this.stored.views.includes(own) ? own : this.view);
  }

  show(view) {
    this.viewPicker.value = this.view = view;
    const picture = this.stored.views.length > 1 ? `${this.path}/views/${view}.jpg` : `${cameraPath(this.camera)}/scene.jpg`;
    if (this.canvas.image.getAttribute("href") !== picture) this.canvas.image.setAttribute("href", picture);
    this.refresh();
  }

  // Showing

  drawForm() {
    put(this.form, this.item && form(this));
  }

  refresh() {
    this.tryRules();
    this.drawFound();
    this.saveButton.disabled = this.busy || !this.unsaved();
    this.undoButton.disabled = !this.history.length;
  }

  drawList() {
    const blocked = new Set(this.found?.obstacles?.map(([name]) => name));
    const focused = [...this.list.children].indexOf(document.activeElement);
    const row = (item) => button([
      el("i", { class: item.kind }), el("b", null, title(item)),
      blocked.has(item.name) ? el("span", { class: "mark failed" }, "Cannot fire") : el("small", null, item.list === false ? "Counted only" : KINDS[item.kind][1]),
    ], () => this.select(item), { "aria-pressed": String(item === this.item) });
    const state = JSON.stringify(this.items.map((item) => [item.key, title(item), item.list, item === this.item, blocked.has(item.name)]));
    if (this.listed?.state === state && this.listed.items.every((item, place) => item === this.items[place])) return;
    this.listed = { state, items: [...this.items] };
    put(this.list, this.items.length ? this.items.map(row) : el("p", null, "This camera has no rules yet."));
    this.list.children[focused]?.focus();
  }

  drawFound() {
    const { found } = this;
    const name = this.item?.name;
    this.canvas.flagged = (!this.canvas.draft && found?.places?.filter((_, at) => !name || found.placed[at] === name)) || [];
    this.canvas.draw();
    this.drawList();
    if (found === this.previewed?.found && name === this.previewed?.name) return;
    this.previewed = { found, name };
    if (found) put(this.preview, found.error ? banner(found.error.message, "failed") : flagged(found, name));
    else put(this.preview, notice("What would be flagged", el("p", null, "Add a rule, and it is tried on the stored footage here.")));
  }

  /** Post `body` to a route once edits pause, unless that was the last question. No body clears the answer. */
  ask(route, body, node, show) {
    const question = JSON.stringify(body ?? null);
    const state = (this.asked[route] ??= {});
    if (state.question === question) return;
    const pause = state.question ? PAUSE : 0;
    state.question = question;
    clearTimeout(state.timer);
    node.ariaBusy = String(Boolean(body));
    if (!body) return show(null);
    const send = async () => {
      if (state.waiting) return (state.timer = setTimeout(send, PAUSE)); // one at a time, as each takes the server a while
      state.waiting = true;
      const answer = await api(`${this.path}/${route}`, { body, signal: this.signal }).catch((error) => ({ error }));
      state.waiting = false;
      if (state.question !== question) return;
      node.ariaBusy = "false";
      show(answer);
    };
    state.timer = setTimeout(send, pause);
  }

  tryRules() {
    const { rules, floor, exclude } = this.body(this.items.filter((item) => this.isReady(item)));
    this.ask("preview", rules.length + exclude.length ? { rules, floor, exclude } : null, this.preview, (found) => {
      this.found = found;
      this.drawFound();
    });
    this.ask("grid", this.gridBox.checked && (floor?.view ?? 1) === this.view ? { floor } : null, this.gridNote, (grid) => {
      this.canvas.grid = grid?.lines ?? [];
      this.canvas.draw();
      put(this.gridNote, grid?.error ? banner(grid.error.message, "failed") : grid && gridWords(grid));
    });
    const phrase = this.item?.kind === "looks" && this.isReady(this.item) ? { rule: table(this.item) } : null;
    this.ask("matches", phrase, this.matches, (found) => {
      this.matches.hidden = !found;
      put(this.matches, found?.error ? banner(found.error.message, "failed") : found && matches(found));
    });
  }

  // Saving

  /** Take in what someone else has saved. Says whether there was anything. */
  async catchUp() {
    const { signal } = this;
    if ((await api(`${this.path}/version`, { signal })).version === this.stored.version) return false;
    const stored = await api(this.path, { signal });
    if (this.canvas.draft || this.canvas.dragged || stored.version === this.stored.version) return false;
    const [base, theirs] = [itemsOf(this.stored), itemsOf(stored)];
    const typing = this.form.contains(document.activeElement) && document.activeElement.name;
    for (const step of this.history) step.items = merged(step.items, base, structuredClone(theirs));
    this.take(stored, merged(this.items, base, theirs));
    if (typing) this.form.querySelector(`[name=${typing}]`)?.focus();
    put(this.status, banner(`Someone else has changed these rules. Their changes are shown${this.unsaved() ? " with yours, which are not saved yet" : ""}.`));
    return true;
  }

  async save() {
    this.canvas.finish();
    const sent = structuredClone(this.items);
    let written = false;
    this.busy = true;
    this.refresh();
    try {
      const stored = await api(this.path, { body: this.body() });
      written = true;
      this.history = [];
      const editedMeanwhile = sent.length !== this.items.length || sent.some((item, place) => !same(item, this.items[place]));
      this.take(stored, editedMeanwhile ? this.items.map((item) => ({ ...item, was: sent.find((each) => each.key === item.key)?.name })) : itemsOf(stored));
      const result = await follow(this.status, this.camera, this.signal);
      put(this.status, banner(["Saved. ", result.note && `${result.note} `, el("a", { href: link("queue", { camera: this.camera }) }, "See the queue")], "info"));
      if (!this.unsaved()) this.status.querySelector("a").focus();
    } catch (error) {
      if (written) put(this.status, banner(`Saved, but not yet applied: ${error.message}`, "failed"));
      else if (!(await this.catchUp().catch(() => false))) put(this.status, banner(`Not saved: ${error.message}`, "failed"));
    }
    this.busy = false;
    this.refresh();
  }
}

function gridWords({ step, estimated }) {
  if (!step) return "Too few people have been seen to estimate one. Add a floor.";
  return `Each square is ${step}${estimated ? ", estimated from people's heights. Add a floor to measure it." : ". The lines should lie flat on the floor."}`;
}

/** A rule that another page, such as Search, has put in the address. */
function offered(text) {
  try {
    const rule = JSON.parse(text);
    return Object.hasOwn(KINDS, rule.kind) && isRule(rule) ? rule : null;
  } catch {
    return null;
  }
}

export default function rules(root, params, signal) {
  const [camera, picker] = oneCamera("rules", params);
  const body = el("div", { class: "workbench" });
  let editor;
  put(root, el("div", { class: "toolbar" }, el("h1", null, "Rules"), el("div", { class: "filters" }, picker)), body);
  const onKey = (event) => {
    const typing = event.target.matches("input:not([type=checkbox], [type=range])");
    if (event.key === "Escape" && editor?.canvas.draft) editor.canvas.finish(false);
    else if (event.key === "z" && (event.ctrlKey || event.metaKey) && !typing) editor?.undo();
    else return;
    event.preventDefault();
  };
  addEventListener("keydown", onKey, { signal, capture: true });
  load(body, "Loading the rules…", () => api(`${cameraPath(camera)}/rules`, { signal }), (stored) => {
    if (!stored.width) return notice("No picture yet", el("p", null, "Rules can be drawn once this camera has been scanned."));
    editor = new Editor(camera, stored, signal);
    const rule = offered(params.add);
    if (rule) {
      remember("rules", { camera });
      queueMicrotask(() => editor.add(rule));
    }
    return editor.node;
  });
  return { unsaved: () => editor?.unsaved(), keys: { u: () => editor?.undo() } };
}
