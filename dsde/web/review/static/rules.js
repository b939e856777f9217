// Rules: draw zones, lines and excluded areas, see what they would have flagged, and save them.

import { api, banner, button, cameraPath, choice, corners, el, field, follow, kbd, length, link, load, notice, oneCamera, outline, plural, put, subjectPath, svg, when } from "./common.js";

const KINDS = {
  zone: ["Zone", "Someone's feet are inside it"],
  line: ["Line", "Someone crosses it"],
  still: ["Still", "Someone does not move"],
  down: ["Down", "Someone upright comes to lie"],
  near: ["Near", "Two tracks come close"],
  exclude: ["Excluded area", "Nothing in it is watched"],
};
const DIRECTIONS = [["any", "Either way"], ["left", "Leftwards"], ["right", "Rightwards"], ["up", "Upwards"], ["down", "Downwards"]];
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

const shapeKey = (item) => (item.kind === "line" ? "line" : "zone");
const pointsOf = (item) => corners(item[shapeKey(item)]).filter((point) => point.length === 2 && point.every(Number.isFinite));

class Editor {
  constructor(camera, stored, signal) {
    Object.assign(this, { camera, signal, path: cameraPath(camera), flagged: [], cursor: [stored.width / 2, stored.height / 2] });
    this.shapes = svg("g");
    this.canvas = svg("svg", {
      class: "canvas", viewBox: `0 0 ${stored.width} ${stored.height}`, tabindex: 0, role: "application",
      "aria-label": "The camera's picture. Arrow keys move the cursor, Space adds a corner, and Enter ends the shape.",
      onpointerdown: (event) => this.press(event),
      onpointermove: (event) => this.drag(event),
      onpointerup: () => this.release(),
      onkeydown: (event) => this.key(event),
    }, svg("image", { href: `${this.path}/scene.jpg`, width: stored.width, height: stored.height, preserveAspectRatio: "none" }), this.shapes);
    this.hint = el("div", { class: "hint", role: "status" });
    this.list = el("div", { class: "rule-list" });
    this.form = el("div", { class: "form" });
    this.saving = el("div", { class: "saving" });
    this.preview = el("section", { class: "card preview" });
    this.node = [
      el("section", { class: "card drawing" }, this.canvas, this.hint),
      el("section", { class: "card editor" },
        el("div", { class: "adders" }, Object.entries(KINDS).map(([kind, [name, title]]) => button(`+ ${name}`, () => this.add(kind), { title }))),
        this.list, this.form, this.saving),
      this.preview,
    ];
    this.take(stored);
  }

  take(stored) {
    this.stored = stored;
    this.items = [...stored.rules.map((rule) => ({ ...rule, was: rule.name })), ...stored.exclude.map((zone) => ({ kind: "exclude", zone }))];
    this.clean = JSON.stringify(this.body());
    this.select(this.items.find((item) => item.name === this.item?.name) ?? this.items[0]);
    this.changed();
  }

  body() {
    const given = (item) => Object.fromEntries(Object.entries(item).filter(([name, value]) => name !== "was" && value !== "" && value != null));
    const rules = this.items.filter((item) => item.kind !== "exclude");
    return {
      rules: rules.map(given),
      earlier_names: rules.map((rule) => rule.was ?? null),
      exclude: this.items.filter((item) => item.kind === "exclude").map((item) => item.zone ?? ""),
      version: this.stored.version,
    };
  }

  unsaved() {
    return JSON.stringify(this.body()) !== this.clean;
  }

  add(kind) {
    let count = 1;
    while (this.items.some((item) => item.name === `${kind} ${count}`)) count += 1;
    this.items.push(kind === "exclude" ? { kind } : { name: `${kind} ${count}`, kind, ...(kind === "zone" && { seconds: 1 }) });
    this.select(this.items.at(-1));
    if (["zone", "line", "exclude"].includes(kind)) this.begin();
    else this.form.querySelector("input").focus();
    this.changed();
  }

  select(item) {
    this.item = item;
    this.drawing = false;
    this.drawForm();
    this.draw();
  }

  begin() {
    this.setPoints([]);
    this.drawing = true;
    this.canvas.focus();
    this.changed();
  }

  finish() {
    this.drawing = false;
    this.changed();
    this.form.querySelector("input").select();
  }

