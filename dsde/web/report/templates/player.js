// Plays the film of an event or an incident: one tall picture of its frames, with the boxes drawn over it.

// The feet's way through the picture, with a dot where it ends.
function drawPath(pen, path, width, height) {
  const points = path.map(([x, y]) => [(x * width) / BOX_UNITS, (y * height) / BOX_UNITS]);
  if (!points.length) return;
  pen.strokeStyle = pen.fillStyle = TRACK_COLOUR;
  [pen.lineWidth, pen.lineJoin] = [2, "round"];
  pen.beginPath();
  for (const point of points) pen.lineTo(...point);
  pen.stroke();
  pen.beginPath();
  pen.arc(...points.at(-1), 4, 0, 2 * Math.PI);
  pen.fill();
}

const player = (() => {
  const [SHORTEST_MS, LONGEST_MS, BEFORE_REPEAT_MS] = [40, 400, 700];
  const ABSENCES = {
    gone: "No preview: the footage, or its pictures, were removed.",
    loading: "Loading…",
    missing: "This preview is in the “report” folder. Keep that folder beside this page.",
  };
  const [canvas, slider] = [byId("film"), byId("position")];
  let [event, film, position, timer] = [null, null, 0, null];

  function drawBox(pen, [x0, y0, x1, y1, name, isSubject], width, height) {
    const colour = isSubject ? TRACK_COLOUR : colourOf(name);
    const [across, down] = [width / BOX_UNITS, height / BOX_UNITS];
    pen.strokeStyle = pen.fillStyle = colour;
    pen.lineWidth = event.incident && !isSubject ? 1 : 2;
    pen.strokeRect(x0 * across, y0 * down, (x1 - x0) * across, (y1 - y0) * down);
    if (!name) return;
    const top = Math.max(0, y0 * down - 17);
    pen.fillRect(x0 * across - 1, top, pen.measureText(name).width + 10, 17);
    pen.fillStyle = isSubject ? "#000" : "#fff";
    pen.fillText(name, x0 * across + 4, top + 12);
  }

  function draw() {
    const { pen, width, height } = surface(canvas);
    slider.value = position;
    byId("film-time").textContent = event ? moment(event, event.times?.[position] ?? event.start).time : "";
    if (!film?.naturalWidth) return;
    const rows = film.naturalHeight / event.times.length;
    // Half a row in, or the neighbouring frames bleed through.
    pen.drawImage(film, 0, position * rows + 0.5, film.naturalWidth, rows - 1, 0, 0, width, height);
    for (const box of event.boxes[position]) drawBox(pen, box, width, height);
    if (event.path) drawPath(pen, event.path, width, height);
  }

  function explain(message) {
    byId("no-film").textContent = message;
    byId("no-film").hidden = !message;
    byId("play").disabled = slider.disabled = Boolean(message);
  }

  function show(next) {
    if (next === event && (film || !next)) return;
    const playing = timer !== null;
    pause();
    [event, film] = [next, null];
    position = playing ? 0 : (event?.poster ?? 0);
    slider.max = (event?.times?.length ?? 1) - 1;
    explain(!event ? "Nothing is selected." : event.film ? "" : ABSENCES[absence(event, "film")]);
    if (event?.film) {
      const loading = (film = new Image());
      loading.onload = draw;
      loading.onerror = () => loading === film && explain("This preview is damaged.");
      loading.src = event.film;
      if (playing) play();
    }
    draw();
  }

  function play() {
    const seconds = event.times[position + 1] - event.times[position];
    const wait = seconds >= 0 ? Math.min(Math.max(seconds * 1000, SHORTEST_MS), LONGEST_MS) : BEFORE_REPEAT_MS;
    byId("play").textContent = "Pause";
    timer = setTimeout(() => {
      position = (position + 1) % event.times.length;
      draw();
      play();
    }, wait);
  }

  function pause() {
    clearTimeout(timer);
    timer = null;
    byId("play").textContent = "Play";
  }

  function toggle() {
    if (timer !== null) pause();
    else if (film) play();
  }

  function seek(to) {
    pause();
    position = Math.min(Math.max(to, 0), Number(slider.max));
    draw();
  }

  byId("play").onclick = canvas.onclick = toggle;
  slider.oninput = () => seek(Number(slider.value));
  addEventListener("resize", draw);
  return { show, toggle, position: () => position, step: (by) => seek(position + by) };
})();
