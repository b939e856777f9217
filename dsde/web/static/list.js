// A list of incidents or tracks beside the player, with the buttons and keys that label them.
//
// A subclass says where pictures come from and where labels go: `open` (for the player), `still(row)`,
// `labels()`, `give(said)` and `undo()`.

import { button, el, kbd, leaveField, put } from "./dom.js";
import { Player } from "./player.js";
import { length, when } from "./words.js";

const KINDS = { act: "Classifier", unusual: "Rare here", track: "Track", event: "Event", reviewed: "Reviewer" };
const DOUBLE_CLICK_MS = 400;

const tone = (row) => (row.kind in KINDS ? row.kind : "rule");
const reasonsOf = (row) => [row, ...(row.also ?? [])];
export const sameRow = (one, other) => one.camera === other.camera && one.key === other.key;

/** A held key must not judge what nobody saw. */
export const once = (act) => (event) => event.repeat || act();

export class List {
  /** `more()` is asked for rows near the end. */
  constructor(signal, { more = () => {} } = {}) {
    Object.assign(this, { signal, more, rows: [], row: null, items: new Map(), clicked: -Infinity });
    this.player = new Player(signal, (...given) => this.open(...given));
    this.list = el("ol", { class: "rows", "aria-label": "Incidents or tracks" });
    this.heading = el("div", { class: "heading", "aria-live": "polite" });
    this.actions = el("div", { class: "actions" });
    this.newLabel = this.textField("New label", "New label (L)", 200, (label) => label && this.give({ label }));
    this.writing = el("div", { class: "writing" }, this.newLabel);
    this.record = el("div", { class: "record" });
    this.detail = el("section", { class: "detail card", hidden: true }, this.heading, this.player.node, this.actions, this.writing, this.record);
    this.keys = {
      ...this.player.keys,
      ...Object.fromEntries([..."123456789"].map((key) => [key, once(() => this.labels()[key - 1] && this.give({ label: this.labels()[key - 1] }))])),
      j: () => this.move(1),
      k: () => this.move(-1),
      ArrowDown: () => this.move(1),
      ArrowUp: () => this.move(-1),
      u: once(() => this.undo()),
      l: () => this.newLabel.focus(),
    };
  }

  textField(name, placeholder, maxlength, enter) {
    const onkeydown = (event) => {
      if (event.key !== "Enter" || event.isComposing) return;
      event.preventDefault();
      leaveField();
      enter(event.target.value.trim());
    };
    return el("input", { "aria-label": name, placeholder, maxlength, onkeydown, enterkeyhint: "done" });
  }

  /** The second click of a double one would fall on the next row. */
  action(label, key, work, style) {
    return button([label, key && kbd(key)], (event) => {
      if (event.detail) {
        event.currentTarget.blur(); // after a click, Space should still pause
        if (event.detail > 1 || event.timeStamp - this.clicked < DOUBLE_CLICK_MS) return;
        this.clicked = event.timeStamp;
      }
      work();
    }, { class: style });
  }

  labelButtons(style) {
    return this.labels().map((label, place) => label && this.action(label, place < 9 && `${place + 1}`, () => this.give({ label }), style));
  }

  set(rows, chosen) {
    Object.assign(this, { rows: [], ranOut: false });
    this.items.clear();
    put(this.list);
    this.add(rows);
    this.select((chosen && this.rows.find((row) => sameRow(row, chosen))) || this.rows[0]);
  }

  add(rows) {
    for (const row of rows.filter((each) => !this.rows.some((known) => sameRow(known, each)))) {
      const onclick = () => {
        this.select(row);
        this.detail.scrollIntoView({ block: "nearest" });
      };
      this.rows.push(row);
      this.items.set(row, el("li", { onclick }, el("span", { class: "still" }), el("div")));
      this.list.append(this.items.get(row));
      this.drawStill(row);
      this.draw(row);
    }
    if (this.ranOut) this.advance();
  }

  /** Put `rows`, which it holds, in place of those after the selected one. Earlier ones never move. */
  arrange(rows) {
    const at = this.rows.indexOf(this.row) + 1;
    const later = this.rows.slice(at);
    if (rows.length === later.length && rows.every((row, place) => row === later[place])) return;
    for (const row of later.filter((each) => !rows.includes(each))) {
      this.items.get(row).remove();
      this.items.delete(row);
    }
    this.rows = [...this.rows.slice(0, at), ...rows];
    this.list.append(...rows.map((row) => this.items.get(row)));
  }

