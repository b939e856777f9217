// The list of incidents or of events, a page at a time, with its filters, the selection and the keys.

(() => {
  const [PAGE, SECTIONS_AT_ONCE] = [48, 8];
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
  const timeline = makeTimeline({ onPick: select, onZoom: zoomed });
  const history = [];
  let [view, kinds, listed, selected, cards] = ["events", [], [], null, new Map()];

  function chip(item) {
    const confidence = (item.confidence ?? null) === null ? "" : ` ${Math.floor(item.confidence * 100)}%`;
    return tinted(element("span", "chip", kindOf(item) + confidence), itemColour(item));
  }

  function picture(item) {
    const missing = element("span", "picture", "No picture");
    if (!item.thumbnail) return absence(item, "thumbnail") === "loading" ? element("span", "picture", "Loading…") : missing;
    const image = Object.assign(element("img", "picture"), { src: item.thumbnail, alt: "" });
    image.onerror = () => image.replaceWith(missing);
    return image;
  }

  // Where the track went, on the camera's view.
  function route({ path, box }) {
    const canvas = Object.assign(element("canvas", "route"), { width: 200, height: Math.round(200 / data.aspect) });
    const [pen, scene] = [canvas.getContext("2d"), byId("scene")];
    const [across, down] = [canvas.width / BOX_UNITS, canvas.height / BOX_UNITS];
    const paint = (picture) => {
      pen.globalAlpha = 0.6;
      if (picture) pen.drawImage(picture, 0, 0, canvas.width, canvas.height);
      pen.globalAlpha = 1;
      drawPath(pen, path, canvas.width, canvas.height);
      [pen.strokeStyle, pen.lineWidth] = [TRACK_COLOUR, 1];
      pen.strokeRect(box[0] * across, box[1] * down, (box[2] - box[0]) * across, (box[3] - box[1]) * down);
    };
    (scene?.decode() ?? Promise.resolve()).then(() => paint(scene), () => paint(null));
    return canvas;
  }

  function incidentCard(incident) {
    const when = `${incident.date} ${incident.time} · ${formatLength(incident.end - incident.start)}`;
    const verdict = incident.verdict ? element("small", `verdict ${incident.verdict}`, incident.verdict) : "";
    const words = element(
      "span",
      "words",
      element("span", "line", element("b", "rank", listed.indexOf(incident) + 1), chip(incident), verdict),
      element("b", "description", incident.description ?? ""),
      element("small", "", when),
      element("small", "", `${incident.source} at ${formatTime(incident.sourceTime)}`),
    );
    const made = element("button", "card incident", picture(incident), words, route(incident));
    made.onclick = () => select(incident);
    return made;
  }

  function eventCard(event) {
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
      cards = new Map(page.map((event) => [event, event.incident ? incidentCard(event) : eventCard(event)]));
      byId("cards").replaceChildren(...cards.values());
    }
    for (const [event, made] of cards) {
      const label = labels.of(event);
      made.setAttribute("aria-current", event === selected);
      if (!event.incident) tinted(made.querySelector(".mine"), colourOf(label)).textContent = label === null ? "" : `✓ ${label}`;
    }
    const range = listed.length > PAGE ? `${start + 1}–${start + page.length} of ` : "";
    byId("shown").textContent = range + counted(listed.length, view.slice(0, -1));
    const lacking = unloaded();
    const more = lacking.reduce((sum, section) => sum + store.lacking(section, view), 0);
    const missing = lacking.some((section) => section.state === "missing");
    byId("more").hidden = more === 0;
    byId("more-text").textContent =
      `${counted(more, `more ${view.slice(0, -1)}`)} in the “report” folder, underlined on the timeline.` +
      (missing ? " Keep that folder beside this page." : "");
    byId("load").disabled = lacking.every((section) => section.state);
    byId("nothing").hidden = listed.length + more > 0;
    const none = data.sections.every((section) => section[view] === 0);
    byId("nothing").textContent = none ? byId("nothing").dataset[view] : "Nothing fits these filters.";
    byId("pager").hidden = listed.length <= PAGE;
    for (const [id, first] of [["previous-page", start - PAGE], ["next-page", start + PAGE]]) {
      byId(id).disabled = !listed[first];
      byId(id).onclick = () => select(listed[first]);
    }
  }

  const unloaded = () => timeline.sections().filter((section) => store.lacking(section, view) > 0);
  const loadMore = () => unloaded().filter((section) => !section.state).slice(-SECTIONS_AT_ONCE).forEach(store.load);

  function zoomed() {
    if (!byId("zoom-out").hidden) loadMore();
    filter();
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
    byId("viewer").hidden = store.all(view).length + (view === "events" ? loose : 0) === 0;
  }

  function showPart() {
    const part = selected && labels.partOf(selected);
    const film = part ? (selected.frames ?? []) : [];
    const inside = film.map((frame, place) => (frame >= part.first && frame <= part.last ? place : -1));
    const places = inside.filter((place) => place >= 0);
    const [from, to] = [places[0], places.at(-1)].map((place) => selected?.times?.[place]);
    const stretch = places.length ? `${moment(selected, from).time}–${moment(selected, to).time}` : "part of the event";
    byId("part").textContent = part ? `Label covers ${stretch}` : "Label covers the whole event";
    byId("whole").hidden = !part;
    byId("part-from").disabled = byId("part-to").disabled = !selected?.film || selected.sceneChange || view !== "events";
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
    timeline.show(view, listed, selected);
    byId("event-title").textContent = !selected ? "" : selected.incident ? "Incident" : `Event ${selected.id}`;
    byId("description").textContent = selected?.description ?? "";
    byId("incident-id").textContent = selected?.incident ?? "";
    byId("event-class").replaceChildren(selected ? chip(selected) : "");
    byId("event-place").textContent = selected ? `${selected.source} at ${formatTime(selected.sourceTime)}` : "";
    player.show(selected);
  }

  function matching() {
    const kind = kinds[byId("class").value];
    const words = byId("search").value.toLowerCase().split(/\s+/);
    const [reviewed, rank] = view === "events" ? [REVIEWS[byId("review").value], ORDERS[byId("sort").value]] : [() => true];
    return store
      .all(view)
      .filter((item) => (kind === undefined || kindOf(item) === kind) && reviewed(item))
      .filter((item) => timeline.covers(item) && words.every((word) => item.words.includes(word)))
      .sort(rank ? (a, b) => rank(a) - rank(b) || a.id - b.id : (a, b) => b.priority - a.priority || b.first - a.first);
  }

  function filter() {
    listed = matching();
    cards = new Map([[null]]); // so that ranks and pictures are drawn again
    select(listed[0]);
  }

  function offerKinds(chosen) {
    kinds = [...new Set(store.all(view).map(kindOf))].sort();
    const all = new Option(view === "events" ? "All classes" : "All reasons", "all");
    byId("class").replaceChildren(all, ...kinds.map((kind, place) => new Option(kind, place, false, kind === chosen)));
  }

  function open(name) {
    document.body.dataset.view = view = name;
    for (const tab of document.querySelectorAll("[data-opens]")) tab.setAttribute("aria-pressed", tab.dataset.opens === name);
    offerKinds();
    filter();
    if (view === "events") select(listed.find((event) => data.alert.includes(event.label)) ?? selected);
  }

  function go(event) {
    select(event);
    cards.get(selected)?.scrollIntoView({ block: "nearest" });
  }

  const move = (by) => go(listed[listed.indexOf(selected) + by] ?? selected);

  // Giving a label moves on, so that a run of events takes one key each.
  function label(name) {
    if (!selected || selected.sceneChange || selected.incident || name === undefined) return;
    history.push([selected, labels.of(selected)]);
    labels.set(selected, name);
    const place = listed.indexOf(selected);
    const nearby = name === null ? [selected, listed[place + 1]] : [listed[place + 1], selected];
    listed = matching();
    go(nearby.find((event) => listed.includes(event)) ?? listed.at(-1));
  }

  function undo() {
    if (!history.length || view !== "events") return;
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
    ["e", () => open(view === "events" ? "incidents" : "events")],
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

  store.onLoad(() => {
    labels.load();
    offerKinds(kinds[byId("class").value]);
    [listed, cards] = [matching(), new Map([[null]])];
    select(listed.includes(selected) ? selected : listed[0]);
  });
  byId("load").onclick = loadMore;
  for (const tab of document.querySelectorAll("[data-opens]")) tab.onclick = () => open(tab.dataset.opens);
  for (const id of ["class", "review", "sort", "search"]) byId(id).oninput = filter;
  open(store.all("incidents").length ? "incidents" : "events");
})();
