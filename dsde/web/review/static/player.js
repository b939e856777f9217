// The Player: one incident at full width, with others like it.

import { api, el, link, load, notice, put, remember, site, subjectPath } from "./common.js";
import { Desk } from "./desk.js";

export default function player(root, params, signal) {
  const subject = params.key ? params : site.last;
  const desk = new Desk(signal);
  const side = el("section", { class: "side card", hidden: true });
  const body = el("div", { class: "desk wide" });
  const back = () => (location.hash = link("queue"));
  const reveal = () => side.scrollIntoView({ block: "nearest" }); // on a phone it lies under the video

  function similar() {
    const { row } = desk;
    if (!row) return;
    side.hidden = false;
    load(side, "Searching the archive…", () => api(`${subjectPath(row)}/similar`, { signal }), (rows) => {
      if (!rows.length) return notice("No other tracks", el("p", null, "The archive has nothing to compare this with."));
      desk.set([row, ...rows]);
      return [el("h2", null, "More like this"), desk.list];
    }).then(reveal);
    reveal();
  }

  put(root, body);
  const first = async () => (await api("api/queue", { signal })).rows[0];
  load(body, "Loading…", subject ? () => api(subjectPath(subject), { signal }) : first, (row) => {
    if (!row) return notice("Nothing to play", el("p", null, "Choose an incident in the ", el("a", { href: link("queue") }, "queue"), "."));
    remember("player", { camera: row.camera, key: row.key });
    desk.set([row]);
    if (params.similar) queueMicrotask(similar);
    return [desk.detail, side];
  });
  return { keys: Object.assign(desk.keys, { m: similar, f: back, Escape: back }) };
}