  isDone(row) {
    return Boolean(row.verdict);
  }

  /** Go to the next row that is not done. With none, the first that `add` brings is taken. */
  advance() {
    const at = this.rows.indexOf(this.row);
    const waiting = [...this.rows.slice(at), ...this.rows.slice(0, at)].find((row) => !this.isDone(row));
    if (waiting) this.select(waiting);
    this.ranOut = !waiting;
  }

  /** After a label is given. Where all are done, it steps on to the next, so that each can be changed in turn. */
  moveOn() {
    this.advance();
    if (!this.ranOut) return;
    this.move(1);
    this.ranOut = true;
    this.more();
  }

  select(row) {
    const before = this.row;
    Object.assign(this, { row, ranOut: false });
    this.detail.hidden = !row;
    if (before) this.draw(before);
    if (!row) return this.player.stop();
    this.newLabel.value = "";
    this.draw(row);
    if (row !== before) this.player.show(row);
    // Only where the list scrolls by itself: on a phone that would push the video out of sight.
    if (before && this.list.scrollHeight > this.list.clientHeight) this.items.get(row).scrollIntoView({ block: "nearest" });
    if (this.rows.length - this.rows.indexOf(row) < 5) this.more();
  }

  move(by) {
    const row = this.rows[this.rows.indexOf(this.row) + by];
    if (row) this.select(row);
  }

  /** The words and the style of the row's badge. */
  mark(row) {
    if (row.verdict) return [row.relabelled ? row.label : row.verdict === "confirmed" ? "Confirmed" : "Dismissed", row.verdict];
    return row.muted ? ["Hidden", "hidden"] : [];
  }

  place(row) {
    return when(row);
  }

  drawStill(row) {
    const src = this.still(row);
    put(this.items.get(row).firstChild, src ? el("img", { src, alt: "", loading: "lazy", onerror: (event) => event.target.remove() }) : null);
  }

  draw(row) {
    const item = this.items.get(row);
    if (!item) return;
    const [words, style] = this.mark(row);
    const mark = () => (words ? el("span", { class: `mark ${style}` }, words) : null);
    const title = reasonsOf(row).map((each) => each.reason).join(" + ");
    const high = () => row.severity === "high" && el("span", { class: "kind high" }, "High");
    const why = () => !row.verdict && row.rank_note && el("small", { class: "why" }, row.rank_note);
    item.className = [tone(row), (row.verdict || row.muted || row.given) && "judged"].filter(Boolean).join(" ");
    item.ariaCurrent = row === this.row ? "true" : null;
    put(item.lastChild, el("div", { class: "title" }, el("b", null, title), high(), mark()),
      el("p", null, row.description), el("small", null, this.place(row)), why());
    if (row !== this.row) return;
    const facts = [row.camera, when(row), row.duration != null && length(row.duration), row.object !== "unknown" && row.object, row.clock && row.source];
    put(this.heading,
      el("div", { class: "title" }, el("h2", null, title), el("span", { class: `kind ${tone(row)}` }, KINDS[row.kind] ?? "Rule"), high(), mark()),
      reasonsOf(row).map((each) => el("p", null, row.also?.length > 0 && `${each.reason}: `, each.description)),
      el("small", null, facts.filter(Boolean).join(" · ")), why());
    put(this.record, this.recordOf(row));
    // Buttons that are drawn anew would lose the focus, or a click that is under way.
    const actions = el("div", null, this.actionsFor(row));
    if (actions.innerHTML !== this.actions.innerHTML) put(this.actions, ...actions.children);
  }

  /** Who said what about it. */
  recordOf(row) {
    const at = row.at && new Date(row.at).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "short" });
    return [
      row.verdict && row.by && el("p", null, `Saved: ${row.verdict}${row.label ? `, labelled ${row.label},` : ""} by ${row.by} on ${at}`),
      row.notes?.map(({ by, note }) => el("p", { class: "note" }, el("b", null, `${by}: `), note)),
    ];
  }
}
