"use strict";
// The report's data, and what all parts of the page use. Users' text only ever becomes textContent.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const colours = new Map(data.classes);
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
const eventColour = (event) => (event.sceneChange ? SCENE_CHANGE.colour : colourOf(event.label));
const eventClass = (event) => (event.sceneChange ? SCENE_CHANGE.name : (event.label ?? "object"));
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

// Rounding comes before dividing, so 299.9996 s is 05:00.
function formatTime(seconds) {
  const whole = Math.floor(Math.round(seconds * 1000) / 1000);
  const two = (value) => String(value).padStart(2, "0");
  const short = `${two(Math.floor(whole / 60) % 60)}:${two(whole % 60)}`;
  return whole >= 3600 ? `${Math.floor(whole / 3600)}:${short}` : short;
}

const formatLength = (seconds) => (seconds < 59.95 ? `${seconds.toFixed(1)} s` : formatTime(Math.round(seconds)));

// The position of the last recording whose `field` is at most `value`.
function recordingAt(field, value) {
  let [low, high] = [0, data.recordings.length - 1];
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    if (data.recordings[middle][field] <= value) low = middle;
    else high = middle - 1;
  }
  return low;
}

// The wall clock where the recording has one, and otherwise the time into the archive.
function moment(seconds) {
  const recording = data.recordings[recordingAt("start", seconds + 1e-4)];
  if (!recording.clock) return { date: "", time: formatTime(seconds) };
  // Read as UTC so that the reader's time zone changes nothing.
  const start = Date.parse(`${recording.clock.slice(0, 23)}Z`);
  const text = new Date(start + Math.round((seconds - recording.start) * 1000)).toISOString();
  return { date: text.slice(0, 10), time: text.slice(11, 19) };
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
