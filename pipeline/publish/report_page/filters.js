// The search and the filters: which sites they keep, their controls, and the line of totals.

const NUMBERED = new Intl.Collator("en", { numeric: true });
const LONG_SEARCH_SITES = 2000;
const projectById = new Map(projects.map((project) => [String(project.project_id), project]));
const membersOf = grouped(rowsOf("members"), (row) => String(row.project_id));
const sitesOfArea = grouped(rowsOf("areas"), (row) => row.area);
/** Segments and intersections by route. A town's routes are ours and mean nothing to a reader, so it has none. */
const alongRoute = grouped(report.tables.crossings ? [...(sitesOfKind.get("segments") ?? []), ...rowsOf("crossings")] : [], (row) => row.route_id);
const searched = remembered(() => address.q, () => findSites(address.q ?? ""));

function amongRows(rows = []) {
  const ids = new Set(rows.map((row) => row.site_id));
  return (site) => ids.has(site.site_id);
}

/** The address's two measures in order. One that is missing is infinite. */
function measureRange() {
  const [from, to] = [address.from, address.to].map(parseFloat);
  return [Number.isNaN(from) ? -Infinity : from, Number.isNaN(to) ? Infinity : to].sort((a, b) => a - b);
}

function routeFilter() {
  const [from, to] = measureRange();
  const reaches = (row) => (isKnown(row.measure) ? row.measure >= from && row.measure <= to
    : row.to_measure > from && (row.from_measure < to || row.from_measure === from));
  const ends = [from > -Infinity && `from ${UNIT_NAME} ${tick(from)}`, to < Infinity && `to ${UNIT_NAME} ${tick(to)}`].filter(Boolean);
  return {
    words: [`on route ${address.route}`, ...ends].join(" "),
    keeps: amongRows(alongRoute.get(address.route)?.filter(reaches)),
    note: !alongRoute.has(address.route) ? `This report has no route “${address.route}”.` : ends.length > 0 && "A segment that reaches into the range counts whole.",
  };
}

function shapeFilter() {
  const corners = cornersOf(address.shape);
  return {
    words: "in the area marked on the map",
    keeps: (site) => corners && spotOf(site) && isWithin(spotOf(site), corners),
    note: corners ? sitesOfKind.has("segments") && "A segment counts, whole, if its middle is inside." : "The link's area is damaged. Draw it again.",
  };
}

/** Each has its `words`, the test of the sites that it `keeps`, and perhaps a `note`. A name that is unknown keeps none. */
function activeFilters() {
  const { q, flag, project, area, shape, route } = address;
  const found = searched();
  return [
    project && {
      words: `in project ${project}`, keeps: amongRows(membersOf.get(project)),
      note: !projectById.has(project) && `This report has no project ${project}. It may be from another run${report.isCut ? ", or cut to keep this file small" : ""}; programme_projects.csv has all of this run's.`,
    },
    area && { words: `in ${area}`, keeps: amongRows(sitesOfArea.get(area)), note: !sitesOfArea.has(area) && `This report has no area “${area}”.` },
    shape && shapeFilter(),
    route && routeFilter(),
    flag && { words: `standing out for ${String(report.patternLabels[flag] ?? flag).toLowerCase()} crashes`, keeps: (site) => site.flags?.split(" ").includes(flag) },
    found.sites && { words: `matching “${q.trim()}”`, keeps: (site) => found.sites.has(site), note: found.message },
  ].filter(Boolean);
}

const placeKey = () => FILTER_KEYS.filter((key) => key !== "since" && key !== "until").map((key) => address[key]);
/** The `filters`, and the sites that are `kept` by them all. */
const filtered = remembered(placeKey, () => {
  const filters = activeFilters();
  return { filters, kept: new Set(sites.filter((site) => filters.every(({ keeps }) => keeps(site)))) };
});
const filterWords = () => filtered().filters.map(({ words }) => words).join(", ");

/** Changes which sites are kept. The list stays on its kind of site unless none of those is left. */
const narrow = (changes, run) => go({ site: null, corridor: null, list: chosen.kind, ...changes }, run);

const historyYears = (new Date(report.history.until) - new Date(report.history.since)) / (365.25 * 86_400_000);
const hasGaps = Object.values(report.kinds).some((kind) => kind.years < historyYears - 1 / 13);

