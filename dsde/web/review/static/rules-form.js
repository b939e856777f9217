// The fields of the chosen rule, floor or excluded area.

import { button, choice, corners, el, field } from "./common.js";
import { pointsOf, shapeKey } from "./rules-canvas.js";
import { FIELDS, SEVERITIES } from "./rules-kinds.js";

const wide = (...children) => el("div", { class: "whole" }, children);
const numberIn = (input) => (input.value === "" ? null : Number(input.value));

function control(editor, [key, label, type, extra], usual) {
  const value = editor.item[key];
  const set = (given) => editor.edit(key, given === usual ? null : given);
  const input = (attributes, read) => el("input", { name: key, placeholder: extra, oninput: (event) => set(read(event.target)), ...attributes });
  if (type === "choice") return field(label, choice(extra, value ?? usual ?? extra[0][0], (given) => set(given === "any" ? null : given)));
  if (type === "number") return field(label, input({ type, min: 0, step: "any", value }, numberIn));
  if (type === "check") return wide(el("label", { class: "check" }, input({ type: "checkbox", checked: value }, (box) => box.checked || null), label));
  if (type === "range") {
    return wide(field(label, el("span", { class: "scale" }, el("small", null, "Lists more"),
      input({ type, min: 0, max: 1, step: 0.05, value: value ?? 0.5, "aria-label": label }, numberIn), el("small", null, "Lists fewer"))));
  }
  if (type === "phrases") {
    const phrases = (box) => box.value.split(";").map((each) => each.trim()).filter(Boolean);
    return wide(field(label, input({ value: [value ?? []].flat().join("; "), title: "Put a semicolon between phrases" }, phrases)));
  }
  return field(label, input({ value: [value ?? ""].flat().join(", "), list: type === "classes" && "classes", maxlength: key === "name" && 200 }, (box) => box.value));
}

function ruleFields(editor) {
  const { item, stored } = editor;
  const usual = stored.kinds[item.kind];
  const listed = el("input", { type: "checkbox", checked: item.list === false, oninput: (event) => editor.edit("list", event.target.checked ? false : null) });
  return [
    wide(control(editor, ["name", "Name"])),
    (FIELDS[item.kind] ?? []).map((each) => control(editor, each)),
    control(editor, ["seconds", item.kind === "line" ? "Stays across, seconds" : "For at least, seconds", "number", usual.seconds]),
    control(editor, ["severity", "Severity", "choice", SEVERITIES], usual.severity),
    control(editor, ["hours", "Only at these hours", "text", "22:00-06:00"]),
    control(editor, ["object", "Only these objects", "classes", "Any"]),
    wide(el("label", { class: "check" }, listed, "Only count it, and list no incidents")),
    el("datalist", { id: "classes" }, stored.classes.map((value) => el("option", { value }))),
  ];
}

/** Where each point lies. Four corners of a rectangle need only its two sides. */
function floorFields(editor) {
  const { item } = editor;
  const count = pointsOf(item).length;
  const unit = () => ("feet" in item ? "feet" : "metres");
  const known = corners(item[unit()]);
  const save = () => editor.edit(unit(), boxes.every((pair) => pair.every((box) => box.value)) ? boxes.map((pair) => pair.map(numberIn)).join(" ") : "");
  const number = (label, value, oninput) => el("input", { type: "number", step: "any", "aria-label": label, value, oninput });
  const boxes = Array.from({ length: count }, (_, point) => ["x", "y"].map((name, axis) => number(`Point ${point + 1}, ${name}`, known[point]?.[axis], save)));
  const fill = () => {
    const [a, b] = sides.map((side) => side.value);
    [[0, 0], [a, 0], [a, b], [0, b]].forEach((place, point) => place.forEach((value, axis) => (boxes[point][axis].value = value)));
    save();
  };
  const [a, b] = known[2] ?? [];
  const isRectangle = item[unit()] === `0,0 ${a},0 ${a},${b} 0,${b}`;
  const sides = [number("From 1 to 2", isRectangle && a, fill), number("From 2 to 3", isRectangle && b, fill)];
  const changeUnit = (to) => editor.change(() => {
    const from = unit();
    item[to] = item[from] ?? "";
    delete item[from];
  });
  return count > 0 && [
    count === 4 && [el("p", { class: "whole" }, "If the points are a rectangle's corners, give its sides."), field("From 1 to 2", sides[0]), field("From 2 to 3", sides[1])],
    field("In", choice([["metres", "Metres"], ["feet", "Feet"]], unit(), changeUnit)),
    el("details", { class: "places", open: count !== 4 || (known.length > 0 && !isRectangle) }, el("summary", null, "Each point's place, x and y"),
      boxes.map((pair, point) => el("div", null, el("b", null, point + 1), pair))),
  ];
}

export function form(editor) {
  const { item } = editor;
  const key = shapeKey(item);
  const placeholder = editor.needsShape(item) ? "x,y x,y …" : "The whole picture";
  const points = el("input", { name: key, value: item[key] ?? "", placeholder, oninput: (event) => editor.edit(key, event.target.value), onchange: () => item.kind === "floor" && editor.drawForm() });
  return [
    item.kind === "floor" ? floorFields(editor) : item.kind !== "exclude" && ruleFields(editor),
    wide(field({ line: "Ends, in pixels", floor: "Points, in pixels" }[item.kind] ?? "Corners, in pixels", points),
      button("Draw", () => editor.draw()), button("Delete", () => editor.remove())),
  ];
}
