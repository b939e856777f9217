// Summary: the rates of incidents and the confirmed ones, for a safety meeting.

import { api, banner, button, cameraPath, choice, day, download, el, field, link, load, notice, number, plural, put, query, remember, site, svg, when } from "./common.js";

const DAY_MS = 86_400_000;

const card = (title, ...content) => el("section", { class: "card" }, el("h2", null, title), content);

function bars(counts, address) {
  const most = Math.max(...counts.map(([, count]) => count));
  return el("div", { class: "bars" }, counts.map(([name, count]) => [
    address ? el("a", { href: address(name) }, name) : el("span", null, name),
    el("div", null, el("i", { style: { width: `${(100 * count) / most}%` } })),
    el("b", null, number(count)),
  ]));
}

function columns(counts, text, every) {
  const most = Math.max(1, ...counts.map(([, count]) => count));
  return el("div", { class: "histogram" }, counts.map(([name, count], place) =>
    el("div", { role: "img", "aria-label": `${text(name)}: ${count}`, title: `${text(name)}: ${count}` },
      el("b", null, count && counts.length <= 24 ? number(count) : ""),
      el("i", { style: { height: `${(110 * count) / most}px` } }),
      el("small", null, place % every ? "" : text(name)))));
}

function map({ camera, width, height, places }) {
  const most = Math.max(...places.map(([, , count]) => count));
  return el("figure", null,
    svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `Where incidents happened on ${camera}` },
      svg("image", { href: `${cameraPath(camera)}/scene.jpg`, width, height, preserveAspectRatio: "none" }),
      places.map(([x, y, count]) => svg("circle", { cx: x * width, cy: y * height, r: width * 0.012 * (1 + Math.sqrt((count - 1) / most)) }, svg("title", null, plural(count, "incident"))))),
    el("figcaption", null, camera));
}

/** On a phone each row stands alone, and a cell shows its column's heading. */
function table([headings, ...rows]) {
  return el("table", null,
    el("thead", null, el("tr", null, headings.map((text) => el("th", { scope: "col" }, text)))),
    el("tbody", null, rows.map((cells) => el("tr", null, cells.map((cell, place) => el("td", { "data-heading": place ? headings[place] : null }, cell || null))))));
}

function rates({ headline, tables, footnotes, notes, before }, problems) {
  return el("section", { class: "card rates" }, el("h2", null, headline || "Rates"),
    notes.filter((text) => !problems.includes(text)).map((text) => banner(text)), tables.map(table),
    el("small", null, [...footnotes, before ? "" : "Choose a first day to compare with the period before."].join(" ")));
}

function report(data, filters) {
  const { confirmed, dismissed, open } = data.counts;
  const [first, last] = [data.first, data.last].map((date) => date && `${day(date)} ${date.slice(0, 4)}`);
  const period = first && last ? `${first} to ${last}` : first ? `From ${first}` : last ? `Up to ${last}` : "All footage";
  const queue = (more) => link("queue", { camera: filters.camera, since: filters.since, until: filters.until, ...more });
  const figure = (count, name, verdict) => el("a", { class: "card figure", href: queue({ verdict }) }, el("b", null, number(count)), el("small", null, name));
  const head = [
    el("p", { class: "period" }, `${site.title} · ${filters.camera || plural(site.cameras.length, "camera")} · ${period}`),
    data.problems.map((text) => banner(text)),
    el("div", { class: "figures" }, figure(confirmed, "confirmed", "confirmed"), figure(dismissed, "dismissed", "dismissed"), figure(open, "still to review", "open")),
    data.rates && rates(data.rates, data.problems),
  ];
  if (!confirmed) return [head, el("div", { class: "card" }, notice("No confirmed incidents", el("p", null, "Those that you confirm in the ", el("a", { href: queue() }, "queue"), " are counted here.")))];
  return [head, el("div", { class: "cards" },
    card("Confirmed, by reason", bars(data.reasons)),
    card("Confirmed, by camera", bars(data.cameras, (camera) => queue({ camera, verdict: "confirmed" }))),
    data.weeks.length > 0 && [
      card("By week, from Monday", columns(data.weeks, (week) => day(week).slice(4), Math.ceil(data.weeks.length / 6))),
      card("By hour of the day", columns(data.hours, (hour) => String(hour).padStart(2, "0"), 3)),
    ]),
  data.unclocked > 0 && el("p", { class: "period" }, `${plural(data.unclocked, "incident")} in footage with no clock cannot be counted by week or hour.`),
  card("Where they happen", el("div", { class: "maps" }, data.maps.map(map))),
  card(confirmed > data.latest.length ? `The latest ${data.latest.length}` : "The incidents", el("div", { class: "latest" }, table([
    ["When", "Camera", "What", "Reviewer", "Note"],
    ...data.latest.map((row) => [el("a", { href: link("player", { camera: row.camera, key: row.key }) }, when(row)), row.camera, row.what, row.by, row.note]),
  ])))];
}

export default function summary(root, filters, signal) {
  const body = el("div", { class: "report" });
  let lastFootage;

  function show(change) {
    remember("summary", Object.assign(filters, change));
    load(body, "Counting…", () => api(`api/summary${query(filters)}`, { signal }), (data) => {
      lastFootage = data.last_footage;
      return report(data, filters);
    });
  }

  function showLast(days) {
    if (!lastFootage) return;
    dates.until.value = lastFootage;
    dates.since.value = new Date(Date.parse(lastFootage) - (days - 1) * DAY_MS).toISOString().slice(0, 10);
    show({ since: dates.since.value, until: lastFootage });
  }

  // A year that is still being typed is out of range.
  const date = (name) => el("input", { type: "date", value: filters[name], min: "1971-01-01", max: "2999-12-31",
    onchange: ({ target }) => target.validity.valid && show({ [name]: target.value }) });
  const dates = { since: date("since"), until: date("until") };
  put(root, el("div", { class: "toolbar" }, el("h1", null, "Summary"), el("div", { class: "filters" },
    site.cameras.length > 1 && field("Camera", choice([["", "All cameras"], ...site.cameras], filters.camera, (camera) => show({ camera }))),
    field("From", dates.since), field("To", dates.until),
    [7, 28].map((days) => button(`Last ${days} days`, () => showLast(days), { title: "Up to the latest footage" })),
    button("Save CSV", () => download(`api/summary.csv${query(filters)}`, "confirmed-incidents.csv")),
    button("Print", () => print()))), body);
  show();
}
