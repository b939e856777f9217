// A list of incidents or tracks beside the player, and the verdicts on them. Queue, Player and Teach use it.

import { api, button, cameraPath, el, kbd, length, link, put, site, subjectPath, toast, when } from "./common.js";
import { Player } from "./viewer.js";

const KINDS = { act: "Classifier", unusual: "Rare here", track: "Track", reviewed: "Reviewer" };
const given = []; // this visit's verdicts, to undo in turn
let saves = Promise.resolve(); // one at a time, so that they are stored in the order given

const same = (one, other) => one.camera === other.camera && one.key === other.key;
const tone = (row) => (row.kind in KINDS ? row.kind : "rule");

function mark(row) {
  if (row.saving) return el("span", { class: "mark" }, "Saving…");
  if (row.failed) return el("span", { class: "mark failed" }, "Not saved");
  if (!row.verdict) return null;
  const word = row.verdict === "confirmed" ? "Confirmed" : "Dismissed";
  return el("span", { class: `mark ${row.verdict}` }, row.relabelled ? row.label : word);
}

export class Desk {
  /** `changed(before, after)` hears of each saved verdict, and `more()` is asked for rows near the end. */
  constructor(signal, { changed = () => {}, more = () => {}, labelsOnly = false } = {}) {
    Object.assign(this, { signal, changed, more, labelsOnly, rows: [], row: null, items: new Map() });
    this.player = new Player(signal);
    this.list = el("ol", { class: "rows", "aria-label": labelsOnly ? "Tracks" : "Incidents" });
    this.heading = el("div", { class: "heading", "aria-live": "polite" });
    this.actions = el("div", { class: "actions" });
    this.record = el("p", { class: "record" });
    this.note = this.entry("Note", "Add a note (N)", 4000, () => this.keepNote());
    this.note.oninput = () => (this.row.draft = this.note.value);
    this.note.onchange = () => this.keepNote();
    this.newLabel = this.entry("New label", "New label (L)", 200, (label) => {
      if (label) this.give({ label });
      this.newLabel.value = "";
    });
    this.detail = el("section", { class: "detail card", hidden: true }, this.heading, this.player.node, this.actions,
      el("div", { class: "writing" }, this.note, this.newLabel), this.record);
    const once = (act) => (event) => event.repeat || act(); // a held key must not judge what nobody saw
    this.keys = {
      ...this.player.keys,
      ...Object.fromEntries([..."123456789"].map((key) => [key, once(() => site.labels[key - 1] && this.give({ label: site.labels[key - 1] }))])),
      ...(labelsOnly || { c: once(() => this.give({ verdict: "confirmed" })), x: once(() => this.give({ verdict: "dismissed" })) }),
      j: () => this.move(1),
      k: () => this.move(-1),
      ArrowDown: () => this.move(1),
      ArrowUp: () => this.move(-1),
      u: once(() => this.undo()),
      n: () => this.note.focus(),
      l: () => this.newLabel.focus(),
      f: () => this.open(),
      m: () => this.open({ similar: 1 }),
    };
  }

  entry(name, placeholder, maxlength, enter) {
    const onkeydown = (event) => {
      if (event.key !== "Enter" || event.isComposing) return;
      enter(event.target.value.trim());
      document.getElementById("page").focus({ preventScroll: true });
    };
    return el("input", { "aria-label": name, placeholder, maxlength, onkeydown, enterkeyhint: "done" });
  }

  open(more) {
    if (this.row) location.hash = link("player", { camera: this.row.camera, key: this.row.key, ...more });
  }

  set(rows) {
    Object.assign(this, { rows: [], ranOut: false });
    this.items.clear();
    put(this.list);
    this.add(rows);
    this.select((site.last && this.rows.find((row) => same(row, site.last))) ?? this.rows[0]);
  }

  add(rows) {
    for (const row of rows.filter((each) => !this.rows.some((known) => same(known, each)))) {
      const onclick = () => {
        this.select(row);
        this.detail.scrollIntoView({ block: "nearest" });
      };
      const still = el("img", { src: `${subjectPath(row)}/still.jpg`, alt: "", loading: "lazy", onerror: () => still.removeAttribute("src") });
      const item = el("li", { onclick }, el("span", { class: "still" }, still), el("div"));
      this.rows.push(row);
      this.items.set(row, item);
      this.list.append(item);
      this.draw(row);
    }
    if (this.ranOut) this.advance();
  }

  /** Go to the next row that needs a verdict. With none, the first that `add` brings is taken. */
  advance() {
    const at = this.rows.indexOf(this.row);
    const waiting = [...this.rows.slice(at), ...this.rows.slice(0, at)].find((row) => !row.verdict && !row.saving);
    if (waiting) this.select(waiting);
    this.ranOut = !waiting;
  }

