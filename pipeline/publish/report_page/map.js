// The maps, in Leaflet: the network's, a sheet's close one and the outlook's. Only a named tile server is ever asked.

const NUMBERED_SITES = 10;
const MOST_ROAD_NAMES = 45;
const DOTTED_SEGMENTS = 100;
const TOWN_ZOOM = 11;
const STREET_ZOOM = 15;
/** Where else along a line its name is tried, if the middle is taken. */
const OFF_CENTRE = [0.4, 0.6, 0.3, 0.7, 0.25, 0.75, 0.2, 0.8, 0.1, 0.9];
const CLICK_REACH_PX = 12;
const MANY_DOTS = 200;
const NETWORK_COLOUR = "#3fb0f2";
const MOST_SEVERE_MARKS = 5000;
const PROJECT_COLOUR = "#00795c";

/** Every line of every road, with its box and its row. */
const roadLines = [...(sitesOfKind.get("segments") ?? []), ...rowsOf("roads")].flatMap((row) =>
  row.lines.map((line) => ({ row, line, box: L.latLngBounds(line) })));
const roadLengths = new Map();
for (const { row, line } of roadLines) {
  roadLengths.set(row.road, (roadLengths.get(row.road) ?? 0) + Math.hypot(line[0][0] - line.at(-1)[0], line[0][1] - line.at(-1)[1]));
}
const placedIntersections = (sitesOfKind.get("intersections") ?? []).filter((site) => isKnown(site.latitude));
const spotOf = (site) => (isKnown(site.latitude) ? [site.latitude, site.longitude] : null);
const wholeNetwork = L.latLngBounds([...roadLines.map(({ box }) => box), ...placedIntersections.map(spotOf)]);
const inert = { interactive: false };

function newMap(element, options = {}) {
  const map = L.map(element, {
    zoomSnap: 0.25, maxZoom: 19, scrollWheelZoom: false, zoomAnimation: false, fadeAnimation: false, attributionControl: false, preferCanvas: true, ...options,
  });
  L.control.scale({ imperial: report.unit === "mi", metric: report.unit !== "mi" }).addTo(map);
  if (report.tiles.url) L.tileLayer(report.tiles.url, { maxZoom: 19, opacity: 0.6 }).addTo(map);
  const credits = [report.mapCredit, report.tiles.url && report.tiles.credit].filter(Boolean);
  if (credits.length) L.control.attribution({ prefix: false }).addAttribution(plain(credits.join("; "))).addTo(map);
  // The wheel scrolls the page until the map is in use.
  map.on("focus", () => map.scrollWheelZoom.enable()).on("blur", () => map.scrollWheelZoom.disable());
  return map;
}

const fit = (map, bounds, maxZoom = 18) => map.fitBounds(bounds, { padding: [24, 24], maxZoom, animate: false });
const textAt = (spot, element, zIndexOffset = 0) =>
  L.marker(spot, { ...inert, keyboard: false, zIndexOffset, icon: L.divIcon({ html: element, className: "map-text", iconSize: [0, 0] }) });
const overlaps = (a, b) => Math.abs(a.x - b.x) < a.halfWidth + b.halfWidth && Math.abs(a.y - b.y) < a.halfHeight + b.halfHeight;

/** A point at this share of the part of a line that is in view, with its direction and that part's length, in pixels. */
function visibleCourse(map, line, view, share) {
  const pieces = line.slice(1).map((spot, n) =>
    L.LineUtil.clipSegment(map.latLngToContainerPoint(line[n]), map.latLngToContainerPoint(spot), view)).filter(Boolean);
  if (!pieces.length) return null;
  const lengths = pieces.map(([from, to]) => from.distanceTo(to));
  const length = lengths.reduce((sum, each) => sum + each);
  let [n, left] = [0, length * share];
  while (n < pieces.length - 1 && left > lengths[n]) left -= lengths[n++];
  const [from, to] = pieces[n];
  const middle = from.add(to.subtract(from).multiplyBy(lengths[n] ? left / lengths[n] : 0));
  const course = lengths[n] > 30 ? to.subtract(from) : pieces.at(-1)[1].subtract(pieces[0][0]);
  return { x: middle.x, y: middle.y, length, angle: length < 3 ? 0 : Math.atan(course.y / (course.x || 1e-9)) };
}

