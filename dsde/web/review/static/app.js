// Chooses the page from the address, and passes it the keys.

import { api, el, failure, kbd, link, loading, put, site } from "./common.js";

const pages = new Map();
const main = document.getElementById("page");
const help = document.getElementById("keys");
let current = { keys: {} };
let leaving = new AbortController();
let going = false;

function show(event) {
  if (event && current.unsaved?.() && !confirm("Leave without saving your changes?")) {
    history.replaceState(null, "", event.oldURL);
    return;
  }
  const [path, search] = location.hash.slice(2).split("?");
  const { name, title, draw } = pages.get(path) ?? pages.get("queue");
  leaving.abort();
  leaving = new AbortController();
  for (const tab of document.querySelectorAll("nav a")) tab.ariaCurrent = tab.hash === `#/${name}` ? "page" : null;
  document.title = `${title} · ${site.title} · dsde`;
  const root = el("div", { class: `page ${name}` });
  put(main, root).focus({ preventScroll: true });
  scrollTo(0, 0);
  current = { keys: {}, ...draw(root, Object.fromEntries(new URLSearchParams(search)), leaving.signal) };
}

function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey || event.defaultPrevented || help.open) return;
  const { target } = event;
  const key = event.key.length === 1 ? event.key.toLowerCase() : event.key;
  if (target.matches("select, textarea, input:not([type=range])")) {
    if (key === "Escape") main.focus({ preventScroll: true });
    return;
  }
  if ([" ", "Enter"].includes(key) && target.matches("button, a")) return;
  const page = going && site.pages.find((each) => each.key === key);
  going = key === "g";
  if (page) location.hash = link(page.name);
  else if (key === "?") help.showModal();
  else if (key === "/") main.querySelector(".toolbar select, .toolbar input")?.focus();
  else if (Object.hasOwn(current.keys, key)) current.keys[key](event);
  else return;
  event.preventDefault();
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
    Object.assign(site, await api("api/site"));
    await Promise.all(site.pages.map(loadPage));
  } catch (error) {
    put(main, failure(error, start));
    return;
  }
  drawTabs();
  document.getElementById("site-name").textContent = site.title;
  const name = document.getElementById("reviewer");
  name.placeholder = site.user;
  name.value = site.reviewer = localStorage.getItem("reviewer") ?? "";
  name.oninput = () => localStorage.setItem("reviewer", (site.reviewer = name.value.trim()));
  addEventListener("hashchange", show);
  show();
}

history.replaceState(null, "", location.pathname + location.hash); // the token is in a cookie now
addEventListener("keydown", onKey);
addEventListener("beforeunload", (event) => (site.saving || current.unsaved?.()) && event.preventDefault());
document.getElementById("show-keys").onclick = () => help.showModal();
start();
