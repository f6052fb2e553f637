// Tells which of the network's names a typed name may mean, and at what cost in doubt.
// It follows network/gazetteer/spellings.py, and test_search.py holds the two together.

const spelling = (() => {
  const { names: lexicon, routes, spellings } = report.search;
  const [LEFT_OUT, CONTRADICTED, MISSPELT, TRIMMED, FURTHER_SLIP, MOST_COST] = [0.1, 0.5, 1, 1.1, 0.3, 1.75];
  const EDITS_BY_LENGTH = [3, 8, 14];
  const SHORTEST_PART = 4;
  const [NEAREST, LEAST_LIKENESS] = [3, 0.65];
  const shortForms = (table) => new Map(Object.entries(table).flatMap(([short, words]) => words.split(" ").map((word) => [word, short])));
  const [keyForms, otherForms] = [shortForms(spellings), shortForms(lexicon.spellings)];
  const longForms = new Map(Object.entries({ ...lexicon.spellings, ...spellings }).map(([short, words]) => [short, words.split(" ")[0]]));
  const systems = new Map(Object.entries(routes).flatMap(([system, all]) => all.map((words) => [words, system])));
  const [types, sides] = [new Set(lexicon.types), new Set(lexicon.sides)];
  const elsewhere = new RegExp(lexicon.elsewhere);

  const folded = (text) => text.normalize("NFKD").toLowerCase().replace(/[\u0300-\u036f]/g, "");
  const long = (word) => longForms.get(word) ?? word;
  const short = (word) => /^0*(\d+)(?:[dhrt]|[a-z]{2,3})$/.exec(word)?.[1] ?? otherForms.get(word) ?? word;
  const digitsOf = (base) => base.replace(/[^\d#]/g, "");

  /** The same for "N. Fifth Street" and "north 5th st". */
  function keyOf(name) {
    const text = folded(name).replace(/['’]/g, "").replace(/\b0*(\d+)(?:st|nd|rd|th)\b/g, "$1").replace(/^(i|ih|us|sr|sh)(\d)/, "$1 $2")
      .replace(/(\w)\W+(?:[nsew]\/?b|(?:north|south|east|west)bound)\W*$/, "$1");
    return (text.match(/[\p{L}\p{M}\p{N}_]+/gu) ?? []).map((word) => keyForms.get(word) ?? word);
  }

  /** How many letters must be added, dropped, changed or swapped. More than `most` is Infinity. */
  function slipsBetween(one, other, most) {
    if (Math.abs(one.length - other.length) > most) return Infinity;
    let [older, above] = [[], []];
    for (let j = 0; j <= other.length; j++) above[j] = j;
    for (let i = 1; i <= one.length; i++) {
      const row = [i];
      let least = i;
      for (let j = 1; j <= other.length; j++) {
        row[j] = Math.min(above[j] + 1, row[j - 1] + 1, above[j - 1] + (one[i - 1] !== other[j - 1]));
        if (i > 1 && j > 1 && one[i - 1] === other[j - 2] && one[i - 2] === other[j - 1]) row[j] = Math.min(row[j], older[j - 2] + 1);
        least = Math.min(least, row[j]);
      }
      if (least > most) return Infinity;
      older = above;
      above = row;
    }
    return above.at(-1) > most ? Infinity : above.at(-1);
  }

  /** "West St", "Avenue S" and "N St" keep a base. */
  function partsOf(words) {
    const base = [...words];
    let type, side;
    if (base.length > 1 && sides.has(base.at(-1)) && !(base.length === 2 && types.has(base[0]))) side = base.pop();
    if (base.length > 1 && types.has(base.at(-1))) type = base.pop();
    if (base.length > 1 && sides.has(base[0]) && !side) side = base.shift();
    if (base.length > 1 && types.has(base[0]) && !type && base[0] !== "st") type = base.shift();
    return { words: base, base: base.join(""), type, side };
  }

  /** A route's base is # and its number, and its type is its system. A spur is another route. */
  function* routeForms(before, number, after) {
    const system = systems.get(before) ?? (before.length <= 2 && !types.has(before) && !sides.has(before) && `state ${before}`);
    if (!system) return;
    const [base, type] = [`#${["county", "farm"].includes(system) ? system : ""}${number}`, system === "any" ? undefined : system];
    yield { base: base + after.replaceAll(" ", ""), type, cost: 0 };
    if (sides.has(after)) yield { base, type, cost: 3 * LEFT_OUT };
  }

  /** A typed name without what is no part of it: a house number, a misspelt type, or the town after it. */
  function* trimmedForms(words) {
    if (words.length < 2) return;
    const form = (some, cost) => ({ ...partsOf(some), cost });
    const isNumber = (word) => /^\d+$/.test(word);
    const misspeltType = (word) => !types.has(word) && [...types].sort().find((type) => [long(type), type].some((each) => slipsBetween(word, each, 1) <= 1));
    const [first, last] = [misspeltType(words[0]), misspeltType(words.at(-1))];
    if (isNumber(words[0]) && words[1].length > 1 && !types.has(words[1])) yield form(words.slice(["block", "blk"].includes(words[1]) && words[2] ? 2 : 1), CONTRADICTED);
    if (isNumber(words.at(-1)) && words.at(-2).length > 1) yield form(words.slice(0, -1), CONTRADICTED);
    else if (last) yield form([...words.slice(0, -1), last], CONTRADICTED);
    if (first) yield form([first, ...words.slice(1)], MISSPELT);
    const end = 1 + words.findIndex((word, at) => at > 0 && at < words.length - 1 && types.has(word));
    if (end && !elsewhere.test(words.slice(end).join(" "))) yield form(words.slice(0, end), TRIMMED);
  }

  function* formsOf(name, isTyped) {
    const key = keyOf(name);
    if (!key.length) return;
    const route = !/\d(st|nd|rd|th)\b/i.test(name) && /^([a-z ]*?) ?0*(\d{1,4}) ?([a-z ]*?)(?: ?fwy)?$/.exec(key.join(" "));
    if (route) yield* routeForms(...route.slice(1));
    // The AR of route 002AR is no misspelt ND.
    if (route && (route[1] ? systems.has(route[1]) : !isTyped && route[3] && key.length === 1)) return;
    const kept = key.map(short).filter((word) => !lexicon.fillers.includes(word));
    const all = kept.length ? kept : key;
    const { words, base, type, side } = partsOf(all);
    yield { base, type, side, cost: 0 };
    // Northside is North Side, Broadway is Broad Way, and MLK is Martin Luther King.
    if (side) yield { base: all.filter((word) => word !== type).map((word) => (sides.has(word) ? long(word) : word)).join(""), type, cost: LEFT_OUT };
    if (type === all.at(-1)) yield { base: base + (type === "way" ? type : long(type)), side, cost: CONTRADICTED };
    const initials = words.map((word) => word[0]).join("");
    if (words.length >= 3) for (const each of [initials, initials + words.at(-1).slice(1)]) yield { base: each, type, side, cost: MISSPELT };
    if (isTyped) return yield* trimmedForms(all);
    yield { base: words.map(long).join(""), type, side, cost: 0 };
    if (words.length > 1 && words.at(-1).length >= SHORTEST_PART) yield { base: words.at(-1), type, side, cost: TRIMMED };
  }

  /** For `names`, each with a `label`. */
  function matcherOf(names) {
    const known = grouped(names.flatMap((name) => (name.label ? [...formsOf(name.label, false)].map((form) => ({ ...form, name })) : [])), (form) => form.base);
    const byDigits = grouped(known.keys(), digitsOf);

    /** The known bases that a typed form may be. Their digits agree, since 11th Street is not 12th. */
    function* basesLike({ base, cost }, mayGuess, isCutShort) {
      if (known.has(base)) yield { base, cost: 0 };
      if (!mayGuess || cost >= MISSPELT || base[0] === "#") return;
      const mayBeStart = (isCutShort || base.length >= SHORTEST_PART) && !/\d/.test(base);
      const longer = mayBeStart ? [...known.keys()].filter((other) => other !== base && other.startsWith(base)) : [];
      yield* longer.map((other) => ({ base: other, cost: TRIMMED }));
      // "Elmw" is on its way to Elmwood, and no slip for Elm.
      if (isCutShort && longer.length) return;
      const edits = EDITS_BY_LENGTH.filter((length) => length <= base.length).length;
      for (const other of byDigits.get(digitsOf(base)) ?? []) {
        const slips = edits || other.length === EDITS_BY_LENGTH[0] ? slipsBetween(base, other, edits || 1) : Infinity;
        // Northern is no slip for Southern.
        if (slips === 1 || (slips > 1 && slips < Infinity && base[0] === other[0])) yield { base: other, cost: MISSPELT + (slips - 1) * FURTHER_SLIP };
      }
    }

    /** Each `name` that the `text` may mean, the `cost`, and the `base` that they share. An unfinished word may be short. */
    function match(text, mayGuess, isUnfinished) {
      const pairs = [];
      for (const typed of formsOf(text, true)) {
        const isCutShort = isUnfinished && !typed.type && !typed.cost;
        for (const { base, cost: slips } of basesLike(typed, mayGuess, isCutShort)) {
          for (const form of known.get(base)) {
            const [doubts, isRoute] = [[typed.cost, form.cost, slips], base[0] === "#"];
            if (doubts.filter((doubt) => doubt >= MISSPELT).length > 1) continue;
            // SR 13 may be CA 13, but neither NV 13 nor I-13.
            if (isRoute && typed.type && form.type && !typed.type.startsWith(form.type) && !form.type.startsWith(typed.type)) continue;
            for (const part of ["type", "side"]) doubts.push(typed[part] === form[part] ? 0 : typed[part] && form[part] && !isRoute ? CONTRADICTED : LEFT_OUT);
            pairs.push({ text, name: form.name, base, cost: doubts.reduce((sum, doubt) => sum + doubt), isStart: base !== typed.base && base.startsWith(typed.base) });
          }
        }
      }
      pairs.sort((a, b) => a.cost - b.cost);
      // A name that the network has is no slip for another. Among numbers and letters, nor is its type.
      const isGuess = ({ base, cost }) => cost >= (/^(\d+|.)$/.test(base) ? CONTRADICTED : MISSPELT);
      const kept = pairs.filter((pair) => pair.cost <= MOST_COST && (!isGuess(pair) || pairs[0].cost >= CONTRADICTED));
      return [...grouped(kept, (pair) => pair.name).values()].map(([best]) => best);
    }

    /** The few names that are most like a text that means none. */
    function nearest(text) {
      const [{ base = "" } = {}] = formsOf(text, true);
      const alike = [...known.keys()].flatMap((other) => {
        const longer = Math.max(base.length, other.length);
        const unlikeness = slipsBetween(base, other, Math.floor(longer * (1 - LEAST_LIKENESS))) / longer;
        return unlikeness < 1 ? known.get(other).filter((form) => !form.cost).map(({ name }) => ({ name, unlikeness })) : [];
      });
      return [...new Set(alike.sort((a, b) => a.unlikeness - b.unlikeness).map(({ name }) => name))].slice(0, NEAREST);
    }
    return { match, nearest };
  }

  /** One word as a name has it: "Fourth", "4th" and "004" are all "4". */
  const usual = (word) => keyForms.get(word) ?? otherForms.get(word) ?? word.replace(/^0*(\d+)(?:st|nd|rd|th)?$/, "$1");
  return { matcherOf, folded, usual, isExact: (cost) => cost < CONTRADICTED };
})();
