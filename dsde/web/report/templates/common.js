"use strict";
// The report's data, and what all parts of the page use. Users' text only ever becomes textContent.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const colours = new Map(data.classes);
const reasonColours = new Map(data.reasons);
const BOX_UNITS = 1000;
const TRACK_COLOUR = "#ffc400";
const SCENE_CHANGE = { name: "scene change", colour: "#6b4fbb" };

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

function tinted(made, colour) {
  made.style.setProperty("--colour", colour);
  return made;
}

const colourOf = (label) => colours.get(label) ?? data.plainColour;
const kindOf = (item) => item.reason ?? (item.sceneChange ? SCENE_CHANGE.name : (item.label ?? "object"));

function itemColour(item) {
  if (item.incident) return reasonColours.get(item.reason) ?? data.plainColour;
  return item.sceneChange ? SCENE_CHANGE.colour : colourOf(item.label);
}

const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

// Rounding comes before dividing, so 299.9996 s is 05:00.
function formatTime(seconds) {
  const whole = Math.floor(Math.round(seconds * 1000) / 1000);
  const two = (value) => String(value).padStart(2, "0");
  const short = `${two(Math.floor(whole / 60) % 60)}:${two(whole % 60)}`;
  return whole >= 3600 ? `${Math.floor(whole / 3600)}:${short}` : short;
}

const formatLength = (seconds) => (seconds < 59.95 ? `${seconds.toFixed(1)} s` : formatTime(Math.round(seconds)));

function formatRoughly(seconds) {
  const units = [[86400, "day"], [3600, "hour"], [60, "minute"]];
  const [size, noun] = units.find(([each]) => seconds >= 2 * each) ?? [1, "second"];
  return counted(Math.round(seconds / size), noun);
}

// Clocks are local times written as if they were UTC, so that the reader's time zone changes nothing.
function formatClock(seconds) {
  const text = new Date(Math.round(seconds * 1000)).toISOString();
  return { date: text.slice(0, 10), time: text.slice(11, 19) };
}

// A time into the archive, near this item: by the clock, if its recording has one.
const moment = (item, seconds) =>
  item.clock === null ? { date: "", time: formatTime(seconds) } : formatClock(item.clock + seconds - item.start);

// The events and incidents. The page holds some; the rest, and most pictures of a long archive, are in the
// sections beside it, which are scripts that call `receive`.
const store = (() => {
  const items = new Map();
  const recordings = new Map();
  const held = new Map(data.sections.map((section) => [section, { events: 0, incidents: 0 }]));
  const sectionOf = (item) => data.sections.findLast((each) => each.start <= item.endFrame) ?? data.sections[0];
  const listeners = [];

  function know(recording) {
    const files = recording.files && { ...recordings.get(recording.id)?.files, ...recording.files };
    recordings.set(recording.id, { ...recording, files });
  }

  function receive(given) {
    if ("section" in given) {
      const section = data.sections.find((each) => each.start === given.section);
      if (section) section.coverage = given.coverage;
      return;
    }
    if (!items.has(given.key)) {
      items.set(given.key, {});
      held.get(sectionOf(given))[given.incident ? "incidents" : "events"] += 1;
    }
    const item = Object.assign(items.get(given.key), given, moment(given, given.start));
    const name = item.incident ? `${item.incident} ${item.reason} ${item.description}` : `#${item.id}`;
    item.words = `${item.source} ${item.date} ${item.time} ${name}`.toLowerCase();
    item.recordings.forEach(know);
  }

  function load(section) {
    if (section.state) return;
    section.state = "loading";
    const settle = (state) => () => {
      section.state = state;
      for (const listener of listeners) listener();
    };
    const script = { src: section.file, onload: settle("loaded"), onerror: settle("missing") };
    document.head.append(Object.assign(document.createElement("script"), script));
  }

  data.recordings.forEach(know);
  data.items.forEach(receive);
  window.receive = receive;
  return {
    load,
    sectionOf,
    recordings,
    onLoad: (listener) => listeners.push(listener),
    all: (view) => [...items.values()].filter((item) => Boolean(item.incident) === (view === "incidents")),
    lacking: (section, view) => (section.state === "loaded" ? 0 : section[view] - held.get(section)[view]),
  };
})();

// Why an item's picture is not on show. A null one is in its section, which this starts to load.
function absence(item, kind) {
  const section = store.sectionOf(item);
  if (item[kind] === undefined || section.state === "loaded") return "gone";
  store.load(section);
  return section.state;
}

// A canvas's context in CSS pixels, sharp on any screen.
function surface(canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = `12px ${getComputedStyle(canvas).fontFamily}`;
  return { pen, width, height };
}
