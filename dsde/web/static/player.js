// Plays one incident or track, with its boxes, its path and its rule's shape.
//
// Its pictures come from a reel: a video in the review application, and a strip of stills in the report.
// A reel has a `node` to show; `play`, `pause`, `paused`, `seek(frame)` and `frame()`; `width`, `height`
// and `pixel_aspect`; the first and last frame of the `act`; and for each frame its `seconds`, its `stamps`,
// the subject's `boxes` and `others(frame)`. It may have `zones`, `lines`, a `flag` and several `parts`.

import { button, el, failure, loading, notice, put, svg } from "./dom.js";

const ICONS = { play: "M7 4v16l13-8z", pause: "M6 4h4v16H6zM14 4h4v16h-4z", back: "M6 5h2v14H6zM19 5v14L9 12z", on: "M16 5h2v14h-2zM5 5v14l10-7z" };
const icon = (name) => svg("svg", { viewBox: "0 0 24 24", class: "icon", "aria-hidden": "true" }, svg("path", { d: ICONS[name] }));

export class Player {
  /** `open(row, part, signal, fail)` gives the row's reel, or else the reason why it has none. */
  constructor(signal, open) {
    this.open = open;
    this.picture = el("div", { class: "picture", onclick: () => this.toggle() });
    this.overlay = svg("svg", { class: "overlay", "aria-hidden": "true" });
    this.cover = el("div", { class: "cover" });
    this.stamp = el("span", { class: "stamp" });
    this.flag = el("span", { class: "flag" });
    this.playButton = button(icon("play"), () => this.toggle(), { class: "quiet", "aria-label": "Play" });
    this.seeker = el("input", { type: "range", min: 0, max: 0, value: 0, "aria-label": "Position", oninput: () => this.seek(Number(this.seeker.value)) });
    this.position = el("span", { class: "position" });
    this.parts = el("span");
    this.transport = el("div", { class: "transport" },
      button(icon("back"), () => this.step(-1), { class: "quiet", "aria-label": "One frame back" }),
      this.playButton,
      button(icon("on"), () => this.step(1), { class: "quiet", "aria-label": "One frame on" }),
      this.seeker, this.position, this.parts);
    this.node = el("div", { class: "viewer" }, el("div", { class: "screen" }, this.picture, this.overlay, this.stamp, this.flag, this.cover), this.transport);
    this.keys = {
      " ": () => this.toggle(),
      ",": () => this.step(-1),
      ".": () => this.step(1),
      ArrowLeft: () => this.skip(-1),
      ArrowRight: () => this.skip(1),
      a: () => this.seek(this.reel?.act[0]),
      b: () => this.overlay.classList.toggle("off"),
    };
    signal?.addEventListener("abort", () => this.stop());
  }

  stop() {
    this.showing?.abort();
    this.reel = this.drawn = null;
    for (const node of [this.picture, this.overlay, this.stamp, this.flag, this.parts, this.position]) put(node);
  }

  async show(row, part = 0) {
    this.stop();
    const { signal } = (this.showing = new AbortController());
    const fail = (error) => signal.aborted || put(this.cover, failure(error, () => this.show(row, part)));
    put(this.cover, loading("Loading the video…"));
    const reel = await this.open(row, part, signal, fail).catch((error) => void fail(error));
    if (!reel || signal.aborted) return;
    if (typeof reel === "string") return void put(this.cover, notice("No pictures", el("p", null, reel)));
    this.reel = reel;
    const count = reel.seconds.length;
    this.seeker.max = count - 1;
    this.seeker.style.setProperty("--from", `${(100 * reel.act[0]) / count}%`);
    this.seeker.style.setProperty("--to", `${(100 * (reel.act[1] + 1)) / count}%`);
    this.overlay.setAttribute("viewBox", `0 0 ${reel.width * reel.pixel_aspect} ${reel.height}`);
    put(this.picture, reel.node);
    put(this.flag, reel.flag);
    put(this.parts, reel.parts > 1 && button(`Part ${part + 1} of ${reel.parts} ›`, () => this.show(row, (part + 1) % reel.parts), { class: "quiet" }));
    put(this.cover);
    reel.play();
    const tick = () => {
      if (signal.aborted) return;
      this.draw();
      requestAnimationFrame(tick);
    };
    tick();
  }

  seek(frame) {
    if (!this.reel) return;
    this.reel.seek(Math.max(0, Math.min(this.reel.seconds.length - 1, frame)));
    this.draw();
  }

  step(frames) {
    this.reel?.pause();
    this.seek(this.reel?.frame() + frames);
  }

  skip(by) {
    if (!this.reel) return;
    const { seconds } = this.reel;
    const goal = seconds[this.reel.frame()] + by;
    const frame = by > 0 ? seconds.findIndex((each) => each >= goal - 1e-3) : seconds.findLastIndex((each) => each <= goal + 1e-3);
    this.seek(frame < 0 && by > 0 ? Infinity : frame);
  }

  toggle() {
    if (this.reel?.paused) this.reel.play();
    else this.reel?.pause();
  }

  draw() {
    const { reel } = this;
    const offered = reel.paused ? "Play" : "Pause";
    if (this.playButton.ariaLabel !== offered) put(this.playButton, icon(offered.toLowerCase())).ariaLabel = offered;
    if (this.drawn === reel.frame()) return;
    const { boxes, act, seconds, pixel_aspect: wide } = reel;
    const frame = (this.drawn = this.seeker.value = reel.frame());
    const points = (some) => some.map(([x, y]) => [x * wide, y]).join(" ");
    const feet = (some) => points(some.filter(Boolean).map(([x0, , x1, y1]) => [(x0 + x1) / 2, y1]));
    const box = ([x0, y0, x1, y1, label], style) => [
      svg("rect", { class: style, x: x0 * wide, y: y0, width: (x1 - x0) * wide, height: y1 - y0 }),
      label ? svg("text", { x: x0 * wide, y: Math.max(y0, reel.height / 20), dy: "-.3em", "font-size": reel.height / 28 }, label) : null,
    ];
    put(this.overlay,
      reel.zones?.map((zone) => svg("polygon", { class: "zone", points: points(zone) })),
      reel.lines?.map((line) => svg("polyline", { class: "zone", points: points(line) })),
      svg("polyline", { class: "path ahead", points: feet(boxes.slice(frame)) }),
      svg("polyline", { class: "path", points: feet(boxes.slice(0, frame + 1)) }),
      reel.others(frame).map((each) => box(each, "other")),
      boxes[frame] && box(boxes[frame], frame >= act[0] && frame <= act[1] ? "box act" : "box"));
    put(this.stamp, reel.stamps[frame]);
    put(this.position, `${seconds[frame].toFixed(1)} / ${seconds.at(-1).toFixed(1)} s`);
  }
}
