// The list and the player, with verdicts that go to the server. Every page that shows incidents uses it.

import { api, ask, banner, button, cameraPath, download, el, Kept, kbd, link, onChange, showFailure, site, subjectPath, toast, when } from "./common.js";
import { outbox } from "./outbox.js";
import { List, once, sameRow } from "./shared/list.js";
import { openVideo } from "./video.js";

const STATE = ["id", "verdict", "label", "relabelled", "inherited", "note", "notes", "by", "at", "muted", "within"];
const RANK = ["priority", "rank_note", "also", "reason", "description", "kind", "severity"];
const SHARED_DIGITS = 30; // of the ids of one write's entries

const undoable = []; // for each write of this visit, the write that undoes it
const givenHere = new Set();

const me = () => site.reviewer || site.user;
const brief = ({ camera, key, reason, clock, source, source_time }) => ({ camera, key, reason, clock, source, source_time });
const pick = (row, names) => Object.fromEntries(names.map((name) => [name, row[name]]));
const newId = () => `${[...crypto.getRandomValues(new Uint8Array(SHARED_DIGITS / 2))].map((byte) => byte.toString(16).padStart(2, "0")).join("")}00`;
const waitingFor = (row) => outbox.waiting.filter((write) => sameRow(write.row, row));
const isMine = (row) => givenHere.has(row.id.slice(0, SHARED_DIGITS)) || row.by === site.reviewer;
const standing = (row) => `${row.by} ${row.verdict} this${row.relabelled ? ` as “${row.label}”` : ""}`;
const ownNote = (row) => (!row.inherited && row.notes?.find((each) => each.by === me())?.note) || "";
const plain = (label) => label.toLowerCase().replace(/[\s_-]+/g, " ").trim();

// What was typed for a row stays in the browser until the server has it.
const drafts = () => (site.drafts ??= new Kept(`dsde-draft:${site.id}:`));
const draftOf = (row) => drafts().get(`${row.camera}:${row.key}`) ?? {};

function keepDraft(row, change) {
  const draft = Object.entries({ ...draftOf(row), ...change }).filter(([, text]) => text !== undefined);
  drafts().set(`${row.camera}:${row.key}`, draft.length ? Object.fromEntries(draft) : null);
}

/** The verdict that a label gives; none for a new label. */
function meaning(label) {
  const isAmong = (labels) => labels.some((each) => each && plain(each) === plain(label));
  return isAmong(site.harmless) ? "dismissed" : isAmong(site.labels) ? "confirmed" : undefined;
}

export function keysOf(rows) {
  const keys = Object.create(null);
  for (const row of rows) (keys[row.camera] ??= []).push(row.key);
  return keys;
}

// Outcomes are told even when the page that sent the write has been left.
outbox.addEventListener("settled", ({ detail: { write, answer, error } }) => {
  const { row, body } = write;
  const place = undoable.findIndex((each) => each.body.id === body.id);
  if (error) {
    if (write.undoing && error.status !== 400) undoable.push(write);
    else if (place >= 0) undoable.splice(place, 1);
    const action = button("Show", () => site.desk?.goTo(row) || (location.hash = link("player", pick(row, ["camera", "key"]))));
    toast(`${write.undoing ? "Not undone" : "Not saved"}: ${error.message}`, { failed: true, action });
  } else if (write.undoing) {
    toast(`Undone: ${write.undoing} on ${row.reason}, ${when(row)}`);
  } else {
    const { note, label } = draftOf(row);
    keepDraft(row, { note: note === body.note ? undefined : note, label: label?.trim() === body.label ? undefined : label });
    const what = body.label ? `is ${answer.verdict} as ${answer.label}` : body.verdict ? `is ${answer.verdict}` : "has your note";
    const also = answer.answered.length ? `. So is the incident around it: ${answer.answered.join(", ")}` : "";
    toast(`Saved: ${row.reason} ${what}${also}`, { action: site.desk && button(["Undo", kbd("U")], () => site.desk?.undo()) });
  }
});

