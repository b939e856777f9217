// The events over time, a lane for each class. Dragging zooms in, which also filters the list.

function makeTimeline({ onPick, onZoom }) {
  const [LANE, AXIS, CLICK_PIXELS] = [22, 22, 5];
  const STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600, 43200, 86400];
  const canvas = byId("timeline");
  const found = new Set(data.events.map(eventClass));
  const lanes = [...new Set([...colours.keys(), ...found])].filter((name) => found.has(name));
  const bottom = Math.max(1, lanes.length) * LANE;
  let [from, to] = [0, data.duration];
  let [visible, selected, drag, left] = [new Set(), null, null, 0];
  canvas.style.height = `${bottom + AXIS}px`;

  let right = canvas.clientWidth;
  const xOf = (time) => left + ((Math.min(Math.max(time, from), to) - from) / (to - from)) * (right - left);
  const timeOf = (x) => from + (Math.min(Math.max(x - left, 0), right - left) / (right - left)) * (to - from);
  const topOf = (event) => lanes.indexOf(eventClass(event)) * LANE;

  function drawAxis(pen, theme) {
    const least = ((to - from) * 120) / (right - left);
    const step = STEPS.find((each) => each >= least) ?? Math.ceil(least / 86400) * 86400;
    let lastDate = "";
    for (let time = Math.ceil(from / step) * step; time < to; time += step) {
      const { date, time: clock } = moment(time);
      const text = date === lastDate ? clock : `${date.slice(5)} ${clock}`;
      lastDate = date;
      pen.fillStyle = theme("--line");
      pen.fillRect(xOf(time), 0, 1, bottom + 5);
      pen.fillStyle = theme("--soft");
      if (xOf(time) + pen.measureText(text).width < right) pen.fillText(text, xOf(time), bottom + 18);
    }
  }

  function drawLanes(pen, theme) {
    const names = lanes.map((name) => (name.length > 14 ? `${name.slice(0, 13)}…` : name));
    left = Math.max(0, ...names.map((name) => pen.measureText(name).width + 12));
    pen.fillStyle = theme("--page");
    pen.fillRect(left, 0, right - left, bottom);
    for (const [start, end] of data.unscored) {
      pen.fillStyle = theme("--line");
      pen.fillRect(xOf(start), 0, xOf(end) - xOf(start), bottom);
      pen.fillStyle = theme("--soft");
      if (xOf(end) - xOf(start) > 100) pen.fillText("not examined", xOf(start) + 8, 15);
    }
    pen.fillStyle = theme("--soft");
    names.forEach((name, lane) => pen.fillText(name, 0, lane * LANE + 15));
  }

  function draw() {
    const { pen, width } = surface(canvas);
    const style = getComputedStyle(canvas);
    const theme = (name) => style.getPropertyValue(name);
    const bar = (event) => [xOf(event.start), topOf(event) + 4, Math.max(2, xOf(event.end) - xOf(event.start) - 1), LANE - 8];
    right = width;
    drawLanes(pen, theme);
    drawAxis(pen, theme);
    for (const event of data.events.filter(covers)) {
      pen.globalAlpha = visible.has(event) ? 1 : 0.2;
      pen.fillStyle = eventColour(event);
      pen.fillRect(...bar(event));
    }
    pen.globalAlpha = 1;
    pen.strokeStyle = pen.fillStyle = theme("--ink");
    pen.lineWidth = 2;
    if (selected && covers(selected)) pen.strokeRect(...bar(selected));
    pen.globalAlpha = 0.15;
    if (drag) pen.fillRect(drag.from, 0, drag.to - drag.from, bottom);
  }

  const covers = (event) => event.end > from && event.start < to;

  function zoom(start, end) {
    [from, to] = [start, Math.max(end, start + 1)];
    byId("zoom-out").hidden = from === 0 && to >= data.duration;
    onZoom();
  }

  function pick(x, y) {
    const away = (event) =>
      Math.hypot(Math.max(xOf(event.start) - x, x - xOf(event.end), 0), (topOf(event) + LANE / 2 - y) / 4);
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
  byId("zoom-out").onclick = () => zoom(0, data.duration);
  addEventListener("resize", draw);
  matchMedia("(prefers-color-scheme: dark)").onchange = draw;

  return {
    covers,
    show(events, current) {
      [visible, selected] = [new Set(events), current];
      draw();
    },
  };
}