function fillTotals() {
  const { filters, kept } = filtered();
  const { dates, datesProblem, matches } = chosen;
  const observed = observedAtAll([...kept]);
  const kinds = Object.entries(matches).filter(([, all]) => all.length).map(([kind, all]) => counted(all.length, kind.slice(0, -1)));
  const notes = [
    datesProblem, ...filters.map(({ note }) => note),
    kept.size && harmCaveats(observed),
    kept.size && sites.length < everySite && `This file leaves out ${counted(everySite - sites.length, "lower-ranked site")}${report.severeSitesCut ? `, though ${count(report.severeSitesCut)} of them had a fatal or serious crash` : TELLS_HARM ? "; none had a fatal or serious crash" : ""}.`,
    kept.size && "Crashes that were placed on no site are not counted.",
    dates && hasGaps && "The files seem to lack some months' crashes; see the data warnings.",
    dates?.isClipped && `The report has crashes from ${report.period} only. ${OTHER_DATES}`,
    dates && "The dates narrow only what was observed: ranks and forecasts rest on every year.",
  ].filter(Boolean);
  const lead = kept.size
    ? [el("strong", counted(kept.size, "site")), kinds.length > 1 && ` (${kinds.join(", ")})`, filters.length > 0 && ` ${filterWords()}`, ". ", harmLines(observed)]
    : el("strong", `No site ${filterWords()}.`);
  replaceContent(byId("totals"), el("p", lead), notes.length > 0 && el("p.note", notes.join(" ")));
  byId("totals").parentNode.classList.toggle("troubled", !kept.size || Boolean(datesProblem));
  byId("clear-filters").hidden = !FILTER_KEYS.some((key) => address[key]);
}

function fillProjectHead() {
  const { project } = chosen;
  byId("project-head").hidden = !project;
  if (!project) return;
  const held = new Set(membersOf.get(address.project)?.map((row) => row.site_id)).size;
  byId("project-name").textContent = project.name;
  byId("project-facts").textContent = [
    `Project ${project.project_id}, rank ${count(project.project_rank)} in the programme, at ${counted(project.sites, "site")}.`,
    project.barriers && `It treats ${counted(project.barriers, "barrier")}, which programme.csv lists.`,
    held < project.sites && `To keep this file small, only ${count(held)} are here; programme.csv has them all.`,
  ].filter(Boolean).join(" ");
}

/** By the key of the address that each sets. */
const filterControls = Object.fromEntries([...document.querySelectorAll("#sites [data-key]")].map((control) => [control.dataset.key, control]));
let typing = null;

function showControls() {
  for (const [key, control] of Object.entries(filterControls)) {
    const isValid = { date: isDay, number: (text) => Number.isFinite(Number(text)) }[control.type] ?? Boolean;
    const value = address[key] && isValid(address[key]) ? address[key] : "";
    if (control.value !== value && !(key === "q" && typing)) control.value = value;
  }
  filterControls.from.disabled = filterControls.to.disabled = !address.route;
}

function fillOptions(key, options) {
  for (const [value, label] of options) filterControls[key].add(new Option(label, value));
  filterControls[key].closest(".filter").hidden = !options.length;
}
const namesIn = (groups) => [...groups.keys()].sort(NUMBERED.compare).map((name) => [name, name]);
fillOptions("area", namesIn(sitesOfArea));
fillOptions("route", namesIn(alongRoute));
fillOptions("project", projects.map((project) => [project.project_id, `${project.project_rank}. ${shorten(project.name, 90)}`]));

function search() {
  clearTimeout(typing);
  typing = null;
  if (filterControls.q.value !== (address.q ?? "")) narrow({ q: filterControls.q.value, map: null }, "search");
}
filterControls.q.oninput = () => {
  clearTimeout(typing);
  typing = setTimeout(search, sites.length > LONG_SEARCH_SITES ? 150 : 0);
};
filterControls.q.onkeydown = ({ key }) => {
  if (key !== "Enter") return;
  search();
  endRun();
  if (chosen.site) toCard();
};
for (const control of Object.values(filterControls)) control.onblur = endRun;
const { since: sinceBox, until: untilBox, from: fromBox, to: toBox } = filterControls;
// A year that is half typed is a date too, such as 0020.
sinceBox.onchange = untilBox.onchange = ({ target: { id, value } }) => value.startsWith("0") || go({ [id]: value }, id);
fromBox.oninput = toBox.oninput = ({ target: { id, value } }) => narrow({ [id]: value, map: null }, id);
for (const [key, more] of Object.entries({ flag: {}, area: { map: null }, route: { map: null, from: null, to: null }, project: { map: null, list: null } })) {
  filterControls[key].onchange = ({ target }) => narrow({ [key]: target.value, ...more });
}
byId("clear-filters").onclick = () => {
  narrow({ ...nothingOf(FILTER_KEYS), map: null });
  filterControls.q.focus({ preventScroll: true });
};
