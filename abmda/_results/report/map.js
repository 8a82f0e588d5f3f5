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

if (slider) playable(section, show);
show();
