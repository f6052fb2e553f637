// The before-after studies: each treatment's chart, and the list of projects with its search.

const BUILT_AT_ONCE = 25;

drawers.study = (element) => {
  const { years: points, is_failed: isFailed } = JSON.parse(element.nextElementSibling.textContent)[element.parentNode.querySelector("select").selectedIndex];
  const color = isFailed ? "#8a959e" : SERIES_COLOURS[0];
  const x = points.map((point) => point.year_from_works);
  const label = (text, more) => ({ text, showarrow: false, yref: "paper", ...more });
  plot(element, [{
    x, y: points.map((point) => 100 * point.share), mode: "markers", hoverinfo: "text", cliponaxis: false,
    text: points.map((point) => `${crashCount(point.observed_crashes)}, ${figure(point.expected_crashes)} expected<br>at ${counted(point.projects, "project")}`),
    marker: { size: 8, color: points.map((point) => (point.is_partial ? "#fff" : color)), line: { color, width: 1.5 } },
    error_y: { color, thickness: 1, width: 0, array: points.map((point) => 100 * (point.high - point.share)), arrayminus: points.map((point) => 100 * (point.share - point.low)) },
  }], {
    margin: { l: 8, r: 12, t: 20, b: 8 },
    xaxis: axis("Years from the works (0 is the rest of that year)", { dtick: x.at(-1) - x[0] > 12 ? 2 : 1, range: [x[0] - 0.6, x.at(-1) + 0.6], zeroline: false, showgrid: false }),
    yaxis: axis("Crashes, as % of expected", { range: [0, 105 * Math.max(1.2, ...points.map((point) => point.high))] }),
    shapes: [
      { type: "line", xref: "paper", x0: 0, x1: 1, y0: 100, y1: 100, line: { color: QUIET, width: 1.2, dash: "dash" } },
      { type: "line", x0: -0.5, x1: -0.5, yref: "paper", y0: 0, y1: 1, line: { color: SERIES_COLOURS[1], width: 2 } },
    ],
    annotations: [
      label("Works", { x: -0.5, y: 1, yanchor: "bottom", font: { color: SERIES_COLOURS[1] } }),
      ...(isFailed ? [label("Failed its self-checks: no finding", { xref: "paper", x: 0.5, y: 0.03, bgcolor: "#f7dfa5", borderpad: 3 })] : []),
    ],
  });
};
for (const figure of document.querySelectorAll(".study")) figure.querySelector("select").onchange = () => drawers.study(figure.querySelector(".chart"));

const built = rowsOf("built");
const factor = (value) => formatted(value, { minimumFractionDigits: 2, maximumFractionDigits: 2 });

function builtRows(project) {
  const { name, title, site_id: siteId, cmf, is_failed: isFailed } = project;
  const site = siteById.get(siteId);
  const place = project.place ?? site?.name ?? name;
  const cell = (kind, label, ...content) => withAttributes(el(kind, content), { "data-label": label });
  const figures = !isKnown(cmf) ? withAttributes(el("td.number.quiet", "Left out"), { colspan: 4 }) : [
    cell("td.number", "Crashes after", count(project.observed_after)),
    cell("td.number", "Expected", figure(project.expected_without)),
    cell("td.number", "CMF", isFailed ? factor(cmf) : el("strong", factor(cmf)), el("small", `${factor(project.cmf_low)} to ${factor(project.cmf_high)}`)),
    cell("td.number.all", "Benefit so far", isFailed ? el("span.badge.caution", "Study failed: no finding") : dollars(project.benefit_usd)),
  ];
  return el(isFailed ? "tbody.failed" : "tbody",
    el("tr",
      withAttributes(el("th", site ? linkTo("site", siteId, place) : place, place !== name && el("small", name)), { scope: "rowgroup" }),
      el("td.all", title, project.end_date && el("small", `finished ${project.end_date}`)), figures),
    el("tr", withAttributes(el("td", unbroken(project.sentence)), { colspan: 6 })));
}

const builtText = (project) => [project.name, project.place ?? siteById.get(project.site_id)?.name, project.title].join(" ");
const builtWith = wordSearch(built, builtText, spelling.usual);

/** Every word must be there whole: "5 Ave" is not 55th Avenue. An id comes first, then the words in their order. */
function findBuilt(query, isUnfinished) {
  const [found, phrase] = [builtWith(query, isUnfinished), query.toLowerCase()];
  const closeness = (project) => (project.name.toLowerCase() === phrase) + builtText(project).toLowerCase().includes(phrase);
  const byCloseness = grouped(built.filter((project) => found.has(project)), closeness);
  return [2, 1, 0].flatMap((each) => byCloseness.get(each) ?? []);
}

function fillBuilt(most) {
  const query = byId("built-search").value.trim();
  const whole = query ? findBuilt(query, false) : built;
  const matches = whole.length ? whole : findBuilt(query, byId("built-search").value.endsWith(query));
  const table = byId("built-table");
  table.replaceChildren(table.tHead, ...matches.slice(0, most).map(builtRows));
  byId("built-count").textContent = [
    query ? `${counted(matches.length, "row matches", "rows match")} “${query}”.` : `${counted(matches.length, "row")}.`,
    matches.length > whole.length && takenAsStart(query),
    matches.length > most && `These are the ${count(most)} ${query ? "closest" : "with the most crashes expected"}.`,
    report.builtCut > 0 && `To keep this file small, ${count(report.builtCut)} more are only in results.xlsx.`,
  ].filter(Boolean).join(" ");
  byId("built-more").hidden = matches.length <= most;
  byId("built-more").onclick = () => fillBuilt(2 * most);
}

if (byId("built-table")) {
  byId("built-search").oninput = () => fillBuilt(BUILT_AT_ONCE);
  fillBuilt(BUILT_AT_ONCE);
}
