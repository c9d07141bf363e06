// A click widens a frame to the whole graph. A second click on it zooms out again.
for (const graph of document.querySelectorAll("svg.flame")) {
  const frames = [...graph.querySelectorAll("svg")].map((node) => ({
    node,
    x: parseFloat(node.getAttribute("x")),
    width: parseFloat(node.getAttribute("width")),
  }));
  const whole = { x: 0, width: 100 };
  let focus = whole;
  for (const frame of frames) {
    frame.node.addEventListener("click", () => {
      focus = focus === frame ? whole : frame;
      const scaled = (x) => Math.min(100, Math.max(0, (100 * (x - focus.x)) / focus.width));
      for (const { node, x, width } of frames) {
        node.setAttribute("x", `${scaled(x)}%`);
        node.setAttribute("width", `${scaled(x + width) - scaled(x)}%`);
      }
    });
  }
}
