// Chooses the page from the address, passes it the keys, and keeps up with the server.

import { api, banner, el, failure, inTurn, kbd, Kept, link, listenForKeys, loading, plural, put, remember, site, toast } from "./common.js";
import { outbox } from "./outbox.js";

const POLL_MS = 2000;
const NUMBER_KEYS = 9;

const pages = new Map();
const main = document.getElementById("page");
const reviewer = document.getElementById("reviewer");
const help = document.getElementById("keys");
let current = { keys: {} };
let leaving = new AbortController();
let going = false;
let unanswered = null;

function show(event) {
  if (event && current.unsaved?.() && !confirm("Leave without saving your changes?")) {
    history.replaceState(null, "", event.oldURL);
    return;
  }
  const [path, search] = location.hash.slice(2).split("?");
  const { name, title, draw } = pages.get(path) ?? pages.get("queue");
  let params = Object.fromEntries(new URLSearchParams(search));
  if (params.camera && !site.cameras.includes(params.camera)) {
    toast(`This site has no camera “${params.camera}”`);
    remember(name, (params = site.filters = {}));
  }
  for (const memory of ["filters", "last"]) if (site[memory]?.camera && !site.cameras.includes(site[memory].camera)) site[memory] = undefined;
  leaving.abort();
  leaving = new AbortController();
  for (const tab of document.querySelectorAll("nav a")) tab.ariaCurrent = tab.hash === `#/${name}` ? "page" : null;
  document.title = `${title} · ${site.title} · dsde`;
  const root = el("div", { class: `page ${name}` });
  put(main, root).focus({ preventScroll: true });
  scrollTo(0, 0);
  current = { keys: {}, ...draw(root, params, leaving.signal) };
}

function actionOf(key) {
  const page = going && site.pages.find((each) => each.key === key);
  going = key === "g";
  if (page) return () => (location.hash = link(page.name));
  if (key === "?") return () => help.showModal();
  return Object.hasOwn(current.keys, key) && current.keys[key];
}

/** A label keeps its place, and so its number key, in this browser. A place is given again only when all are taken. */
function inTheirPlaces(labels) {
  site.keptLabels ??= new Kept(`dsde-labels:${site.id}`);
  const places = site.keptLabels.get("") ?? [];
  for (const label of labels.filter((each) => !places.includes(each))) {
    const free = places.length < NUMBER_KEYS ? -1 : places.findIndex((each) => !labels.includes(each));
    places[free < 0 ? places.length : free] = label;
    site.keptLabels.set("", places);
  }
  return places.map((label) => (labels.includes(label) ? label : null));
}

async function readSite() {
  Object.assign(site, await api("api/site", { signal: AbortSignal.timeout(60_000) }));
  site.labels = inTheirPlaces(site.labels);
}

site.poll = inTurn(async () => {
  const { version, cameras } = site;
  const wasCut = unanswered;
  unanswered = await readSite().then(() => null, (error) => error);
  drawStatus();
  if (String(cameras) !== String(site.cameras) && !current.unsaved?.()) show();
  else if (!unanswered && (wasCut || version !== site.version)) site.dispatchEvent(new Event("change"));
});

function drawStatus() {
  const error = outbox.stalled ?? unanswered;
  const waiting = outbox.waiting.length ? ` ${plural(outbox.waiting.length, "change")} will be sent when it is back.` : "";
  const texts = [error && error.message + waiting, site.problem].filter(Boolean);
  const status = document.getElementById("status");
  if (status.textContent !== texts.join("")) put(status, texts.map((text) => banner(text, "failed")));
  Object.assign(document.getElementById("open-count"), { textContent: site.open > 999 ? "999+" : site.open, hidden: !site.open });
}

async function loadPage(page) {
  if (page.styled) {
    await new Promise((done) => document.head.append(el("link", { rel: "stylesheet", href: `static/${page.name}.css`, onload: done, onerror: done })));
  }
  pages.set(page.name, { ...page, draw: (await import(`./${page.name}.js`)).default });
}

function drawTabs() {
  put(document.querySelector("nav"), site.pages.map(({ name, title }) =>
    el("a", { href: link(name) }, title, name === "queue" && el("span", { id: "open-count", class: "count", hidden: true }))));
  document.getElementById("page-keys").prepend(...site.pages.flatMap(({ title, key }) =>
    [el("dt", null, kbd("G"), " ", kbd(key.toUpperCase())), el("dd", null, title)]));
}

async function start() {
  put(main, loading("Opening the site…"));
  try {
    await readSite();
    await Promise.all(site.pages.map(loadPage));
  } catch (error) {
    put(main, failure(error, start));
    return;
  }
  drawTabs();
  drawStatus();
  document.getElementById("site-name").textContent = site.title;
  reviewer.placeholder = site.user;
  outbox.addEventListener("settled", site.poll);
  outbox.addEventListener("stalled", drawStatus);
  outbox.open();
  setInterval(() => document.hidden || site.poll(), POLL_MS);
  addEventListener("hashchange", show);
  listenForKeys(actionOf);
  show();
}

history.replaceState(null, "", location.pathname + location.hash); // the token is in a cookie now
addEventListener("beforeunload", (event) => (outbox.waiting.length || current.unsaved?.()) && event.preventDefault());
site.reviewer = (reviewer.value ||= Kept.attempt(() => localStorage.getItem("reviewer")) ?? "").trim();
reviewer.oninput = () => {
  site.reviewer = reviewer.value.trim();
  Kept.attempt(() => localStorage.setItem("reviewer", site.reviewer));
};
document.getElementById("show-keys").onclick = () => help.showModal();
start();
