// Draws what individuals.py packed: one byte for each [state, frame, individual].
const section = document.getElementById("individuals");
const data = JSON.parse(section.querySelector("script").textContent);
const values = await unpacked(data.values);

const size = data.labels.length;
const frames = data.frames.length;
const inks = data.states.map(({ colour }) => inkOf(colour));
const [plane, history, everyone] = ["plane", "history", "everyone"].map((name) =>
  section.querySelector(`canvas.${name}`),
);
const slider = section.querySelector("input[type=range]");
const search = section.querySelector("input[type=search]");
const shown = section.querySelector("select");
let chosen = 0;

const share = (state, frame, i) => values[(state * frames + frame) * size + i] / data.levels;

// The states' colours, mixed by their chances. What is left over, as after a death, is white.
function colour(frame, i, only) {
  const mixed = [255, 255, 255];
  inks.forEach((ink, state) => {
    if (only >= 0 && only !== state) return;
    for (let k = 0; k < 3; k++) mixed[k] -= share(state, frame, i) * ink[k];
  });
  return mixed;
}

const SIDE = 1000;
const radius = Math.min(Math.max(SIDE / Math.sqrt(size) / 3.2, 2.5), 16);
const margin = radius + 8;
let spots = [];
if (plane) {
  const { x, y } = data.plane;
  const scale = (SIDE - 2 * margin) / 1e4;
  [plane.width, plane.height] = [x, y].map((each) => 2 * margin + scale * Math.max(...each));
  spots = x.map((_, i) => [margin + scale * x[i], plane.height - margin - scale * y[i]]);
  plane.closest("figure").style.maxWidth = `${Math.max(620 * (plane.width / plane.height), 160)}px`;
  plane.style.maxWidth = `${560 * (plane.width / plane.height)}px`;
}

function drawPlane() {
  const context = plane.getContext("2d");
  const only = Number(shown.value);
  const disc = (i, more) => {
    context.beginPath();
    context.arc(...spots[i], radius + more, 0, 2 * Math.PI);
  };
  context.clearRect(0, 0, plane.width, plane.height);
  Object.assign(context, { strokeStyle: "#8b94a3", lineWidth: radius / 8 });
  for (let i = 0; i < size; i++) {
    disc(i, 0);
    context.fillStyle = `rgb(${colour(slider.valueAsNumber, i, only).map(Math.round)})`;
    context.fill();
    context.stroke();
  }
  Object.assign(context, { strokeStyle: "#1c2430", lineWidth: 4 });
  disc(chosen, 5);
  context.stroke();
}

function drawHistory() {
  const context = history.getContext("2d");
  const { width, height } = history;
  const edge = (frame) => Math.round((frame * width) / frames);
  context.clearRect(0, 0, width, height);
  for (let frame = 0; frame < frames; frame++) {
    let top = height;
    data.states.forEach((state, k) => {
      const part = height * share(k, frame, chosen);
      context.fillStyle = state.colour;
      context.fillRect(edge(frame), (top -= part), edge(frame + 1) - edge(frame), part);
    });
  }
  context.fillStyle = "#1c2430";
  context.fillRect(((slider.valueAsNumber + 0.5) * width) / frames - 1.5, 0, 3, height);
}

function drawEveryone() {
  const image = new ImageData(frames, size);
  const only = Number(shown.value);
  image.data.fill(255);
  for (let i = 0; i < size; i++) {
    for (let frame = 0; frame < frames; frame++) {
      image.data.set(colour(frame, i, only), 4 * (i * frames + frame));
    }
  }
  everyone.getContext("2d").putImageData(image, 0, 0);
}

function show() {
  const frame = slider.valueAsNumber;
  const amount = (part) =>
    data.most ? Number((part * data.most).toPrecision(2)) : `${Math.round(100 * part)}%`;
  const parts = data.states
    .map(({ name }, state) => [name, share(state, frame, chosen)])
    .filter(([, part]) => part > 0)
    .map(([name, part]) => `${name} ${amount(part)}`);
  section.querySelector("output").textContent = data.frames[frame];
  section.querySelector(".reading").textContent =
    `${data.axis} = ${data.labels[chosen]} at ${data.frames[frame]}: ${parts.join(", ") || "absent"}`;
  if (plane) drawPlane();
  drawHistory();
}

function choose(i) {
  if (i < 0 || i === chosen) return;
  chosen = i;
  search.value = data.labels[i];
  show();
}

// Pointing chooses an individual. A click holds the choice, until the next click.
let isHeld = false;
function onPoint(canvas, individualAt) {
  const point = ({ offsetX, offsetY }) =>
    choose(individualAt(offsetX / canvas.clientWidth, offsetY / canvas.clientHeight));
  canvas.addEventListener("pointermove", (event) => isHeld || point(event));
  canvas.addEventListener("click", (event) => {
    isHeld = !isHeld;
    point(event);
  });
}

onPoint(everyone, (_, down) => Math.min(Math.floor(down * size), size - 1));
if (plane) {
  onPoint(plane, (across, down) => {
    const far = ([x, y]) => Math.hypot(x - across * plane.width, y - down * plane.height);
    return spots.reduce((best, spot, i) => (far(spot) < far(spots[best]) ? i : best), 0);
  });
}
search.value = data.labels[0];
search.addEventListener("input", () => choose(data.labels.indexOf(search.value)));
shown.addEventListener("input", () => {
  drawEveryone();
  show();
});
playable(section, show);
drawEveryone();
show();
