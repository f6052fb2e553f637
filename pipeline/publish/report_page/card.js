// The chosen site's card, and its sheet for the field. They share their parts.

const WHOLE_YEAR = 0.98;
const SHEET_CRASHES = 22;
const CONTROLS = { signal: "signals", all_way_stop: "all-way stop", minor_stop: "stop on the minor road", stop: "stop signs", roundabout: "roundabout", none: "no control" };

/** With the figures that only the sites with a full card have. */
const detailed = (site) => ({ ...site, ...siteRows("details", site)[0] });
const hasCard = (site) => siteRows("details", site).length > 0;
const traffic = (site) => site.aadt ?? site.aadt_major;

/** A table from headings and rows of cells. A heading that ends in # is of numbers. */
function tableOf(headings, rows) {
  const kind = (n) => (headings[n].endsWith("#") ? ".number" : "");
  return el("table",
    el("thead", el("tr", headings.map((heading, n) => el(`th${kind(n)}`, heading.replace(/#$/, ""))))),
    el("tbody", rows.map((cells) => el("tr", cells.map((cell, n) => el(`td${kind(n)}`, cell))))));
}

function siteHead(site) {
  const [kind, view] = [report.kinds[site.kind], viewOf(site)];
  const rank = el("span.rank", el("small", "Rank"), count(site[`rank_${view}`]));
  rank.style.borderColor = report.tiers[site[`tier_${view}`]].colour;
  const what = site.kind === "segments"
    ? [`Segment of ${figure(site.length, 2)}\u00a0${report.unit}`]
    : ["Intersection", site.legs && `${site.legs} legs`, site.control && CONTROLS[site.control] + (site.control_source === "crash_reports" ? ", by its crash reports" : "")];
  const volumes = [traffic(site), site.aadt_minor].filter(isKnown).map(count).join(" and ");
  const { label, unit } = kind.views[view];
  const observed = observedAt(site);
  return [
    el("div.site-head", rank, el("div", el("h3", site.name), el("p.quiet", [...what, volumes ? `${volumes} vehicles a day` : "traffic not counted"].filter(Boolean).join(" · ")))),
    el(observed.deaths + observed.serious ? "p.harm.severe" : "p.harm", harmLines(observed), " ",
      el("small", harmCaveats(observed), chosen.dates && ` ${harmInAllYears(site)} The rank and the forecast rest on all years.`)),
    el("p.ranked", `Ranked by ${label[0].toLowerCase()}${label.slice(1)} ${unit}: ${figure(site[`value_${view}`])}`,
      site.group_rank && `. Rank ${count(site.group_rank)} in its group, ${site.site_group.replaceAll("_", " ")}`),
  ];
}

function siteFacts(site) {
  const { hasKa, years: allYears } = report.kinds[site.kind];
  const span = years(site.history_years ?? allYears);
  const fact = (name, value, note) => el("div", el("dt", name), el("dd", value, " ", note && el("small", note)));
  const active = ["pedestrian", "bicycle"].filter((name) => isKnown(site[`expected_${name}`]));
  const observed = observedAt(site);
  const seen = (name) => isKnown(observed[name]) && `${crashCount(observed[name])} ${chosen.dates ? "in these dates" : `in ${span}`}`;
  if (!hasCard(site)) return el("dl.facts", fact("Expected crashes a year", figure(site.expected_crashes)));
  return [
    site.treated && el("p.cautions", `Built here: ${site.treated}`),
    site.cautions && el("p.cautions", site.cautions),
    el("dl.facts",
      fact("Expected crashes a year", figure(site.expected_crashes), `90\u00a0% interval ${figure(site.expected_low)} to ${figure(site.expected_high)}`),
      hasKa && fact("Of them fatal or serious", figure(site.expected_ka, 2), seen("severe")),
      active.map((name) => fact(`Of them ${name}`, figure(site[`expected_${name}`], 2), isKnown(site[`observed_${name}`]) && seen(name))),
      fact("Excess over similar sites", `${site.excess_crashes > 0 ? "+" : ""}${figure(site.excess_crashes)}`, "crashes a year"),
      fact("Chance it is in the worst 5\u00a0%", chance(site.p_top_5pct), chosen.view !== report.kinds[site.kind].ownView && "of the main ranking")),
    el("p.note", `Level of service of safety: ${count(site.loss_level)} (1 is best, 4 worst)`),
  ];
}

const allYearsMark = () => chosen.dates && el("small.quiet", " (all years)");
const siteDiagnosis = (site) => site.diagnosis && [el("h4", "What is wrong here", allYearsMark()), el(site.flags ? "p.diagnosis.flagged" : "p.diagnosis", unbroken(site.diagnosis))];

function siteHistory(site) {
  const keys = [["observed", "Observed"], report.kinds[site.kind].hasKa && ["severe", "KA"], ["expected", "Expected, with interval"], ["predicted", "Similar sites"]];
  const { until } = report.history;
  return [
    el("h4", "Crashes by year", !until.endsWith("12-31") && el("small.quiet", ` (years that end on ${dayName(until).slice(0, -5)})`)),
    el("ul.legend.history-key", keys.filter(Boolean).map(([key, label]) => el("li", el(`i.${key}`), label))),
    historyChart(site),
  ];
}

function svg(tag, attributes, ...children) {
  const element = withAttributes(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes);
  element.append(...children.flat(Infinity));
  return element;
}

/** Without Plotly, which takes longer to start than all the rest of the page. */
function historyChart(site) {
  const periods = siteRows("history", site);
  const isWhole = (period) => period.years >= WHOLE_YEAR;
  const nameOf = ({ first_day: first, last_day: last }) => (first.slice(0, 4) === last.slice(0, 4) ? first.slice(0, 4) : `${first.slice(0, 4)}–${last.slice(2, 4)}`);
  // A part of a year is drawn at its yearly rate, so that it compares with the lines.
  const yearly = (period, crashes) => (isWhole(period) ? crashes : period.years ? crashes / period.years : 0);
  const similar = site.expected_crashes - site.excess_crashes;
  const top = Math.max(site.expected_high, similar, ...periods.map((period) => yearly(period, period.observed_crashes))) || 1;
  const [left, base, height] = [10, 78, 68];
  const y = (value) => `${base - (height * value) / top}%`;
  const band = (x, width, low, high, fill) => svg("rect", { x: `${x}%`, width: `${width}%`, y: y(high), height: `${(height * (high - low)) / top}%`, fill });
  const level = (value, stroke, more) => svg("line", { x1: `${left}%`, x2: "100%", y1: y(value), y2: y(value), stroke, ...more });
  const step = roundBelow(top / 2);
  const ticks = Array.from({ length: Math.floor(top / step) + 1 }, (_, n) => n * step);
  const slot = (100 - left) / periods.length;
  const middle = (n) => `${left + slot * (n + 0.5)}%`;
  const told = periods.map((period) => `${period.observed_crashes} in ${nameOf(period)}`).join(", ");
  return svg("svg", { class: "history", role: "img", "aria-label": `Crashes by year: ${told}` },
    ticks.map((value) => [level(value, GRID), svg("text", { x: `${left - 1.5}%`, y: y(value), dy: 4, "text-anchor": "end" }, tick(value))]),
    periods.map((period, n) => [[period.observed_crashes, "#b4bcc4"], [period.observed_ka ?? 0, report.tiers[0].colour]].map(([crashes, fill]) =>
      band(left + slot * (n + 0.2), 0.6 * slot, 0, yearly(period, crashes), fill))),
    band(left, 100 - left, site.expected_low, site.expected_high, "rgba(0,114,178,0.16)"),
    level(site.expected_crashes, SERIES_COLOURS[0], { "stroke-width": 2 }),
    level(similar, INK, { "stroke-width": 1.3, "stroke-dasharray": "3 3" }),
    periods.map((period, n) => [
      svg("text", { class: "crashes", x: middle(n), y: y(yearly(period, period.observed_crashes)), dy: -3 }, period.years ? count(period.observed_crashes) : ""),
      svg("text", { x: middle(n), y: y(0), dy: 13 }, periods.length > 8 ? nameOf(period).slice(-2) : nameOf(period)),
      svg("text", { x: middle(n), y: y(0), dy: 25 }, isWhole(period) ? "" : period.years ? "(part)" : "(no data)"),
    ]));
}

function siteReasons(site) {
  const reasons = [site.reason_1, site.reason_2, site.reason_3].filter(Boolean);
  const kind = report.kinds[site.kind];
  const factors = siteRows("factors", site).map(({ feature, multiplier, bar }) => {
    const mark = el(bar > 0 ? "i.up" : "i.down");
    mark.style.width = `${50 * Math.abs(bar)}%`;
    const effect = multiplier >= 1.995 ? `${figure(multiplier, 2)}\u00a0times` : `${multiplier >= 1 ? "+" : ""}${count(100 * (multiplier - 1))}\u00a0%`;
    return el("tr", el("th", feature), el("td", mark), el("td", effect));
  });
  return [
    el("h4", chosen.view === kind.ownView ? "Why it ranks here" : `Why it is rank ${count(site[`rank_${kind.ownView}`])} in the main ranking`),
    reasons.length ? el("ol.reasons", reasons.map((reason) => el("li", unbroken(reason)))) : el("p.quiet", "No factor stands out for this site."),
    factors.length > 0 && el("table.factors", el("caption", `Effects on its ${kind.explained}, against a typical site`), factors),
    el("p.note", "The effects multiply. They are associations in the data, not causes, and do not say what a treatment would achieve."),
  ];
}

const siteBackground = (site) => (hasCard(site) ? [siteHistory(site), siteReasons(site)]
  : el("p.note", `To keep this file small, this site's reasons and treatments are left out. results.xlsx has them, under ${site.site_id}.`));

function sheetPatterns(site) {
  const patterns = siteRows("patterns", site).filter((row) => row.pattern in report.patternLabels);
  const seen = patterns.sort((a, b) => b.flagged - a.flagged || b.observed_crashes - a.observed_crashes);
  const rows = seen.map((row) => [
    row.flagged ? [el("strong", report.patternLabels[row.pattern]), " ", el("small.standing", "stands out")] : report.patternLabels[row.pattern],
    count(row.observed_crashes), share(row.recorded_crashes ? row.observed_crashes / row.recorded_crashes : null), share(row.similar_share), figure(row.expected_crashes, 2),
  ]);
  return rows.length > 0 && [el("h4", "Patterns against similar sites", allYearsMark()), el("div.scroll", tableOf(["Kind of crash", "Crashes#", "Share here#", "At similar sites#", "Expected a year#"], rows))];
}

/** The rows in this many runs of about equal length, for tables side by side. */
function inParts(rows, parts) {
  const size = Math.ceil(rows.length / parts);
  return Array.from({ length: parts }, (_, n) => rows.slice(n * size, (n + 1) * size)).filter((part) => part.length);
}

/** Among several files, each is told by the end of its name, where a year or a number usually stands. */
function rowInFile({ source_file: file, source_row: row }) {
  const isOneOfSeveral = file && report.tables.crashes.columns.source_file.words.length > 1;
  return `${isOneOfSeveral ? `${file.replace(/^.+(.{15})$/, "…$1")} ` : ""}row ${row}`;
}

function crashList(site, most, parts) {
  const all = crashesAt(site);
  const shown = all.slice(0, most);
  const words = (crash) => {
    const marked = ["pedestrian", "bicycle"].filter((name) => crash[name] && crash.crash_group !== name);
    const kind = report.patternLabels[crash.crash_group]?.toLowerCase() ?? crash.crash_type ?? crash.crash_group?.replaceAll("_", "-");
    const conditions = [crash.light_condition, crash.surface_condition].filter((name) => name && !["daylight", "dry"].includes(name));
    const several = crash.crashes > 1 && `${count(crash.crashes)} crashes`;
    const listed = (...items) => items.flat().filter(Boolean).join(", ").replace("snow_ice", "snow or ice").replaceAll("_", " ");
    const hurt = report.casualties.unit === "people" && crash.deaths + crash.serious_injuries > 1 &&
      [crash.deaths && `${crash.deaths} killed`, crash.serious_injuries && `${crash.serious_injuries} seriously hurt`];
    if (!crash.description) return shorten(listed(several, hurt, kind, marked, conditions), 44);
    const isTold = crash.description !== "No party recorded";
    return el("span.movement", diagramKey(crash.symbol), " ", listed(several, hurt, isTold ? abbreviated(crash.description) : kind, conditions));
  };
  // Counts of casualties tell fewer levels apart than the letters suggest.
  const severity = (crash) =>
    (crash.severity_from_counts && { C: "injury", O: isKnown(crash.injuries) ? "no injury" : "not KA" }[crash.severity]) || (crash.severity ?? MISSING);
  const rows = shown.map((crash) => [`${crash.date.slice(0, { year: 4, month: 7 }[crash.date_precision])} ${crash.time ?? ""}${crash.fit === "unsure" ? " (unsure)" : ""}`, severity(crash), words(crash), crash.crash_id ? shorten(crash.crash_id, 18) : rowInFile(crash)]);
  const sum = (crashes) => crashes.reduce((total, crash) => total + crash.crashes, 0);
  const rest = site.lacks_crashes ? "To keep this file small, only the fatal and serious ones are here; crashes.csv has them all. "
    : shown.length < all.length && `These are ${count(sum(shown))} of ${count(sum(all))}; the site's card and crashes.csv have them all. `;
  return !rows.length ? el("p.quiet", rest || `None from ${periodWords()}.`) : [
    el(parts > 1 ? "div.pair.crash-list" : "div.crash-list", inParts(rows, parts).map((part) => el("div.scroll", tableOf(["When", "Severity", "What", shown.some((crash) => crash.crash_id) ? "Report" : "In the file"], part)))),
    el("p.note", rest, shown.some((crash) => crash.severity) && `K is fatal, A serious${shown.some((crash) => crash.severity_from_counts) ? "" : ", B minor, C possible injury, O damage only"}.`,
      diagramOf(site) && " The letter before a movement is its symbol on the collision diagram."),
  ];
}

const replaceContent = (element, ...children) => element.replaceChildren(...el("div", ...children).childNodes);

/** Its rows are made when it is opened, since a site may have thousands. */
function crashFold(site) {
  const { crashes, unsure } = observedAt(site);
  if (crashes === 0 && !unsure) return null;
  const fold = el("details.site-crashes", el("summary", `The crashes${chosen.dates ? " in these dates" : ""}, the gravest first`));
  fold.ontoggle = () => fold.children.length === 1 && fold.append(el("div", crashList(site, Infinity, 1)));
  return fold;
}

function studyCommand(site) {
  const id = /^[\w.:+@=,/-]+$/.test(site.site_id) ? site.site_id : `'${site.site_id.replaceAll("'", "'\\''")}'`;
  const dates = ["since", "until"].filter((key) => isDay(address[key])).map((key) => ` --${key} ${address[key]}`).join("");
  return el("p.note.study-command", "For a full study, with this report's folder as RUN: ", el("code", `roadrisk study RUN --place ${id}${dates} --out DIR`));
}

/** Says what became of an id that is no site of this report. */
function unknownSite(id) {
  const [former] = siteRows("former", { site_id: id });
  if (!former) {
    const why = sites.length < everySite ? "It may be a lower-ranked site, which results.xlsx has, or the link may be from another network." : "The link may be damaged, or from another network's report.";
    return [el("h3", "No such site"), el("p", `This report does not hold ${id}. ${why}`)];
  }
  const heirs = former.now_site_ids?.split("; ") ?? [];
  return [
    el("h3", "No longer a site"),
    el("p", `${former.name ?? id} was ${former.fate} when the roads changed.`, heirs.length > 0 && " These lie there now:"),
    el("ul", heirs.map((heir) => el("li", siteById.has(heir) ? linkTo("site", heir, siteById.get(heir).name) : heir))),
  ];
}

function showCard() {
  byId("site").scrollTop = 0;
  if (!chosen.site) {
    return replaceContent(byId("site-body"), el("div.no-site", chosen.unknownId ? unknownSite(chosen.unknownId) : [el("h3", "No site matches"), el("p", searched().message)]));
  }
  const site = detailed(chosen.site);
  const links = el("p.site-links", linkWith({ sheet: site.site_id, site: null }, "Site sheet to print"), linkWith({ site: site.site_id }, "Link to this site"));
  replaceContent(byId("site-body"),
    !filtered().kept.has(chosen.site) && el("p.cautions", "The search and the filters leave this site out of the list."),
    chosen.corridor && isInCorridor(site, chosen.corridor) && el("p.cautions", `One segment of corridor ${chosen.corridor.corridor_rank}: ${chosen.corridor.name}`),
    siteHead(site), links,
    el("div", siteDiagnosis(site), crashFold(site), siteFacts(site), hasCard(site) ? cardTreatments(site) : siteProjects(site)),
    el("div", cardDiagram(site), siteBackground(site), studyCommand(site)));
}

let sheetMap = null;
const isSheetOpen = () => !byId("site-sheet").hidden;

function showSheet(isOpen) {
  sheetMap?.remove();
  sheetMap = null;
  byId("site-sheet").hidden = !isOpen;
  document.body.classList.toggle("sheet-open", isOpen);
  fillDiagramPage(isOpen && chosen.site);
  if (!isOpen) return replaceContent(byId("sheet-body"));
  const site = detailed(chosen.site);
  const map = closeBounds(site) && el("div.map");
  const position = isKnown(site.latitude) ? ` · ${site.latitude.toFixed(5)}, ${site.longitude.toFixed(5)}` : "";
  replaceContent(byId("sheet-body"),
    siteHead(site),
    el("div.pair",
      el("div", map, map && el("p.note", "North is up. Crosses are crashes, the large ones fatal or serious."), el("p.note", `Site ${site.site_id}${position}`), siteDiagnosis(site), sheetPatterns(site)),
      el("div", siteFacts(site), siteBackground(site))),
    hasCard(site) ? sheetTreatments(site) : siteProjects(site),
    el("h4", `Crashes from ${periodWords()}, the gravest first`),
    crashList(site, SHEET_CRASHES, 2));
  if (map) sheetMap = drawCloseMap(map, site);
}
