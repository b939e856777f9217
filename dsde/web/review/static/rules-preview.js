// What the rules would have flagged in stored footage, and the best matches of a phrase.

import { banner, el, length, link, plural, subjectPath, when } from "./common.js";

const sentence = (text) => text[0].toUpperCase() + text.slice(1);

const tile = (row, title, text, more) => el("a", { href: link("player", { camera: row.camera, key: row.key }), target: "_blank", ...more },
  el("span", { class: "still" }, el("img", { src: `${subjectPath(row)}/still.jpg`, alt: "", loading: "lazy" })),
  el("b", null, title), text && el("span", null, text), el("small", null, when(row)));

/** `name` is the chosen rule's, whose incidents come first. */
export function flagged({ total, reasons, counted, rows, obstacles, caveats, seconds, whole, excluded }, name) {
  const passages = ([rule, count, ways]) => {
    const each = Object.entries(ways).map(([way, number]) => `${number} ${way}`).join(", ");
    return `${rule}: ${count} counted${each && ` (${each})`}`;
  };
  const own = rows.filter((row) => row.reason === name);
  return [
    el("h2", null, `${plural(total, "incident")} would be flagged in ${whole ? "all" : "the latest"} ${length(seconds)} of footage`),
    el("p", null, [
      ...reasons.map(([rule, count]) => `${rule}: ${count}`), ...counted.map(passages),
      ...(excluded == null ? [] : [`excluded areas hold ${plural(excluded, "present incident")}`]),
    ].join(" · ")),
    obstacles.map(([, words]) => banner(sentence(words), "failed")),
    caveats.filter(([rule]) => rule === name).map(([, words]) => banner(sentence(words))),
    el("div", { class: "gallery" }, (name ? own : rows.slice(0, 12)).map((row) => tile(row, row.reason, row.description))),
  ];
}

export function matches({ rows }) {
  const listed = rows.filter((row) => row.listed).length;
  return [
    el("h2", null, "Best matches"),
    el("p", null, rows.length ? `${listed} of the best ${rows.length} pass at this strictness.` : "No track has been described yet."),
    el("div", { class: "gallery" }, rows.map((row) => tile(row, row.listed ? "Passes" : "Too weak", null, { class: !row.listed && "weak" }))),
  ];
}
