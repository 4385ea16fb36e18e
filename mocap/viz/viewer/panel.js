// What viser's page lacks: a timeline that can be scrubbed, and clicks that are never lost.
if (!window.mocapPanel) {
  window.mocapPanel = true;

  // viser sends one message from its controls every 50 ms, and of those that wait only the last.
  // A click therefore waits for a longer timer, which fires after viser's on any machine.
  const PACE_MS = 60;
  const waiting = [];
  let timer = null;
  const pace = () => {
    clearTimeout(timer);
    timer = setTimeout(() => {
      timer = null;
      waiting.shift()?.click();
      if (waiting.length) pace();
    }, PACE_MS);
  };
  window.addEventListener("input", pace, true);
  window.addEventListener("click", (event) => {
    const control = event.target.closest("button, input[type=checkbox]");
    control?.blur(); // otherwise it would take the space bar
    if (timer !== null && control?.matches(".mantine-Button-root")) {
      event.stopPropagation();
      waiting.push(control);
    } else {
      pace();
    }
  }, true);

  // A tab or a menu that kept the focus after a click would take the arrows and the space bar.
  window.addEventListener("click", (event) => {
    if (event.target.closest("[role=option]")) document.activeElement?.blur();
  }, true);
  window.addEventListener("focusin", (event) => {
    if (event.target.matches("[role=tab]:not(:focus-visible)")) event.target.blur();
  });

  // The box "Go to frame" carries every jump to the server.
  const setValue = Object.getOwnPropertyDescriptor(HTMLInputElement.prototype, "value").set;
  const goTo = (frame) => {
    const box = document.querySelector("input.mantine-NumberInput-input");
    // Only a change is sent, and playback may have moved on from the number in the box.
    for (const value of box.value === String(frame) ? [frame + 1, frame] : [frame]) {
      setValue.call(box, value);
      box.dispatchEvent(new Event("input", { bubbles: true }));
    }
  };
  window.addEventListener("click", (event) => {
    if (event.target.dataset?.frame) goTo(Number(event.target.dataset.frame));
  });
  let scrubbed = null;
  const scrub = (event) => {
    const strips = event.target.closest?.(".mocap-strips");
    if (event.type === "pointerdown") strips?.setPointerCapture(event.pointerId);
    if (!strips?.hasPointerCapture(event.pointerId)) return;
    const { left, width } = strips.getBoundingClientRect();
    const share = Math.min(Math.max((event.clientX - left) / width, 0), 1);
    const frame = Number(strips.dataset.first) + Math.floor(share * strips.dataset.count);
    if (event.type === "pointerdown" || frame !== scrubbed) goTo(frame);
    scrubbed = frame;
  };
  window.addEventListener("pointerdown", scrub);
  window.addEventListener("pointermove", scrub);

  document.documentElement.addEventListener("keydown", (event) => {
    if (event.key === "Enter") event.target.blur();
    // These keys step through the frames. Farther up, they would also turn the camera.
    if (event.key === "ArrowLeft" || event.key === "ArrowRight") event.stopPropagation();
  });
}
