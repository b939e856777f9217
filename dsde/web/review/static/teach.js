// Teach: label the tracks that would teach the most, train, and accept or reject the result.

import { api, banner, button, cameraPath, el, follow, inTurn, kbd, link, load, notice, oneCamera, percent, plural, put, showFailure, toast } from "./common.js";
import { Desk } from "./desk.js";

function figure(title, result) {
  const known = result?.balanced_accuracy != null;
  return el("div", { class: "figure" }, el("small", null, title), el("b", null, known ? percent(result.balanced_accuracy) : "–"),
    el("small", null, known ? `on ${plural(result.groups, `held-out ${result.unit}`)}` : result ? "too few to hold out" : "no classifier"));
}

export default function teach(root, params, signal) {
  const [camera, picker] = oneCamera("teach", params);
  const path = cameraPath(camera);
  const side = el("section", { class: "side card" });
  const tally = el("div", { class: "tally" });
  const training = el("div", { class: "training" });
  const problem = el("div");
  let state, busy;

  const desk = new Desk(signal, {
    labelsOnly: true,
    // The next tracks are chosen in the light of the labels so far.
    changed: inTurn(async () => {
      if (desk.rows.filter((row) => !row.verdict).length < 2) await api(`${path}/lessons`, { signal }).then((rows) => desk.add(rows), showFailure);
    }),
    refreshed: refresh,
  });

  async function refresh() {
    const before = JSON.stringify(state);
    state = await api(`${path}/classifier`, { signal });
    const counts = Object.entries(state.labels);
    put(tally, el("h1", null, "Teach"), el("p", null, counts.length
      ? `Labelled so far: ${counts.map(([label, count]) => `${count} ${label}`).join(", ")}`
      : "Label a few safe and a few unsafe tracks, then train."));
    if (!busy && JSON.stringify(state) !== before) draw();
  }

  function draw() {
    const { candidate, current, borrowed } = state;
    if (borrowed) return put(training, el("p", null, `This camera uses the classifier of ${borrowed}. Train it there.`));
    if (!candidate) {
      return put(training, figure("Balanced accuracy", current),
        button(["Train", kbd("T")], train, { class: "main primary", disabled: Object.keys(state.labels).length < 2 }));
    }
    put(training, figure("Before", candidate.before), el("span", { class: "arrow", "aria-hidden": "true" }, "→"), figure("After", candidate.held_out),
      button("Accept", () => work("accept", { classifier: candidate.classifier }), { class: "main primary" }),
      button("Reject", () => work("reject", { classifier: candidate.classifier }), { class: "main" }));
  }

  async function work(action, body) {
    if (busy) return;
    busy = true;
    put(problem);
    try {
      if (action) await api(`${path}/classifier/${action}`, { body, signal });
      await follow(training, camera, signal);
      if (action === "accept") put(problem, banner(["The new classifier is in use. ", el("a", { href: link("queue", { camera }) }, "See the queue")], "info"));
      if (action === "reject") toast("Rejected. The classifier is unchanged");
    } catch (error) {
      put(problem, banner(error.message, "failed"));
    }
    busy = false;
    await refresh().catch(() => {});
    if (state) draw();
    if (action === "train") training.querySelector("button")?.focus();
    if (action === "accept") lessons();
  }

  function train() {
    if (state && !state.borrowed) work("train", {});
  }

  function lessons() {
    desk.select(null);
    const get = async () => {
      await refresh();
      if (state.running) work();
      return api(`${path}/lessons`, { signal });
    };
    load(side, "Looking for the tracks that would teach the most…", get, (rows) => {
      desk.set(rows);
      return rows.length ? desk.list : notice("No tracks to label", el("p", null, "Every track has a label, or nobody has been seen yet."));
    });
  }

  put(root, el("div", { class: "toolbar" }, picker, tally, training), problem, el("div", { class: "desk" }, side, desk.detail));
  lessons();
  return { keys: { ...desk.keys, t: train } };
}
