// The report's page: its incidents or its events in the shared list, with filters and the timeline.

import { ask, banner, button, choice, el, kbd, Kept, listenForKeys, notice, put } from "../../static/dom.js";
import { List, once } from "../../static/list.js";
import { number, offset, plural } from "../../static/words.js";
import { openFilm, stampOf } from "./film.js";
import { labels } from "./labels.js";
import { byId, data, store } from "./store.js";
import { makeTimeline } from "./timeline.js";

const [PAGE, SECTIONS_AT_ONCE] = [48, 8];
const ORDERS = {
  "Earliest first": (event) => event.start,
  "Latest first": (event) => -event.start,
  "Longest first": (event) => -Math.round(1000 * event.duration),
  "Strongest first": (event) => (event.sceneChange ? 0 : -event.score),
  ...(data.classified && { "Most confident first": (event) => -(event.confidence ?? 0), "Least confident first": (event) => event.confidence ?? 2 }),
};
const LABELLED = {
  "Labelled or not": () => true,
  "Not labelled yet": (event) => !event.sceneChange && !event.given,
  Labelled: (event) => event.given,
  ...(data.classified && { "Label differs from class": (event) => event.given && event.given !== event.label }),
};

const filters = { view: "", reason: "", order: "Earliest first", labelled: "Labelled or not" };
const total = (view) => data.sections.reduce((sum, section) => sum + section[view], 0);
let matching = [];

/** Only events take labels here. A verdict on an incident needs the workspace. */
class ReportList extends List {
  classes = [...new Set([...data.classes, ...labels.used().sort()])];
  earlier = []; // each labelled event with the label that it had, to undo
  open = openFilm;
  labels = () => this.classes;
  isDone = (row) => Boolean(row.given || row.sceneChange);
  takesLabel = () => this.row && !this.row.incident && !this.row.sceneChange;

  still(row) {
    store.fetchPicture(row, "thumbnail");
    return row.thumbnail;
  }

  mark(row) {
    return row.given ? [row.given, "fine"] : super.mark(row);
  }

  select(row) {
    super.select(row);
    this.writing.hidden = !this.takesLabel();
    timeline.show(filters.view, matching, row);
  }

  give({ label }) {
    if (!this.takesLabel()) return;
    const known = this.classes.find((each) => each.toLowerCase() === label?.toLowerCase());
    if (label && !known) this.classes.push(label);
    this.earlier.push([this.row, this.row.given]);
    this.relabel(this.row, known ?? label);
    if (label) this.moveOn();
  }

  undo() {
    if (!this.earlier.length || filters.view !== "events") return;
    const [event, label] = this.earlier.pop();
    this.relabel(event, label);
    if (this.items.has(event)) this.select(event);
  }

  relabel(event, label) {
    labels.set(event, label ?? null);
    this.newLabel.value = "";
    this.draw(event);
    drawLabelling();
  }

  /** Where only a moment of an event shows the act, its label can be narrowed to that. */
  narrow(edge) {
    const { row, player } = this;
    if (!this.takesLabel() || (edge && !player.reel)) return;
    const frame = edge && Math.min(Math.max(row.frames[player.reel.frame()], row.first), row.last);
    const { first, last } = labels.partOf(row) ?? row;
    const parts = { from: { first: frame, last: last >= frame ? last : row.last }, to: { first: first <= frame ? first : row.first, last: frame } };
    labels.narrow(row, parts[edge]);
    this.draw(row);
  }

  actionsFor(row) {
    return this.takesLabel() && [
      this.labelButtons("main"), el("span", { class: "spring" }),
      row.given && this.action("No label", "0", () => this.give({}), "quiet"),
      this.action("From here", "I", () => this.narrow("from"), "quiet"),
      this.action("To here", "O", () => this.narrow("to"), "quiet"),
      this.action("Undo", "U", () => this.undo(), "quiet"),
    ];
  }

  recordOf(row) {
    if (row.incident) return [super.recordOf(row), el("p", null, `Id ${row.incident}. Give verdicts in `, el("code", null, "dsde review"), ".")];
    const part = labels.partOf(row);
    const times = part && row.times?.filter((_, place) => row.frames[place] >= part.first && row.frames[place] <= part.last);
    const stretch = times?.length ? `${stampOf(row, times[0])} to ${stampOf(row, times.at(-1))}` : "part of the event";
    return part && el("p", null, `Its label covers ${stretch}. `, button("Whole event", () => this.narrow(), { class: "quiet" }));
  }
}

const list = new ReportList(null, { more: showMore });
const timeline = makeTimeline({ onPick: goTo, onZoom: zoomed });
const foot = el("div", { class: "foot" });
const side = el("section", { class: "side card" });
const unloaded = () => timeline.sections().filter((section) => store.lacking(section, filters.view) > 0);
const loadSections = () => unloaded().filter((section) => !section.state).slice(-SECTIONS_AT_ONCE).forEach(store.load);

function zoomed(isZoomedIn) {
  if (isZoomedIn) loadSections();
  filter();
}

function showMore() {
  list.add(matching.slice(list.rows.length, list.rows.length + PAGE));
  drawFoot();
}

