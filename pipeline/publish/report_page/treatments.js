// What could be built at a site, for its card, its sheet and the list.

const CARD_TREATMENTS = 3;
const SHEET_TREATMENTS = 4;
const CONDITIONAL_TREATMENTS = 2;

/** Those known to suit come before the conditional ones, and within each, those aimed at the chosen kind of crash. */
function treatmentsOf(site) {
  const isAimed = (treatment) => chosen.view !== "all" && treatment.pattern === chosen.view;
  return siteRows("treatments", site).sort((a, b) => isKnown(a.only_if) - isKnown(b.only_if) || isAimed(b) - isAimed(a));
}

/** The first of each sort, and whatever else is in the programme. Conditional ones take the room that is left. */
function shownTreatments(site, most) {
  const all = treatmentsOf(site);
  const first = (isConditional, limit) => all.filter((each) => isKnown(each.only_if) === isConditional).filter((each, n) => n < limit || each.project_id);
  const firm = first(false, most);
  const conditional = first(true, CONDITIONAL_TREATMENTS + Math.max(0, most - firm.length));
  const more = all.length - firm.length - conditional.length;
  const caveat = all.some((each) => isKnown(each.lives)) && report.livesCaveat;
  const mayNotHelp = [...firm, ...conditional].some((each) => each.lives_low < 0);
  return { firm, conditional, notes: [more > 0 && `${count(more)} more in treatments.csv. `, caveat && `${caveat} `, mayNotHelp && "A range that reaches below zero means that it may not help. "] };
}

/** An intersection's gain from work along its road. */
const isAlong = (treatment) => treatment.first_cost_usd === 0;
const treatmentName = (treatment, tag) => [el(tag, treatment.title), treatment.only_if && [", ", el("em", treatment.only_if)], isAlong(treatment) && ", along its road"];
const projectMark = ({ project_id: id }) => el("small.programmed", linkTo("project", id, `in project ${id}`));
const treatmentHead = (treatment) => [
  treatmentName(treatment, "strong"), " ",
  treatment.project_id ? projectMark(treatment) : isKnown(treatment.benefit_cost) && treatment.benefit_cost < 1 && el("small.unworthy", "costs more than it saves"),
];
/** The mean to two digits, and its range to as many decimals. */
function livesOf({ lives, lives_low: low, lives_high: high }) {
  const decimals = Math.min(20, Math.max(0, 1 - Math.floor(Math.log10(Math.abs(lives) || 1))));
  const text = (value) => formatted(Number(value.toFixed(decimals)), { minimumFractionDigits: decimals, maximumFractionDigits: decimals });
  return { mean: text(lives), range: `${text(low)} to ${text(high)}` };
}
/** A placeholder cost has no dollar benefit or ratio beside it. */
const isPriced = (treatment) => !treatment.cost_is_placeholder && !isAlong(treatment);

function evidenceOf({ cmf, stars, studies, tier }) {
  const rating = [isKnown(stars) ? `${stars.toFixed(1)} stars` : "not rated", studies && counted(studies, "study", "studies")];
  return [`CMF ${cmf.toFixed(2)} (${rating.filter(Boolean).join(", ")})`, report.safeSystem[tier]].filter(Boolean).join(" · ");
}

/** The heading, why the site is in no project, and what to do where nothing is offered. */
function treatmentsLead(site) {
  const isOffered = siteRows("treatments", site).length > 0;
  return [
    el("h4", "What could be built"),
    site.why_no_project && el("p.left-out", el("b", "In no project. "), site.why_no_project.replaceAll("`", "")),
    !isOffered && el("p.quiet", !site.why_no_project && "No treatment in the catalogue is known to suit this site. ",
      "Its crashes and a visit may show what would help. Your own treatments can be added in ", el("code", "[programme] treatment_files"), "."),
  ];
}

const CONDITIONAL_HEADING = "Only after a field check";