  select(row) {
    const before = this.row;
    this.ranOut = false;
    this.row = row;
    this.detail.hidden = !row;
    if (before) this.draw(before);
    if (!row) return this.player.stop();
    site.last = { camera: row.camera, key: row.key };
    site.lastCamera = row.camera;
    this.note.value = row.draft ?? row.note ?? "";
    this.draw(row);
    this.player.show(row);
    // Only where the list scrolls by itself: on a phone that would push the video out of sight.
    if (before && this.list.scrollHeight > this.list.clientHeight) this.items.get(row).scrollIntoView({ block: "nearest" });
    if (this.rows.length - this.rows.indexOf(row) < 5) this.more();
  }

  move(by) {
    const row = this.rows[this.rows.indexOf(this.row) + by];
    if (row) this.select(row);
  }

  draw(row) {
    const item = this.items.get(row);
    if (!item) return;
    const place = [site.cameras.length > 1 && row.camera, when(row)].filter(Boolean).join(" · ");
    item.className = [tone(row), row.verdict && "judged"].filter(Boolean).join(" ");
    item.ariaCurrent = row === this.row ? "true" : null;
    put(item.lastChild, el("div", { class: "title" }, el("b", null, row.reason), mark(row)),
      el("p", null, row.description), el("small", null, place));
    if (row !== this.row) return;
    const facts = [row.camera, when(row), length(row.duration), row.object !== "unknown" && row.object, row.clock && row.source];
    put(this.heading,
      el("div", { class: "title" }, el("h2", null, row.reason), el("span", { class: `kind ${tone(row)}` }, KINDS[row.kind] ?? "Rule"), mark(row)),
      el("p", null, row.description), el("small", null, facts.filter(Boolean).join(" · ")));
    put(this.record, row.verdict && `Saved: ${row.verdict}${row.label ? `, labelled ${row.label},` : ""} by ${row.by} on ${new Date(row.at).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "short" })}`);
    if (this.shownLabels !== site.labels.length) this.drawActions();
  }

  drawActions() {
    this.shownLabels = site.labels.length;
    const act = (label, key, work, style) => button([label, key && kbd(key)], (event) => {
      if (event.detail) event.currentTarget.blur(); // after a click, Space should still pause
      work();
    }, { class: style });
    put(this.actions,
      !this.labelsOnly && [act("Confirm", "C", () => this.give({ verdict: "confirmed" }), "main confirm"), act("Dismiss", "X", () => this.give({ verdict: "dismissed" }), "main")],
      site.labels.map((label, place) => act(label, place < 9 && `${place + 1}`, () => this.give({ label }), this.labelsOnly ? "main" : "chip")),
      el("span", { class: "spring" }),
      act("Undo", "U", () => this.undo(), "quiet"),
      act("More like this", "M", () => this.keys.m(), "quiet"));
  }

  keepNote() {
    const { row } = this;
    if (row.draft === undefined || row.draft === (row.note ?? "")) return;
    if (row.verdict || row.saving) this.save(row, {});
    else toast("The note will be saved with your verdict");
  }

  give(said) {
    if (!this.row) return;
    this.save(this.row, said);
    this.advance();
    if (!this.ranOut) return;
    this.move(1);
    this.ranOut = true;
  }

  save(row, said) {
    const note = row.draft;
    delete row.draft;
    this.send(row, async () => {
      const saved = await api(`${subjectPath(row)}/verdict`, { body: { ...said, note, by: site.reviewer } }).catch((error) => {
        row.draft ??= note;
        throw error;
      });
      given.push({ ...row, id: saved.id });
      if (saved.label && !site.labels.includes(saved.label)) site.labels.push(saved.label);
      toast(`Saved: ${row.reason} is ${said.label ? `labelled ${saved.label}` : saved.verdict}`, { action: button(["Undo", kbd("U")], () => this.undo()) });
      return saved;
    });
  }

  /** The last verdict of this visit, or else the one on the row shown. */
  async undo() {
    await saves;
    const last = given.pop() ?? (this.row?.verdict && this.row);
    if (!last) return toast("There is nothing to undo");
    const row = this.rows.find((each) => same(each, last));
    if (row && row !== this.row && !this.signal.aborted) this.select(row);
    this.send(row ?? last, async () => {
      const now = await api(`${cameraPath(last.camera)}/undo`, { body: { id: last.id, key: last.key, by: site.reviewer } });
      toast(`Undone: your verdict on ${last.reason}, ${when(last)}`);
      return now;
    });
  }

  /** The row shows its new verdict only once the server has it on disk. */
  send(row, work) {
    Object.assign(row, { saving: (row.saving ?? 0) + 1, failed: false });
    site.saving = (site.saving ?? 0) + 1;
    this.draw(row);
    saves = saves.then(async () => {
      try {
        const { verdict, label, relabelled, note, by, at, id } = await work();
        const before = { ...row };
        Object.assign(row, { verdict, label, relabelled, note, by, at, id });
        if (row === this.row && row.draft === undefined) this.note.value = note ?? "";
        if (this.items.has(row)) this.changed(before, row);
      } catch (error) {
        row.failed = true;
        toast(`Not saved: ${error.message}`, { failed: true });
      }
      row.saving -= 1;
      site.saving -= 1;
      this.draw(row);
      if (this.row) this.draw(this.row);
      if (this.ranOut) this.more();
    });
  }
}
