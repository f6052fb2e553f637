// What every chart shares, and the charts of the diagnostics.

const INK = "#1d2830";
const QUIET = "#5a6771";
const GRID = "#edf0f2";
// Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
const SERIES_COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", INK];
const SERIES_DASHES = ["solid", "solid", "dashdot", "dot", "longdash", "longdashdot", "solid"];
const RISK_SCALE = [[0, "#fbf0d0"], [0.35, "#eeb23c"], [0.68, "#d9532c"], [1, "#6b0f4a"]];

/** How to draw each kind of chart, by its element's data-draw. */
const drawers = {};

/** Plotly and Leaflet read tags in their labels, so a user's text goes through this. */
const plain = (text) => String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function axis(title, more = {}) {
  return {
    title: { text: plain(title), font: { size: 12, color: QUIET }, standoff: 8 },
    gridcolor: GRID, zerolinecolor: "#c5ccd1", automargin: true, fixedrange: true, exponentformat: "none",
    separatethousands: true, ...more,
  };
}

/** A logarithmic axis with plainly written ticks at 1, 2 and 5, or at the powers of ten where those would crowd. */
function logAxis(title, values, prefix = "") {
  const positive = values.filter((value) => value > 0);
  const decades = Math.log10(Math.max(...positive) / Math.min(...positive));
  const steps = decades > 2.6 ? [1] : decades > 0.9 ? [1, 2, 5] : decades > 0.3 ? [1, 1.5, 2, 3, 5, 7] : null;
  if (!steps) return axis(title, { tickprefix: prefix });
  const tickvals = Array.from({ length: 16 }, (_, n) => steps.map((step) => step * 10 ** (n - 6))).flat();
  return axis(title, { type: "log", tickvals, ticktext: tickvals.map((value) => prefix + tick(value)) });
}

function colourBar(title, more = {}) {
  return { title: { text: title, side: "right", font: { size: 12, color: QUIET } }, thickness: 10, outlinewidth: 0, ...more };
}

function plot(element, traces, layout) {
  // Plotly takes over a second to start, so it waits until a chart is wanted.
  if (!window.Plotly) document.head.append(el("script", byId("plotly").textContent));
  const shared = {
    font: { family: getComputedStyle(document.body).fontFamily, size: 11, color: INK },
    margin: { l: 8, r: 12, t: 8, b: 8 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    hovermode: "closest",
    hoverlabel: { bgcolor: "#fff", bordercolor: "#c5ccd1", font: { color: INK, size: 12 }, namelength: -1 },
    legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom", traceorder: "normal" },
    dragmode: false,
    width: element.clientWidth,
    height: element.clientHeight,
  };
  Plotly.react(element, traces, { ...shared, ...layout }, { displayModeBar: false, showTips: false, doubleClick: false });
}

drawers.exhibit = (element) => {
  const exhibit = JSON.parse(element.nextElementSibling.textContent);
  const named = new Set();
  let drawn = 0;
  const traces = exhibit.series.map(({ name, style, x, y }) => {
    const trace = { name: plain(name), x, y, showlegend: Boolean(name) && !named.has(name), legendgroup: name };
    named.add(name);
    if (style === "guide") return { ...trace, mode: "lines", line: { color: "#8a959e", width: 1.2, dash: "dash" } };
    const turn = drawn++ % SERIES_COLOURS.length;
    const color = SERIES_COLOURS[turn];
    if (style === "bars") return { ...trace, type: "bar", marker: { color, opacity: 0.55 } };
    if (style === "points" || x.length === 1) return { ...trace, mode: "markers", marker: { color, size: x.length === 1 ? 10 : 6 } };
    return { ...trace, mode: "lines", line: { color, width: turn ? 1.7 : 2.4, dash: SERIES_DASHES[turn] } };
  });
  const xs = exhibit.series.flatMap((series) => series.x);
  plot(element, traces, {
    xaxis: exhibit.log_x ? logAxis(exhibit.x_label, xs) : axis(exhibit.x_label),
    yaxis: axis(exhibit.y_label),
    showlegend: named.size > 1,
  });
};

/** Spreads dots evenly about their row, the same way every time. */
const jitter = (index) => ((index * 0.618034) % 1) - 0.5;

const shapOf = (element) => report.shap[element.closest("[data-kind]").dataset.kind];

drawers.shapSummary = (element) => {
  const { features } = shapOf(element);
  const dots = features.flatMap((feature, row) =>
    feature.multipliers.map((x, n) => ({ x, y: row + 0.6 * jitter(n), percentile: feature.percentiles[n] })));
  const trace = (some, marker) => ({
    x: some.map((dot) => dot.x), y: some.map((dot) => dot.y), mode: "markers", hoverinfo: "skip",
    marker: { size: 4.5, opacity: 0.8, ...marker },
  });
  const valued = dots.filter((dot) => dot.percentile !== null);
  plot(element, [
    trace(dots.filter((dot) => dot.percentile === null), { color: "#8a959e" }),
    trace(valued, {
      color: valued.map((dot) => dot.percentile), cmin: 0, cmax: 100,
      colorscale: [[0, "#0072b2"], [0.5, "#c9c2b8"], [1, "#d55e00"]],
      colorbar: colourBar("Feature's value (percentile)", { len: 0.7 }),
    }),
  ], {
    showlegend: false,
    xaxis: logAxis(`Multiplier on ${shapOf(element).target}`, dots.map((dot) => dot.x), "×"),
    yaxis: axis("", {
      tickvals: features.map((_, row) => row), ticktext: features.map((feature) => plain(shorten(feature.label, 52))),
      range: [features.length - 0.4, -0.6], zeroline: false,
    }),
    shapes: [{ type: "line", x0: 1, x1: 1, yref: "paper", y0: 0, y1: 1, line: { color: QUIET, width: 1 } }],
  });
};

drawers.shapDependence = (element) => {
  const { label, values, categories, multipliers } = shapOf(element).features[element.dataset.feature];
  const known = values.filter((value) => value !== null);
  // A value that is all but zero would segment a logarithmic axis over empty decades.
  const spansDecades = Math.min(...known) > Math.max(...known) / 20_000 && Math.max(...known) > 50 * Math.min(...known);
  const x = categories.length ? values.map((value, n) => (value === null ? null : value + 0.5 * jitter(n))) : values;
  const ticks = { tickvals: categories.map((_, n) => n), ticktext: categories.map((name) => plain(shorten(name, 18))), zeroline: false };
  plot(element, [{ x, y: multipliers, mode: "markers", hoverinfo: "x+y", marker: { color: SERIES_COLOURS[0], size: 5, opacity: 0.55 } }], {
    xaxis: spansDecades ? logAxis(label, known) : axis(label, categories.length ? ticks : {}),
    yaxis: logAxis(`Multiplier on ${shapOf(element).target}`, multipliers, "×"),
  });
};
