// The video of one incident or track, with its box and path. It plays while the server still cuts it.

import { api, button, corners, download, el, failure, loading, moment, notice, offset, outline, put, query, request, subjectPath, svg, toast } from "./common.js";

const FORMAT = 'video/mp4; codecs="avc1.640033"';
const QUALITY = {
  stored: "The recording is gone: these are the stored frames",
  kept: "The recording is gone: this is the kept clip",
  preview: "The recording is gone: this is the stored preview",
};
const ICONS = { play: "M7 4v16l13-8z", pause: "M6 4h4v16H6zM14 4h4v16h-4z", back: "M6 5h2v14H6zM19 5v14L9 12z", on: "M16 5h2v14h-2zM5 5v14l10-7z" };
const icon = (name) => svg("svg", { viewBox: "0 0 24 24", class: "icon", "aria-hidden": "true" }, svg("path", { d: ICONS[name] }));
const next = (target, name) => new Promise((resolve) => target.addEventListener(name, resolve, { once: true }));

export class Player {
  constructor(signal) {
    this.video = el("video", { playsinline: true, loop: true, onclick: () => this.toggle(), onplay: () => this.showState(), onpause: () => this.showState() });
    this.video.muted = true;
    this.overlay = svg("svg", { class: "overlay", "aria-hidden": "true" });
    this.cover = el("div", { class: "cover" });
    this.stamp = el("span", { class: "stamp" });
    this.flag = el("span", { class: "flag" });
    this.playButton = button("", () => this.toggle(), { class: "quiet" });
    this.seeker = el("input", { type: "range", min: 0, max: 0, value: 0, "aria-label": "Position", oninput: () => this.seek(Number(this.seeker.value)) });
    this.position = el("span", { class: "position" });
    this.parts = el("span", { class: "parts" });
    this.node = el("div", { class: "viewer" },
      el("div", { class: "screen" }, this.video, this.overlay, this.stamp, this.flag, this.cover),
      el("div", { class: "transport" },
        button(icon("back"), () => this.step(-1), { class: "quiet", "aria-label": "One frame back" }),
        this.playButton,
        button(icon("on"), () => this.step(1), { class: "quiet", "aria-label": "One frame on" }),
        this.seeker, this.position, this.parts,
        button("Save clip", () => this.save(), { class: "quiet" })));
    this.keys = {
      " ": () => this.toggle(),
      ",": () => this.step(-1),
      ".": () => this.step(1),
      ArrowLeft: () => this.clip && this.seek(this.frame() - Math.ceil(this.clip.fps)),
      ArrowRight: () => this.clip && this.seek(this.frame() + Math.ceil(this.clip.fps)),
      a: () => this.clip && this.seek(this.clip.act[0]),
      b: () => this.overlay.classList.toggle("off"),
      s: () => this.save(),
    };
    this.showState();
    signal.addEventListener("abort", () => this.stop());
    const tick = () => {
      if (signal.aborted) return;
      this.draw();
      requestAnimationFrame(tick);
    };
    tick();
  }

  stop() {
    this.loading?.abort();
    URL.revokeObjectURL(this.video.src);
    this.video.removeAttribute("src");
    this.video.load();
    this.clip = this.drawn = null;
    for (const node of [this.overlay, this.stamp, this.flag, this.parts, this.position]) put(node);
  }

  async show(row, part = 0) {
    this.stop();
    this.row = row;
    const { signal } = (this.loading = new AbortController());
    put(this.cover, loading("Cutting the video…"));
    try {
      await new Promise((resolve) => setTimeout(resolve, 60)); // a held key passes over many
      const clip = await api(`${subjectPath(row)}/clip${query({ part })}`, { signal });
      if (!clip.quality) {
        put(this.cover, notice("The footage is gone", el("p", null, "The recording has been deleted, and no picture of this was kept.")));
        return;
      }
      this.prepare(clip, part);
      await this.stream(`${subjectPath(row)}/video${query({ part })}`, signal);
    } catch (error) {
      if (!signal.aborted) put(this.cover, failure(error, () => this.show(row, part)));
    }
  }

