// The Queue: the incidents of all cameras, in the order in which to review them.

import { api, banner, button, choice, day, el, field, link, load, notice, number, plural, put, query, remember, showOpenCount, site, toast } from "./common.js";
import { Desk } from "./desk.js";

const VERDICTS = { open: "To review", confirmed: "Confirmed", dismissed: "Dismissed", all: "All" };
const LOOK_AGAIN_MS = 30_000;

export default function queue(root, params, signal) {
  const filters = { verdict: "open", ...params };
  const toolbar = el("div", { class: "toolbar" });
  const tabs = el("div", { class: "tabs", role: "group", "aria-label": "Verdict" });
  const problems = el("div");
  const side = el("section", { class: "side card" });
  const foot = el("div", { class: "foot" });
  const fetchRows = (offset) => api(`api/queue${query({ ...filters, offset })}`, { signal });
  const matching = () => desk.rows.filter((row) => ["all", row.verdict ?? "open"].includes(filters.verdict)).length;
  let counts, siteOpen, fetching;

  const desk = new Desk(signal, {
    more,
    changed(before, after) {
      counts[before.verdict ?? "open"] -= 1;
      counts[after.verdict ?? "open"] += 1;
      siteOpen += !after.verdict - !before.verdict;
      drawCounts();
    },
  });

  async function more() {
    if (fetching || matching() >= counts[filters.verdict]) return;
    const { turn } = side;
    fetching = true;
    try {
      const found = await fetchRows(matching());
      if (turn === side.turn) desk.add(found.rows);
      drawCounts();
    } catch (error) {
      if (!signal.aborted) toast(error.message, { failed: true });
    }
    fetching = false;
  }

  function drawCounts() {
    const focused = [...tabs.children].indexOf(document.activeElement);
    put(tabs, Object.entries(VERDICTS).map(([verdict, text]) =>
      button([text, " ", el("b", null, number(counts[verdict]))], () => filter({ verdict }), { "aria-pressed": String(verdict === filters.verdict) })));
    tabs.children[focused]?.focus();
    showOpenCount(siteOpen);
    const left = counts[filters.verdict] - matching();
    put(foot, left > 0 ? button(`Show more (${number(left)})`, more, { class: "quiet" })
      : filters.verdict === "open" && !counts.open && ["All reviewed. ", el("a", { href: link("summary") }, "See the summary")]);
  }

  function drawFilters({ days, reasons }) {
    const focused = [...toolbar.querySelectorAll("select")].indexOf(document.activeElement);
    const pick = (label, name, options) => field(label, choice(options, filters[name], (value) => filter({ [name]: value })));
    const selects = el("div", { class: "filters" },
      site.cameras.length > 1 && pick("Camera", "camera", [["", "All cameras"], ...site.cameras]),
      (days.length > 0 || filters.day) && pick("Day", "day", [["", "All days"], ...days.map((each) => [each, `${day(each)} ${each.slice(0, 4)}`])]),
      pick("Reason", "reason", [["", "All reasons"], ...reasons]),
      pick("Order", "order", [["", "By priority"], ["newest", "Newest first"]]));
    if (toolbar.children.length) toolbar.lastChild.replaceWith(selects);
    else put(toolbar, tabs, selects);
    selects.querySelectorAll("select")[focused]?.focus();
  }

  function empty(found) {
    if (filters.camera || filters.day || filters.reason || filters.verdict !== "open") {
      return notice("Nothing matches these filters", button("Clear the filters", () => filter({ camera: "", day: "", reason: "", verdict: "open" })));
    }
    if (counts.all) return notice("All reviewed", el("p", null, "New incidents appear here after each scan."), el("a", { href: link("summary") }, "See the summary"));
    return notice("No incidents yet", found.notes.map((note) => el("p", null, note)),
      el("p", null, el("a", { href: link("rules") }, "Draw a rule"), " or ", el("a", { href: link("teach") }, "teach it"), " what is unsafe here."));
  }

  function filter(change) {
    remember("queue", (site.filters = Object.assign(filters, change)));
    desk.select(null);
    load(side, "Loading the queue…", () => fetchRows(0), (found) => {
      ({ counts, open: siteOpen } = found);
      drawFilters(found);
      put(problems, found.problems.map((text) => banner(text)));
      desk.set(found.rows);
      drawCounts();
      return found.rows.length ? [desk.list, foot] : empty(found);
    });
  }

  // The list never moves under the reviewer's hands; it offers what a scan has added.
  const timer = setInterval(async () => {
    const found = counts && !document.hidden && (await fetchRows(0).catch(() => null));
    const added = found ? found.counts.all - counts.all : 0;
    if (added > 0) put(problems, banner([`${plural(added, "new incident")}. `, button("Show", () => filter({}))], "info"));
  }, LOOK_AGAIN_MS);
  signal.addEventListener("abort", () => clearInterval(timer));

  put(root, toolbar, problems, el("div", { class: "desk" }, side, desk.detail));
  filter(Object.keys(params).length ? {} : site.filters);
  return { keys: desk.keys };
}
