// Draws the sites' section from the address, and moves the reader between the map, the list and the card.

const network = report.hasMap ? networkMap() : networkStrips();
const layerBoxes = [...byId("layers").querySelectorAll("input")];
const isStacked = () => byId("site").offsetLeft <= byId("list-card").offsetLeft;

const ranked = remembered(() => [placeKey(), chosen.view], () => Object.fromEntries([...sitesOfKind].map(([kind, all]) => {
  const { kept } = filtered();
  return [kind, all.filter((site) => kept.has(site)).sort((a, b) => rankOf(a) - rankOf(b))];
})));
const listKey = () => [placeKey(), chosen.kind, chosen.view, chosen.dates, address.order];
const ordered = remembered(listKey, orderedList);
const redrawTotals = remembered(() => [placeKey(), address.since, address.until], fillTotals);
const redrawCorridors = remembered(() => [placeKey(), chosen.view], fillCorridors);
const redrawCard = remembered(() => [listKey(), chosen.site?.site_id, chosen.unknownId, address.corridor], showCard);

/** Fills `chosen`. Where the address names no site, it is the one that the search names, or else the first in the list or in its corridor. */
function readAddress() {
  const id = address.sheet ?? address.site;
  const [dates, { kept }] = [datesOf(address), filtered()];
  const project = projectById.get(address.project);
  const named = id ? siteById.get(id) : searched().best;
  const wanted = [address.list, siteById.get(project?.site_id)?.kind, report.firstKind, ...sitesOfKind.keys()].filter((kind) => sitesOfKind.has(kind));
  const kind = named?.kind ?? wanted.find((each) => sitesOfKind.get(each).some((site) => kept.has(site))) ?? wanted[0];
  const { views, ownView } = report.kinds[kind];
  Object.assign(chosen, {
    kind, project, view: Object.hasOwn(views, address.rank) ? address.rank : ownView,
    dates: dates?.problem ? null : dates, datesProblem: dates?.problem, unknownId: !named && id,
  });
  chosen.crashes = datedCrashes();
  chosen.matches = ranked();
  chosen.list = ordered();
  chosen.corridor = corridorsOfKind().find((corridor) => String(corridor.corridor_rank) === address.corridor);
  const isFirst = (site) => (chosen.corridor ? isInCorridor(site, chosen.corridor) : !site.location_doubtful);
  chosen.site = named ?? (id ? null : chosen.list.sites.find(isFirst) ?? chosen.list.sites[0] ?? null);
  chosen.outline = chosen.corridor ?? chosen.site;
  chosen.close = chosen.corridor ?? named;
  // The high-injury network would hide a project's sites.
  const usual = layerBoxes.filter((box) => box.defaultChecked && !(project && box.value === "network")).map((box) => box.value);
  chosen.layers = new Set(address.show?.split(",") ?? [...usual, ...(chosen.dates ? ["severe"] : [])]);
}

function drawSites() {
  readAddress();
  // Nothing can be measured behind a sheet.
  const wasHidden = isSheetOpen();
  showSheet(false);
  if (wasHidden) network.resize();
  showSwitches();
  showControls();
  fillProjectHead();
  redrawTotals();
  fillList();
  redrawCorridors();
  redrawCard();
  network.draw(address.map);
  showSheet(Boolean(address.sheet && chosen.site));
  refreshLinks();
}

function showSwitches() {
  const isFiltered = filtered().filters.length > 0;
  for (const input of document.querySelectorAll(".switch input")) {
    input.checked = chosen[input.name] === input.value;
    input.disabled = input.name === "view" ? !(input.value in report.kinds[chosen.kind].views) : !input.checked && !chosen.matches[input.value].length;
  }
  for (const badge of byId("kind").querySelectorAll("small")) badge.textContent = isFiltered ? ` ${count(chosen.matches[badge.dataset.kind].length)}` : "";
  for (const box of layerBoxes) box.checked = chosen.layers.has(box.value);
  byId("severe-key").hidden = !chosen.layers.has("severe") || !TELLS_HARM;
  byId("zoom-site").disabled = !chosen.site || (report.hasMap ? !spotOf(chosen.site) : chosen.site.kind !== "segments");
}

