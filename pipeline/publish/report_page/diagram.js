// A site's collision diagram, which Python drew, with its caption, its groups in words and its legend.

const diagramOf = (site) => siteRows("diagrams", site)[0];
const diagramKey = (letter) => el("span.diagram-key", letter ?? MISSING);
const diagramLegend = () => byId("diagram-legend").content.firstElementChild.cloneNode(true);
/** Northbound is NB, and northeastbound NEB. */
const abbreviated = (words) => words.replace(/\b(north|south)?(east|west)?bound\b/gi, (_, one = "", other = "") => `${one[0] ?? ""}${other[0] ?? ""}B`.toUpperCase());

function diagramFigure(diagram) {
  const figure = el("figure.diagram");
  // The drawing's text was escaped as it was drawn.
  figure.innerHTML = diagram.svg ?? "";
  figure.append(el("figcaption", `From ${report.period}, ${diagram.caption}`,
    diagram.svg && el("p.note", diagram.notes, " Not to scale: a symbol shows the parties' paths, not the spot.")));
  return figure;
}

function groupTable(site, groups) {
  const { hasKa } = report.kinds[site.kind];
  const rows = groups.map((group) => [
    diagramKey(group.symbol),
    [group.description, group.why_not_drawn && el("span.quiet", ` (not drawn: ${report.notDrawn[group.why_not_drawn]})`)],
    count(group.crashes),
    ...(hasKa ? [count(group.ka_crashes)] : []),
    group.ka_crashes ? el("b", group.worst_severity) : group.worst_severity ?? MISSING,
  ]);
  return el("div.groups", tableOf(["Key", "Movement", "Crashes#", ...(hasKa ? ["KA#"] : []), "Worst"], rows));
}

function cardDiagram(site) {
  if (!site.observed_crashes) return null;
  const [heading, diagram] = [el("h4", "Collision diagram", allYearsMark()), diagramOf(site)];
  if (!report.tables.diagrams) return el("p.note", "A vehicles feed with each party's heading and manoeuvre would add a collision diagram.");
  if (!diagram) return [heading, el("p.note", "To keep this file small, only the higher-ranked sites have one. diagram_groups.csv lists this site's movements.")];
  const fold = (title, content) => el("details", el("summary", title), content);
  const enlarge = () => {
    replaceContent(byId("diagram-large").lastElementChild, fullDiagram(site));
    byId("diagram-large").showModal();
  };
  return [
    el("div.diagram-head", heading, diagram.svg && el("span.actions", Object.assign(el("button", "Enlarge"), { onclick: enlarge }))),
    diagramFigure(diagram),
    withAttributes(fold("The groups in words", groupTable(site, siteRows("groups", site))), diagram.svg ? {} : { open: "" }),
    diagram.svg && fold("Legend", diagramLegend()),
  ];
}

/** With all that it needs to stand alone. */
function fullDiagram(site) {
  const diagram = diagramOf(site);
  const reading = "Like crashes share a symbol. Its number counts them, its shape gives the worst severity among them, and its letter is the key below.";
  return [
    el("h3", site.name),
    el("div.drawing", diagramFigure(diagram), diagram.svg && el("div", diagramLegend(), el("p.note", reading))),
    el("div.pair", inParts(siteRows("groups", site), 2).map((groups) => groupTable(site, groups))),
  ];
}

function fillDiagramPage(site) {
  const isShown = Boolean(site && diagramOf(site));
  byId("diagram-page").hidden = !isShown;
  replaceContent(byId("diagram-body"), isShown && fullDiagram(site));
}
