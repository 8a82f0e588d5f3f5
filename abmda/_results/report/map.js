// Draws the maps that maps.py packed: one byte for each [layer, frame, up, across].
const section = document.getElementById("map");
const map = JSON.parse(section.querySelector("script").textContent);
const values = await unpacked(map.values);

const width = map.across.labels.length;
const height = map.up.labels.length;
const figures = section.querySelectorAll("figure");
const slider = section.querySelector("input");
let pointed = null;

function depth(layer, column, row) {
  const frame = slider ? slider.valueAsNumber : 0;
  return values[((layer * map.frames.length + frame) * height + row) * width + column] / map.levels;
}

function paint(canvas, layer) {
  const ink = inkOf(map.layers[layer].colour);
  const image = new ImageData(width, height);
  image.data.fill(255);
  for (let row = 0; row < height; row++) {
    for (let column = 0; column < width; column++) {
      const pixel = 4 * ((height - 1 - row) * width + column);
      const share = depth(layer, column, row);
      for (let i = 0; i < 3; i++) image.data[pixel + i] -= share * ink[i];
    }
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
}

// The readings' frames and the agents' dots lie on a finer canvas, over each layer's own.
const chooser = section.querySelector("select");
const read = map.read && (await unpacked(map.read));
const agents = await Promise.all(map.counts.map(unpacked));
const side = Math.ceil(640 / Math.max(width, height));
const overlays = [...figures].map((figure) => {
  if (!read && !agents.length) return null;
  const size = { className: "marks", width: width * side, height: height * side };
  const overlay = Object.assign(document.createElement("canvas"), size);
  figure.querySelector("canvas").after(overlay);
  return overlay.getContext("2d");
});

function mark(pen, layer) {
  const counts = chooser && agents[chooser.value];
  const first = (layer * map.frames.length + slider.valueAsNumber) * height * width;
  const line = Math.min(Math.max(side / 12, 1.5), 3);
  pen.clearRect(0, 0, width * side, height * side);
  for (let square = 0; square < width * height; square++) {
    const left = (square % width) * side;
    const top = (height - 1 - Math.floor(square / width)) * side;
    pen.lineWidth = line;
    if (read && read[first + square]) {
      pen.strokeStyle = read[first + square] > 1 ? "#1c2430" : "#aab1bd";
      pen.strokeRect(left + line / 2, top + line / 2, side - line, side - line);
    }
    const count = counts ? counts[first + square] : 0;
    const across = Math.ceil(Math.sqrt(count));
    const gap = side / (across + 1);
    pen.strokeStyle = "white";
    pen.fillStyle = "#1c2430";
    for (let i = 0; i < count; i++) {
      const [x, y] = [1 + (i % across), 1 + Math.floor(i / across)];
      pen.beginPath();
      pen.arc(left + x * gap, top + y * gap, Math.min(0.42 * gap, 7), 0, 2 * Math.PI);
      pen.stroke();
      pen.fill();
    }
  }
}

function reading(layer) {
  if (!pointed) return "";
  const [column, row] = pointed;
  const mean = Number((map.layers[layer].most * depth(layer, column, row) ** 2).toPrecision(2));
  const across = `${map.across.name} = ${map.across.labels[column]}`;
  return `${across}, ${map.up.name} = ${map.up.labels[row]}: about ${mean}`;
}

function show() {
  figures.forEach((figure, layer) => {
    paint(figure.querySelector("canvas"), layer);
    if (overlays[layer]) mark(overlays[layer], layer);
    figure.querySelector(".reading").textContent = reading(layer);
  });
  if (slider) section.querySelector("output").textContent = map.frames[slider.valueAsNumber];
}

for (const canvas of section.querySelectorAll("canvas")) {
  const square = (share, count) => Math.max(0, Math.min(count - 1, Math.floor(share * count)));
  canvas.addEventListener("pointermove", ({ offsetX, offsetY }) => {
    const across = offsetX / canvas.clientWidth;
    pointed = [square(across, width), square(1 - offsetY / canvas.clientHeight, height)];
    show();
  });
  canvas.addEventListener("pointerleave", () => {
    pointed = null;
    show();
  });
}

chooser?.addEventListener("change", show);
if (slider) playable(section, show);
show();
