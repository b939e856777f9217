// Compare: what a re-score gained and lost, judged by the verdicts; and its promotion.

import { api, ask, banner, button, choice, el, field, follow, link, load, notice, number, plural, put, query, remember, showFailure, site } from "./common.js";
import { Desk } from "./desk.js";

const CHANGES = { gained: "Gained", lost: "Lost" };

function figure(title, value, note, bad) {
  return el("div", { class: bad ? "figure bad" : "figure" }, el("small", null, title), el("b", null, value), el("small", null, note));
}

function period([start, end]) {
  const minute = (clock) => clock.slice(0, 16).replace("T", " ");
  return [start && `from ${minute(start)}`, end && `until ${minute(end)}`].filter(Boolean).join(" ") || "all footage";
}

export default function compare(root, params, signal) {
  const chosen = { change: "gained", ...params };
  const head = el("div", { class: "toolbar" });
  const notices = el("div");
  const progress = el("div");
  const tally = el("div", { class: "tally" });
  const tabs = el("div", { class: "tabs", role: "group", "aria-label": "Change" });
  const side = el("section", { class: "side card" });
  const foot = el("div", { class: "foot" });
  const body = el("div");
  let run, latest, busy;

  const fetchChanges = (offset) => api(`api/compare/changes${query({ run: run.name, change: chosen.change, offset })}`, { signal });
  const desk = new Desk(signal, { refreshed: () => latest && !busy && fetchChanges().then(drawCounts) });

  const comparison = [tally, el("div", { class: "toolbar" }, tabs), el("div", { class: "desk" }, side, desk.detail)];

  function drawCounts(answer) {
    latest = answer;
    const { confirmed, dismissed, open } = answer.verdicts;
    const of = (some, others) => (some + others ? `${number(some)} of ${number(some + others)}` : "–");
    put(tally,
      figure("Confirmed acts still found", of(confirmed.kept, confirmed.lost), `${number(confirmed.gained)} more found only now`, confirmed.lost),
      figure("Dismissed ones gone", of(dismissed.lost, dismissed.kept), `${number(dismissed.gained)} more listed only now`),
      figure("To look at", number(open.gained + open.lost), `${number(open.gained)} gained, ${number(open.lost)} lost`),
      figure("Listed by both", number(answer.incidents.kept), "the same act, place and reason"));
    put(tabs, Object.entries(CHANGES).map(([change, text]) =>
      button([text, " ", el("b", null, number(answer.incidents[change]))], () => list(change), { "aria-pressed": String(change === chosen.change) })));
    put(notices, answer.problems.map((text) => banner(text)));
  }

  function drawFoot(left) {
    const more = () => fetchChanges(desk.rows.length).then((answer) => (desk.add(answer.rows), drawFoot(answer.left)), showFailure);
    put(foot, left > 0 && button(`Show more (${number(left)})`, more, { class: "quiet" }));
  }

  function list(change) {
    remember("compare", Object.assign(chosen, { run: run.name, change: change in CHANGES ? change : "gained" }));
    desk.set([]);
    load(side, "Comparing…", fetchChanges, (answer) => {
      drawCounts(answer);
      drawFoot(answer.left);
      desk.set(answer.rows);
      return answer.rows.length ? [desk.list, foot] : notice(`Nothing was ${chosen.change}`);
    });
  }

  async function act(action, name, title, text, yes) {
    if (busy || !(await ask(title, text, { yes }))) return;
    busy = true;
    try {
      const { camera } = await api(`api/compare/${action}`, { body: { run: name }, signal });
      await follow(progress, camera, signal);
      put(progress, action === "undo" && banner(`The results and settings from before “${name}” are live again.`, "info"));
    } catch (error) {
      put(progress, banner(error.message, "failed"));
    }
    busy = false;
    site.poll();
    open();
  }

  function promote() {
    const lost = latest?.verdicts.confirmed.lost;
    const warning = lost ? ` It no longer finds ${plural(lost, "confirmed act")}; verdicts keep those in the queue.` : "";
    act("promote", run.name, `Promote “${run.name}”?`, `Its results and settings become the live ones. You can undo this.${warning}`, "Promote it");
  }

  const undo = (name) => act("undo", name, `Undo the promotion of “${name}”?`, "The earlier results and settings become live again. Verdicts stay.", "Undo it");

  function draw({ runs, promoted, problems }) {
    run = runs.find((each) => each.name === chosen.run) ?? runs.find((each) => !each.live) ?? runs[0];
    latest = null;
    desk.set([]);
    put(notices, problems.map((text) => banner(text)));
    const pick = (name) => (location.hash = link("compare", { run: name }));
    put(head,
      run && [field("Re-score", choice(runs.map((each) => each.name), run.name, pick)),
        el("p", { class: "about" }, [site.cameras.length > 1 && run.cameras.join(", "), period(run.period), ...run.settings].filter(Boolean).join(" · "))],
      promoted.map((name) => button(`Undo the promotion of ${name}`, () => undo(name), { class: "main" })),
      run && !run.live && button("Promote", promote, { class: "main primary" }));
    if (!run) {
      return notice("No re-score to compare", el("p", null, "Try other settings on stored footage, and see here what they gain and lose:"),
        el("p", null, el("code", null, "dsde rescore dsde.toml --run keener --sensitivity 0.6 --from yesterday")));
    }
    if (run.live) return notice(`“${run.name}” is live`, el("a", { href: link("queue") }, "See the queue"));
    root.append(...comparison);
    list(chosen.change);
    return [];
  }

  function open() {
    for (const node of comparison) node.remove();
    load(body, "Looking for re-scores…", () => api("api/compare", { signal }), draw);
  }

  put(root, head, progress, notices, body);
  open();
  return { keys: desk.keys };
}
