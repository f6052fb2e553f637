// The lists of sites and of corridors.

const PRINTED_ROWS = 25;
const LISTED_CORRIDORS = 100;
const siteTable = byId("site-table");
let listedSites = [];

const corridorsByKind = grouped(corridors, (corridor) => corridor.crash_kind);
const corridorKind = () => [chosen.view, "ka", "all"].find((name) => corridorsByKind.has(name));
const corridorsOfKind = () => corridorsByKind.get(corridorKind()) ?? [];
const highInjuryNetwork = () => corridorsOfKind().filter((corridor) => corridor.high_injury);
const isInCorridor = (site, corridor) => site.route_id === corridor.route_id && site.from_measure < corridor.to_measure && site.to_measure > corridor.from_measure;
const unsureMark = (number) => number > 0 && el("small", `+ ${count(number)} unsure`);

function harmCell(site) {
  const { deaths, serious, unsureSevere } = observedAt(site);
  return [el(deaths + serious ? "strong" : "span.quiet", count(deaths + serious)), deaths > 0 && TELLS_SERIOUS && el("small.killed", `${count(deaths)} ${HARM_NAMES[0]}`), unsureMark(unsureSevere)];
}

function placeCell(site) {
  const flags = site.flags?.split(" ").map((name) => report.patternLabels[name]).join(", ");
  const { crashes } = observedAt(site);
  return [
    el("span.place", site.name), site.location_doubtful && el("span.badge.caution", "Location doubtful"), flags && el("small", flags),
    isKnown(crashes) && el("small.phone-only", crashCount(crashes)),
  ];
}

/** An `id` names its order in the address. A phone shows only the columns that are `needed`. */
function listColumns() {
  const [kind, matches] = [report.kinds[chosen.kind], chosen.matches[chosen.kind]];
  const span = chosen.dates ? "in these dates" : `in ${years(kind.years)}`;
  const number = (id, heading, note, key, cell = (site) => count(key(site))) => ({ id, heading, note, key, cell, isNumber: true });
  const observed = (name) => (site) => observedAt(site)[name];
  const isExact = !chosen.dates || !matches.some((site) => site.lacks_crashes);
  const { label, unit } = kind.views[chosen.view];
  const value = (site) => site[`value_${chosen.view}`];
  // Of equals, the site with more deaths comes first.
  const harm = (site) => observedAt(site).serious + 1.0001 * observedAt(site).deaths;
  const toBuild = chosen.project ? { heading: "In this project", key: projectWork, cell: projectWork }
    : report.tables.treatments && { heading: "What could be built", key: (site) => treatmentsOf(site)[0]?.title, cell: firstTreatment };
  return [
    { ...number("rank", "Rank", "", rankOf), ascending: true, needed: true },
    kind.isCompared && chosen.view === kind.ownView &&
      { ...number("last", "Last run", "", (site) => site.previous_rank, (site) => (site.previous_rank ? count(site.previous_rank) : "new")), ascending: true },
    { id: "place", heading: "Place", note: report.tables.patterns && "and what stands out", key: (site) => site.name, cell: placeCell, ascending: true, needed: true },
    matches.some((site) => isKnown(traffic(site))) &&
      number("traffic", "Traffic", "a day", traffic, (site) => `${site.is_aadt_imputed && isKnown(traffic(site)) ? "≈ " : ""}${count(traffic(site))}`),
    TELLS_HARM && { ...number("harm", HARM_HEADING, COUNTS_THE_LEAST ? `at least, ${span}` : span, harm, harmCell), needed: true },
    isExact && number("crashes", "Crashes", span, observed("crashes"), (site) => [count(observedAt(site).crashes), unsureMark(observedAt(site).unsure)]),
    isExact && ["pedestrian", "bicycle"].includes(chosen.view) && number(chosen.view, `${capitalised(chosen.view)} crashes`, span, observed(chosen.view)),
    { ...number("value", label.replace(/ crashes$/, ""), unit, value, (site) => figure(value(site))), needed: true },
    toBuild && { id: "build", ...toBuild, ascending: true },
  ].filter(Boolean);
}

