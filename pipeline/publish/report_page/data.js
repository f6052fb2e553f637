// Unpacks the page's data, and words its figures. The scripts are joined into one module, in report.py's order.

const byId = (id) => document.getElementById(id);

async function unzipped(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let n = 0; n < text.length; n++) bytes[n] = text.charCodeAt(n);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}
const report = await unzipped(byId("report-data").textContent);

const cellAt = (column, index) => (column.words ? column.words[column.codes[index]] : column[index]);
function rowAt(table, index) {
  const row = {};
  for (const name in table.columns) row[name] = cellAt(table.columns[name], index);
  return row;
}

/** A table's rows, each with its `lines` of [latitude, longitude] if the table has shapes. */
function rowsOf(name) {
  const table = report.tables[name];
  const rows = Array.from({ length: table?.length ?? 0 }, (_, index) => rowAt(table, index));
  const shapes = report.shapes[name];
  if (!shapes) return rows;
  for (const row of rows) row.lines = [];
  let [north, east, next] = [0, 0, 0];
  shapes.owners.forEach((owner, n) => {
    const line = [];
    while (line.length < shapes.sizes[n]) line.push([(north += shapes.steps[next++]) / 1e5, (east += shapes.steps[next++]) / 1e5]);
    rows[owner].lines.push(line);
  });
  return rows;
}

function grouped(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(item);
  }
  return groups;
}

/** A function that does its work again only when its key has changed. */
function remembered(keyOf, work) {
  let last = null;
  return () => {
    const key = JSON.stringify([keyOf()]);
    if (last?.key !== key) last = { key, value: work() };
    return last.value;
  };
}

const rowsBySite = {};
/** A site's rows of one of the tables. */
function siteRows(name, site) {
  const table = report.tables[name];
  if (!table?.length) return [];
  const { words, codes } = table.columns.site_id;
  rowsBySite[name] ??= grouped(codes.keys(), (index) => words[codes[index]]);
  return (rowsBySite[name].get(site.site_id) ?? []).map((index) => rowAt(table, index));
}

const sites = rowsOf("sites");
const siteById = new Map(sites.map((site) => [site.site_id, site]));
const sitesOfKind = grouped(sites, (site) => site.kind);
const corridors = rowsOf("corridors");
const projects = rowsOf("projects");

const everySite = Object.values(report.kinds).reduce((sum, kind) => sum + kind.total, 0);

/** What the address comes to; `readAddress` fills it. `matches` has, for each kind of site, those that the filters keep, worst first. */
const chosen = {};
/** The chosen ranking, or the main one for a kind of site that lacks it. */
const viewOf = (site) => (chosen.view in report.kinds[site.kind].views ? chosen.view : report.kinds[site.kind].ownView);
const rankOf = (site) => site[`rank_${viewOf(site)}`];
const tierOf = (site) => site[`tier_${chosen.view}`] ?? report.tiers.length - 1;
const ordinaryTier = report.tiers.length - 1;

/** An element. Its children are nodes or text, never markup, so a user's text stays text. */
function el(tagAndClasses, ...children) {
  const [tag, ...classes] = tagAndClasses.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.className = classes.join(" ");
  element.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}
function withAttributes(element, attributes) {
  for (const name in attributes) element.setAttribute(name, attributes[name]);
  return element;
}
const linkTo = (target, id, text) => withAttributes(el("a", text), { href: `#${target}=${encodeURIComponent(id)}` });

const MISSING = "–";
const UNIT_NAME = report.unit === "mi" ? "mile" : "km";
const isKnown = (value) => value !== null && value !== undefined;
const numberFormats = {};
function formatted(value, options) {
  if (!isKnown(value)) return MISSING;
  const format = (numberFormats[JSON.stringify(options)] ??= new Intl.NumberFormat("en-US", options));
  return format.format(value + 0).replace("-", "−");
}
const count = (value) => formatted(value, { maximumFractionDigits: 0 });
/** To significant digits, but never into the whole part. */
const figure = (value, digits = 3) =>
  !value || Math.abs(value) >= 10 ** digits ? count(value) : formatted(value, { minimumSignificantDigits: digits, maximumSignificantDigits: digits });
const tick = (value) => formatted(value, { maximumSignificantDigits: 8 });
const share = (value) => (isKnown(value) ? `${formatted(100 * value, value < 0.1 ? { maximumSignificantDigits: 2 } : { maximumFractionDigits: 0 })}\u00a0%` : MISSING);
/** An estimate is never shown as certain. */
const chance = (value) => (!isKnown(value) ? MISSING : value < 0.01 ? "under 1\u00a0%" : value > 0.99 ? "over 99\u00a0%" : `${count(100 * value)}\u00a0%`);
const dollars = (value) =>
  formatted(value, { style: "currency", currency: "USD", maximumSignificantDigits: 3, notation: Math.abs(value) < 1e6 ? "standard" : "compact" });
const counted = (number, one, many = `${one}s`) => `${count(number)} ${number === 1 ? one : many}`;
const crashCount = (number) => counted(number, "crash", "crashes");
const unbroken = (text) => text.replaceAll(" %", "\u00a0%");
const years = (value) => `${tick(Math.round(10 * value) / 10)} ${Math.round(10 * value) === 10 ? "year" : "years"}`;
const capitalised = (text) => text[0].toUpperCase() + text.slice(1);
const shorten = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);
const placeholderMark = (row) => row.cost_is_placeholder && el("small.placeholder", "placeholder cost");
