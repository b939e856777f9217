// The report's events and incidents, as rows of the list. The page holds some. The rest, and most pictures of
// a long archive, are in the sections beside it, which are scripts that call `receive`.

import { percent } from "../../static/words.js";

export const byId = (id) => document.getElementById(id);
export const data = JSON.parse(byId("data").textContent);

// Clocks are local times written as if they were UTC, so that the reader's time zone changes nothing.
export const clockAt = (seconds) => new Date(Math.round(seconds * 1000)).toISOString().slice(0, 19);

function asRow(item) {
  const row = { ...item, since1970: item.clock, source_time: item.sourceTime, duration: item.end - item.start };
  row.clock = item.clock === null ? null : clockAt(item.clock);
  if (!item.incident) {
    row.kind = data.alert.includes(item.label) ? "act" : "event";
    row.reason = item.sceneChange ? "scene change" : (item.label ?? "object");
    row.description = `Event #${item.id}${item.confidence == null ? "" : `, ${percent(item.confidence)} sure`}`;
  }
  row.reasons = [row, ...(row.also ?? [])].map((each) => each.reason);
  row.words = [row.source, row.clock?.replace("T", " "), row.incident, ...row.reasons, row.description].join(" ").toLowerCase();
  return row;
}

export const store = (() => {
  const rows = new Map();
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
    } else if (!given.unlisted) {
      if (!rows.has(given.key)) {
        rows.set(given.key, {});
        held.get(sectionOf(given))[given.incident ? "incidents" : "events"] += 1;
      }
      Object.assign(rows.get(given.key), asRow(given)).recordings.forEach(know);
    }
  }

  /** Settles when the section is "loaded" or "missing". */
  function load(section) {
    section.state ??= "loading";
    return (section.loading ??= new Promise((resolve) => {
      const settle = (state) => () => {
        section.state = state;
        for (const listener of listeners) listener();
        resolve(state);
      };
      const script = { src: section.file, onload: settle("loaded"), onerror: settle("missing") };
      document.head.append(Object.assign(document.createElement("script"), script));
    }));
  }

  data.recordings.forEach(know);
  data.items.forEach(receive);
  window.receive = receive;
  return {
    load,
    recordings,
    onLoad: (listener) => listeners.push(listener),
    all: (view) => [...rows.values()].filter((row) => Boolean(row.incident) === (view === "incidents")),
    lacking: (section, view) => (section.state === "loaded" ? 0 : section[view] - held.get(section)[view]),
    /** A picture that is null is in the row's section; one that is absent was dropped. */
    fetchPicture: (row, kind) => row[kind] === null && load(sectionOf(row)),
  };
})();