  setPoints(points) {
    this.item[shapeKey(this.item)] = this.pointsInput.value = points.map((point) => point.map(Math.round)).join(" ");
  }

  within([x, y]) {
    return [Math.max(0, Math.min(this.stored.width, x)), Math.max(0, Math.min(this.stored.height, y))];
  }

  pointer(event) {
    const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(this.canvas.getScreenCTM().inverse());
    return this.within([x, y]);
  }

  addCorner() {
    this.setPoints([...pointsOf(this.item), this.cursor]);
    if (this.item.kind === "line" && pointsOf(this.item).length === 2) this.finish();
    else this.draw();
  }

  press(event) {
    const { corner, item } = event.target.dataset;
    event.preventDefault();
    this.cursor = this.pointer(event);
    if (this.drawing) return corner && pointsOf(this.item).length > 1 ? this.finish() : this.addCorner();
    if (item) this.select(this.items[item]);
    this.dragged = corner;
    if (corner) this.canvas.setPointerCapture(event.pointerId);
  }

  drag(event) {
    if (!this.drawing && !this.dragged) return;
    this.cursor = this.pointer(event);
    if (this.dragged) this.setPoints(pointsOf(this.item).with(this.dragged, this.cursor));
    this.draw();
  }

  release() {
    if (this.dragged) this.changed();
    this.dragged = null;
  }

  key(event) {
    if (!this.drawing) return;
    const step = this.stored.width / (event.shiftKey ? 200 : 20);
    if (event.key in ARROWS) this.cursor = this.within(this.cursor.map((at, axis) => at + ARROWS[event.key][axis] * step));
    else if (event.key === " ") this.addCorner();
    else if (event.key === "Backspace") this.setPoints(pointsOf(this.item).slice(0, -1));
    else if (["Enter", "Escape"].includes(event.key)) this.finish();
    else return;
    event.preventDefault();
    this.draw();
  }

  draw() {
    const r = this.stored.width / Math.max(45, (this.canvas.clientWidth || 900) / 7);
    const shape = (item, place) => {
      const chosen = item === this.item;
      const open = item.kind === "line" || (chosen && this.drawing);
      const points = chosen && this.drawing ? [...pointsOf(item), this.cursor] : pointsOf(item);
      return svg(item.kind === "line" ? "polyline" : "polygon", { class: `shape ${item.kind}${chosen ? " chosen" : ""}`, points: open ? points.join(" ") : outline(points), "data-item": place });
    };
    const [x, y] = this.cursor;
    put(this.shapes, this.items.map(shape),
      this.flagged.map(([cx, cy]) => svg("circle", { class: "flagged", cx, cy, r: r * 0.7 })),
      this.item && pointsOf(this.item).map(([cx, cy], corner) => svg("circle", { class: "corner", cx, cy, r, "data-corner": corner })),
      this.drawing && svg("path", { class: "cursor", d: `M${x - 2 * r} ${y}h${4 * r}M${x} ${y - 2 * r}v${4 * r}` }));
    this.canvas.classList.toggle("active", this.drawing);
    if (this.hinted === this.drawing) return;
    this.hinted = this.drawing;
    put(this.hint, this.drawing
      ? [el("span", null, "Click each corner, or use the arrows and ", el("kbd", null, "Space")), button(["Done", kbd("Enter")], () => this.finish())]
      : el("span", null, "Drag a corner to move it. A person is where their feet are."));
  }

  drawForm() {
    const { item } = this;
    if (!item) return put(this.form);
    const set = (name, value) => {
      item[name] = value;
      this.changed();
    };
    const text = (name, more) => el("input", { value: [item[name] ?? ""].flat().join(", "), oninput: (event) => set(name, event.target.value), ...more });
    const count = (name, placeholder) => el("input", { type: "number", min: 0, step: "any", placeholder, value: item[name], oninput: (event) => set(name, event.target.value && Number(event.target.value)) });
    this.pointsInput = text(shapeKey(item), { placeholder: ["zone", "line", "exclude"].includes(item.kind) ? "x,y x,y …" : "The whole picture" });
    put(this.form,
      item.kind !== "exclude" && [
        field("Name", text("name", { maxlength: 200 })),
        item.kind === "line" ? field("Direction", choice(DIRECTIONS, item.direction ?? "any", (value) => set("direction", value === "any" ? null : value)))
          : field("For at least, seconds", count("seconds", "Default")),
        field("Only at these hours", text("hours", { placeholder: "22:00-06:00" })),
        field("Only these objects", text("object", { placeholder: "Any" })),
      ],
      item.kind === "near" && [field("Near these objects", text("other", { placeholder: "Any" })), field("Within, pixels", count("distance", "Half a height"))],
      el("div", { class: "whole" }, field("Corners, in pixels", this.pointsInput), button("Draw", () => this.begin()), button("Delete", () => {
        this.items.splice(this.items.indexOf(item), 1);
        this.select(this.items[0]);
        this.changed();
      })));
  }

