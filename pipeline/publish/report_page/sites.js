// The lists of sites and corridors, the switches and the search above them, and the links that lead to them.

const PRINTED_ROWS = 25;
const LISTED_CORRIDORS = 100;
const siteTable = byId("site-table");
const network = report.hasMap ? networkMap() : networkStrips();
let listedSites = [];
let sorting = null;

const corridorKind = () => [chosen.view, "ka", "all"].find((name) => corridors.some((corridor) => corridor.crash_kind === name));

function listColumns() {
  const kind = report.kinds[chosen.kind];
  const span = `in ${years(kind.years)}`;
  const number = (heading, note, key, text = count) => ({ heading, note, key, isNumber: true, cell: (site) => text(key(site), site) });
  const own = ["pedestrian", "bicycle"].includes(chosen.view) ? chosen.view : kind.hasKa && "ka";
  const { label, unit } = kind.views[chosen.view];
  const flags = (site) => site.flags && el("small", site.flags.split(" ").map((name) => report.patternLabels[name]).join(", "));
  return [
    { ...number("Rank", "", rankOf), ascending: true },
    kind.isCompared && chosen.view === kind.ownView && { ...number("Last run", "", (site) => site.previous_rank, (rank) => (rank ? count(rank) : "new")), ascending: true },
    { heading: "Place", note: report.tables.patterns && "and what stands out", key: (site) => site.name, ascending: true, cell: (site) => [el("span.place", site.name), site.location_doubtful && el("span.badge.caution", "Location doubtful"), flags(site)] },
    listedSites.some((site) => isKnown(traffic(site))) &&
      number("Traffic", "a day", traffic, (aadt, site) => `${site.is_aadt_imputed && isKnown(aadt) ? "≈ " : ""}${count(aadt)}`),
    number("Crashes", span, (site) => site.observed_crashes),
    own && number(own === "ka" ? "KA" : capitalised(own), span, (site) => site[`observed_${own}`]),
    number(label.replace(/ crashes$/, ""), unit, (site) => site[`value_${chosen.view}`], (value) => figure(value)),
    report.tables.treatments && { heading: "What could be built", key: (site) => treatmentsOf(site)[0]?.title, ascending: true, cell: firstTreatment },
  ].filter(Boolean);
}

/** Rows that answer to a click, and to Enter and the arrow keys. The Tab key stops at one of them only. */
function fillChoosable(table, rows, choose) {
  const body = table.tBodies[0];
  rows.forEach((row, n) => {
    row.tabIndex = n ? -1 : 0;
    row.onclick = () => choose(n);
  });
  body.replaceChildren(...rows);
  body.onkeydown = (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1, Enter: 0, " ": 0 }[event.key];
    const row = rows[rows.indexOf(event.target) + step];
    if (!row) return;
    event.preventDefault();
    row.focus({ preventScroll: table === siteTable });
    if (table === siteTable || !step) row.click();
  };
}

function fillList() {
  const matches = chosen.matches[chosen.kind];
  listedSites = matches.slice(0, report.listed);
  const columns = listColumns();
  const by = columns.find((column) => column.heading === sorting?.heading) ?? columns[0];
  const isAscending = by.heading === sorting?.heading ? sorting.isAscending : true;
  const compare = by.isNumber ? (a, b) => a - b : new Intl.Collator("en", { numeric: true }).compare;
  listedSites.sort((a, b) => isKnown(by.key(b)) - isKnown(by.key(a)) || (isAscending ? 1 : -1) * compare(by.key(a), by.key(b)));
  siteTable.tHead.replaceChildren(el("tr", columns.map((column, n) => {
    const heading = el(column.isNumber ? "th.number" : "th", el("button", column.heading, column.note && el("small", column.note)));
    if (column === by) heading.setAttribute("aria-sort", isAscending ? "ascending" : "descending");
    heading.onclick = () => {
      sorting = { heading: column.heading, isAscending: column === by ? !isAscending : Boolean(column.ascending) };
      fillList();
      siteTable.tHead.querySelectorAll("button")[n].focus();
    };
    return heading;
  })));
  const rows = listedSites.map((site, n) =>
    el(n < PRINTED_ROWS ? "tr.printed" : "tr", columns.map((column) => el(column.isNumber ? "td.number" : "td", column.cell(site)))));
  fillChoosable(siteTable, rows, (n) => chooseSite(listedSites[n]));
  byId("list-scroll").scrollTop = 0;
  describeList(matches);
  markChosenRow();
}

