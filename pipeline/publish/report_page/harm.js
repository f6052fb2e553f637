// What was observed at each site within the chosen dates, and its words. Crashes are never passed off as people.

const COUNTS_CRASHES = report.casualties.unit === "crashes";
const COUNTS_THE_LEAST = report.casualties.unit === "least_people";
const [TELLS_DEATHS, TELLS_SERIOUS] = ["deaths", "serious_injuries"].map((name) => report.casualties.told.includes(name));
const TELLS_HARM = TELLS_DEATHS || TELLS_SERIOUS;
const AMONG = COUNTS_CRASHES ? "among" : "in";
const NOTHING_OBSERVED = { crashes: 0, severe: 0, deaths: 0, serious: 0, pedestrian: 0, bicycle: 0, ungraded: 0, unsure: 0, unsureSevere: 0 };

const OTHER_DATES = "For other dates that the files cover, run the study command at the end of a site's card.";

const isSevere = (severity) => severity === "K" || severity === "A";
const isDay = (text) => /^\d{4}-\d\d-\d\d$/.test(text) && new Date(text).toJSON()?.startsWith(text);
const dayName = (text) => new Date(text).toLocaleDateString("en-GB", { day: "numeric", month: "long", year: "numeric", timeZone: "UTC" });

/** The address's dates, with `words` for the part that the report covers; or else a `problem`, or null for all years. */
function datesOf({ since, until }) {
  if (!since && !until) return null;
  const whole = report.history;
  const ignored = (why, remedy = "") => ({ problem: `${why}, so the dates are not used. ${remedy}`.trim() });
  const wrong = [since, until].find((day) => day && !isDay(day));
  if (wrong) return ignored(`“${wrong}” is not a date such as ${whole.until}`);
  if (since > until) return ignored("The first date is after the last");
  if (since > whole.until || until < whole.since) return ignored(`This report has crashes from ${report.period} only`, OTHER_DATES);
  const [first, last] = [since > whole.since ? since : whole.since, until < whole.until ? until : whole.until];
  return { since, until, words: `${dayName(first)} to ${dayName(last)}`, isClipped: since < whole.since || until > whole.until };
}
const periodWords = () => chosen.dates?.words ?? report.period;

/** "in", "out", or "unsure" for a crash known only by a month or a year that the dates cut through. */
function dateFit(first, precision) {
  if (!chosen.dates) return "in";
  const { since = "0", until = "9" } = chosen.dates;
  const monthEnd = () => new Date(Date.UTC(first.slice(0, 4), first.slice(5, 7), 0)).toJSON().slice(0, 10);
  const last = precision === "year" ? `${first.slice(0, 4)}-12-31` : precision === "month" ? monthEnd() : first;
  return last < since || first > until ? "out" : first >= since && last <= until ? "in" : "unsure";
}

/** The crashes by `site_id` as `tallies`, and the `severe` ones as rows. It reads columns, since rows are slow to make. */
function tallyCrashes() {
  const table = report.tables.crashes;
  const at = (name, index) => table.columns[name] && cellAt(table.columns[name], index);
  const [tallies, severe] = [new Map(), []];
  for (let n = 0; n < table.length; n++) {
    const fit = dateFit(at("date", n), at("date_precision", n));
    if (fit === "out") continue;
    const [id, crashes, severity] = [at("site_id", n), at("crashes", n) ?? 1, at("severity", n)];
    if (!tallies.has(id)) tallies.set(id, { ...NOTHING_OBSERVED });
    const tally = tallies.get(id);
    if (fit === "unsure") {
      tally.unsure += crashes;
      if (isSevere(severity)) tally.unsureSevere += crashes;
      continue;
    }
    tally.crashes += crashes;
    tally.deaths += crashes * at("deaths", n);
    tally.serious += crashes * at("serious_injuries", n);
    if (!severity) tally.ungraded += crashes;
    for (const name of ["pedestrian", "bicycle"]) if (at(name, n) || at("crash_group", n) === name) tally[name] += crashes;
    if (!isSevere(severity)) continue;
    tally.severe += crashes;
    severe.push({ site: siteById.get(id), severity, latitude: at("latitude", n), longitude: at("longitude", n), measure: at("measure", n) });
  }
  return { tallies, severe };
}
const datedCrashes = remembered(() => chosen.dates?.words && [chosen.dates.since, chosen.dates.until], tallyCrashes);

/** A count is null where it would need crashes that were cut from this file. */
function observedAt(site) {
  const tally = chosen.crashes.tallies.get(site.site_id) ?? NOTHING_OBSERVED;
  const cut = site.lacks_crashes && { crashes: null, pedestrian: null, bicycle: null, ungraded: 0, unsure: tally.unsureSevere };
  const whole = !chosen.dates && { crashes: site.observed_crashes, pedestrian: site.observed_pedestrian, bicycle: site.observed_bicycle };
  return { ...tally, ...cut, ...whole };
}

