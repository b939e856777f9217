// The list of events, a page at a time, with its filters, the selection and the keys.

(() => {
  const PAGE = 48;
  const ORDERS = {
    earliest: (event) => event.start,
    latest: (event) => -event.start,
    longest: (event) => -Math.round(1000 * (event.end - event.start)),
    strongest: (event) => (event.sceneChange ? 0 : -event.score),
    surest: (event) => -(event.confidence ?? 0),
    doubtful: (event) => event.confidence ?? 2,
  };
  const REVIEWS = {
    "": () => true,
    open: (event) => !event.sceneChange && labels.of(event) === null,
    done: (event) => labels.of(event) !== null,
    corrected: (event) => labels.of(event) !== null && labels.of(event) !== event.label,
  };
  const classes = [...new Set([...colours.keys(), ...labels.used().sort()])];
  const kinds = [...new Set(data.events.map(eventClass))].sort();
  const timeline = makeTimeline({ onPick: select, onZoom: filter });
  const history = [];
  let [listed, selected, cards] = [[], null, new Map()];

  for (const event of data.events) {
    Object.assign(event, moment(event.start));
    event.words = `${event.source} ${event.date} ${event.time} #${event.id}`.toLowerCase();
  }

  function chip(event) {
    const confidence = event.confidence === null ? "" : ` ${Math.floor(event.confidence * 100)}%`;
    return tinted(element("span", "chip", eventClass(event) + confidence), eventColour(event));
  }

  function picture(event) {
    const missing = element("span", "picture", "No picture");
    if (!event.thumbnail) return missing;
    const image = Object.assign(element("img", "picture"), { src: event.thumbnail, alt: "" });
    image.onerror = () => image.replaceWith(missing);
    return image;
  }

  function card(event) {
    const length = event.sceneChange ? "" : formatLength(event.end - event.start);
    const made = element(
      "button",
      "card",
      picture(event),
      event.sceneChange || event.label !== null ? chip(event) : "",
      element("span", "line", element("b", "", event.time), element("small", "", length)),
      element("span", "line", element("small", "", `#${event.id} · ${event.date || event.source}`), element("small", "mine")),
    );
    made.title = event.source;
    made.onclick = () => select(event);
    return made;
  }

  function showList() {
    const start = Math.max(0, listed.indexOf(selected) - (listed.indexOf(selected) % PAGE));
    const page = listed.slice(start, start + PAGE);
    if (page.length !== cards.size || [...cards.keys()].some((event, place) => event !== page[place])) {
      cards = new Map(page.map((event) => [event, card(event)]));
      byId("cards").replaceChildren(...cards.values());
    }
    for (const [event, made] of cards) {
      const label = labels.of(event);
      made.setAttribute("aria-current", event === selected);
      tinted(made.querySelector(".mine"), colourOf(label)).textContent = label === null ? "" : `✓ ${label}`;
    }
    const range = listed.length > PAGE ? `${start + 1}–${start + page.length} of ` : "";
    byId("shown").textContent = range + counted(listed.length, "event");
    byId("nothing").hidden = listed.length > 0;
    byId("pager").hidden = listed.length <= PAGE;
    for (const [id, first] of [["previous-page", start - PAGE], ["next-page", start + PAGE]]) {
      byId(id).disabled = !listed[first];
      byId(id).onclick = () => select(listed[first]);
    }
  }

  function showLabels() {
    const buttons = classes.map((name, place) => {
      const button = element("button", "", place < 9 ? element("kbd", "", place + 1) : "", name);
      button.setAttribute("aria-pressed", labels.of(selected) === name);
      button.disabled = !selected || selected.sceneChange;
      button.onclick = () => label(labels.of(selected) === name ? null : name);
      return tinted(button, colourOf(name));
    });
    byId("label-buttons").replaceChildren(...buttons);
    showPart();
    const { count, total, loose, durable } = labels.state();
    const kept = `Kept from an earlier report, and saved too: ${counted(loose, "label")} that no event here fits.`;
    byId("labelled").textContent = `${count.toLocaleString("en")} of ${total.toLocaleString("en")} labelled`;
    byId("save").disabled = count + loose === 0;
    byId("label-note").textContent = durable ? kept : "This browser is not keeping your labels. Save them before you leave.";
    byId("label-note").hidden = durable && !loose;
    byId("forget").hidden = !loose;
    byId("viewer").hidden = data.events.length + loose === 0;
  }

  function showPart() {
    const part = selected && labels.partOf(selected);
    const film = part ? (selected.frames ?? []) : [];
    const inside = film.map((frame, place) => (frame >= part.first && frame <= part.last ? place : -1));
    const places = inside.filter((place) => place >= 0);
    const [from, to] = [places[0], places.at(-1)].map((place) => selected?.times?.[place]);
    const stretch = places.length ? `${moment(from).time}–${moment(to).time}` : "part of the event";
    byId("part").textContent = part ? `Label covers ${stretch}` : "Label covers the whole event";
    byId("whole").hidden = !part;
    byId("part-from").disabled = byId("part-to").disabled = !selected?.film || selected.sceneChange;
  }

  // Where only a moment of an event shows the act, its label can be narrowed to that.
  function narrow(edge) {
    const frame = Math.min(Math.max(selected.frames[player.position()], selected.first), selected.last);
    const { first, last } = labels.partOf(selected) ?? selected;
    if (edge === "first") labels.narrow(selected, { first: frame, last: last >= frame ? last : selected.last });
    else labels.narrow(selected, { first: first <= frame ? first : selected.first, last: frame });
    showPart();
  }

  function select(event) {
    selected = event ?? null;
    showList();
    showLabels();
    timeline.show(listed, selected);
    byId("event-title").textContent = selected ? `Event ${selected.id}` : "Event";
    byId("event-class").replaceChildren(selected ? chip(selected) : "");
    byId("event-place").textContent = selected ? `${selected.source} at ${formatTime(selected.sourceTime)}` : "";
    player.show(selected);
  }

  function matching() {
    const kind = kinds[byId("class").value];
    const words = byId("search").value.toLowerCase().split(/\s+/);
    const [reviewed, rank] = [REVIEWS[byId("review").value], ORDERS[byId("sort").value]];
    return data.events
      .filter((event) => (kind === undefined || eventClass(event) === kind) && reviewed(event))
      .filter((event) => timeline.covers(event) && words.every((word) => event.words.includes(word)))
      .sort((a, b) => rank(a) - rank(b));
  }

  function filter() {
    listed = matching();
    select(listed[0]);
  }

  function go(event) {
    select(event);
    cards.get(selected)?.scrollIntoView({ block: "nearest" });
  }

  const move = (by) => go(listed[listed.indexOf(selected) + by] ?? selected);

  // Giving a label moves on, so that a run of events takes one key each.
  function label(name) {
    if (!selected || selected.sceneChange || name === undefined) return;
    history.push([selected, labels.of(selected)]);
    labels.set(selected, name);
    const place = listed.indexOf(selected);
    const nearby = name === null ? [selected, listed[place + 1]] : [listed[place + 1], selected];
    listed = matching();
    go(nearby.find((event) => listed.includes(event)) ?? listed.at(-1));
  }

  function undo() {
    if (!history.length) return;
    const [event, before] = history.pop();
    labels.set(event, before);
    listed = matching();
    go(listed.includes(event) ? event : listed[0]);
  }

  const KEYS = new Map([
    ["arrowright", () => move(1)],
    ["j", () => move(1)],
    ["arrowleft", () => move(-1)],
    ["k", () => move(-1)],
    [" ", player.toggle],
    [",", () => player.step(-1)],
    [".", () => player.step(1)],
    ["i", () => byId("part-from").click()],
    ["o", () => byId("part-to").click()],
    ["0", () => label(null)],
    ["u", undo],
    ["s", () => byId("save").click()],
    ["/", () => byId("search").focus()],
    ...Array.from({ length: 9 }, (_, place) => [String(place + 1), () => label(classes[place])]),
  ]);

  addEventListener("keydown", (press) => {
    const key = press.key?.toLowerCase();
    if (press.target.matches("input:not([type=range])")) {
      if (key === "escape" || key === "enter") press.target.blur();
      return;
    }
    const opensControl = key === " " && press.target.matches("select, summary");
    if (!KEYS.has(key) || opensControl || press.ctrlKey || press.metaKey || press.altKey) return;
    press.preventDefault();
    if (!(press.repeat && /[\dsu ]/.test(key) && key.length === 1)) KEYS.get(key)();
  });
  // Firefox clicks a focused button when Space is let go.
  addEventListener("keyup", (press) => press.key === " " && press.target.matches("button") && press.preventDefault());

  byId("new-class").onkeydown = (press) => {
    const typed = press.target.value.trim();
    if (press.key !== "Enter" || !typed) return;
    const name = classes.find((each) => each.toLowerCase() === typed.toLowerCase()) ?? typed;
    if (!classes.includes(name)) classes.push(name);
    press.target.value = "";
    label(name);
  };
  byId("part-from").onclick = () => narrow("first");
  byId("part-to").onclick = () => narrow("last");
  byId("whole").onclick = () => {
    labels.narrow(selected, null);
    showPart();
  };
  byId("save").onclick = labels.save;
  byId("forget").onclick = () => {
    if (confirm("Forget the labels that no event here fits?")) labels.forgetLoose();
    showLabels();
  };
  addEventListener("storage", () => {
    labels.load(); // another tab has labelled
    select(selected);
  });
  addEventListener("beforeunload", (leaving) => {
    const { count, durable } = labels.state();
    if (count && !durable) leaving.preventDefault();
  });

  byId("class").append(new Option("All classes", "all"), ...kinds.map((kind, place) => new Option(kind, place)));
  for (const id of ["class", "review", "sort", "search"]) byId(id).oninput = filter;
  listed = matching();
  select(listed.find((event) => data.alert.includes(event.label)) ?? listed[0]);
})();