function describeList(matches) {
  const { total } = report.kinds[chosen.kind];
  const [query, flag] = [byId("search").value.trim(), byId("flag").value];
  const filters = [query && `match “${query}”`, flag && `stand out for ${report.patternLabels[flag].toLowerCase()} crashes`].filter(Boolean);
  const held = sitesOfKind.get(chosen.kind).length;
  const top = matches.length > listedSites.length ? `; these are the worst ${count(listedSites.length)}` : "";
  byId("list-count").textContent = filters.length
    ? `${matches.length ? count(matches.length) : "None"} of ${held < total ? "the worst " : ""}${count(held)} ${chosen.kind} ${filters.join(" and ")}${top}`
    : listedSites.length === total ? `All ${count(total)} ${chosen.kind}` : `The worst ${count(listedSites.length)} of ${count(total)} ${chosen.kind}`;
  if (chosen.found.message) byId("list-count").append(`. ${chosen.found.message}`);
  const isEstimated = listedSites.some((site) => site.is_aadt_imputed && isKnown(traffic(site)));
  byId("list-note").textContent = `${isEstimated ? "≈ marks traffic that was not counted but estimated. " : ""}results.xlsx has every site.`;
  for (const badge of byId("kind").querySelectorAll("small")) badge.textContent = filters.length ? ` ${count(chosen.matches[badge.dataset.kind].length)}` : "";
}

/** Scrolls the list alone: scrollIntoView would move the page too. */
function markChosenRow() {
  siteTable.querySelector("[aria-current]")?.removeAttribute("aria-current");
  const row = siteTable.tBodies[0].rows[listedSites.indexOf(chosen.site)];
  if (!row) return;
  row.setAttribute("aria-current", "true");
  const list = byId("list-scroll");
  const [box, place] = [list.getBoundingClientRect(), row.getBoundingClientRect()];
  const top = box.top + siteTable.tHead.offsetHeight;
  if (place.top < top) list.scrollTop -= top - place.top;
  else if (place.bottom > box.bottom) list.scrollTop += place.bottom - box.bottom;
}

function fillCorridors() {
  if (!byId("corridors")) return;
  const words = searchWords();
  const ofKind = corridors.filter((corridor) => corridor.crash_kind === corridorKind());
  const shown = ofKind.filter(({ name }) => words.every((word) => name.toLowerCase().includes(word))).slice(0, LISTED_CORRIDORS);
  const kind = corridorKind() === "all" || !corridorKind() ? "all" : report.views[corridorKind()];
  byId("corridor-title").textContent = `The worst corridors for ${kind} crashes${words.length ? `: ${shown.length || "none"} of them match the search` : ""}`;
  const rows = shown.map((corridor, n) => el(n < PRINTED_ROWS ? "tr.printed" : "tr",
    el("td.number", corridor.corridor_rank), el("td", el("span.place", corridor.name)),
    [figure(corridor.length, 2), count(corridor.observed_crashes), figure(corridor.expected_crashes), share(corridor.cumulative_length_share), share(corridor.cumulative_crash_share)]
      .map((text) => el("td.number", text)),
    el("td", corridor.high_injury ? "yes" : "no")));
  fillChoosable(byId("corridor-table"), rows, (n) => showOnMap(shown[n], "corridors"));
}

const searchWords = () => byId("search").value.toLowerCase().split(/\s+/).filter(Boolean);

function findMatches() {
  const flag = byId("flag").value;
  chosen.found = findSites(byId("search").value);
  for (const [kind, all] of sitesOfKind) {
    const found = all.filter((site) => rankOf(site) && (!flag || site.flags?.split(" ").includes(flag)) && (chosen.found.sites?.has(site) ?? true));
    chosen.matches[kind] = found.sort((a, b) => rankOf(a) - rankOf(b));
  }
}

/** Brings everything in line with the switches and the search. Without a site, the worst that is listed is chosen. */
function update(site, mayChangeKind = false) {
  if (!(chosen.view in report.kinds[chosen.kind].views)) chosen.view = report.kinds[chosen.kind].ownView;
  findMatches();
  if (mayChangeKind && !chosen.matches[chosen.kind].length) chosen.kind = Object.keys(chosen.matches).find((kind) => chosen.matches[kind].length) ?? chosen.kind;
  for (const input of document.querySelectorAll(".switch input")) {
    input.checked = chosen[input.name] === input.value;
    input.disabled = input.name === "view" && !(input.value in report.kinds[chosen.kind].views);
  }
  fillList();
  fillCorridors();
  const matches = chosen.matches[chosen.kind];
  showSite(site ?? matches.find((each) => !each.location_doubtful) ?? matches[0] ?? chosen.site);
}

