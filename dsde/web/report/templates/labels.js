// The reader's labels. Each is stored in the browser under the footage that it covers, not under an
// event's number, so it outlasts a reload and a report that is made again.

import { Kept, saveFile } from "../../static/dom.js";
import { store } from "./store.js";

export const labels = (() => {
  const kept = new Kept("dsde-label-1:");
  const objects = () => store.all("events").filter((event) => !event.sceneChange);
  const byEvent = new Map();
  const parts = new Map(); // the frames to which an event's label is narrowed
  let loose = []; // labels on this footage that no event of this report fits

  function keyOf(event) {
    const recording = event.recordings[0];
    return `${recording.id}:${event.first - recording.offset}:${event.last - event.first}`;
  }

  function stored() {
    const found = [];
    for (const [key, { label, within }] of kept.entries()) {
      const [recording, start, length] = key.split(":");
      const first = store.recordings.get(recording)?.offset + Number(start);
      if (Number.isNaN(first)) continue; // another camera's, or of footage that the page has not loaded
      const part = within && { first: first + within[0], last: first + within[1] };
      found.push({ key, first, last: first + Number(length), label, part });
    }
    return found;
  }

  const shared = (a, b) => Math.min(a.last, b.last) - Math.max(a.first, b.first) + 1;
  const likeness = (a, b) => shared(a, b) / (Math.max(a.last, b.last) - Math.min(a.first, b.first) + 1);

  function load() {
    const found = stored();
    byEvent.clear();
    const events = objects();
    const exact = new Map(events.map((event) => [keyOf(event), event]));
    for (const entry of found) if (exact.has(entry.key)) byEvent.set(exact.get(entry.key), entry);
    loose = found.filter((entry) => {
      if (exact.has(entry.key)) return false;
      const event = events.find((each) => likeness(each, entry) > 0.5 && !byEvent.has(each));
      if (event) byEvent.set(event, entry);
      return !event;
    });
    for (const [event, { part }] of byEvent) parts.set(event, part);
    for (const event of events) event.given = byEvent.get(event)?.label;
  }

  function set(event, label) {
    if (byEvent.has(event)) kept.set(byEvent.get(event).key, null);
    byEvent.delete(event);
    event.given = label;
    if (label === null) return;
    byEvent.set(event, { key: keyOf(event), label });
    const part = parts.get(event);
    kept.set(keyOf(event), { label, within: part && [part.first - event.first, part.last - event.first] });
  }

  function narrow(event, part) {
    parts.set(event, part);
    if (byEvent.has(event)) set(event, byEvent.get(event).label);
  }

  // A newer label on the same frames overrules a loose one.
  const looseInForce = () => loose.filter((entry) => ![...byEvent.keys()].some((event) => shared(event, entry) > 0));

  function forgetLoose() {
    for (const entry of loose) kept.set(entry.key, null);
    loose = [];
  }

  function* rows({ first, last, label }) {
    for (const { name, offset, frames, firstFrame, files } of [...store.recordings.values()].sort((a, b) => a.offset - b.offset)) {
      const [start, end] = [Math.max(first, offset), Math.min(last, offset + frames - 1)];
      if (!files && start <= end) yield [name, start - offset + firstFrame, end - offset + firstFrame, label];
      for (let frame = start; files && frame <= end; frame++) if (files[frame]) yield [files[frame], 0, 0, label];
    }
  }

  function cell(value) {
    const text = String(value).replace(/^(?=\s*[=+\-@]|[\t\r\n])/, "'"); // or a spreadsheet would run it
    return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
  }

  function csv() {
    const current = [...byEvent].map(([event, { label }]) => ({ ...event, label, part: parts.get(event) }));
    const spans = [...current, ...looseInForce()].map((span) => ({ ...span, ...span.part }));
    spans.sort((a, b) => a.first - b.first);
    const lines = spans.flatMap((span) => [...rows(span)]).map((row) => `${row.map(cell).join(",")}\r\n`);
    const text = `source,start_frame,end_frame,label\r\n${lines.join("")}`;
    return /[^\0-\x7f]/.test(text) ? `\ufeff${text}` : text; // Excel needs the mark to read UTF-8
  }

  load();
  return {
    load,
    set,
    narrow,
    partOf: (event) => parts.get(event) ?? null,
    save: () => saveFile(new Blob([csv()], { type: "text/csv" }), "labels.csv"),
    forgetLoose,
    used: () => [...byEvent.values(), ...loose].map((entry) => entry.label),
    state: () => ({ count: byEvent.size, events: objects().length, loose: looseInForce().length }),
  };
})();