  prepare(clip, part) {
    this.clip = clip;
    const count = clip.times.length;
    this.seeker.max = count - 1;
    this.seeker.style.setProperty("--from", `${(100 * clip.act[0]) / count}%`);
    this.seeker.style.setProperty("--to", `${(100 * (clip.act[1] + 1)) / count}%`);
    this.overlay.setAttribute("viewBox", `0 0 ${clip.width * clip.pixel_aspect} ${clip.height}`);
    put(this.flag, QUALITY[clip.quality]);
    put(this.parts, clip.parts > 1 && button(`Part ${part + 1} of ${clip.parts} ›`, () => this.show(this.row, (part + 1) % clip.parts), { class: "quiet" }));
    this.video.onloadeddata = () => {
      put(this.cover);
      this.video.play().catch(() => {}); // a browser may wait for a tap
    };
    this.video.onerror = () => this.clip === clip && put(this.cover, failure(new Error("This browser cannot play H.264 video.")));
  }

  async stream(path, signal) {
    const response = await request(path, { signal });
    if (!window.MediaSource?.isTypeSupported(FORMAT)) {
      this.video.src = URL.createObjectURL(await response.blob());
      return;
    }
    const source = new MediaSource();
    this.video.src = URL.createObjectURL(source);
    await next(source, "sourceopen");
    source.duration = this.clip.times.length / this.clip.fps;
    const buffer = source.addSourceBuffer(FORMAT);
    const reader = response.body.getReader();
    for (let piece = await reader.read(); !piece.done; piece = await reader.read()) {
      buffer.appendBuffer(piece.value);
      await next(buffer, "updateend");
    }
    source.endOfStream();
  }

  frame() {
    return Math.min(this.clip.times.length - 1, Math.floor(this.video.currentTime * this.clip.fps + 1e-3));
  }

  seek(frame) {
    if (this.clip) this.video.currentTime = (Math.max(0, Math.min(this.clip.times.length - 1, frame)) + 0.5) / this.clip.fps;
  }

  step(by) {
    this.video.pause();
    if (this.clip) this.seek(this.frame() + by);
  }

  toggle() {
    if (this.video.paused) this.video.play().catch(() => {});
    else this.video.pause();
  }

  save() {
    if (!this.clip) return;
    toast("Cutting the clip…");
    download(`${subjectPath(this.row)}/clip.mp4`, this.clip.file);
  }

  showState() {
    put(this.playButton, icon(this.video.paused ? "play" : "pause")).ariaLabel = this.video.paused ? "Play" : "Pause";
  }

  draw() {
    if (!this.clip || this.drawn === this.frame()) return;
    const { boxes, act, fps, times, clocks, sources, zone, line } = this.clip;
    const frame = (this.drawn = this.seeker.value = this.frame());
    const feet = (some) => some.filter(Boolean).map(([x0, , x1, y1]) => [(x0 + x1) / 2, y1]).join(" ");
    const [x, y, right, bottom] = boxes[frame] ?? [];
    put(this.overlay, svg("g", { transform: `scale(${this.clip.pixel_aspect} 1)` },
      zone && svg("polygon", { class: "zone", points: outline(corners(zone)) }),
      line && svg("polyline", { class: "zone", points: line }),
      svg("polyline", { class: "path ahead", points: feet(boxes.slice(frame)) }),
      svg("polyline", { class: "path", points: feet(boxes.slice(0, frame + 1)) }),
      boxes[frame] && svg("rect", { class: frame >= act[0] && frame <= act[1] ? "box act" : "box", x, y, width: right - x, height: bottom - y })));
    put(this.stamp, clocks[frame] ? moment(clocks[frame]) : `${sources[frame]} ${offset(times[frame])}`);
    put(this.position, `${(frame / fps).toFixed(1)} / ${(times.length / fps).toFixed(1)} s`);
  }
}