function cardTreatments(site) {
  if (!report.tables.treatments) return null;
  const { firm, conditional, notes } = shownTreatments(site, CARD_TREATMENTS);
  const item = (treatment) => el("li", treatmentHead(treatment), el("br"),
    treatment.only_if ? "Would save " : "Saves ",
    isKnown(treatment.lives) && `${livesOf(treatment).mean} deaths and serious injuries (${livesOf(treatment).range}) and `,
    `${figure(treatment.crashes_saved, 2)} crashes a year. `,
    isAlong(treatment) ? "No cost here. " : [isKnown(treatment.first_cost_usd) ? `First cost ${dollars(treatment.first_cost_usd)}. ` : "No cost is given. ", placeholderMark(treatment)],
    isPriced(treatment) && `Benefit ${dollars(treatment.benefit_usd)}${isKnown(treatment.benefit_cost) ? `; benefit ÷ cost ${figure(treatment.benefit_cost, 2)}` : ""}.`,
    el("small.evidence", evidenceOf(treatment)));
  return [
    treatmentsLead(site),
    firm.length > 0 && el("ul.treatments", firm.map(item)),
    conditional.length > 0 && el("div.conditional", el("h5", CONDITIONAL_HEADING), el("ul.treatments", conditional.map(item))),
    firm.length + conditional.length > 0 && el("p.note", notes, "Each is taken alone, and ranges are 90\u00a0%. The site sheet says what to check."),
  ];
}

function sheetTreatments(site) {
  if (!report.tables.treatments) return null;
  const { firm, conditional, notes } = shownTreatments(site, SHEET_TREATMENTS);
  const shown = [...firm, ...conditional];
  if (!shown.length) return treatmentsLead(site);
  const columns = [
    ["Treatment", (each) => [treatmentHead(each), " ", el("small.evidence", evidenceOf(each)), el("small", each.why, each.check_on_site && [" ", el("b", "Check on site: "), each.check_on_site])]],
    shown.some((each) => isKnown(each.lives)) && ["Deaths and serious injuries saved#", (each) => [livesOf(each).mean, el("small", livesOf(each).range)]],
    ["Crashes saved#", (each) => figure(each.crashes_saved, 2)],
    ["First cost#", (each) => (isAlong(each) ? "None here" : [dollars(each.first_cost_usd), placeholderMark(each)])],
    ...(shown.some(isPriced) ? [
      ["Benefit#", (each) => (isPriced(each) ? [dollars(each.benefit_usd), el("small", `${dollars(each.benefit_low_usd)} to ${dollars(each.benefit_high_usd)}`)] : MISSING)],
      ["Benefit ÷ cost#", (each) => (isPriced(each) ? figure(each.benefit_cost, 2) : MISSING)],
    ] : []),
  ].filter(Boolean);
  const table = tableOf(columns.map(([heading]) => heading), shown.map((each) => columns.map(([, cell]) => cell(each))));
  const unsure = [...table.tBodies[0].rows].slice(firm.length);
  if (unsure.length) table.append(el("tbody.conditional", el("tr", withAttributes(el("th", CONDITIONAL_HEADING), { colspan: columns.length })), unsure));
  return [
    treatmentsLead(site),
    el("div.scroll.treatments", table),
    el("p.note", notes, "Savings are a year's, with 90\u00a0% ranges. Each treatment is taken alone, so they do not add up. The CMF is for the crashes that it aims at, and stars are out of 5.",
      shown.some(isPriced) && " Benefits are present values, and the ratio counts renewals."),
  ];
}

const workName = (member) => `${member.title}${member.is_along ? ", along its road" : ""}`;
/** What the chosen project builds at a site. */
const projectWork = (site) => siteRows("members", site).filter((member) => member.project_id === chosen.project.project_id).map(workName).join("; ");

/** For a site without a full card. */
function siteProjects(site) {
  const members = siteRows("members", site);
  return members.length > 0 && [el("h4", "In the programme"), el("ul.treatments", members.map((member) => el("li", el("strong", workName(member)), " ", projectMark(member))))];
}

/** The list's cell. */
function firstTreatment(site) {
  const [treatment] = treatmentsOf(site);
  if (!treatment) return el("span.quiet", hasCard(site) ? "None known to suit" : "See treatments.csv");
  const isForOthers = ["pedestrian", "bicycle"].includes(chosen.view) && treatment.pattern !== chosen.view;
  return [treatmentName({ ...treatment, only_if: null }, "span"), treatment.only_if && el("small", CONDITIONAL_HEADING), isForOthers && el("small", "For other crashes")];
}
