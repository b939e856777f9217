// The camera's picture with the rules' shapes on it, drawn and changed by pointer or by keyboard.

import { button, corners, el, kbd, outline, put, svg } from "./common.js";

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const HEADINGS = { left: [-1, 0], right: [1, 0], up: [0, -1], down: [0, 1] };
const FEWEST = { floor: 4 };

export const shapeKey = (item) => ({ line: "line", floor: "points" })[item.kind] ?? "zone";
export const pointsOf = (item) => corners(item[shapeKey(item)]).filter((point) => point.length === 2 && point.every(Number.isFinite));

/** The unit vectors across a line along which its crossings count. */
export function crossings([[x0, y0], [x1, y1]], direction) {
  const size = Math.hypot(x1 - x0, y1 - y0) || 1;
  const both = [1, -1].map((side) => [(side * (y1 - y0)) / size, (side * (x0 - x1)) / size]);
  const heading = HEADINGS[direction];
  return heading ? both.filter(([x, y]) => x * heading[0] + y * heading[1] > 0) : both;
}

export class Canvas {
  /** `editor` has the items and the chosen one, and takes the edits. */
  constructor(editor) {
    const { width, height } = editor.stored;
    Object.assign(this, { editor, size: [width, height], cursor: [width / 2, height / 2], draft: null, corner: null, flagged: [], grid: [] });
    this.image = svg("image", { width, height, preserveAspectRatio: "none" });
    this.shapes = svg("g");
    this.picture = svg("svg", {
      class: "canvas", viewBox: `0 0 ${width} ${height}`, tabindex: 0, role: "application",
      "aria-label": "The camera's picture. While drawing, the arrows move the cursor, Space adds a corner, Enter ends the shape and Escape cancels. "
        + "Otherwise Space picks a corner and the arrows move it.",
      onpointerdown: (event) => this.press(event),
      onpointermove: (event) => this.drag(event),
      onpointerup: () => this.release(),
      onpointercancel: () => this.release(),
      onkeydown: (event) => this.key(event),
    }, svg("svg", { width, height }, this.image, this.shapes));
    this.hint = el("div", { class: "hint", role: "status" });
  }

  /** From an item's own pixels to the picture's. */
  scale(item) {
    const own = item.picture ? corners(item.picture)[0] : this.editor.stored.first;
    return this.size.map((side, axis) => side / own[axis]);
  }

  shown(item) {
    const [across, down] = this.scale(item);
    return pointsOf(item).map(([x, y]) => [x * across, y * down]);
  }

  /** A first shape is in this picture's pixels. What has pixels already keeps its own picture. */
  store(points) {
    const { item } = this.editor;
    const hasPixels = item.kind === "exclude" || pointsOf(item).length > 0 || Number(item.distance) > 0;
    const picture = hasPixels ? item.picture : this.size.join();
    const [across, down] = this.scale({ picture });
    this.editor.reshape(points.map(([x, y]) => [Math.round(x / across), Math.round(y / down)]).join(" "), picture);
  }

  /** The old shape stays until the new one is finished. */
  begin() {
    this.draft = [];
    this.cursor = this.size.map((side) => side / 2);
    this.corner = null;
    this.picture.focus();
    this.picture.scrollIntoView({ block: "nearest" });
    this.editor.refresh();
  }

  /** Keep what has been drawn if it is a shape, and if `keep`. */
  finish(keep = true) {
    const { draft } = this;
    if (!draft) return;
    this.draft = null;
    const whole = keep && draft.length >= (FEWEST[this.editor.item.kind] ?? 2);
    if (whole) this.store(draft);
    this.editor.drawn(whole);
  }

  within(point) {
    return point.map((at, axis) => Math.max(0, Math.min(this.size[axis], at)));
  }

  pointer(event) {
    const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(this.picture.getScreenCTM().inverse());
    return this.within([x, y]);
  }

  addCorner() {
    this.draft.push(this.cursor);
    if (this.editor.item.kind === "line" && this.draft.length === 2) this.finish();
    else this.editor.refresh();
  }

  press(event) {
    const { corner, item } = event.target.dataset;
    event.preventDefault();
    this.picture.focus({ preventScroll: true });
    this.cursor = this.pointer(event);
    if (this.draft) return corner && this.draft.length > 1 ? this.finish() : this.addCorner();
    if (item) this.editor.select(this.editor.items[item]);
    if (!corner) return;
    this.corner = Number(corner);
    this.dragged = this.shown(this.editor.item);
    this.picture.setPointerCapture(event.pointerId);
    this.draw();
  }

