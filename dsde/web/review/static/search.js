// Search: all tracks by time, place, class and colour, or by a phrase or an example.

import { api, banner, button, cameraPath, choice, corners, el, field, leaveField, link, load, notice, outline, plural, put, query, remember, site, svg, toast } from "./common.js";
import { Desk } from "./desk.js";

const PAGE = 40;
const MOST = 1000;
const SMALLEST_DRAG = 0.02; // of the picture's width

/** A dialog in which a rectangle is dragged over the camera's picture. `chosen` gets its two corners. */
function askForArea(camera, { width, height }, zone, chosen) {
  const shape = svg("polygon", { points: zone ? outline(corners(zone)) : "" });
  const picture = svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `The picture of ${camera}` },
    svg("image", { href: `${cameraPath(camera)}/scene.jpg`, width, height, preserveAspectRatio: "none" }), shape);
  const at = (event) => {
    const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(picture.getScreenCTM().inverse());
    return [[x, width], [y, height]].map(([value, most]) => Math.round(Math.min(Math.max(value, 0), most)));
  };
  const finish = (text) => {
    dialog.close();
    chosen(text);
  };
  let first;
  picture.onpointerdown = (event) => {
    first = at(event);
    picture.setPointerCapture(event.pointerId);
    event.preventDefault();
  };
  picture.onpointermove = (event) => first && shape.setAttribute("points", outline([first, at(event)]));
  picture.onpointerup = (event) => {
    const [from, to] = [first, at(event)];
    first = null;
    if (from?.every((value, axis) => Math.abs(value - to[axis]) >= SMALLEST_DRAG * width)) finish(`${from} ${to}`);
  };
  const typed = el("input", { value: zone, placeholder: "x,y x,y", onchange: () => finish(typed.value.trim()) });
  const dialog = el("dialog", { class: "area", onclose: () => dialog.remove() },
    el("h2", null, "Drag over the floor where their feet were"), picture,
    el("div", { class: "actions" }, field("Or type its corners", typed), el("span", { class: "spring" }),
      button("Anywhere", () => finish("")), button("Cancel", () => dialog.close(), { autofocus: true })));
  document.querySelector("main .page").append(dialog);
  dialog.showModal();
}