function bringIntoView(element, focused = element) {
  if (!focused.hasAttribute("tabindex")) focused.tabIndex = -1;
  element.scrollIntoView();
  focused.focus({ preventScroll: true });
}

/** Shows what a link leads to. */
function arrive() {
  if (isSheetOpen()) return bringIntoView(byId("site-sheet"), byId("site-sheet").querySelector("article"));
  if (address.section) return bringIntoView(byId(address.section));
  if (!Object.values(address).some(Boolean)) return;
  if (chosen.corridor) return bringIntoView(byId("network-card"));
  const top = byId(chosen.project ? "project-head" : "controls");
  if (!address.site && !address.sheet) return bringIntoView(top);
  top.scrollIntoView();
  toCard();
}

function toCard() {
  const { top } = byId("site").getBoundingClientRect();
  if (isStacked() || top < document.querySelector("nav").offsetHeight || top > innerHeight / 2) byId("site").scrollIntoView();
  byId("site").focus({ preventScroll: true });
}

function toList() {
  const row = chosenRow() ?? siteTable.tBodies[0].rows[0];
  if (isStacked() || !row) bringIntoView(byId("list-card"));
  if (row) focusRow(row);
}

/** `how` is "click", "enter", or "move" for an arrow key. */
function chooseSite(site, how) {
  go({ site: site.site_id, corridor: null }, how === "move" ? "arrows" : null);
  network.reveal(site);
  if (how === "enter" || (how === "click" && isStacked())) toCard();
}

function fillSwitch(name, key, labels) {
  byId(name).hidden = Object.keys(labels).length < 2;
  for (const [value, label] of Object.entries(labels)) {
    const input = withAttributes(el("input"), { type: "radio", name, value });
    input.onchange = () => {
      // The site that a search names would otherwise hold the list to its own kind.
      const other = key === "list" && searched().best && searched().best.kind !== value && chosen.matches[value][0];
      go({ list: chosen.kind, [key]: value, site: other?.site_id, corridor: null, ...(key === "rank" && { order: null }) });
      if (chosen.site) network.reveal(chosen.site);
    };
    byId(name).append(el("label", input, el("span", capitalised(label), name === "kind" && withAttributes(el("small"), { "data-kind": value }))));
  }
}

fillSwitch("kind", "list", Object.fromEntries(Object.keys(report.kinds).map((kind) => [kind, kind])));
fillSwitch("view", "rank", report.views);
byId("layers").onchange = () => go({ show: layerBoxes.filter((box) => box.checked).map((box) => box.value).join(",") || "none" }, "layers");
byId("zoom-site").onclick = () => go({ site: chosen.site.site_id, corridor: null, map: null });
byId("zoom-reset").onclick = network.showAll;
byId("site").addEventListener("keydown", ({ key }) => key === "Escape" && toList());
byId("to-list").onclick = toList;
byId("project-leave").onclick = () => {
  narrow({ project: null, map: null });
  bringIntoView(byId("controls"));
};
byId("sheet-back").onclick = () => {
  go({ site: address.sheet, sheet: null });
  arrive();
};
byId("site-sheet").addEventListener("keydown", ({ key }) => key === "Escape" && byId("sheet-back").click());

const undrawn = report.hasMap ? sites.filter((site) => !spotOf(site)).length : 0;
byId("map-note").textContent = [
  undrawn && `${counted(undrawn, "site")} without a shape ${undrawn === 1 ? "is" : "are"} ranked but not drawn, and in no area of the map.`,
  report.isCut && "Only the first corridors and projects are drawn.",
  sites.length < everySite && `To keep this file small, only ${count(sites.length)} sites can be chosen, and short roads may be left out; hotspots.gpkg has all ${count(everySite)}.`,
].filter(Boolean).join(" ");
followAddress(false);
