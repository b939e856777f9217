// Plays an event's film: one tall picture of its frames, with the boxes drawn over it.

const player = (() => {
  const BOX_UNITS = 1000;
  const [SHORTEST_MS, LONGEST_MS, BEFORE_REPEAT_MS] = [40, 400, 700];
  const [canvas, slider] = [byId("film"), byId("position")];
  let [event, film, position, timer] = [null, null, 0, null];

  function drawBox(pen, [x0, y0, x1, y1, classIndex], width, height) {
    const [name, colour] = data.classes[classIndex] ?? ["", data.plainColour];
    const [across, down] = [width / BOX_UNITS, height / BOX_UNITS];
    pen.strokeStyle = pen.fillStyle = colour;
    pen.lineWidth = 2;
    pen.strokeRect(x0 * across, y0 * down, (x1 - x0) * across, (y1 - y0) * down);
    if (!name) return;
    const top = Math.max(0, y0 * down - 17);
    pen.fillRect(x0 * across - 1, top, pen.measureText(name).width + 10, 17);
    pen.fillStyle = "#fff";
    pen.fillText(name, x0 * across + 4, top + 12);
  }

  function draw() {
    const { pen, width, height } = surface(canvas);
    slider.value = position;
    byId("film-time").textContent = event ? moment(event.times?.[position] ?? event.start).time : "";
    if (!film?.naturalWidth) return;
    const rows = film.naturalHeight / event.times.length;
    // Half a row in, or the neighbouring frames bleed through.
    pen.drawImage(film, 0, position * rows + 0.5, film.naturalWidth, rows - 1, 0, 0, width, height);
    for (const box of event.boxes[position]) drawBox(pen, box, width, height);
  }

  function explain(message) {
    byId("no-film").textContent = message;
    byId("no-film").hidden = !message;
    byId("play").disabled = slider.disabled = Boolean(message);
  }

  function show(next) {
    if (next === event) return;
    const playing = timer !== null;
    pause();
    [event, film] = [next, null];
    position = playing ? 0 : (event?.poster ?? 0);
    slider.max = (event?.times?.length ?? 1) - 1;
    explain(!event ? "No event is selected." : event.film ? "" : "No pictures: this footage is no longer there.");
    if (event?.film) {
      const loading = (film = new Image());
      loading.onload = draw;
      loading.onerror = () => {
        if (loading === film) explain("This event is in the “pictures” folder. Keep that folder beside this page.");
      };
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