function showSite(site) {
  chosen.site = chosen.outline = site;
  markChosenRow();
  showCard();
  byId("zoom-site").disabled = report.hasMap ? !spotOf(site) : site.kind !== "segments";
  network.reveal(site);
}

function chooseSite(site) {
  history.replaceState(null, "", `#site=${encodeURIComponent(site.site_id)}`);
  if (site.kind === chosen.kind) return showSite(site);
  chosen.kind = site.kind;
  update(site);
}

function showOnMap(row, layer) {
  const box = byId("layers")?.querySelector(`[value=${layer}]`);
  if (box) box.checked = true;
  chosen.outline = row;
  if (!network.goTo(row)) network.refresh();
  document.querySelector(".controls").scrollIntoView();
}

/** Follows #site=, #sheet=, #project= and #flag=. Any other address is a heading. */
function followLink() {
  const [[target, id] = []] = new URLSearchParams(location.hash.slice(1));
  const project = projects.find((each) => target === "project" && String(each.project_id) === id);
  const site = siteById.get(project ? project.site_id : id);
  const wasOpen = isSheetOpen();
  showSheet(false);
  if (wasOpen) network.resize();
  if (!id) return wasOpen && byId(target)?.scrollIntoView();
  if (target === "flag" || (site && !chosen.matches[site.kind].includes(site))) {
    byId("search").value = "";
    byId("flag").value = target === "flag" ? id : "";
  }
  chosen.kind = site?.kind ?? chosen.kind;
  update(site, true);
  if (!site && !project && target !== "flag") byId("site").prepend(el("p.cautions", `This report does not hold ${id}, so it shows another site. Look for it in results.xlsx.`));
  if (target === "sheet" && site && hasCard(site)) {
    showSheet(true);
    scrollTo(0, 0);
    return byId("site-sheet").querySelector("article").focus({ preventScroll: true });
  }
  if (project?.lines.length || project?.route_id) showOnMap(project, "projects");
  else if (site) showOnMap(site, site.kind);
  else document.querySelector(".controls").scrollIntoView();
  byId("site").focus({ preventScroll: byId("site").offsetLeft > byId("list-card").offsetLeft });
}

function fillSwitch(name, labels) {
  byId(name).hidden = Object.keys(labels).length < 2;
  for (const [value, label] of Object.entries(labels)) {
    const input = withAttributes(el("input"), { type: "radio", name, value });
    input.onchange = () => {
      chosen[name] = value;
      sorting = null;
      update();
    };
    byId(name).append(el("label", input, el("span", capitalised(label), name === "kind" && withAttributes(el("small"), { "data-kind": value }))));
  }
}

fillSwitch("kind", Object.fromEntries(Object.keys(report.kinds).map((kind) => [kind, kind])));
fillSwitch("view", report.views);
let typing;
byId("search").oninput = () => {
  clearTimeout(typing);
  typing = setTimeout(() => update(null, true), sites.length > 2000 ? 200 : 0);
};
byId("flag").onchange = () => update(null, true);
byId("zoom-site").onclick = () => network.goTo((chosen.outline = chosen.site));
byId("zoom-reset").onclick = network.showAll;
byId("sheet-back").onclick = () => (location.hash = `site=${encodeURIComponent(chosen.site.site_id)}`);
addEventListener("hashchange", followLink);
// A link to where the address already points raises no event.
addEventListener("click", ({ target }) => target.closest?.("a")?.hash === location.hash && location.hash.includes("=") && followLink());

const undrawn = report.hasMap ? sites.filter((site) => !spotOf(site)).length : 0;
const everySite = Object.values(report.kinds).reduce((sum, kind) => sum + kind.total, 0);
byId("map-note").textContent = [
  undrawn && `${counted(undrawn, "site")} without a shape ${undrawn === 1 ? "is" : "are"} ranked but not drawn.`,
  report.isCut && "Only the first corridors and projects are drawn.",
  sites.length < everySite && `To keep this file small, only the worst ${count(sites.length)} sites can be chosen, and short roads may be left out; hotspots.gpkg has all ${count(everySite)}.`,
].filter(Boolean).join(" ");
update(null, true);
followLink();