function observedAtAll(all) {
  const total = { ...NOTHING_OBSERVED };
  for (const tally of all.map(observedAt)) {
    for (const name in total) total[name] = isKnown(total[name]) && isKnown(tally[name]) ? total[name] + tally[name] : null;
  }
  // Some of those were cut too.
  return all.some((site) => site.lacks_crashes) ? { ...total, ungraded: 0, unsure: total.unsureSevere } : total;
}

/** The site's crashes that may lie within the dates: the gravest first, then those on foot or bicycle, then the newest. */
function crashesAt(site) {
  const gravity = (crash) => "KABCO?".indexOf(crash.severity ?? "?");
  const isActive = (crash) => Boolean(crash.pedestrian || crash.bicycle || ["pedestrian", "bicycle"].includes(crash.crash_group));
  return siteRows("crashes", site).map((crash) => ({ crashes: 1, ...crash, fit: dateFit(crash.date, crash.date_precision) }))
    .filter((crash) => crash.fit !== "out")
    .sort((a, b) => gravity(a) - gravity(b) || isActive(b) - isActive(a) || b.date.localeCompare(a.date));
}

const HARM_NAMES = (COUNTS_CRASHES ? ["fatal", "serious-injury"] : ["killed", "seriously hurt"]).filter((_, n) => [TELLS_DEATHS, TELLS_SERIOUS][n]);
const HARM_HEADING = TELLS_HARM && capitalised(`${HARM_NAMES.join(" or ")}${COUNTS_CRASHES ? " crashes" : ""}`);

/** Such as "at least 1 person killed and at least 2 seriously hurt". */
function harmWords({ deaths, serious }) {
  if (!deaths && !serious) return COUNTS_CRASHES ? `no ${HARM_NAMES.join(" or ")} crash` : `nobody ${HARM_NAMES.join(" or ")}`;
  const least = COUNTS_THE_LEAST ? "at least " : "";
  const people = (number) => `${least}${counted(number, "person", "people")}`;
  const [killed, hurt] = COUNTS_CRASHES
    ? [counted(deaths, "fatal crash", "fatal crashes"), counted(serious, "serious-injury crash", "serious-injury crashes")]
    : [`${people(deaths)} killed`, `${deaths ? least + count(serious) : people(serious)} seriously hurt`];
  if (deaths && serious) return `${killed} and ${hurt}`;
  return deaths ? killed : `${hurt}${!TELLS_DEATHS ? "" : COUNTS_CRASHES ? ", and no fatal one" : ", and nobody killed"}`;
}

/** So that the dates hide no death. */
function harmInAllYears(site) {
  const sum = (name) => siteRows("crashes", site).reduce((total, crash) => total + (crash.crashes ?? 1) * crash[name], 0);
  const harm = TELLS_HARM ? `${harmWords({ deaths: sum("deaths"), serious: sum("serious_injuries") })} ${AMONG} ` : "";
  return `In all years: ${harm}${crashCount(site.observed_crashes)}.`;
}

/** What the figures leave out. */
function harmCaveats({ crashes, ungraded, unsure, unsureSevere }) {
  return [
    !isKnown(crashes) && "To keep this file small it has only the fatal and serious crashes of the lower-ranked sites, so the others cannot be counted by date.",
    unsure && `Not counted: ${crashCount(unsure)}${TELLS_HARM ? ` (${count(unsureSevere)} fatal or serious)` : ""} known only by month or year, which may fall within these dates.`,
    TELLS_HARM && ungraded && `${crashCount(ungraded)} ${ungraded === 1 ? "has" : "have"} no recorded severity.`,
    !TELLS_HARM ? "The records do not say who was killed or seriously hurt." : HARM_NAMES.length < 2 && `The records do not tell ${TELLS_DEATHS ? "serious injuries" : "deaths"} apart.`,
  ].filter(Boolean).join(" ");
}

/** The harm in bold, and then of how many crashes and when. */
function harmLines(observed) {
  if (observed.crashes === 0 && !observed.unsure) return [el("strong", "No crash recorded"), " ", el("span", `from ${periodWords()}.`)];
  const crashes = isKnown(observed.crashes) && crashCount(observed.crashes);
  return [
    el("strong", capitalised(TELLS_HARM ? harmWords(observed) : crashes || "crashes not counted")), " ",
    el("span", TELLS_HARM && crashes && `${AMONG} ${crashes} `, `from ${periodWords()}.`),
  ];
}
