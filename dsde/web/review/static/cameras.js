// Cameras: the health of each, and what became of its time, by day.

import { api, banner, button, day, el, field, length, link, load, moment, number, plural, put, query, remember } from "./common.js";

const share = (value) => `${100 * value}%`;

const STATES = ["examined", "skimmed", "waiting", "unreadable", "not recorded"];
const style = (state) => `is-${state.replace(" ", "-")}`;

function inWords(row) {
  const parts = STATES.filter((state) => row.account[state] > 0).map((state) => `${length(row.account[state])} ${state}`);
  return [...(parts.length ? parts : [`${length(row.seconds)} of footage`]), plural(row.incidents, "incident")].join(", ");
}

function timeline(camera) {
  const lane = (row) => el("div", { class: "lane", role: "img", "aria-label": inWords(row), title: inWords(row) },
    row.stretches.map(([from, to, state]) => el("i", { class: style(state), style: { left: share(from), width: share(to - from) } })),
    row.marks.map((at) => el("i", { class: "tick", style: { left: share(at) } })));
  const byClock = camera.days.some((row) => row.day);
  return el("div", { class: "timeline" },
    byClock && [el("span"), el("div", { class: "hours" }, [0, 6, 12, 18, 24].map((hour) => el("span", null, String(hour).padStart(2, "0")))), el("span")],
    camera.days.map((row) => [
      el("span", null, row.day ? day(row.day) : "No clock"),
      lane(row),
      row.incidents ? el("a", { href: link("queue", { camera: camera.name, day: row.day, verdict: "all" }) }, plural(row.incidents, "incident"))
        : el("span", null, row.seconds ? "" : row.account.unreadable ? "unreadable" : "no footage"),
    ]));
}

function card(camera) {
  const fact = (name, value) => el("div", null, el("dt", null, name), el("dd", null, value));
  const scanned = camera.last_scan && `${length(Math.max(0, (Date.now() - new Date(camera.last_scan)) / 1000))} ago`;
  const tone = camera.errors.length ? "failed" : camera.warnings.length || camera.state !== "Recording" ? "warn" : "fine";
  return el("section", { class: "card camera" },
    el("div", { class: "title" }, el("h2", null, camera.name), el("span", { class: `mark ${tone}` }, camera.state)),
    el("dl", { class: "facts" },
      fact("Last footage", camera.last_footage ? moment(camera.last_footage) : camera.recordings ? "No clock" : "None"),
      fact("Last scan", scanned || "Never"),
      fact("Recordings", `${number(camera.recordings)}${camera.backlog ? `, and ${number(camera.backlog)} waiting` : ""}`),
      camera.timezone && fact("Time zone", camera.timezone),
      fact("To review", el("a", { href: link("queue", { camera: camera.name }) }, number(camera.open)))),
    camera.errors.map((text) => banner(text, "failed")),
    camera.warnings.map((text) => banner(text)),
    camera.days.length > 0 && timeline(camera),
    camera.gaps.length > 0 && el("details", null, el("summary", null, `${plural(camera.gap_count, "gap")} in these days`),
      el("ul", null, camera.gaps.map((gap) => el("li", null, `${length(gap.seconds)} from ${moment(gap.start)}${gap.ongoing ? ", until now" : ""}`)))));
}

export default function cameras(root, params, signal) {
  const body = el("div", { class: "cards" });
  const until = el("input", { type: "date", value: params.until, onchange: show });

  function show() {
    remember("cameras", { until: until.value });
    load(body, "Asking the cameras…", () => api(`api/cameras${query({ until: until.value })}`, { signal }), (all) => all.map(card));
  }

  const key = (name, text) => el("span", null, el("i", { class: name }), text);
  put(root, el("div", { class: "toolbar" }, el("h1", null, "Cameras"),
    el("p", { class: "legend" }, STATES.map((state) => key(style(state), state[0].toUpperCase() + state.slice(1))), key("tick", "Incident")),
    el("div", { class: "filters" }, field("The week up to", until), button("Refresh", show))), body);
  show();
}
