// What map.js and individuals.js share. It is put before whichever of them a page needs.
async function unpacked(text) {
  const packed = new Blob([Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0))]);
  const stream = packed.stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

// What a colour takes away from white.
function inkOf(colour) {
  return [1, 3, 5].map((i) => 255 - parseInt(colour.slice(i, i + 2), 16));
}

function playable(section, show) {
  const slider = section.querySelector("input[type=range]");
  const button = section.querySelector("button");
  let timer = null;
  const advance = () => {
    slider.value = (slider.valueAsNumber + 1) % (Number(slider.max) + 1);
    show();
  };
  slider.addEventListener("input", show);
  button.addEventListener("click", () => {
    clearInterval(timer);
    timer = timer ? null : setInterval(advance, 250);
    button.textContent = timer ? "Pause" : "Play";
  });
}

