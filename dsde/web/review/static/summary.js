// Summary: confirmed incidents, counted for a safety meeting.

import { api, banner, button, cameraPath, choice, day, download, el, field, link, load, notice, number, plural, put, query, remember, site, svg, when } from "./common.js";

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

function report(data, filters) {
  const { confirmed, dismissed, open } = data.counts;
  const period = data.first ? `${day(data.first)} ${data.first.slice(0, 4)} to ${day(data.last)} ${data.last.slice(0, 4)}` : "All footage";
  const figure = (count, name) => el("div", { class: "card figure" }, el("b", null, number(count)), el("small", null, name));
  const head = [
    el("p", { class: "period" }, `${site.title} · ${filters.camera || plural(site.cameras.length, "camera")} · ${period}`),
    data.problems.map((text) => banner(text)),
    el("div", { class: "figures" }, figure(confirmed, "confirmed"), figure(dismissed, "dismissed"), figure(open, "still to review")),
  ];
  if (!confirmed) return [head, el("div", { class: "card" }, notice("No confirmed incidents", el("p", null, "Those that you confirm in the ", el("a", { href: link("queue") }, "queue"), " are counted here.")))];
  return [head, el("div", { class: "cards" },
    card("By reason", bars(data.reasons)),
    card("By camera", bars(data.cameras, (camera) => link("queue", { camera, verdict: "confirmed" }))),
    data.weeks.length > 0 && [
      card("By week, from Monday", columns(data.weeks, (week) => day(week).slice(4), Math.ceil(data.weeks.length / 6))),
      card("By hour of the day", columns(data.hours, (hour) => String(hour).padStart(2, "0"), 3)),
    ]),
  data.unclocked > 0 && el("p", { class: "period" }, `${plural(data.unclocked, "incident")} in footage with no clock cannot be counted by week or hour.`),
  card("Where they happen", el("div", { class: "maps" }, data.maps.map(map))),
  card(confirmed > data.latest.length ? `The latest ${data.latest.length}` : "The incidents", el("table", null,
    el("thead", null, el("tr", null, ["When", "Camera", "What", "Reviewer", "Note"].map((name) => el("th", null, name)))),
    el("tbody", null, data.latest.map((row) => el("tr", null,
      [el("a", { href: link("player", { camera: row.camera, key: row.key }) }, when(row)), row.camera, row.what, row.by, row.note].map((cell) => el("td", null, cell)))))))];
}

export default function summary(root, filters, signal) {
  const body = el("div", { class: "report" });

  function show(change) {
    remember("summary", Object.assign(filters, change));
    load(body, "Counting…", () => api(`api/summary${query(filters)}`, { signal }), (data) => report(data, filters));
  }

  const date = (label, name) => field(label, el("input", { type: "date", value: filters[name], onchange: (event) => show({ [name]: event.target.value }) }));
  put(root, el("div", { class: "toolbar" }, el("h1", null, "Confirmed incidents"), el("div", { class: "filters" },
    site.cameras.length > 1 && field("Camera", choice([["", "All cameras"], ...site.cameras], filters.camera, (camera) => show({ camera }))),
    date("From", "since"), date("To", "until"),
    button("Save CSV", () => download(`api/summary.csv${query(filters)}`, "confirmed-incidents.csv")),
    button("Print", () => print()))), body);
  show();
}
