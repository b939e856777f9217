// The incidents or events over time, a lane for each kind, on a ground that says what was looked at.
// Dragging zooms in, which also filters the list.

import { length, offset } from "../../static/words.js";
import { byId, clockAt, data, store } from "./store.js";

export function makeTimeline({ onPick, onZoom }) {
  const [LANE, AXIS, CLICK_PIXELS, FEWEST_LANES, SILENT_SECONDS] = [22, 22, 5, 2, 900];
  const STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600, 43200, 86400];
  const canvas = byId("timeline");
  const colours = new Map(data.reasons);
  const toMinute = (seconds) => clockAt(seconds).slice(0, 16).replace("T", " ");

  // The axis is the wall clock if all footage has one, and otherwise the time into the archive.
  const byClock = data.sections.every((section) => section.coverage.every((span) => span[2] !== null));
  const spansOf = (section) =>
    section.coverage.map(([start, end, clockStart, clockEnd, footage, examined]) => {
      const [first, last] = byClock ? [clockStart, Math.max(clockEnd, clockStart + footage)] : [start, end];
      return { first, last, footage, examined };
    });
  const spans = () => data.sections.flatMap(spansOf).sort((a, b) => a.first - b.first);
  const extent = (some) => ({ first: some.reduce((a, b) => Math.min(a, b.first), Infinity), last: some.reduce((a, b) => Math.max(a, b.last), 0) });
  const timesOf = (item) => {
    const first = byClock ? item.since1970 : item.start;
    return { first, last: first + item.end - item.start };
  };
  const footage = extent(spans());
  const silence = byClock ? Date.now() / 1000 - 60 * new Date().getTimezoneOffset() - footage.last : 0;
  const silent = silence > SILENT_SECONDS;
  const whole = [footage.first, footage.last + (silent ? Math.min(silence, (footage.last - footage.first) / 12) : 0)];
  if (silent) byId("silence").textContent = `This report has no footage since ${toMinute(footage.last)}, ${length(silence)} ago.`;
  if (byClock && footage.last) byId("period").textContent = `${toMinute(footage.first)} to ${toMinute(footage.last)} · `;

  let [from, to] = whole;
  let [view, items, lanes, bottom] = ["events", [], [], 0];
  let [visible, selected, drag, left, right] = [new Set(), null, null, 0, canvas.clientWidth];
  const xOf = (time) => left + ((Math.min(Math.max(time, from), to) - from) / (to - from)) * (right - left);
  const timeOf = (x) => from + (Math.min(Math.max(x - left, 0), right - left) / (right - left)) * (to - from);
  const topOf = (item) => lanes.indexOf(item.reason) * LANE;
  const inView = ({ first, last }) => last > from && first < to;

  // Stretches with no footage at all.
  function gaps() {
    const found = [];
    let reached = footage.first;
    for (const { first, last } of spans()) {
      if (first > reached + 2) found.push({ first: reached, last: first });
      reached = Math.max(reached, last);
    }
    return found;
  }

  function drawAxis(pen, theme) {
    const least = ((to - from) * 120) / (right - left);
    const step = STEPS.find((each) => each >= least) ?? Math.ceil(least / 86400) * 86400;
    let lastDate = "";
    for (let time = Math.ceil(from / step) * step; time < to; time += step) {
      const [date, clock] = byClock ? clockAt(time).split("T") : ["", offset(time)];
      const text = date === lastDate ? clock : step >= 86400 ? date : `${date.slice(5)} ${clock}`;
      lastDate = date;
      pen.fillStyle = theme("--soft");
      pen.fillRect(xOf(time), bottom, 1, 5);
      if (xOf(time) + pen.measureText(text).width < right) pen.fillText(text, xOf(time), bottom + 18);
    }
  }

  function drawGround(pen, theme) {
    const names = lanes.map((name) => (name.length > 14 ? `${name.slice(0, 13)}…` : name));
    left = Math.max(0, ...names.map((name) => pen.measureText(name).width + 12));
    const fill = (colour, { first, last }, share = 1, least = 1) => {
      pen.fillStyle = theme(colour);
      pen.fillRect(xOf(first), bottom * (1 - share), Math.max(least, xOf(last) - xOf(first)), bottom * share);
    };
    const caption = (text, { first, last }) => {
      pen.fillStyle = theme("--soft");
      if (xOf(last) - xOf(first) > pen.measureText(text).width + 12) pen.fillText(text, xOf(first) + 6, bottom - 7);
    };
    fill("--gap", { first: from, last: to });
    for (const gap of gaps().filter(inView)) caption(`no footage for ${length(gap.last - gap.first)}`, gap);
    // Where stretches are too many to keep apart, heights give their shares.
    for (const span of spans().filter(inView)) {
      const share = (seconds) => Math.min(1, Math.round((50 * seconds) / Math.max(span.last - span.first, 1e-3)) / 50);
      fill("--unexamined", span, Math.max(share(span.footage), 0.1));
      if (span.examined) fill("--examined", span, Math.max(share(span.examined), 0.1));
      else caption("not examined", span);
    }
    for (const section of data.sections.filter((each) => store.lacking(each, view) > 0)) {
      const stretch = extent(spansOf(section));
      if (inView(stretch)) fill("--accent", stretch, 3 / bottom, 2);
    }
    pen.fillStyle = theme("--soft");
    names.forEach((name, lane) => pen.fillText(name, 0, lane * LANE + 15));
  }

  function bar(item) {
    const { first, last } = timesOf(item);
    return [xOf(first), topOf(item) + 4, Math.max(3, xOf(last) - xOf(first) - 1), LANE - 8];
  }

  function draw() {
    canvas.style.height = `${bottom + AXIS}px`;
    right = canvas.clientWidth;
    [canvas.width, canvas.height] = [right, bottom + AXIS].map((side) => Math.round(side * devicePixelRatio));
    const [pen, style] = [canvas.getContext("2d"), getComputedStyle(canvas)];
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = `12px ${style.fontFamily}`;
    const theme = (name) => style.getPropertyValue(name);
    drawGround(pen, theme);
    drawAxis(pen, theme);
    for (const item of items.filter(covers)) {
      pen.globalAlpha = visible.has(item) ? 1 : 0.2;
      pen.fillStyle = colours.get(item.reason) ?? data.plainColour;
      pen.fillRect(...bar(item));
    }
    pen.globalAlpha = 1;
    pen.strokeStyle = pen.fillStyle = theme("--ink");
    pen.lineWidth = 2;
    if (selected && covers(selected)) pen.strokeRect(...bar(selected));
    pen.globalAlpha = 0.15;
    if (drag) pen.fillRect(drag.from, 0, drag.to - drag.from, bottom);
  }

  const covers = (item) => byId("zoom-out").hidden || inView(timesOf(item));

  function zoom(start, end) {
    [from, to] = [start, Math.max(end, start + 1)];
    byId("zoom-out").hidden = from <= whole[0] && to >= whole[1];
    onZoom(!byId("zoom-out").hidden);
  }

  function pick(x, y) {
    const away = (item) => {
      const [start, top, width] = bar(item);
      return Math.hypot(Math.max(start - x, x - start - width, 0), (top + LANE / 2 - 4 - y) / 4);
    };
    const nearest = [...visible].sort((a, b) => away(a) - away(b))[0];
    if (nearest && away(nearest) < 4 * CLICK_PIXELS) onPick(nearest);
  }

  canvas.onpointerdown = (pointer) => {
    canvas.setPointerCapture(pointer.pointerId);
    drag = { from: pointer.offsetX, to: pointer.offsetX };
  };
  canvas.onpointermove = (pointer) => {
    if (!drag) return;
    drag.to = pointer.offsetX;
    draw();
  };
  canvas.onpointerup = (pointer) => {
    if (!drag) return;
    const [start, end] = [drag.from, pointer.offsetX].sort((a, b) => a - b);
    drag = null;
    if (end - start < CLICK_PIXELS) pick(end, pointer.offsetY);
    else zoom(timeOf(start), timeOf(end));
    draw();
  };
  canvas.onpointercancel = () => (drag = null);
  byId("zoom-out").onclick = () => zoom(...whole);
  addEventListener("resize", draw);
  matchMedia("(prefers-color-scheme: dark)").onchange = draw;

  return {
    covers,
    sections: () => data.sections.filter((section) => inView(extent(spansOf(section)))),
    show(name, listed, current) {
      [view, items, visible, selected] = [name, store.all(name), new Set(listed), current];
      const found = new Set(items.map((item) => item.reason));
      lanes = [...new Set([...colours.keys(), ...found])].filter((each) => found.has(each));
      bottom = Math.max(FEWEST_LANES, lanes.length + 1) * LANE; // the last is for captions
      draw();
    },
  };
}
