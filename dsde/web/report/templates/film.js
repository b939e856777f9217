// The player's reel in the report: one tall picture of a few frames.

import { el } from "../../static/dom.js";
import { moment, offset } from "../../static/words.js";
import { clockAt, data, store } from "./store.js";

const BOX_UNITS = 1000;
const [SHORTEST_MS, LONGEST_MS, BEFORE_REPEAT_MS] = [40, 400, 700];

export const stampOf = (row, time) => (row.clock ? moment(clockAt(row.since1970 + time - row.start)) : offset(time));

export async function openFilm(row, _, signal) {
  if ((await store.fetchPicture(row, "film")) === "missing") return "They are in the “report” folder. Keep that folder beside this page.";
  if (!row.film) return "The footage, or its pictures, were removed.";
  const strip = el("img", { src: row.film });
  if (!(await strip.decode().then(() => true, () => false))) return "This preview is damaged.";
  const { times, frames } = row;
  const canvas = el("canvas", { width: strip.naturalWidth, height: Math.round(strip.naturalWidth / data.aspect), role: "img", "aria-label": "The preview" });
  const boxes = row.boxes.map((each) => each.find((box) => box[5])); // the sixth number marks the subject's
  let [position, timer] = [0, null];

  function seek(frame) {
    const height = strip.naturalHeight / times.length;
    position = frame;
    // Half a row in, or the neighbouring frames bleed through.
    canvas.getContext("2d").drawImage(strip, 0, frame * height + 0.5, strip.naturalWidth, height - 1, 0, 0, canvas.width, canvas.height);
  }

  function pause() {
    clearTimeout(timer);
    timer = null;
  }

  function play() {
    const seconds = times[position + 1] - times[position];
    timer = setTimeout(() => {
      seek((position + 1) % times.length);
      play();
    }, seconds >= 0 ? Math.min(Math.max(seconds * 1000, SHORTEST_MS), LONGEST_MS) : BEFORE_REPEAT_MS);
  }

  signal.addEventListener("abort", pause);
  seek(row.poster);
  return {
    node: canvas, width: BOX_UNITS, height: BOX_UNITS, pixel_aspect: data.aspect, boxes, seek, play, pause,
    act: [frames.findIndex((frame) => frame >= row.first), frames.findLastIndex((frame) => frame <= row.last)],
    seconds: times.map((time) => time - times[0]),
    stamps: times.map((time) => stampOf(row, time)),
    others: (frame) => row.boxes[frame].filter((box) => box !== boxes[frame]),
    frame: () => position,
    get paused() {
      return timer === null;
    },
  };
}