  changed() {
    this.draw();
    const choose = (item, place) => () => {
      this.select(item);
      for (const [at, node] of [...this.list.children].entries()) node.ariaPressed = String(at === place);
    };
    put(this.list, this.items.length
      ? this.items.map((item, place) => button([el("i", { class: item.kind }), el("b", null, item.name ?? KINDS[item.kind][0]), el("small", null, KINDS[item.kind][1])], choose(item, place), { "aria-pressed": String(item === this.item) }))
      : el("p", null, "This camera has no rules yet."));
    put(this.saving, button("Save and apply", () => this.save(), { class: "main primary", disabled: this.drawing || !this.unsaved() }), el("small", null, `to ${this.stored.file}`));
    clearTimeout(this.timer);
    const { rules, exclude } = this.body();
    this.preview.turn = null;
    if (this.drawing || !this.items.length) {
      this.flagged = [];
      put(this.preview, notice("What would be flagged", el("p", null, "Draw a rule, and it is tried on the stored footage here.")));
      return this.draw();
    }
    const get = () => api(`${this.path}/rules/preview`, { body: { rules, exclude }, signal: this.signal });
    this.timer = setTimeout(() => load(this.preview, "Trying the rules on stored footage…", () => get().catch((error) => ({ error })), (found) => this.drawPreview(found)), 400);
  }

  drawPreview({ error, total, reasons, rows, places, seconds, whole, excluded }) {
    this.flagged = places ?? [];
    this.draw();
    if (error) return banner(error.message, "failed");
    return [
      el("h2", null, `${plural(total, "incident")} would be flagged in ${whole ? "all" : "the latest"} ${length(seconds)} of footage`),
      el("p", null, [...reasons.map(([name, count]) => `${name}: ${count}`), ...(excluded == null ? [] : [`excluded areas hold ${plural(excluded, "present incident")}`])].join(" · ")),
      el("div", { class: "gallery" }, rows.map((row) => el("a", { href: link("player", { camera: row.camera, key: row.key }), target: "_blank" },
        el("span", { class: "still" }, el("img", { src: `${subjectPath(row)}/still.jpg`, alt: "", loading: "lazy" })), el("b", null, row.reason), el("small", null, when(row))))),
    ];
  }

  async save() {
    const progress = el("div");
    put(this.saving, progress);
    try {
      this.take(await api(`${this.path}/rules`, { body: this.body() }));
      this.saving.append(progress);
      const result = await follow(progress, this.camera, this.signal);
      put(progress, banner(["Saved. ", result.note && `${result.note} `, el("a", { href: link("queue", { camera: this.camera }) }, "See the queue")], "info"));
      progress.querySelector("a").focus();
    } catch (error) {
      this.changed();
      this.saving.append(banner(this.unsaved() ? `Not saved: ${error.message}` : `Saved, but not yet applied: ${error.message}`, "failed"));
    }
  }
}

export default function rules(root, params, signal) {
  const [camera, picker] = oneCamera("rules", params);
  const body = el("div", { class: "workbench" });
  let editor;
  put(root, el("div", { class: "toolbar" }, el("h1", null, "Rules"), el("div", { class: "filters" }, picker)), body);
  load(body, "Loading the rules…", () => api(`${cameraPath(camera)}/rules`, { signal }), (stored) => {
    if (!stored.width) return notice("No picture yet", el("p", null, "Rules can be drawn once this camera has been scanned."));
    editor = new Editor(camera, stored, signal);
    return editor.node;
  });
  return { unsaved: () => editor?.unsaved() };
}
