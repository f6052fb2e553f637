// A network without geometry: a strip for each route with a listed site, the route of the worst site first.
// Each has its own scale: on a shared one, a town's route would be a speck beside an interstate.

const STRIP_ROWS = 10;
const LEAST_ROWS = 3;
const ROW_PX = 49;
/** So that a stub of a route looks like one. */
const LEAST_STRIP_SPAN = 1;
const HALO = "1px 1px 1px #fff, -1px -1px 1px #fff, 1px -1px 1px #fff, -1px 1px 1px #fff";

const around = (centre, span) => [centre - span / 2, centre + span / 2];
const spanOf = ([from, to]) => to - from;

/** The largest of 1, 2 or 5 times a power of ten that is no more than this. */
function roundBelow(most) {
  const power = 10 ** Math.floor(Math.log10(most));
  return power * ([5, 2, 1].find((step) => step * power <= most) ?? 1);
}

function networkStrips() {
  const element = byId("network");
  const segments = sitesOfKind.get("segments") ?? [];
  const onRoute = grouped(segments, (site) => site.route_id);
  const routes = new Map(rowsOf("routes").map((route) =>
    [route.route_id, { ...route, span: Math.max(route.to_measure - route.from_measure, LEAST_STRIP_SPAN) }]));
  const along = (row, measure) => (measure - routes.get(row.route_id).from_measure) / routes.get(row.route_id).span;
  const middleOf = (row) => along(row, (row.from_measure + row.to_measure) / 2);
  const listed = () => (chosen.kind === "segments" ? chosen.list.sites : chosen.matches.segments ?? []).slice(0, chosen.project ? Infinity : report.listed);
  const rowNames = () => [...new Set([...listed(), chosen.outline ?? {}, chosen.project ?? {}].map((row) => row.route_id))].filter((name) => routes.has(name));
  const WHOLE = { x: [-0.03, 1.03], top: 0 };
  let view = { ...WHOLE };

  /** Round measures under each strip. */
  function mileposts(names) {
    const posts = { mode: "text", textfont: { size: 10, color: QUIET }, hoverinfo: "skip", x: [], y: [], text: [] };
    const margin = 0.02 * spanOf(view.x);
    const [left, right] = [Math.max(view.x[0] + margin, 0), Math.min(view.x[1] - margin, 1)];
    names.forEach((name, y) => {
      if (!isInView(y)) return;
      const { from_measure: from, span } = routes.get(name);
      const step = roundBelow(Math.max((spanOf(view.x) * span * 150) / element.clientWidth, 0.01));
      for (let n = Math.ceil((from + left * span) / step - 1e-9); n * step <= from + right * span + 1e-9; n++) {
        posts.x.push((n * step - from) / span);
        posts.y.push(y + 0.34 * rowScale(names));
        posts.text.push(tick(n * step));
      }
    });
    return posts;
  }
  /** Fewer rows are taller, and what stands beside a strip must stay as near. */
  const rowScale = (names) => Math.min(names.length / LEAST_ROWS, 1);
  const isInView = (y) => y >= view.top - 1 && y <= view.top + STRIP_ROWS;

  function refresh() {
    if (!routes.size || !element.clientWidth) return;
    const names = rowNames();
    const rows = Math.max(1, Math.min(names.length, STRIP_ROWS));
    view.top = Math.max(0, Math.min(view.top, names.length - rows));
    element.style.maxHeight = `${ROW_PX * (Math.max(rows, LEAST_ROWS) + 1)}px`;
    const rowOf = (row) => names.indexOf(row.route_id);
    const lines = (spans, color, width) => ({
      x: spans.flatMap((row) => [along(row, row.from_measure), along(row, row.to_measure), null]),
      y: spans.flatMap((row) => [rowOf(row), rowOf(row), null]), mode: "lines", line: { color, width }, hoverinfo: "skip",
    });
    const drawnNames = names.filter((_, y) => isInView(y));
    const drawn = drawnNames.flatMap((name) => onRoute.get(name) ?? []);
    const whole = segments.length < report.kinds.segments.total ? drawnNames.map((name) => routes.get(name)) : drawn;
    const dots = listed().filter((site) => isInView(rowOf(site)));
    const outline = routes.has(chosen.outline?.route_id) ? [chosen.outline] : [];
    const { kept } = filtered();
    const onStrips = (rows) => rows.filter((row) => drawnNames.includes(row.route_id));
    const projectSites = chosen.project ? onStrips([...kept]) : chosen.layers.has("projects") ? drawn.filter((site) => siteRows("members", site).length) : [];
    const severe = severeCrashes().filter(({ site, measure }) => isKnown(measure) && drawnNames.includes(site.route_id)).reverse();
    const numbered = [];
    for (const site of [...outline.filter((row) => row.site_id), ...dots]) {
      const isClear = numbered.every((other) => other.route_id !== site.route_id || Math.abs(middleOf(other) - middleOf(site)) > (spanOf(view.x) * 40) / element.clientWidth);
      const isInside = middleOf(site) > view.x[0] && middleOf(site) < view.x[1] && rowOf(site) >= view.top && rowOf(site) < view.top + rows;
      if (isClear && isInside && numbered.length < 3 * STRIP_ROWS) numbered.push(site);
    }
    dots.reverse();
    const isFirst = !element.layout;
    const movable = { fixedrange: false, zeroline: false, showgrid: false };
    plot(element, [
      lines(chosen.layers.has("network") ? onStrips(highInjuryNetwork()) : [], NETWORK_COLOUR, 19),
      lines(projectSites, PROJECT_COLOUR, 13),
      lines(outline, SERIES_COLOURS[0], 15),
      lines(whole, report.tiers[ordinaryTier].colour, 3),
      ...report.tiers.slice(0, -1).map(({ colour }, tier) => lines(drawn.filter((site) => kept.has(site) && tierOf(site) === tier), colour, 7)).reverse(),
      {
        x: dots.map(middleOf), y: dots.map(rowOf), mode: "markers", customdata: dots.map((site) => site.site_id), hoverinfo: "text",
        hovertext: dots.map((site) => `Rank ${count(rankOf(site))}: ${plain(site.name)}`),
        marker: {
          color: dots.map((site) => report.tiers[tierOf(site)].colour), opacity: 1,
          size: dots.map((site) => (tierOf(site) === ordinaryTier ? 3 : rankOf(site) <= NUMBERED_SITES ? 11 : 7)),
          line: { color: dots.map((site) => (site === chosen.site ? SERIES_COLOURS[0] : "#fff")), width: dots.map((site) => (site === chosen.site ? 3 : 0.5)) },
        },
      },
      {
        x: severe.map(({ site, measure }) => along(site, measure)), y: severe.map(({ site }) => rowOf(site) - 0.25 * rowScale(names)), mode: "markers", hoverinfo: "skip",
        marker: { color: severe.map(({ severity }) => (severity === "K" ? "#000" : "#fff")), size: severe.map(({ severity }) => (severity === "K" ? 7 : 5)), opacity: 1, line: { color: "#000", width: 1 } },
      },
      mileposts(names),
    ], {
      showlegend: false,
      dragmode: "pan",
      xaxis: axis(`Position (${report.unit === "mi" ? "miles" : "km"}), each route to its own scale`, { ...movable, range: [...view.x], showticklabels: false }),
      yaxis: axis("Route", {
        ...movable, range: [view.top + rows - 0.45, view.top - 0.6],
        tickvals: names.map((_, y) => y), ticktext: names.map((name) => `${plain(shorten(name, 28))} `),
      }),
      annotations: numbered.map((site) => ({
        x: middleOf(site), y: rowOf(site), text: `<b>${count(rankOf(site))}</b>`, showarrow: false, yshift: severe.length ? 23 : 16, borderpad: 0,
        font: { shadow: HALO, color: site === chosen.site ? SERIES_COLOURS[0] : INK },
      })),
    });
    if (!isFirst) return;
    element.on("plotly_click", ({ points }) => chooseSite(siteById.get(points[0].customdata), "click"));
    element.on("plotly_doubleclick", () => zoom(0.4));
    element.on("plotly_relayout", (change) => {
      if (!("xaxis.range[0]" in change)) return;
      setTimeout(show, 0, { x: [...element.layout.xaxis.range], top: Math.round(element.layout.yaxis.range[1] + 0.6) });
    });
  }

  const viewText = () => [...view.x.map((x) => Number(x.toFixed(5))), view.top].join(",");
  function show(wanted) {
    view = { ...wanted };
    refresh();
    noteView(viewText());
  }
  const zoom = (factor) => show({ ...view, x: around((view.x[0] + view.x[1]) / 2, spanOf(view.x) * factor) });
  const topFor = (row) => rowNames().indexOf(row.route_id) - STRIP_ROWS / 2;

  /** On the site or corridor that is named, or else on the sites that the filters keep if they share a route. */
  function framed() {
    const rows = chosen.close ? [chosen.close] : filtered().filters.length ? chosen.matches.segments ?? [] : [];
    if (!routes.has(rows[0]?.route_id) || rows.some((row) => row.route_id !== rows[0].route_id)) return { ...WHOLE };
    const ends = rows.flatMap((row) => [along(row, row.from_measure), along(row, row.to_measure)]).sort((a, b) => a - b);
    const span = Math.max((chosen.close ? 6 : 1.06) * (ends.at(-1) - ends[0]), 0.03);
    return { x: span > 1 ? WHOLE.x : around((ends[0] + ends.at(-1)) / 2, span), top: topFor(rows[0]) };
  }

  drawers.strips = refresh;
  byId("zoom-in").onclick = () => zoom(0.5);
  byId("zoom-out").onclick = () => zoom(2);
  return {
    view: viewText,
    draw(wanted) {
      const [left, right, top] = (wanted ?? "").split(",").map(parseFloat);
      view = left < right && right - left < 100 && Number.isInteger(top) ? { x: [left, right], top } : framed();
      refresh();
    },
    resize: () => {},
    showAll: () => show(WHOLE),
    reveal(site) {
      if (!routes.has(site.route_id)) return;
      const [x, y] = [middleOf(site), rowNames().indexOf(site.route_id)];
      const [isAlong, isAmong] = [x > view.x[0] && x < view.x[1], y >= view.top && y < view.top + STRIP_ROWS];
      if (!isAlong || !isAmong) show({ x: isAlong ? view.x : around(x, spanOf(view.x)), top: isAmong ? view.top : topFor(site) });
    },
  };
}
