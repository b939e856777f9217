// The player's reel in the application: a video that plays while the server still cuts it.

import { api, corners, el, moment, offset, outline, query, request, subjectPath } from "./common.js";

const FORMAT = 'video/mp4; codecs="avc1.640033"';
const QUALITY = {
  stored: "The recording is gone: these are the stored frames",
  kept: "The recording is gone: this is the kept clip",
  preview: "The recording is gone: this is the stored preview",
};

const next = (target, name) => new Promise((resolve) => target.addEventListener(name, resolve, { once: true }));

export async function openVideo(row, part, signal, fail) {
  await new Promise((resolve) => setTimeout(resolve, 60)); // a held key passes over many
  const clip = await api(`${subjectPath(row)}/clip${query({ part })}`, { signal });
  if (!clip.quality) return "The recording has been deleted, and no picture of this was kept.";
  const { fps, times, clocks, sources } = clip;
  const video = el("video", { playsinline: true, loop: true, preload: "auto", onerror: () => fail(new Error("This browser cannot play H.264 video.")) });
  video.muted = true;
  signal.addEventListener("abort", () => {
    URL.revokeObjectURL(video.src);
    video.removeAttribute("src");
    video.load();
  });
  const response = await request(`${subjectPath(row)}/video${query({ part })}`, { signal });
  feed(video, response, times.length / fps).catch(() => fail(new Error("The video was cut short.")));
  await next(video, "loadedmetadata");
  return {
    ...clip,
    node: video,
    flag: QUALITY[clip.quality],
    zones: clip.zones.map((zone) => corners(outline(zone))),
    seconds: times.map((_, frame) => frame / fps),
    stamps: times.map((time, frame) => (clocks[frame] ? moment(clocks[frame]) : `${sources[frame]} ${offset(time)}`)),
    others: (frame) => clip.others.map((boxes) => boxes[frame]).filter((box) => box && String(box) !== String(clip.boxes[frame])),
    frame: () => Math.min(times.length - 1, Math.floor(video.currentTime * fps + 1e-3)),
    seek: (frame) => (video.currentTime = (frame + 0.5) / fps),
    play: () => video.play().catch(() => {}), // a browser may wait for a tap
    pause: () => video.pause(),
    get paused() {
      return video.paused;
    },
  };
}

async function feed(video, response, seconds) {
  if (!window.MediaSource?.isTypeSupported(FORMAT)) {
    video.src = URL.createObjectURL(await response.blob());
    return;
  }
  const source = new MediaSource();
  video.src = URL.createObjectURL(source);
  await next(source, "sourceopen");
  source.duration = seconds;
  const buffer = source.addSourceBuffer(FORMAT);
  const reader = response.body.getReader();
  for (let piece = await reader.read(); !piece.done; piece = await reader.read()) {
    buffer.appendBuffer(piece.value);
    await next(buffer, "updateend");
  }
  source.endOfStream();
}
