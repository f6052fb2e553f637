// Finds the sites that typed text names: by an id, as a place, or by whole words of a name, a diagnosis or a reason.

/** Gives a function from text to the items that have all its words. `usual` makes two spellings one word. */
function wordSearch(items, textOf, usual = (word) => word) {
  // 1,005 and 2.5 are one word each, so that neither is route 5.
  const wordsIn = (text) => spelling.folded(text).replace(/['’]/g, "").match(/\d+(?:[.,]\d+)+|[\p{L}\p{M}\p{N}]+/gu) ?? [];
  let itemsWith;
  function index() {
    const [byChunk, byWord] = [new Map(), new Map()];
    const add = (map, key, value) => map.get(key)?.push(value) ?? map.set(key, [value]);
    // Most of what lies between spaces repeats, so each is taken apart once.
    for (const item of items) for (const chunk of textOf(item).split(" ")) add(byChunk, chunk, item);
    for (const [chunk, some] of byChunk) for (const word of wordsIn(chunk)) for (const form of new Set([word, usual(word)])) add(byWord, form, some);
    return byWord;
  }
  /** With `isUnfinished`, the last word may be the start of another, unless it is a number. */
  return (text, isUnfinished = false) => {
    itemsWith ??= index();
    const words = wordsIn(text).filter((word) => word !== "and" && word !== "at");
    let found;
    for (const [at, word] of words.entries()) {
      const isStart = isUnfinished && at === words.length - 1 && !/^\d|\d$/.test(word);
      const next = new Set();
      for (const form of isStart ? [...itemsWith.keys()].filter((each) => each.startsWith(word)) : [usual(word)]) {
        for (const some of itemsWith.get(form) ?? []) for (const item of some) if (found?.has(item) ?? true) next.add(item);
      }
      if (!(found = next).size) break;
    }
    return found ?? new Set();
  };
}

const takenAsStart = (text) => `Nothing has all those words whole, so “${shorten(text.split(/\s/).at(-1), 40)}” was taken as the start of one.`;

/** `sites` is a Set, or null for no search. `best` is the one site that the words name, or null. `message` may be "". */
const findSites = (() => {
  const LONGEST_TEXT = 200;
  const MOST_WORDS_BESIDE_A_PLACE = 4;
  const unfinishedPhrase = new RegExp(report.search.unfinished);
  const tidy = (text) => text.trim().replace(/\s+/g, " ").toLowerCase();
  // A highway's segment is named by its route and mileposts, which are a place and not words.
  const byName = wordSearch(sites, (site) => (site.route_id && report.search.network?.isStreets === false ? "" : site.name), spelling.usual);
  const singular = (word) => word.replace(/(?<=\p{L}{3})s$/u, "");
  const byFindings = wordSearch(sites, (site) => {
    const { reason_1, reason_2, reason_3 } = siteRows("details", site)[0] ?? {};
    const flags = site.flags?.split(" ").map((name) => report.patternLabels[name]) ?? [];
    // A diagnosis that finds nothing still names the commonest crash, which is no match for that word.
    return [site.flags === null ? "" : site.diagnosis, ...flags, reason_1, reason_2, reason_3].join(" ");
  }, singular);
  let finder;
  const findPlace = (text, options = {}) => (report.search.network ? (finder ??= placeFinder(report.search.network))(text, options) : {});
  const withText = (column, text) => sites.filter((site) => site[column]?.length === text.length && site[column].toLowerCase() === text);
  const answer = (found, message = "") => found?.size > 0 && { sites: found, message };

  /** As in "Oxford St pedestrian" or "rear-end on I-5". A number belongs to the place. */
  function placeWithFindings(text) {
    const words = text.split(" ");
    for (let some = 1; some < words.length && some <= MOST_WORDS_BESIDE_A_PLACE; some++) {
      for (const parts of [[words.slice(0, -some), words.slice(-some)], [words.slice(some), words.slice(0, some)]]) {
        const [where, what] = parts.map((part) => part.join(" "));
        const having = /\d/.test(what) ? new Set() : byFindings(what);
        const place = having.size > 0 && findPlace(where.replace(/^(on|at|along) /, ""));
        if (!place?.sites || place.isGuess) continue;
        const found = new Set([...place.sites].filter((site) => having.has(site)));
        return { sites: found, message: found.size ? place.message : `No site there has “${what}” in its diagnosis or its reasons.` };
      }
    }
  }

  function search(typed) {
    const whole = tidy(typed);
    const [ids, named] = [[...withText("site_id", whole), ...withText("intersection_id", whole)], withText("name", whole)];
    if (ids.length && /\D/.test(whole)) return answer(new Set(ids));
    const [text, isUnfinished] = [whole.slice(0, LONGEST_TEXT), /\p{L}$/u.test(typed)];
    if (/^["“].*["”]$/.test(text)) return answer(byFindings(text)) || { message: "No diagnosis or reason has those words." };
    const place = findPlace(text, { mayGuess: true, isUnfinished });
    // A bare number may be both an intersection's id and a route.
    if (ids.length) return { sites: new Set([...ids, ...((!place.isGuess && place.sites) || [])]), best: ids.length === 1 ? ids[0] : null };
    if (named.length && !(place.sites?.has(named[0]) && !place.isGuess)) return answer(new Set(named));
    if (place.isCertain || (place.sites && !(place.isGuess && place.isWholeStreet))) return named.length === 1 ? { ...place, best: named[0] } : place;
    // "Oxford St and" is on its way to a corner.
    const begun = `${text} `.replace(unfinishedPhrase, "");
    const [soFar, withName] = [findPlace(begun), byName(text)];
    // "Route 1" may be no route, and yet words of a reason.
    const caution = /\d/.test(text) && !withName.size ? "That is no place, but words of these sites' diagnoses or reasons." : "";
    return (begun.length < text.length && !soFar.isGuess && answer(soFar.sites, `The place is unfinished, so this is “${begun}”.`))
      || answer(new Set([...withName, ...byFindings(text)]), caution)
      || placeWithFindings(text)
      || (place.isStart && place)
      || (isUnfinished && answer(byFindings(text, true), takenAsStart(text)))
      || (place.sites && place)
      || (isUnfinished && answer(byName(text, true), takenAsStart(text)))
      || { message: `${place.message ?? ""} No site's name, id, diagnosis or reasons have those words.`.trim() };
  }

  let last = {};
  return (text) => {
    if (!text.trim()) return { sites: null, best: null, message: "" };
    if (text !== last.text) {
      const { sites: found = new Set(), best, message = "" } = search(text);
      last = { text, found: { sites: found, best: best ?? (found.size === 1 ? [...found][0] : null), message } };
    }
    return last.found;
  };
})();
