// An area of the map as a filter: what the map shows, or a shape drawn on it.

const AREA_STYLE = { ...inert, color: INK, weight: 2, dashArray: "6 5", fill: false };

/** The corners in the address's `shape`, or null if they make none. */
function cornersOf(text) {
  const numbers = text.split(",").map(parseFloat);
  if (numbers.length < 6 || numbers.length % 2 || !numbers.every(Number.isFinite)) return null;
  return numbers.flatMap((north, n) => (n % 2 ? [] : [[north, numbers[n + 1]]]));
}

/** A line east from a spot inside crosses the sides an odd number of times. */
function isWithin([north, east], corners) {
  return corners.filter(([north1, east1], n) => {
    const [north2, east2] = corners.at(n - 1);
    return north1 > north !== north2 > north && east < east1 + ((east2 - east1) * (north - north1)) / (north2 - north1);
  }).length % 2 === 1;
}

/** Wires the two buttons. Returns a function that takes a click as a corner while a shape is drawn, and says if it did. */
function areaTools(map) {
  const [button, element] = [byId("area-draw"), map.getContainer()];
  const sketch = L.layerGroup().addTo(map);
  let corners = null;
  const keepTo = (spots) => narrow({ shape: spots.map(({ lat, lng }) => `${lat.toFixed(5)},${lng.toFixed(5)}`).join(",") });

  function show(drawn) {
    corners = drawn;
    refill(sketch, corners ? [L.polygon(corners, AREA_STYLE), ...corners.map((spot) => L.circleMarker(spot, { ...inert, color: INK, radius: 4 }))] : []);
    button.textContent = !corners ? "Draw an area" : corners.length < 3 ? "Stop drawing" : "Finish the area";
    byId("area-help").hidden = !corners;
    element.classList.toggle("drawing-area", Boolean(corners));
    // The click that ends a shape may be the first half of a double click.
    if (corners) map.doubleClickZoom.disable();
    else setTimeout(() => corners || map.doubleClickZoom.enable(), 500);
  }
  function finish() {
    if (corners.length >= 3) keepTo(corners);
    show(null);
  }
  function add(spot) {
    const isAt = (corner) => corner && map.latLngToContainerPoint(corner).distanceTo(map.latLngToContainerPoint(spot)) < CLICK_REACH_PX;
    if (!isAt(corners[0]) && !isAt(corners.at(-1))) show([...corners, spot]);
    else if (corners.length >= 3) finish();
  }

  button.onclick = () => {
    if (corners) return finish();
    show([]);
    element.focus({ preventScroll: true });
    element.scrollIntoView({ block: "nearest" });
  };
  byId("area-view").onclick = () => {
    const box = map.getBounds();
    show(null);
    keepTo([box.getSouthWest(), box.getNorthWest(), box.getNorthEast(), box.getSouthEast()]);
  };
  element.addEventListener("keydown", ({ key, target }) => {
    if (corners && key === "Enter" && target === element) add(map.getCenter());
    if (corners && key === "Escape") show(null);
  });
  return (spot) => Boolean(corners) && (add(spot), true);
}