export class Desk extends List {
  /**
   * `changed()` hears of each verdict that this page has saved, and `refreshed()` of any change on the server.
   * `labelsOnly` leaves out Confirm and Dismiss, and `readOnly` all labelling.
   */
  constructor(signal, { changed = () => {}, refreshed = () => {}, labelsOnly = false, readOnly = false, ...options } = {}) {
    super(signal, options);
    Object.assign(this, { changed, labelsOnly, readOnly, open: openVideo });
    this.note = this.textField("Note", "Add a note (N)", 4000, () => {});
    this.note.oninput = () => keepDraft(this.row, { note: this.note.value });
    this.note.onchange = () => this.keepNote();
    this.newLabel.oninput = () => keepDraft(this.row, { label: this.newLabel.value || undefined });
    this.writing.prepend(this.note);
    this.writing.hidden = readOnly;
    this.evidence = el("a", { id: "evidence", class: "quiet", download: true }, "Evidence");
    this.player.transport.append(button("Save clip", () => this.saveClip(), { class: "quiet" }), this.evidence);
    Object.assign(this.keys, {
      ...(labelsOnly || { c: once(() => this.give({ verdict: "confirmed" })), x: once(() => this.give({ verdict: "dismissed" })) }),
      h: once(() => this.hide()),
      n: () => this.note.focus(),
      s: once(() => this.saveClip()),
      f: () => this.enlarge(),
      m: () => this.enlarge({ similar: 1 }),
    });
    site.desk = this;
    signal.addEventListener("abort", () => (site.desk = null));
    outbox.addEventListener("settled", (event) => this.settled(event.detail), { signal });
    outbox.addEventListener("stalled", () => this.rows.filter((row) => waitingFor(row).length).forEach((row) => this.draw(row)), { signal });
    onChange(signal, () => this.refresh().then(refreshed));
  }

  still = (row) => `${subjectPath(row)}/still.jpg`;
  labels = () => site.labels;
  place = (row) => [site.cameras.length > 1 && row.camera, when(row)].filter(Boolean).join(" · ");
  isDone = (row) => Boolean(row.verdict || row.muted || row.gone || waitingFor(row).length);
  mayHide = (row) => !this.labelsOnly && !this.readOnly && row.key.startsWith("i-") && row.severity !== "high" && !row.verdict && !row.muted;

  set(rows) {
    super.set(rows, site.last);
  }

  select(row) {
    super.select(row);
    if (!row) return;
    site.last = pick(row, ["camera", "key"]);
    site.lastCamera = row.camera;
    this.showDraft();
  }

  showDraft() {
    this.note.value = draftOf(this.row).note ?? ownNote(this.row);
    this.newLabel.value = draftOf(this.row).label ?? "";
  }

  goTo(wanted) {
    const row = this.rows.find((each) => sameRow(each, wanted));
    if (row) this.select(row);
    return row;
  }

  enlarge(more) {
    if (this.row) location.hash = link("player", { camera: this.row.camera, key: this.row.key, ...more });
  }

  saveClip() {
    if (!this.player.reel) return;
    toast("Cutting the clip…");
    download(`${subjectPath(this.row)}/clip.mp4`, this.player.reel.file);
  }

  mark(row) {
    if (waitingFor(row).length) return outbox.stalled ? ["Not saved yet", "warn"] : ["Saving…", "saving"];
    if (row.refused) return [row.refused.isConflict ? "Conflict" : "Not saved", "failed"];
    return row.gone ? ["No longer listed", "hidden"] : super.mark(row);
  }

  actionsFor(row) {
    this.evidence.href = `${subjectPath(row)}/evidence`;
    this.evidence.hidden = row.kind === "track" && !row.verdict;
    const similar = this.action("More like this", "M", () => this.keys.m(), "quiet");
    if (this.readOnly) return similar;
    const verdict = (text, key, given, style) => this.action(text, key, () => this.give({ verdict: given }), style);
    return [
      !this.labelsOnly && [verdict("Confirm", "C", "confirmed", "main confirm"), verdict("Dismiss", "X", "dismissed", "main")],
      this.labelButtons(this.labelsOnly ? "main" : "chip"),
      el("span", { class: "spring" }),
      this.action("Undo", "U", () => this.undo(), "quiet"),
      this.mayHide(row) && this.action("Stop showing this", "H", () => this.hide(), "quiet"),
      similar,
    ];
  }

  recordOf(row) {
    const { said, isConflict } = row.refused ?? {};
    const keepTheirs = () => {
      row.refused = null;
      this.keepNote();
      this.draw(row);
    };
    return [
      isConflict && row.verdict && banner([`${standing(row)} before your verdict arrived. `,
        button("Keep theirs", keepTheirs), " ", button("Replace it with mine", () => this.save(row, said))], "failed"),
      row.within && el("p", null, `This is part of the open incident “${row.within}”. A label that is not harmless confirms that too.`),
      super.recordOf(row),
    ];
  }

  /** Take over what others have said, and what the server has learnt from it. */
  async refresh() {
    const asked = performance.now();
    const at = this.rows.indexOf(this.row);
    const nearestFirst = [...this.rows.slice(at), ...this.rows.slice(0, at)];
    const current = nearestFirst.length ? await api("api/rows", { body: keysOf(nearestFirst), signal: this.signal }) : [];
    for (const row of nearestFirst.filter((each) => !(each.written > asked))) {
      const now = current.find((each) => sameRow(each, row));
      if (row.kind !== "track") this.update(row, { gone: !now, ...(now && pick(now, [...STATE, ...RANK])) });
      else if (now) this.update(row, pick(now, STATE)); // a track keeps the words that its page gave it
    }
    if (this.row) this.draw(this.row); // the labels may have changed
  }

