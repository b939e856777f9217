// The Queue: the incidents of all cameras, in the order in which to review them.

import { api, banner, button, cameraPath, choice, day, el, field, inTurn, link, load, notice, number, plural, put, query, remember, showFailure, site } from "./common.js";
import { Desk, keysOf } from "./desk.js";

const VERDICTS = { open: "To review", confirmed: "Confirmed", dismissed: "Dismissed", all: "All", hidden: "Hidden" };
const NO_FILTERS = { camera: "", day: "", since: "", until: "", reason: "", verdict: "open" };

export default function queue(root, params, signal) {
  const filters = { verdict: "open", ...params };
  const tabs = el("div", { class: "tabs", role: "group", "aria-label": "Verdict" });
  const selects = el("div", { class: "filters" });
  const notices = el("div");
  const mutes = el("div");
  const side = el("section", { class: "side card" });
  const foot = el("div", { class: "foot" });
  const fetchRows = (held) => api(`api/queue${query(filters)}`, { body: keysOf(held), signal });
  let found; // the latest answer; none while the list loads
  let left = 0; // rows that match and are not in the list

  const more = inTurn(() => (found && left ? extend(true).catch(showFailure) : null));
  const desk = new Desk(signal, { more, refreshed: () => found && extend(false) });

  const before = (a, b) => (filters.order === "newest" ? 0 : b.priority - a.priority) || (b.clock ?? "").localeCompare(a.clock ?? "");

  /** Add the next page, or else only what now outranks a row of the list. Rows above the selection stay put. */
  async function extend(wholePage) {
    const { turn } = side;
    const answer = await fetchRows(desk.rows.filter((row) => filters.verdict !== "open" || !row.verdict));
    if (turn !== side.turn) return;
    if (!desk.rows.length) return put(side, draw(answer));
    const last = desk.rows.filter((row) => !desk.isDone(row)).sort(before).at(-1);
    const rows = answer.rows.filter((row) => wholePage || !left || !last || before(row, last) < 0);
    left = answer.left + answer.rows.length - rows.length;
    desk.add(rows);
    if (filters.verdict === "open") {
      const later = desk.rows.slice(desk.rows.indexOf(desk.row) + 1).filter((row) => !row.muted && !row.gone);
      const open = later.filter((row) => !desk.isDone(row)).sort(before);
      desk.arrange(later.map((row) => (desk.isDone(row) ? row : open.shift())));
    }
    drawAround(answer);
  }

  /** Controls that are drawn anew would close, or lose the focus, so only changed ones are. */
  function redraw(node, ...children) {
    const made = el("div", null, children);
    if (made.innerHTML === node.innerHTML) return;
    const controls = () => [...node.querySelectorAll("button, select")];
    const focused = controls().indexOf(document.activeElement);
    put(node, ...made.childNodes);
    controls()[focused]?.focus();
  }

  function drawAround(answer) {
    found = answer;
    const counts = { ...found.counts, hidden: found.hidden };
    const offered = Object.entries(VERDICTS).filter(([verdict]) => verdict !== "hidden" || found.mutes || verdict === filters.verdict);
    redraw(tabs, offered.map(([verdict, text]) =>
      button([text, " ", el("b", null, number(counts[verdict]))], () => filter({ verdict }), { "aria-pressed": String(verdict === filters.verdict) })));
    drawFilters();
    const unexamined = Object.entries(found.unexamined).map(([camera, text]) => (site.cameras.length > 1 ? `${camera}: ${text}` : text));
    redraw(notices, found.problems.map((text) => banner(text)), unexamined.length > 2
      ? el("details", { class: "banner info" }, el("summary", null, `Some footage of ${unexamined.length} cameras was not examined`), unexamined.map((text) => el("p", null, text)))
      : unexamined.map((text) => banner(text, "info")));
    redraw(foot, left > 0 ? button(`Show more (${number(left)})`, more, { class: "quiet" })
      : filters.verdict === "open" && !counts.open && ["All reviewed. ", el("a", { href: link("summary") }, "See the summary")]);
    if (filters.verdict === "hidden") drawMutes().catch(showFailure);
    else put(mutes);
  }

  function drawFilters() {
    const dated = (each) => `${day(each)} ${each.slice(0, 4)}`;
    const pick = (label, name, options) => field(label, choice(options, filters[name], (value) => filter({ [name]: value })));
    const period = [filters.since && `from ${dated(filters.since)}`, filters.until && `to ${dated(filters.until)}`].filter(Boolean).join(" ");
    redraw(selects,
      site.cameras.length > 1 && pick("Camera", "camera", [["", "All cameras"], ...site.cameras]),
      period ? button(`${period} ×`, () => filter({ since: "", until: "" }), { "aria-label": `${period}; clear` })
        : Boolean(found.days.length || filters.day) && pick("Day", "day", [["", "All days"], ...found.days.map((each) => [each, dated(each)])]),
      pick("Reason", "reason", [["", "All reasons"], ...found.reasons]),
      pick("Order", "order", [["", "By priority"], ["newest", "Newest first"]]));
  }

  async function drawMutes() {
    const undo = (mute) => api(`${cameraPath(mute.camera)}/mutes/${mute.id}/undo`, { body: { by: site.reviewer } }).then(() => filter({}), showFailure);
    const all = await api(`api/mutes${query({ camera: filters.camera })}`, { signal });
    if (filters.verdict !== "hidden") return;
    redraw(mutes, all.map((mute) => el("p", { class: "banner info mute", "data-id": mute.id },
      el("span", null, `${mute.camera}: ${mute.words}. ${plural(mute.hidden, "incident")} hidden by ${mute.by} since ${day(mute.at)}.`),
      button("Show these again", () => undo(mute)))));
  }

  function empty() {
    if (Object.entries(NO_FILTERS).some(([name, value]) => (filters[name] ?? "") !== value)) {
      return notice("Nothing matches these filters", button("Clear the filters", () => filter(NO_FILTERS)));
    }
    if (found.counts.all || found.hidden) return notice("All reviewed", el("p", null, "New incidents appear here after each scan."), el("a", { href: link("summary") }, "See the summary"));
    return notice("No incidents yet", found.notes.map((note) => el("p", null, note)),
      el("p", null, el("a", { href: link("rules") }, "Draw a rule"), " or ", el("a", { href: link("teach") }, "teach it"), " what is unsafe here."));
  }

  function draw(answer) {
    ({ left } = answer);
    drawAround(answer);
    desk.set(answer.rows);
    return answer.rows.length ? [desk.list, foot] : empty();
  }

  function filter(change) {
    remember("queue", (site.filters = Object.assign(filters, change)));
    found = null;
    desk.set([]);
    const clear = (error) => { // a bookmark that the server refuses must not be a dead end
      if (error.status < 500) redraw(selects, button("Clear the filters", () => filter({ ...NO_FILTERS, order: "" })));
      throw error;
    };
    load(side, "Loading the queue…", () => fetchRows([]).catch(clear), draw);
  }

  put(root, el("div", { class: "toolbar" }, tabs, selects), notices, mutes, el("div", { class: "desk" }, side, desk.detail));
  filter(Object.keys(params).length ? {} : site.filters);
  return { keys: desk.keys };
}