  drag(event) {
    if (!this.draft && !this.dragged) return;
    this.cursor = this.pointer(event);
    if (this.dragged) this.moved = this.dragged.with(this.corner, this.cursor);
    this.draw();
  }

  release() {
    const { moved } = this;
    this.dragged = this.moved = null;
    if (moved) this.store(moved);
  }

  key(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const { key } = event;
    const { item } = this.editor;
    const by = (point, steps) => this.within(point.map((at, axis) => at + (ARROWS[key][axis] * this.size[0]) / steps));
    const points = item ? this.shown(item) : [];
    if (this.draft) {
      if (key in ARROWS) this.cursor = by(this.cursor, event.shiftKey ? 200 : 20);
      else if (key === " ") this.addCorner();
      else if (key === "Backspace") this.draft.pop();
      else if (key === "Enter") this.finish();
      else return;
    } else if (key === " " && points.length) this.corner = ((this.corner ?? -1) + 1) % points.length;
    else if (key in ARROWS && points[this.corner]) this.store(points.with(this.corner, by(points[this.corner], event.shiftKey ? 200 : 40)));
    else return;
    event.preventDefault();
    this.draw();
  }

  draw() {
    const { items, item: chosen, view } = this.editor;
    const r = this.size[0] / Math.max(45, (this.picture.clientWidth || 900) / 7);
    const inView = (item) => item.kind === "exclude" || (item.view ?? 1) === view;
    const own = this.draft ?? this.moved ?? (chosen && inView(chosen) ? this.shown(chosen) : []);
    const arrow = ([[x0, y0], [x1, y1]]) => ([dx, dy]) => {
      const at = (out, side = 0) => [(x0 + x1) / 2 + r * (out * dx + side * dy), (y0 + y1) / 2 + r * (out * dy - side * dx)];
      return svg("path", { class: "arrow", d: `M${at(0)}L${at(6)}M${at(4, 1.4)}L${at(6)}L${at(4, -1.4)}` });
    };
    const shape = (item) => {
      const drawing = item === chosen && this.draft;
      const points = item !== chosen ? this.shown(item) : drawing ? [...own, this.cursor] : own;
      const line = item.kind === "line";
      return [
        svg(line ? "polyline" : "polygon", { class: `shape ${item.kind}${item === chosen ? " chosen" : ""}`, points: line || drawing ? points.join(" ") : outline(points), "data-item": items.indexOf(item) }),
        line && points.length === 2 && crossings(points, item.direction).map(arrow(points)),
      ];
    };
    // Small shapes lie on top of large ones, so that each can be clicked.
    const area = (item) => [0, 1].map((axis) => this.shown(item).map((point) => point[axis]))
      .reduce((product, side) => product * (Math.max(...side) - Math.min(...side)), item.kind === "line" ? 0 : 1) || 0;
    const [x, y] = this.cursor;
    put(this.shapes,
      svg("path", { class: "grid", d: this.grid.map(([from, to]) => `M${from}L${to}`).join("") }),
      this.flagged.map(([cx, cy]) => svg("circle", { class: "flagged", cx, cy, r: r * 0.5 })),
      items.filter((item) => inView(item) || (item === chosen && this.draft)).sort((a, b) => area(b) - area(a)).map(shape),
      own.map(([cx, cy], corner) => [
        svg("circle", { class: `corner${corner === this.corner ? " picked" : ""}`, cx, cy, r, "data-corner": corner }),
        chosen.kind === "floor" && svg("text", { x: cx + (cx > this.size[0] / 2 ? -3 : 1.5) * r, y: Math.max(cy - 1.3 * r, 3 * r), "font-size": 2.6 * r }, corner + 1),
      ]),
      this.draft && svg("path", { class: "cursor", d: `M${x - 2 * r} ${y}h${4 * r}M${x} ${y - 2 * r}v${4 * r}` }));
    this.picture.classList.toggle("active", Boolean(this.draft));
    this.drawHint();
  }

  drawHint() {
    const mode = this.draft ? this.editor.item.kind : "";
    if (this.hinted === mode) return;
    this.hinted = mode;
    const what = { line: "Click both ends", floor: "Click four or more points on the floor, such as a rectangle's corners in turn" }[mode] ?? "Click each corner";
    put(this.hint, mode
      ? [el("span", null, what, el("span", { class: "keys" }, ", or use the arrows and ", el("kbd", null, "Space"))),
        button(["Cancel", kbd("Esc")], () => this.finish(false)), button(["Done", kbd("Enter")], () => this.finish())]
      : el("span", null, "Drag a corner to move it", el("span", { class: "keys" }, ", or pick one with ", el("kbd", null, "Space"), " and use the arrows"), ". A person is where their feet are."));
  }
}