  update(row, state) {
    if (JSON.stringify(pick(row, Object.keys(state))) === JSON.stringify(state)) return;
    this.draw(Object.assign(row, state));
    if (row === this.row && !this.writing.contains(document.activeElement)) this.showDraft();
  }

  keepNote() {
    const { row } = this;
    const { note } = draftOf(row);
    if (note === undefined || note === ownNote(row)) return;
    if ((row.verdict && !row.inherited) || waitingFor(row).length) this.save(row, {});
    else toast("The note will be saved with your verdict");
  }

  async give({ verdict, label }) {
    const { row } = this;
    if (!row || this.readOnly) return;
    const seen = { ...row };
    label ??= this.newLabel.value.trim() || undefined;
    const meant = label && meaning(label);
    if (label && !meant && !verdict) {
      verdict = await ask(`Is “${label}” harmless?`, "A harmless label dismisses an incident, and never raises an alert.", { confirmed: "No, it is unsafe", dismissed: "Yes, it is harmless" });
      if (!verdict) return;
    } else if (meant && verdict && meant !== verdict) {
      const [kind, act] = meant === "dismissed" ? ["harmless", "Dismiss"] : ["unsafe", "Confirm"];
      if (!(await ask(`“${label}” counts as ${kind}`, "Change the label, or give the verdict that goes with it.", { yes: `${act} with this label` }))) return;
    }
    verdict = meant || verdict;
    if (seen.verdict && !seen.inherited && !isMine(seen) && !waitingFor(row).length) {
      if (verdict === seen.verdict && (label ?? seen.label) === seen.label) {
        toast(`${standing(seen)} already`);
        return this.moveOn();
      }
      if (!(await ask(`Replace the verdict of ${seen.by}?`, `${standing(seen)}. Their note stays.`, { yes: "Replace it" }))) return;
    }
    this.save(row, { verdict, label }, seen.id);
    if (row === this.row) this.moveOn();
  }

  /** The row shows its new verdict only once the server has it on disk. */
  save(row, said, seen = row.id) {
    const id = newId();
    const earlier = waitingFor(row).findLast((write) => write.replaces);
    const replaces = Boolean(said.verdict) || row.by === me(); // a note on another's verdict leaves it standing
    const body = { ...said, id, seen: earlier?.body.id ?? seen, note: draftOf(row).note, by: site.reviewer };
    const undo = { path: `${cameraPath(row.camera)}/undo`, body: { id, key: row.key, by: site.reviewer } };
    givenHere.add(id.slice(0, SHARED_DIGITS));
    undoable.push({ ...undo, row: brief(row), undoing: said.verdict ? "your verdict" : "your note" });
    row.refused = null;
    outbox.send({ path: `${subjectPath(row)}/verdict`, body, row: brief(row), replaces });
    this.draw(row);
  }

  /** The last write of this visit, or else, after asking, the verdict on show. */
  async undo() {
    if (this.readOnly) return;
    if (outbox.waiting.some((write) => write.undoing)) return toast("The last undo is still on its way");
    let write = undoable.pop();
    if (!write) {
      const { id, verdict, ...row } = this.row ?? {};
      if (!verdict) return toast("There is nothing to undo");
      if (!(await ask(`Withdraw the verdict of ${row.by}?`, `${standing(this.row)}.`, { yes: "Withdraw it" }))) return;
      write = { path: `${cameraPath(row.camera)}/undo`, body: { id, key: row.key, by: site.reviewer }, row: brief(row), undoing: `the verdict of ${row.by}` };
    }
    outbox.send(write);
    this.goTo(write.row);
  }

  async hide() {
    const { row } = this;
    if (!row || !this.mayHide(row) || row.hiding) return;
    row.hiding = true;
    try {
      const mute = await api(`${subjectPath(row)}/mute`, { body: { by: site.reviewer } });
      const path = `${cameraPath(row.camera)}/mutes/${mute.id}/undo`;
      undoable.push({ path, body: { by: site.reviewer }, row: brief(row), undoing: "“Stop showing this”" });
      toast(`Hidden: ${mute.words} (${mute.hidden} now)`, { action: button(["Undo", kbd("U")], () => site.desk?.undo()) });
      for (const each of this.rows.filter((known) => known.camera === row.camera && mute.keys.includes(known.key))) this.update(each, { muted: mute.id });
      if (row === this.row) this.moveOn();
      site.poll();
    } catch (error) {
      showFailure(error);
    }
    row.hiding = false;
  }

  settled({ write, answer, error }) {
    const row = this.rows.find((each) => sameRow(each, write.row));
    if (!row) return;
    const now = error ? error.answer?.row : answer;
    row.written = performance.now();
    if (error && !write.undoing) row.refused = { said: pick(write.body, ["verdict", "label"]), isConflict: Boolean(now) };
    if (now && "verdict" in now) this.update(row, pick(now, STATE));
    this.draw(row);
    if (answer) this.changed();
  }
}
