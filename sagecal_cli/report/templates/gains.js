// Draws the gains that gain_plots.py packs, for the chosen direction, feed and station.
// Names reach the page only through fillText and textContent, so they stay text.

function showGains(gains) {
  const WIDTH = 1070, LEFT = 104, PANEL = 392, STRIDE = 492, TOP = 54, CURVES = 120, SHARPNESS = 2;
  const INK = "#1c2733", MUTED = "#8793a0", BLUE = "#1f6fb2", MOST_CURVES = 80;
  const stationCount = gains.stations.length, topLevel = gains.codes.dropped - 1;
  const mapHeight = Math.min(Math.max(10 * stationCount, 160), Math.max(520, stationCount / SHARPNESS));
  const curveTop = TOP + mapHeight + 14, height = curveTop + CURVES + 44;
  const [direction, hand, station, readout] =
    ["direction", "hand", "station", "readout"].map((id) => document.getElementById(id));

  const digits = (value) => String(Number(value.toPrecision(3)));
  const short = (name) => (name.length > 14 ? `${name.slice(0, 8)}…${name.slice(-5)}` : name);

  // Quantity 0 is the amplitude and 1 the phase.
  const range = (quantity) => (quantity ? gains.phaseRange : gains.amplitudeRange)[direction.selectedIndex];

  function levelsOf(cut, quantity) {
    const size = stationCount * cut.at.length;
    const map = (direction.selectedIndex * gains.hands.length + hand.selectedIndex) * 2 + quantity;
    return cut.bytes.subarray(map * size, (map + 1) * size);
  }

  function write(pen, text, x, y, align, font = "12px") {
    Object.assign(pen, { fillStyle: INK, textAlign: align, textBaseline: "middle" });
    pen.font = `${font} system-ui, "Liberation Sans", sans-serif`;
    pen.fillText(text, x, y);
  }

  function paint(pen, levels, columns, quantity, box) {
    const image = new ImageData(columns, levels.length / columns);
    levels.forEach((level, i) => image.data.set([...gains.palettes[quantity][level], 255], 4 * i));
    const tile = document.createElement("canvas");
    Object.assign(tile, { width: image.width, height: image.height });
    tile.getContext("2d").putImageData(image, 0, 0);
    pen.imageSmoothingEnabled = false;
    pen.drawImage(tile, ...box);
  }

  function drawMap(pen, cut, quantity, left) {
    const [low, high] = range(quantity);
    const title = `Phase (°) relative to ${short(gains.stations[gains.reference])}`;
    write(pen, quantity ? title : "Amplitude", left, TOP - 12, "left", "13px");
    paint(pen, levelsOf(cut, quantity), cut.at.length, quantity, [left, TOP, PANEL, mapHeight]);
    const scale = Array.from({ length: topLevel + 1 }, (_, i) => topLevel - i);
    paint(pen, scale, 1, quantity, [left + PANEL + 8, TOP, 11, mapHeight]);
    for (const share of [0, 0.25, 0.5, 0.75, 1]) {
      const y = TOP + 5 + (1 - share) * (mapHeight - 10);
      write(pen, digits(low + share * (high - low)), left + PANEL + 23, y, "left", "11px");
    }
    pen.fillStyle = BLUE;
    const y = TOP + ((station.selectedIndex + 0.5) * mapHeight) / stationCount;
    pen.fill(new Path2D(`M ${left - 1} ${y} l -7 -5 v 10 z`));
  }

  function drawCurve(pen, cut, quantity, left, row, chosen) {
    const steps = cut.at.length, levels = levelsOf(cut, quantity).subarray(row * steps, (row + 1) * steps);
    const line = new Path2D(), radius = (chosen ? 2.6 : 1.3) * (steps > 60 ? 0.6 : 1);
    pen.fillStyle = pen.strokeStyle = chosen ? BLUE : "#d3dae1";
    pen.lineWidth = chosen ? 1.6 : 0.6;
    levels.forEach((level, i) => {
      if (level > topLevel) return;
      const x = left + ((i + 0.5) * PANEL) / steps, y = curveTop + CURVES * (1 - level / topLevel);
      const wraps = quantity && Math.abs(level - levels[i - 1]) > topLevel / 2;
      if (i && levels[i - 1] <= topLevel && !wraps) line.lineTo(x, y);
      else line.moveTo(x, y);
      pen.fillRect(x - radius, y - radius, 2 * radius, 2 * radius);
    });
    pen.stroke(line);
  }

  function drawCurves(pen, cut, quantity, left) {
    for (let row = 0; row < stationCount; row += Math.ceil(stationCount / MOST_CURVES)) {
      drawCurve(pen, cut, quantity, left, row, false);
    }
    drawCurve(pen, cut, quantity, left, station.selectedIndex, true);
    Object.assign(pen, { strokeStyle: MUTED, lineWidth: 0.7 });
    pen.strokeRect(left, curveTop, PANEL, CURVES);
    range(quantity).forEach((value, end) => {
      write(pen, digits(value), left + PANEL + 6, curveTop + (end ? 5 : CURVES - 5), "left", "11px");
    });
    for (let i = 0; i < cut.at.length; i += Math.ceil(cut.at.length / 6)) {
      const x = left + ((i + 0.5) * PANEL) / cut.at.length;
      pen.strokeRect(x, curveTop + CURVES, 0, 4);
      const text = Number(cut.at[i].toPrecision(cut.name === "time" ? 4 : 6));
      write(pen, text, x, curveTop + CURVES + 14, "center", "11px");
    }
    write(pen, cut.label, left + PANEL / 2, height - 11, "center");
  }

  function draw(cut) {
    const pen = cut.canvas.getContext("2d");
    pen.setTransform(SHARPNESS, 0, 0, SHARPNESS, 0, 0);
    pen.fillStyle = "#fff";
    pen.fillRect(0, 0, WIDTH, height);
    const name = gains.directions[direction.selectedIndex];
    write(pen, `Gains toward ${name}, feed ${hand.value}, at ${cut.held}`, LEFT, 14, "left", "bold 14px");
    const rowHeight = mapHeight / stationCount;
    for (let row = 0; row < stationCount; row += Math.ceil(8 / rowHeight)) {
      const size = rowHeight < 10 ? "8.5px" : "10px";
      write(pen, short(gains.stations[row]), LEFT - 10, TOP + (row + 0.5) * rowHeight, "right", size);
    }
    write(pen, short(gains.stations[station.selectedIndex]), LEFT - 8, curveTop + CURVES / 2, "right", "11px");
    for (const quantity of [0, 1]) {
      drawMap(pen, cut, quantity, LEFT + quantity * STRIDE);
      drawCurves(pen, cut, quantity, LEFT + quantity * STRIDE);
    }
    cut.canvas.dataset.suffix = `-${String(direction.selectedIndex + 1).padStart(3, "0")}`;
  }

  function pointedAt(cut, event) {
    const zoom = WIDTH / cut.canvas.clientWidth;
    const x = (event.offsetX * zoom - LEFT) % STRIDE, y = event.offsetY * zoom - TOP;
    if (x < 0 || x >= PANEL || y < 0 || y >= mapHeight) return null;
    return { row: Math.floor((y / mapHeight) * stationCount), step: Math.floor((x / PANEL) * cut.at.length) };
  }

  function describe(cut, { row, step }) {
    const [amplitude, phase] = [0, 1].map((quantity) => {
      const level = levelsOf(cut, quantity)[row * cut.at.length + step], [low, high] = range(quantity);
      const code = Object.keys(gains.codes).find((key) => gains.codes[key] === level);
      return code ?? low + ((high - low) * level) / topLevel;
    });
    const value = typeof phase === "string" ? phase : `amplitude ${digits(amplitude)}, phase ${Math.round(phase)}°`;
    return `${gains.stations[row]} at ${cut.at[step]}: ${value}`;
  }

  const drawAll = () => gains.cuts.forEach(draw);
  for (const cut of gains.cuts) {
    cut.bytes = Uint8Array.from(atob(cut.levels), (letter) => letter.charCodeAt(0));
    cut.canvas = document.querySelector(`#plot-gains-${cut.name} canvas`);
    Object.assign(cut.canvas, { width: SHARPNESS * WIDTH, height: SHARPNESS * height });
    cut.canvas.addEventListener("pointermove", (event) => {
      const place = pointedAt(cut, event);
      if (place) readout.textContent = describe(cut, place);
    });
    cut.canvas.addEventListener("click", (event) => {
      station.selectedIndex = pointedAt(cut, event)?.row ?? station.selectedIndex;
      drawAll();
    });
  }
  for (const chooser of [direction, hand, station]) chooser.addEventListener("change", drawAll);
  for (const [id, move] of [["previous", direction.length - 1], ["next", 1]]) {
    document.getElementById(id).addEventListener("click", () => {
      direction.selectedIndex = (direction.selectedIndex + move) % direction.length;
      drawAll();
    });
  }
  // The reference station's own phase is flat, so it makes a dull first view.
  station.selectedIndex = (gains.reference + 1) % stationCount;
  drawAll();
}

const gainData = document.getElementById("gain-data");
if (gainData) showGains(JSON.parse(gainData.textContent));