export default function search(root, params, signal) {
  const asked = { ...params };
  const toolbar = el("form", { class: "toolbar", onsubmit: (event) => (event.preventDefault(), leaveField(), show({})) });
  const notes = el("div");
  const side = el("section", { class: "side card" });
  const foot = el("div", { class: "foot" });
  const desk = new Desk(signal);
  const fetchRows = (limit) => api(`api/search${query({ ...asked, limit })}`, { signal });
  let choices, phrase;

  const cameras = () => Object.entries(choices.cameras).filter(([name]) => [name, undefined, ""].includes(asked.camera));

  /** An area and a rule belong to one camera: the chosen one, or else that of the result on show. */
  const oneCamera = () => asked.camera || desk.row?.camera || cameras()[0]?.[0];

  function chooseArea() {
    const camera = oneCamera();
    if (choices.cameras[camera]) askForArea(camera, choices.cameras[camera], asked.zone, (zone) => show(zone ? { zone, camera } : { zone }));
  }

  function saveAsRule() {
    const camera = oneCamera();
    const text = phrase.value.trim();
    if (asked.like || asked.colour) return toast("A rule cannot hold a colour or an example. Say it in a phrase instead.", { failed: true });
    if (!choices.cameras[camera] || !(text || asked.zone || asked.object)) return toast("Search by a phrase, an area or an object first");
    const { width, height } = choices.cameras[camera];
    const zone = asked.zone || (!text && `0,0 ${width},${height}`);
    const rule = {
      ...(text ? { name: text.slice(0, 200), kind: "looks", like: [text] } : { name: `${asked.object || "someone"} in the area`, kind: "zone" }),
      ...(zone && { zone: outline(corners(zone)), picture: `${width},${height}` }),
      ...(asked.object && { object: [asked.object] }),
    };
    location.hash = link("rules", { camera, add: JSON.stringify(rule) });
  }

  function when(label, name) {
    const [date = "", time = ""] = (asked[name] ?? "").split(/[ T]/);
    // A year that is still being typed is valid, but out of range.
    const onchange = () => inputs[0].validity.valid && show({ [name]: inputs[0].value && `${inputs[0].value} ${inputs[1].value}`.trim() }, false);
    const inputs = [el("input", { type: "date", value: date, min: "1971-01-01", max: "2999-12-31", onchange }),
      el("input", { type: "time", value: time, onchange, "aria-label": `${label}, time of day` })];
    return el("div", { class: "when" }, field(label, inputs[0]), inputs[1]);
  }

  function drawToolbar() {
    const controls = () => [...toolbar.querySelectorAll("select, input, button")];
    const focused = controls().indexOf(document.activeElement);
    const described = cameras().some(([, each]) => each.described);
    const classes = [...new Set(cameras().flatMap(([, each]) => each.classes))];
    const pick = (label, name, any, options, more) => field(label, choice([["", any], ...options], asked[name], (value) => show({ [name]: value, ...more })));
    phrase = el("input", { type: "search", value: asked.phrase, maxlength: 300, disabled: !described && !asked.phrase, "aria-label": "What to look for",
      placeholder: described ? "What to look for, such as a person lying on the floor" : "A search in words needs a describer" });
    put(toolbar,
      el("div", { class: "words" }, phrase, el("button", { class: "primary" }, "Search"), button("Save as a rule", saveAsRule)),
      el("div", { class: "filters" },
        site.cameras.length > 1 && pick("Camera", "camera", "All cameras", site.cameras, { zone: "" }),
        when("From", "since"), when("To", "until"),
        (classes.length > 0 || asked.object) && pick("Object", "object", "Anything", classes),
        pick("Colour", "colour", "Any colour", choices.colours),
        button(asked.zone ? "In an area" : "Anywhere", chooseArea, { "aria-pressed": String(Boolean(asked.zone)), title: "Choose an area" }),
        asked.like && button("Like the example ×", () => show({ like: "", of: "" }), { "aria-pressed": "true" })));
    controls()[focused]?.focus();
  }

  function drawResults(found, limit) {
    const list = found.notes.map((text) => banner(text));
    put(notes, list.length > 2 ? el("details", { class: "banner warn" }, el("summary", null, `${plural(list.length, "camera")} could not be searched whole`), list) : list);
    const more = async () => {
      const [{ turn }, further] = [side, Math.min(MOST, 2 * limit)];
      const next = await fetchRows(further).catch((error) => void toast(error.message, { failed: true }));
      if (!next || turn !== side.turn) return;
      desk.add(next.rows);
      drawResults(next, further);
    };
    put(foot, found.rows.length === limit && limit < MOST && button("Show more", more, { class: "quiet" }));
  }

  function show(change, redraw = true) {
    Object.assign(asked, phrase && { phrase: phrase.value.trim() }, change);
    if (asked.phrase) Object.assign(asked, { like: "", of: "" });
    remember("search", asked);
    desk.select(null);
    put(notes);
    return load(side, "Searching…", async () => {
      choices ??= await api("api/search/choices", { signal });
      if (redraw) drawToolbar();
      return fetchRows(PAGE);
    }, (found) => {
      drawResults(found, PAGE);
      site.last = null; // a new search starts at its best result
      desk.set(found.rows);
      if (!found.rows.length) return notice("No track matches", el("p", null, "Try other dates, or fewer filters."));
      return [el("h2", null, asked.phrase || asked.like || asked.colour ? "Best first" : "Latest first", el("small", null, " · Confirm (C) makes one an incident")), desk.list, foot];
    });
  }

  const similar = desk.keys.m;
  desk.keys.m = () => (choices.cameras[desk.row?.camera]?.described ? show({ like: desk.row.key, of: desk.row.camera, phrase: "" }) : similar());
  put(root, toolbar, notes, el("div", { class: "desk" }, side, desk.detail));
  show({});
  return { keys: desk.keys };
}