/** Every site that the filters keep, in the address's order. A minus sign there turns the order round. */
function orderedList() {
  const columns = listColumns();
  const asked = columns.find(({ id }) => id === address.order?.replace(/^-/, ""));
  const by = asked ?? columns[0];
  const isTurned = Boolean(asked && address.order.startsWith("-"));
  const isAscending = Boolean(by.ascending) !== isTurned;
  const compare = by.isNumber ? (a, b) => a - b : NUMBERED.compare;
  const keyed = chosen.matches[chosen.kind].map((site) => [by.key(site), site]);
  keyed.sort(([a], [b]) => isKnown(b) - isKnown(a) || (isAscending ? 1 : -1) * compare(a, b));
  return { columns, by, isTurned, isAscending, sites: keyed.map(([, site]) => site) };
}

/** Rows that answer to a click, Enter and the arrow keys. The Tab key stops at one of them only. */
function fillChoosable(table, rows, choose) {
  const body = table.tBodies[0];
  rows.forEach((row, n) => {
    row.tabIndex = n ? -1 : 0;
    row.onclick = () => choose(n, "click");
  });
  body.replaceChildren(...rows);
  body.onkeydown = (event) => {
    const at = rows.indexOf(event.target);
    const next = { ArrowDown: at + 1, ArrowUp: at - 1, Home: 0, End: rows.length - 1, Enter: at, " ": at }[event.key];
    if (at < 0 || next === undefined || event.altKey) return;
    event.preventDefault();
    if (!rows[next]) return;
    focusRow(rows[next]);
    choose(next, ["Enter", " "].includes(event.key) ? "enter" : "move");
  };
}

/** Scrolls a row's list alone, clear of its headings, and makes it the row at which Tab stops. */
function showInList(row) {
  const list = row.closest(".scroll");
  row.parentNode.querySelector("[tabindex='0']").tabIndex = -1;
  row.tabIndex = 0;
  const [box, place] = [list.getBoundingClientRect(), row.getBoundingClientRect()];
  const [top, bottom] = [box.top + list.querySelector("thead").offsetHeight, box.top + list.clientHeight];
  if (place.top < top) list.scrollTop -= top - place.top;
  else if (place.bottom > bottom) list.scrollTop += place.bottom - bottom;
}

function focusRow(row) {
  row.focus({ preventScroll: true });
  showInList(row);
  const { top, bottom } = row.getBoundingClientRect();
  const clear = document.querySelector("nav").offsetHeight + 8;
  scrollBy(0, top < clear ? top - clear : Math.max(0, bottom + 8 - innerHeight));
}

let shownList = { list: null, most: 0 };

/** The first rows, and the chosen site's if it comes later. */
function fillList(most = shownList.list === chosen.list ? shownList.most : report.listed) {
  const { columns, by, isTurned, isAscending, sites: all } = chosen.list;
  const isLater = all.indexOf(chosen.site) >= most;
  const isNew = shownList.list !== chosen.list;
  if (isNew || most !== shownList.most || (isLater && !listedSites.includes(chosen.site))) {
    shownList = { list: chosen.list, most };
    listedSites = [...all.slice(0, most), ...(isLater ? [chosen.site] : [])];
    const cell = (tag, column, content) => el(`${tag}.${column.id}-column${column.isNumber ? ".number" : ""}${column.needed ? "" : ".optional"}`, content);
    siteTable.tHead.replaceChildren(el("tr", columns.map((column, n) => {
      const heading = cell("th", column, el("button", column.heading, column.note && el("small", column.note)));
      if (column === by) heading.setAttribute("aria-sort", isAscending ? "ascending" : "descending");
      heading.onclick = () => {
        go({ order: `${column === by && !isTurned ? "-" : ""}${column.id}` });
        siteTable.tHead.querySelectorAll("button")[n].focus();
      };
      return heading;
    })));
    const rows = listedSites.map((site, n) =>
      el(n < PRINTED_ROWS ? "tr.printed" : n < most ? "tr" : "tr.later", columns.map((column) => cell("td", column, column.cell(site)))));
    fillChoosable(siteTable, rows, (n, how) => chooseSite(listedSites[n], how));
    byId("order").replaceChildren(...columns.map(({ id, heading }) => new Option(heading, id, false, id === by.id)));
    if (isNew) byId("list-scroll").scrollTop = 0;
    describeList(Math.min(most, all.length));
  }
  siteTable.querySelector("[aria-current]")?.removeAttribute("aria-current");
  chosenRow()?.setAttribute("aria-current", "true");
  if (chosenRow()) showInList(chosenRow());
}
const chosenRow = () => siteTable.tBodies[0].rows[listedSites.indexOf(chosen.site)];