/** Names along the roads in view, the longest roads first, wherever one is clear of the others and of `taken`. */
function roadNames(map, taken) {
  const [bounds, size] = [map.getBounds(), map.getSize()];
  const view = L.bounds([0, 0], size);
  const inView = grouped(roadLines.filter(({ row, box }) => row.road && bounds.intersects(box)), ({ row }) => row.road);
  const roads = [...inView.keys()].sort((a, b) => roadLengths.get(b) - roadLengths.get(a)).slice(0, 5 * MOST_ROAD_NAMES);
  const names = [];
  for (const road of roads) {
    const lines = inView.get(road);
    const text = shorten(road, 28);
    const step = Math.ceil(lines.length / 12);
    const tried = lines.filter((_, n) => n % step === 0);
    const coursesAt = (share) => tried.map(({ line }) => visibleCourse(map, line, view, share)).filter(Boolean).sort((a, b) => b.length - a.length);
    const middles = coursesAt(0.5);
    if (step * middles.reduce((sum, { length }) => sum + length, 0) < 4 * text.length + 20) continue;
    for (const { x, y, angle } of [...middles, ...(middles[0].length > 40 ? OFF_CENTRE.flatMap(coursesAt) : [])]) {
      const [along, across] = [2.9 * text.length + 6, 10];
      const [cos, sin] = [Math.abs(Math.cos(angle)), Math.abs(Math.sin(angle))];
      const box = { x, y, halfWidth: along * cos + across * sin, halfHeight: along * sin + across * cos };
      const isInside = Math.abs(x - size.x / 2) < size.x / 2 - box.halfWidth && Math.abs(y - size.y / 2) < size.y / 2 - box.halfHeight;
      if (!isInside || taken.some((other) => overlaps(box, other))) continue;
      taken.push(box);
      const label = el("span.road-name", text);
      label.style.rotate = `${angle}rad`;
      names.push(textAt(map.containerPointToLatLng([x, y]), label));
      break;
    }
    if (names.length >= Math.min(MOST_ROAD_NAMES, (size.x * size.y) / (map.getZoom() < TOWN_ZOOM ? 25_000 : 9000))) break;
  }
  return names;
}

/** The box about a spot that a name must keep clear of. */
function boxAt(map, spot, halfWidth, halfHeight, rise = 0) {
  const { x, y } = map.latLngToContainerPoint(spot);
  return { x, y: y - rise, halfWidth, halfHeight };
}
const controlBoxes = (map) => [{ x: 25, y: 40, halfWidth: 25, halfHeight: 40 }, { x: 55, y: map.getSize().y - 14, halfWidth: 55, halfHeight: 14 }];

function crashMarks(site) {
  const placed = crashesAt(site).filter((crash) => isKnown(crash.latitude) && crash.fit === "in");
  return placed.reverse().map(({ latitude, longitude, severity }) =>
    textAt([latitude, longitude], el(isSevere(severity) ? "span.crash.severe" : "span.crash", "×"), isSevere(severity) ? 500 : 0));
}

/** The fatal and serious crashes within the dates at the sites that the filters keep, the fatal ones first. */
function severeCrashes() {
  const { kept } = filtered();
  return chosen.layers.has("severe") ? chosen.crashes.severe.filter(({ site }) => kept.has(site)).sort((a, b) => b.severity.localeCompare(a.severity)) : [];
}
const outlinedProjects = () => (chosen.project ? [chosen.project] : chosen.layers.has("projects") ? projects : []);

/** A site, corridor or project, marked from beneath so that its own colour still shows. */
function outlineOf(row, color, weight) {
  const [lines, points] = [row.lines.filter((line) => line.length > 1), row.lines.filter((line) => line.length === 1)];
  const rings = row.kind === "intersections" && spotOf(row) ? [spotOf(row)] : points.flat();
  return [
    L.polyline(lines, { ...inert, color, weight, opacity: 0.8 }),
    ...rings.map((spot) => L.circleMarker(spot, { ...inert, color, radius: weight * 0.75, weight: weight / 4, fillOpacity: 0.25 })),
  ];
}

function closeBounds(row) {
  const spots = row.lines.length ? row.lines.flat() : [spotOf(row)].filter(Boolean);
  return spots.length ? L.latLngBounds(spots).extend(L.latLngBounds(spots).getCenter().toBounds(140)) : null;
}

/** The site with its crashes and the roads around it. In SVG, which prints sharply. */
function drawCloseMap(element, site) {
  const map = newMap(element, { preferCanvas: false, zoomControl: false });
  const drawn = L.layerGroup().addTo(map);
  map.on("moveend", () => {
    const bounds = map.getBounds().pad(0.3);
    const near = roadLines.filter(({ box }) => bounds.intersects(box)).map(({ line }) => line);
    const taken = [controlBoxes(map)[1], boxAt(map, spotOf(site), 8, 8)];
    refill(drawn, [L.polyline(near, { ...inert, color: "#c5ccd1", weight: 4 }), ...outlineOf(site, NETWORK_COLOUR, 16), ...crashMarks(site), ...roadNames(map, taken)]);
  });
  fit(map, closeBounds(site));
  return map;
}