function goTo(row) {
  list.add(matching.slice(list.rows.length, matching.indexOf(row) + 1));
  list.select(row);
  drawFoot();
}

function drawFoot() {
  const [left, lacking] = [matching.length - list.rows.length, unloaded()];
  const elsewhere = lacking.reduce((sum, section) => sum + store.lacking(section, filters.view), 0);
  const isMissing = lacking.some((section) => section.state === "missing");
  put(foot, left > 0 ? button(`Show more (${number(left)})`, showMore, { class: "quiet" }) : elsewhere > 0 && [
    el("small", null, `${plural(elsewhere, `more ${filters.view.slice(0, -1)}`)} in the “report” folder, underlined on the timeline. `,
      isMissing && "Keep that folder beside this page. "),
    button("Load more", loadSections, { disabled: lacking.every((section) => section.state) })]);
}

function drawLabelling() {
  const { count, events, loose } = labels.state();
  const forget = async () => {
    if (await ask("Forget the labels that no event here fits?", "", { yes: "Forget them" })) labels.forgetLoose();
    drawLabelling();
  };
  const isShown = filters.view === "events";
  put(byId("labelling"), isShown && [
    el("small", { role: "status" }, `${number(count)} of ${number(events)} labelled`),
    button(["Save labels", kbd("S")], labels.save, { class: "primary", disabled: count + loose === 0 })]);
  put(byId("label-note"), isShown && [
    !Kept.durable && banner("This browser is not keeping your labels. Save them before you leave."),
    loose > 0 && banner([`Kept from an earlier report, and saved too: ${plural(loose, "label")} that no event here fits. `, button("Forget them", forget)])]);
}

function drawControls() {
  const { view } = filters;
  const pick = (name, label, options) => Object.assign(choice(options, filters[name], (value) => filter({ [name]: value })), { ariaLabel: label });
  const reasons = [...new Set(store.all(view).flatMap((row) => row.reasons))].sort();
  put(byId("views"), [["incidents", "Incidents"], ["events", "Events"]].map(([name, text]) =>
    button([text, " ", el("b", null, number(total(name)))], () => openView(name), { "aria-pressed": String(name === view) })));
  put(byId("choices"), pick("reason", "Class or reason", [["", view === "events" ? "All classes" : "All reasons"], ...reasons]),
    view === "events" && [pick("labelled", "Your labels", Object.keys(LABELLED)), pick("order", "Order", Object.keys(ORDERS))]);
  drawLabelling();
}

/** `chosen` stays selected if it still matches. */
function filter(change, chosen) {
  const { view, reason, order, labelled } = Object.assign(filters, change);
  const words = byId("search").value.toLowerCase().split(/\s+/);
  const rank = ORDERS[order];
  matching = store.all(view)
    .filter((row) => (!reason || row.reasons.includes(reason)) && (row.incident || LABELLED[labelled](row)))
    .filter((row) => timeline.covers(row) && words.every((word) => row.words.includes(word)))
    .sort(view === "events" ? (a, b) => rank(a) - rank(b) || a.id - b.id : (a, b) => b.priority - a.priority || b.first - a.first);
  const isEmpty = !matching.length && !unloaded().length;
  put(side, isEmpty ? notice(total(view) ? "Nothing matches these filters" : byId("desk").dataset[view]) : [list.list, foot]);
  list.set(matching.slice(0, Math.max(PAGE, matching.indexOf(chosen) + 1)), chosen);
  drawFoot();
}

function openView(view) {
  Object.assign(filters, { view, reason: "" });
  drawControls();
  filter({}, view === "events" && store.all(view).filter((event) => event.kind === "act").sort((a, b) => a.id - b.id)[0]);
}

function drawTotals() {
  const seconds = (at) => data.sections.flatMap((section) => section.coverage).reduce((sum, span) => sum + span[at], 0);
  const classes = new Map();
  for (const [name, count] of data.sections.flatMap((section) => Object.entries(section.classes))) classes.set(name, count + (classes.get(name) ?? 0));
  const unexamined = seconds(4) - seconds(5);
  const texts = [`${offset(seconds(4))} of footage`, unexamined >= 1 && `${offset(unexamined)} not examined`, ...[...classes].map(([name, count]) => `${number(count)} ${name}`)];
  put(byId("totals"), texts.filter(Boolean).join(" · "));
}

function reload() {
  labels.load();
  drawControls();
  filter({}, list.row);
}

Object.assign(list.keys, {
  0: once(() => list.give({})),
  i: () => list.narrow("from"),
  o: () => list.narrow("to"),
  s: once(() => byId("labelling").querySelector("button")?.click()),
  e: () => openView(filters.view === "events" ? "incidents" : "events"),
});
listenForKeys((key) => Object.hasOwn(list.keys, key) && list.keys[key]);
addEventListener("storage", reload); // another tab has labelled
addEventListener("beforeunload", (leaving) => labels.state().count && !Kept.durable && leaving.preventDefault());
store.onLoad(reload);
byId("search").oninput = () => filter();
put(byId("desk"), side, list.detail);
drawTotals();
openView(total("incidents") ? "incidents" : "events");