function describeList(shown) {
  const { by, isTurned, sites: all } = chosen.list;
  const [{ total }, words] = [report.kinds[chosen.kind], filterWords()];
  const first = `${by.id === "rank" && !isTurned ? "worst" : "first"} ${count(shown)}`;
  byId("list-count").textContent = words
    ? `${all.length ? count(all.length) : "None"} of ${count(total)} ${chosen.kind} ${words}${shown < all.length ? `; these are the ${first}` : ""}${searched().message ? `. ${searched().message}` : ""}`
    : shown === total ? `All ${count(total)} ${chosen.kind}` : `The ${first} of ${count(total)} ${chosen.kind}`;
  byId("list-more").hidden = shown === all.length;
  byId("list-note").textContent = [
    TELLS_HARM && COUNTS_CRASHES && "The records count no people, only crashes.",
    COUNTS_THE_LEAST && "Where a record says only that someone was killed or seriously hurt, it counts as one person.",
    listedSites.some((site) => observedAt(site).unsure) && "“Unsure” crashes are known only by month or year, and may fall within the dates.",
    listedSites.some((site) => site.is_aadt_imputed && isKnown(traffic(site))) && "≈ marks traffic that was not counted but estimated.",
    "results.xlsx has every site.",
  ].filter(Boolean).join(" ");
}
byId("list-more").onclick = () => {
  const next = shownList.most;
  fillList(next + report.listed);
  focusRow(siteTable.tBodies[0].rows[next]);
};
byId("order").onchange = () => go({ order: byId("order").value, site: null });

/** Those that hold a site which the filters keep. */
function fillCorridors() {
  if (!byId("corridors")) return;
  const words = filterWords();
  const kept = grouped(words ? chosen.matches.segments : [], (site) => site.route_id);
  const holdsOne = (corridor) => kept.get(corridor.route_id)?.some((site) => isInCorridor(site, corridor));
  const shown = corridorsOfKind().filter((corridor) => !words || holdsOne(corridor)).slice(0, LISTED_CORRIDORS);
  const kind = corridorKind() === "all" || !corridorKind() ? "all" : report.views[corridorKind()];
  byId("corridor-title").textContent = `The worst corridors for ${kind} crashes${words ? `${shown.length ? ", of those with" : ": none has"} a segment ${words}` : ""}`;
  for (const heading of byId("corridor-table").querySelectorAll(".crash-kind")) heading.textContent = capitalised(kind);
  byId("high-injury-share").textContent = report.highInjury[corridorKind()] ?? "";
  const rows = shown.map((corridor, n) => el(n < PRINTED_ROWS ? "tr.printed" : "tr",
    el("td.number", corridor.corridor_rank), el("td", el("span.place", corridor.name)),
    [figure(corridor.expected_crashes), count(corridor.observed_crashes), figure(corridor.length, 2), share(corridor.cumulative_length_share), share(corridor.cumulative_crash_share)]
      .map((text) => el("td.number", text)),
    el("td", corridor.high_injury ? "yes" : "no")));
  fillChoosable(byId("corridor-table"), rows, (n, how) => {
    if (how === "move") return;
    go({ corridor: shown[n].corridor_rank, list: "segments", site: null, map: null });
    arrive();
  });
}