function refill(group, layers) {
  group.clearLayers();
  for (const layer of layers) group.addLayer(layer);
}

function networkMap() {
  const map = newMap(byId("network"));
  const [drawn, labels] = [L.layerGroup().addTo(map), L.layerGroup().addTo(map)];
  const isOn = (name) => chosen.layers.has(name);
  const takesCorner = areaTools(map);
  let [isDrawing, drawnView] = [false, null];
  let clickable = { lines: [], points: [] };

  /** Only what is in view is drawn, each tier of segments as one shape, which keeps a large network quick. */
  function refresh() {
    const [bounds, zoom] = [map.getBounds().pad(0.2), map.getZoom()];
    const scale = Math.min(1.5, Math.max(0.85, (zoom - 7) / 6));
    const { kept: matching, filters } = filtered();
    const lines = roadLines.filter(({ box }) => bounds.intersects(box));
    const tiers = grouped(lines, ({ row }) => (isOn("segments") && matching.has(row) ? tierOf(row) : ordinaryTier));
    const isFew = filters.length > 0 && matching.size < sites.length / 4;
    const isSparse = zoom >= STREET_ZOOM || !roadLines.length || isFew;
    // From afar a segment is too short to see, so the worst are dots too.
    const specks = zoom < TOWN_ZOOM && isOn("segments") && (chosen.project || chosen.kind === "segments")
      ? chosen.matches.segments?.slice(0, chosen.project ? Infinity : DOTTED_SEGMENTS) ?? [] : [];
    const points = [...specks, ...(isOn("intersections") ? chosen.matches.intersections : []).filter((site) => isSparse || tierOf(site) < ordinaryTier)]
      .filter((site) => spotOf(site) && bounds.contains(spotOf(site)));
    const severe = severeCrashes().filter((crash) => spotOf(crash) && bounds.contains(spotOf(crash))).slice(0, MOST_SEVERE_MARKS);
    const corners = address.shape && cornersOf(address.shape);
    const keptOrdinary = isFew && isOn("segments") ? (tiers.get(ordinaryTier) ?? []).filter(({ row }) => matching.has(row)) : [];
    clickable = { lines: lines.filter(({ row }) => row.site_id && isOn("segments")), points };
    const tierLines = (tier) => L.polyline((tiers.get(tier) ?? []).map(({ line }) => line),
      { ...inert, color: report.tiers[tier].colour, weight: Math.max(1.2, report.tiers[tier].width_px * scale * 0.85) });
    // A town's dots would bury its streets.
    const dotScale = !isSparse && points.length > MANY_DOTS ? 0.62 * scale : scale;
    refill(drawn, [
      tierLines(ordinaryTier),
      // Paler behind the few sites of a filter, and narrower where no segment's colour lies on it.
      L.polyline(isOn("network") ? highInjuryNetwork().flatMap((corridor) => corridor.lines) : [],
        { ...inert, color: NETWORK_COLOUR, weight: (isOn("segments") ? 9 : 5) * scale, opacity: isFew ? 0.4 : 1 }),
      ...outlineOf({ lines: outlinedProjects().flatMap((project) => project.lines) }, PROJECT_COLOUR, (chosen.project ? 9 : 7) * scale),
      ...(chosen.outline ? outlineOf(chosen.outline, SERIES_COLOURS[0], 15) : []),
      L.polyline(keptOrdinary.map(({ line }) => line), { ...inert, color: QUIET, weight: 2.5 }),
      ...report.tiers.slice(0, -1).map((_, tier) => tierLines(tier)).reverse(),
      ...points.map((site) => {
        const { colour, width_px: width } = report.tiers[tierOf(site)];
        return L.circleMarker(spotOf(site), { ...inert, radius: (width + 0.8) * dotScale, color: "#fff", weight: 0.8, fillColor: isFew && tierOf(site) === ordinaryTier ? QUIET : colour, fillOpacity: 1 });
      }).reverse(),
      ...severe.reverse().map((crash) => L.circleMarker(spotOf(crash), { ...inert, color: "#000", weight: 1.2, fillOpacity: 1, ...(crash.severity === "K" ? { radius: 4.5 } : { radius: 3, fillColor: "#fff" }) })),
      ...(corners ? [L.polygon(corners, AREA_STYLE)] : []),
    ]);
    const taken = controlBoxes(map);
    refill(labels, [...rankNumbers(taken), ...(isOn("crashes") && isLarge(chosen.site) ? crashMarks(chosen.site) : []), ...roadNames(map, taken)]);
  }

  /** Whether its crashes would stand apart, and not just hide it. */
  const isLarge = (site) => site && closeBounds(site) && map.getBoundsZoom(closeBounds(site)) - map.getZoom() < 2.6;

  /** The chosen site and the best ranks in view whose numbers do not run together. */
  function rankNumbers(taken) {
    const [bounds, numbers] = [map.getBounds().pad(-0.04), []];
    for (const site of [chosen.site, ...(isOn(chosen.kind) ? chosen.list.sites.slice(0, report.listed) : [])]) {
      const spot = site && spotOf(site);
      if (!spot || !bounds.contains(spot) || (numbers.length && site === chosen.site)) continue;
      const box = boxAt(map, spot, 6 + 4 * count(rankOf(site)).length, 11, 18);
      if (site !== chosen.site && taken.some((other) => overlaps(box, other))) continue;
      taken.push(box);
      numbers.push(textAt(spot, el(site === chosen.site ? "span.map-rank.chosen" : "span.map-rank", count(rankOf(site))), 1000));
      if (numbers.length > NUMBERED_SITES) break;
    }
    return numbers;
  }

  /** An intersection wins over the segments that end at it. */
  function siteAt({ containerPoint: point }) {
    const reach = L.latLngBounds([-1, 1].map((side) => map.containerPointToLatLng(point.add([side * CLICK_REACH_PX, side * CLICK_REACH_PX]))));
    const pixel = (spot) => map.latLngToContainerPoint(spot);
    const near = [
      ...clickable.points.filter((site) => reach.contains(spotOf(site))).map((site) => [point.distanceTo(pixel(spotOf(site))) - 7, site]),
      ...clickable.lines.filter(({ box }) => reach.intersects(box)).flatMap(({ row, line }) =>
        line.slice(1).map((spot, n) => [L.LineUtil.pointToSegmentDistance(point, pixel(line[n]), pixel(spot)) + tierOf(row), row])),
    ];
    return near.filter(([distance]) => distance < CLICK_REACH_PX).sort(([a], [b]) => a - b)[0]?.[1];
  }

  const hint = L.tooltip({ direction: "top", offset: [0, -8] });
  map.on("mousemove", (event) => {
    const site = siteAt(event);
    byId("network").style.cursor = site ? "pointer" : "";
    if (site) hint.setLatLng(event.latlng).setContent(el("span", `Rank ${count(rankOf(site))}: ${shorten(site.name, 60)}`)).addTo(map);
    else hint.remove();
  });
  map.on("mouseout movestart", () => hint.remove());
  map.on("click", (event) => takesCorner(event.latlng) || (siteAt(event) && chooseSite(siteAt(event), "click")));

  const view = () => [map.getCenter().lat.toFixed(5), map.getCenter().lng.toFixed(5), map.getZoom()].join(",");
  map.on("moveend", () => {
    if (isDrawing || isSheetOpen()) return;
    refresh();
    if (view() !== drawnView) noteView((drawnView = view()));
  });

  /** Shows the site or corridor that is named, or else all that the filters keep. */
  function frame() {
    const close = chosen.close && closeBounds(chosen.close);
    if (close) return fit(map, close.pad(0.4), 17.5);
    const { kept, filters } = filtered();
    const lines = filters.length ? [...kept].flatMap((site) => (site.lines.length ? site.lines : [[spotOf(site)].filter(Boolean)])) : [];
    fit(map, closeBounds({ lines: [...lines, ...(chosen.project?.lines ?? [])] }) ?? wholeNetwork, 17.5);
  }

  return {
    view,
    /** At the address's view, if it has one. */
    draw(wanted) {
      const [north, east, zoom] = (wanted ?? "").split(",").map(parseFloat);
      isDrawing = true;
      if (!(Math.abs(north) <= 90 && Math.abs(east) <= 360 && zoom >= 0)) frame();
      else if (wanted !== drawnView) map.setView([north, east], zoom, { animate: false, reset: true });
      [isDrawing, drawnView] = [false, view()];
      refresh();
    },
    resize: () => map.invalidateSize(),
    showAll: () => fit(map, wholeNetwork),
    /** Moves only if the site is out of view. */
    reveal: (site) => spotOf(site) && !map.getBounds().contains(spotOf(site)) && map.panTo(spotOf(site), { animate: false }),
  };
}
