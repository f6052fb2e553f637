// Finds a place in words on the network, and the sites that it covers.
// It follows network/gazetteer and network/covers.py, but gives every place that fits where they ask for one.

const UNIT_METRES = report.search.metres[report.unit];

/** Each way to read a text. `on` is the street or route, as in `READINGS` of phrases.py. */
const readPlace = (() => {
  const kinds = report.search.phrases.map((patterns) => patterns.map((pattern) => new RegExp(pattern)));
  const POSITION = /(?:^|\()\s*(-?\d{1,2}\.\d{3,})\s*[,; ]\s*(-?\d{1,3}\.\d{3,})\s*\)?$/;
  const BEARINGS = ["n", "ne", "e", "se", "s", "sw", "w", "nw"];

  /** Such as 1,200, .25 or 1 1/2. */
  function numberOf(text) {
    const [, whole = 0, above, below] = /^(?:(\d+) )?(\d+)\/(\d+)$/.exec(text) ?? [];
    return below > 0 ? Number(whole) + above / below : Number(text.replaceAll(",", ""));
  }

  /** 12+50 is post 12 and 50 thousandths. */
  function measureOf(text, post = "") {
    const [whole, beyond = ""] = text.replace(",", ".").split("+");
    const unit = post.startsWith("k") ? "km" : post.startsWith("mi") ? "mi" : report.unit;
    return (Number(whole) + beyond / (beyond.includes(".") ? 1 : 1000)) * (report.search.metres[unit] / UNIT_METRES);
  }

  function readingOf({ on, cross, to, post, low, high = low, far, near, unit, near_unit: nearUnit, towards, number, block }) {
    const [distance, given] = [numberOf(far ?? near ?? "none"), unit ?? nearUnit];
    // Nobody measures a quarter of a foot, and M is also short for miles.
    const isFraction = distance < 5 && distance % 1 > 0 && (given ?? "m") === "m";
    const metres = distance * (isFraction ? UNIT_METRES : report.search.metres[given ?? (report.unit === "mi" ? "ft" : "m")]);
    return {
      on, cross, to, number, isBlock: Boolean(block),
      measures: low && [measureOf(low, post), measureOf(high, post)].sort((a, b) => a - b),
      metres: Number.isNaN(metres) ? undefined : metres,
      bearing: towards && (BEARINGS.indexOf(towards.replace(/orth|outh|ast|est|[ -]/g, "")) * Math.PI) / 4,
    };
  }

  return (typed) => {
    const text = spelling.folded(typed).replace(/[’′]/g, "'").replaceAll("⁄", "/").replaceAll("−", "-").replace(/\bhalf (a )?mile/, "0.5 mile")
      .replace(/([a-z])\./g, "$1 ").replace(/\b([nsew]\/b|[nsew]b|(north|south|east|west) ?bound)\b/g, " ")
      .replace(/\s+/g, " ").replaceAll(" ,", ",").replace(/^[ ,]+|[ ,]+$/g, "");
    const position = text.match(/\d\.\d{3}/g)?.length === 2 && POSITION.exec(text);
    if (position) return [{ position: position.slice(1).map(Number) }];
    const fitting = kinds.find((patterns) => patterns.some((pattern) => pattern.test(text))) ?? [];
    const readings = fitting.map((pattern) => pattern.exec(text)).filter(Boolean).map((found) => readingOf(found.groups));
    return [...readings, { on: text, isWholeText: readings.length > 0 }];
  };
})();

/** Gives the function that finds a place. A piece of road has a `route`, a `start` and a `stop`, which are equal for a point. */
function placeFinder(data) {
  const { radiusM, gapM } = data;
  const [MOST_COST, MARGIN, FAR_LONGER, DOUBT] = [2.75, 0.25, 8, 0.3];
  const [ROUGHLY_THAT_WAY, DETOUR] = [0.5, 1.3];
  const [NUMBERS_APART_M, MOST_NUMBERS_APART] = [300, 400];
  const [SPOT_REACH_M, SHORTEST_M, SLIVER, DEGREE_M, LONGEST_CHAIN] = [80.4672, 8.04672, 2e-5, 111_320, 3];

  const rows = (columns) => Object.values(columns)[0].map((_, index) => rowAt({ columns }, index));
  function lookup(items, key) {
    const groups = grouped(items, (item) => item[key]);
    return (value) => groups.get(value) ?? [];
  }
  const names = rows(data.names).map((name, number) => ({ ...name, number }));
  const matcher = spelling.matcherOf(names);
  const [stretchesOf, cornersOf, housesOf] = ["stretches", "corners", "houses"].map((table) => lookup(rows(data[table]), "name"));
  const [roadsOn, aliasesOn, junctionsOn] = ["roads", "aliases", "junctions"].map((table) => lookup(rows(data[table]), "route"));
  const routeNumbers = new Map(data.routes.map((id, number) => [id, number]));
  const segments = sitesOfKind.get("segments") ?? [];
  const segmentsOf = lookup(segments, "route_id");
  const segmentsOn = (route) => segmentsOf(data.routes[route]);
  const isCut = sites.length < Object.values(report.kinds).reduce((sum, kind) => sum + kind.total, 0);

  const least = (items, valueOf) => items.reduce((best, item) => (best === undefined || valueOf(item) < valueOf(best) ? item : best), undefined);
  const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
  const holds = (piece, spot) => piece.start <= spot && spot <= piece.stop;
  const point = (route, spot) => ({ route, start: spot, stop: spot });
  const span = (route, ...spots) => ({ route, start: Math.min(...spots), stop: Math.max(...spots) });
  const segmentAt = (route, spot) => least(segmentsOn(route).filter((site) => site.from_measure <= spot && spot <= site.to_measure), (site) => -site.from_measure);

  /** Metres north and east from one [latitude, longitude] to another. */
  const course = (from, to) => [(to[0] - from[0]) * DEGREE_M, (to[1] - from[1]) * DEGREE_M * Math.cos((from[0] * Math.PI) / 180)];
  const apart = (from, to) => (from && to ? Math.hypot(...course(from, to)) : NaN);

  /** The straight parts of a segment's shape, each with the measures of its ends. */
  function edgesOf(site) {
    let along = 0;
    const edges = (site?.lines ?? []).flatMap((line) => line.slice(1).map((head, n) => ({ tail: line[n], head, start: along, stop: (along += apart(line[n], head)) })));
    const measure = (metres) => site.from_measure + (metres / along) * (site.to_measure - site.from_measure);
    return edges.filter(({ start, stop }) => start < stop).map((edge) => ({ ...edge, start: measure(edge.start), stop: measure(edge.stop) }));
  }

  /** Undefined where the report holds no shape. */
  function positionAt(route, spot) {
    const [ranked] = onRankedRoads(point(route, spot));
    const edges = edgesOf(segmentAt(ranked.route, ranked.start));
    const edge = edges.find(({ stop }) => stop >= ranked.start) ?? edges.at(-1);
    return edge?.tail.map((degrees, side) => degrees + ((edge.head[side] - degrees) * (ranked.start - edge.start)) / (edge.stop - edge.start));
  }

  /** What lies on a concurrent route or a second carriageway moves to the road that is ranked. */
  function onRankedRoads(piece, steps = LONGEST_CHAIN) {
    const isPoint = piece.start === piece.stop;
    const over = aliasesOn(piece.route).filter((alias) => (isPoint ? holds(alias, piece.start) : alias.start < piece.stop && piece.start < alias.stop));
    if (!steps || !over.length || (isPoint && segmentAt(piece.route, piece.start)?.to_measure > piece.start)) return [piece];
    const moved = over.flatMap((alias) => {
      const across = (spot) => alias.to_start + ((clamp(spot, alias.start, alias.stop) - alias.start) / (alias.stop - alias.start)) * (alias.to_stop - alias.to_start);
      return onRankedRoads(span(alias.to_route, across(piece.start), across(piece.stop)), steps - 1);
    });
    return isPoint ? moved.slice(-1) : [piece, ...moved];
  }

  // A candidate is one place that a reading could be: its `pieces`, its `cost`, and the names that it `took`.

  function cornersWith(own, others) {
    return others.flatMap((other) => cornersOf(own.name.number)
      // "Oak & Oak 1400" is an address, and not where Oak St meets Oak Pl.
      .filter((corner) => corner.other === other.name.number && (own.base !== other.base || own.cost + other.cost === 0))
      .map((corner) => ({ ...corner, cost: other.cost + corner.cost, other })));
  }

  /** The corner, or the spot at a distance from it. A direction alone means just beyond the junction. */
  function fromCorner(corner, { bearing, metres = isKnown(bearing) ? radiusM + gapM / 4 : 0 }) {
    const { route, spot, cost, intersection } = corner;
    const [took, isShort] = [[corner.other], metres <= radiusM];
    if (!metres || (!corner.is_along && isShort)) return [{ cost, took, pieces: [{ ...point(route, spot), intersection }] }];
    const road = corner.is_along && roadsOn(route).findLast((each) => each.start <= spot);
    if (!road) return [];
    const ways = [-1, 1].map((sign) => {
      const [end, ahead] = [metres, Math.max(metres, gapM)].map((far) => clamp(spot + (sign * far) / UNIT_METRES, road.start, road.stop));
      const [from, to] = [positionAt(route, spot), positionAt(route, ahead)];
      const [north, east] = from && to ? course(from, to) : [0, 0];
      const agreement = (north * Math.cos(bearing) + east * Math.sin(bearing)) / Math.max(Math.hypot(north, east), 1) || 0;
      return { end, agreement, walked: Math.abs(end - spot) * UNIT_METRES };
    });
    const best = least(ways, (way) => -way.agreement);
    const open = best.agreement >= ROUGHLY_THAT_WAY ? [best] : ways.filter((way) => isShort || (way.walked > gapM / 2 && way.agreement > -ROUGHLY_THAT_WAY));
    if (!open.some((way) => metres - way.walked <= Math.max(radiusM, metres / 5))) return [];
    return open.map((way) => ({ cost: cost + DOUBT * (isKnown(bearing) && way.agreement < ROUGHLY_THAT_WAY), took, pieces: [point(route, way.end)] }));
  }

  /** The stretch between two corners. Where the street is broken, its pieces that lie between the two. */
  function between(own, first, last) {
    const found = { cost: first.cost + last.cost, took: [first.other, last.other] };
    if (first.route === last.route) return first.spot === last.spot ? [] : [{ ...found, isStretch: true, pieces: [span(first.route, first.spot, last.spot)] }];
    const ends = [first, last].map(({ route, spot }) => positionAt(route, spot));
    const metres = apart(...ends);
    if (!metres) return [];
    const pieces = stretchesOf(own.name.number).flatMap(({ route, start, stop }) => {
      const detours = [start, stop].map((spot) => positionAt(route, spot)).map((at) => (apart(at, ends[0]) + apart(at, ends[1])) / metres);
      const corner = [first, last].find((each) => each.route === route && holds({ start, stop }, each.spot));
      if (!corner) return Math.max(...detours) <= DETOUR ? [{ route, start, stop }] : [];
      return [detours[0] < detours[1] ? span(route, start, corner.spot) : span(route, corner.spot, stop)];
    }).filter(({ start, stop }) => start < stop);
    // Two streets of one name in different parts of the town are no broken street.
    const isOneStreet = 2 * UNIT_METRES * pieces.reduce((sum, { start, stop }) => sum + stop - start, 0) >= metres;
    return [{ ...found, gap: metres, pieces: isOneStreet ? pieces : [] }];
  }

  /** Between the nearest known numbers of the street, if those are near each other. */
  function byNumber(own, { number, isBlock }) {
    const known = housesOf(own.name.number).sort((a, b) => a.number - b.number);
    const spots = (isBlock ? [0, 25, 50, 75, 99] : [0]).map((step) => Number(number) + step).flatMap((house) => {
      const [below, above] = [known.findLast((each) => each.number <= house), known.find((each) => each.number >= house)];
      if (!below || below.route !== above?.route || above.number - below.number > MOST_NUMBERS_APART || Math.abs(above.spot - below.spot) * UNIT_METRES > NUMBERS_APART_M) return [];
      const part = above.number > below.number ? (house - below.number) / (above.number - below.number) : 0.5;
      return [{ route: below.route, spot: below.spot + part * (above.spot - below.spot) }];
    });
    return [...grouped(spots, ({ route }) => route)].map(([route, some]) => ({ cost: DOUBT, pieces: [span(route, ...some.map(({ spot }) => spot))] }));
  }

  function byPosition(position) {
    const spots = segments.flatMap((site) => {
      // No part of a segment is further from its first point than it is long, give or take a wrong measure.
      if (!(apart(position, site.lines?.[0]?.[0]) < 2 * UNIT_METRES * (site.to_measure - site.from_measure) + 10 * gapM)) return [];
      return edgesOf(site).map(({ tail, head, start, stop }) => {
        const [way, off] = [course(tail, head), course(tail, position)];
        const part = clamp((way[0] * off[0] + way[1] * off[1]) / (way[0] ** 2 + way[1] ** 2), 0, 1);
        return { metres: Math.hypot(off[0] - part * way[0], off[1] - part * way[1]), ...point(routeNumbers.get(site.route_id), start + part * (stop - start)) };
      });
    });
    const corners = data.intersections.map((row, intersection) => ({ intersection, metres: apart(position, sites[row] && [sites[row].latitude, sites[row].longitude]) }));
    const [nearest] = [spots, corners].flatMap((each) => least(each.filter(({ metres }) => metres <= gapM), ({ metres }) => metres) ?? []);
    return nearest ? [{ cost: 0, took: [], pieces: [nearest] }] : [];
  }

  function onStreet(own, reading, match) {
    const stretches = stretchesOf(own.name.number);
    if (reading.number) return byNumber(own, reading);
    if (reading.measures) {
      // A street's measures are ours, so nobody's milepost is on them.
      const [low, high] = reading.measures;
      const pieces = stretches.map(({ route, start, stop }) => ({ route, start: Math.max(start, low), stop: Math.min(stop, high) }));
      return data.isStreets ? [] : [{ cost: 0, pieces: pieces.filter(({ start, stop }) => (low < high ? start < stop : start === stop)) }];
    }
    if (!reading.cross) return reading.isWholeText && !spelling.isExact(own.cost) ? [] : [{ cost: DOUBT * reading.isWholeText, isWholeStreet: true, pieces: stretches }];
    const corners = cornersWith(own, match(reading.cross));
    if (!reading.to) return corners.flatMap((corner) => fromCorner(corner, reading));
    const [firsts, lasts] = [corners, cornersWith(own, match(reading.to))].map((each) => each.filter((corner) => corner.is_along));
    return firsts.flatMap((first) => lasts.flatMap((last) => between(own, first, last)));
  }

  /** The candidates that nothing rules out. */
  function likeliest(all) {
    const broken = !all.some((each) => each.isStretch) && least(all.filter((each) => each.gap), (each) => each.cost * 1e9 + each.gap);
    let found = all.filter((each) => each.pieces.length && each.cost <= MOST_COST && (!each.gap || each === broken));
    const lowest = least(found, (each) => each.cost)?.cost;
    found = found.filter(({ cost }) => (lowest ? cost < lowest + MARGIN : cost === 0));
    // "Ashby" is the avenue that crosses the town, and not the short street beside it.
    const lengths = [0, -1].map((at) => (each) => each.took.at(at)?.name.length ?? 1);
    const longest = lengths.map((lengthOf) => found.reduce((most, each) => Math.max(most, lengthOf(each)), 0));
    found = found.filter((each) => lengths.every((lengthOf, at) => lengthOf(each) * FAR_LONGER > longest[at]));
    // A cross street that jogs has two corners, and the stretch lies between the inner ones.
    const [inner] = found[0]?.pieces ?? [];
    if (!inner || !found.every((each) => each.isStretch && each.pieces[0].route === inner.route)) return found;
    const [start, stop] = [Math.max(...found.map((each) => each.pieces[0].start)), Math.min(...found.map((each) => each.pieces[0].stop))];
    return start < stop ? found.map((each) => ({ ...each, pieces: [{ route: inner.route, start, stop }] })) : found;
  }

  /** The `covered` sites, undefined for an intersection that the report lacks, and a key that is the same `where` the place is. */
  function cover({ route, start, stop, intersection }) {
    const [isSpot, junctions] = [(stop - start) * UNIT_METRES < SHORTEST_M, junctionsOn(route)];
    const siteOf = (number) => sites[data.intersections[number]];
    const metresTo = ({ spot }) => Math.max(start - spot, spot - stop, 0) * UNIT_METRES;
    const nearest = start === stop && least(junctions, metresTo);
    const at = intersection ?? (nearest && metresTo(nearest) <= radiusM ? nearest.intersection : null);
    if (isKnown(at)) return { covered: [siteOf(at)], where: `at ${at}` };
    const met = junctions.filter((each) => metresTo(each) <= (isSpot ? gapM : SLIVER * UNIT_METRES)).map((each) => siteOf(each.intersection));
    const reach = isSpot ? SPOT_REACH_M / UNIT_METRES : 0;
    const along = segmentsOn(route).filter((site) => Math.min(site.to_measure, stop + reach) - Math.max(site.from_measure, start - reach) > SLIVER);
    const [covered, holder] = [isSpot && met.length ? met : [...met, ...along], start === stop && segmentAt(route, start)];
    const runsPast = !isSpot && along.some((site) => site.from_measure < start - gapM / UNIT_METRES || site.to_measure > stop + gapM / UNIT_METRES);
    return { route, start, stop, covered, holder, runsPast, where: holder ? holder.site_id : `${route} ${start} ${stop}` };
  }

  const quoted = (text) => `“${shorten(text, 40)}”`;
  function inWords(some) {
    const labels = [...new Set(some)].map(({ label }) => (data.isStreets ? label : label.replace(/^\d/, "Route $&")));
    return [...labels.slice(0, 3), ...(labels.length > 3 ? [`${count(labels.length - 3)} more`] : [])].join(", ").replace(/, (?!.*, )/, " or ");
  }

  /** Which name was taken for each that needed a guess. */
  function guesses(found) {
    const guessed = grouped(found.flatMap((each) => each.took).filter(({ cost }) => !spelling.isExact(cost)), ({ text }) => text.trim());
    return [...guessed].map(([text, taken]) => (taken.every(({ isStart }) => isStart)
      ? `No name is just ${quoted(text)}, so it was taken as the start of ${inWords(taken.map(({ name }) => name))}.`
      : `${quoted(text)} was taken as ${inWords(taken.map(({ name }) => name))}.`));
  }

  /** Why no reading has a place. `isCertain` if it is no matter of spelling. The reading that got furthest tells most. */
  function problemOf(readings, match) {
    const partsOf = ({ on, cross, to }) => [on, cross, to].filter(Boolean);
    const unknownIn = (reading) => partsOf(reading).filter((text) => !match(text).length);
    // "SR 7777" is an unknown route, and no address on an unknown street.
    const isFarFetched = (each) => each.number && unknownIn(each).length && !data.houses.name.length;
    const reading = least(readings, (each) => (isFarFetched(each) ? Infinity : 10 * Boolean(each.isWholeText) + unknownIn(each).length));
    const [[unknown], orCut] = [unknownIn(reading), isCut ? " among the sites that this report holds" : ""];
    if (reading.position) return { isCertain: true, message: report.hasMap ? `No road is within ${gapM} m of that position${orCut}. Give the latitude first.` : "This report has no map, so it cannot find a position." };
    if (unknown) {
      const alike = matcher.nearest(unknown);
      return { message: `No street or route is called ${quoted(unknown)}.${alike.length ? ` Did you mean ${inWords(alike)}?` : ""}` };
    }
    const parts = partsOf(reading).map(match);
    const [on, ...others] = parts.map((some) => inWords(some.filter(({ cost }) => cost < some[0].cost + MARGIN).map(({ name }) => name)));
    const unmet = others.find((_, n) => !parts[0].some((own) => cornersWith(own, parts[n + 1]).length));
    const stretches = parts[0]?.flatMap(({ name }) => stretchesOf(name.number)) ?? [];
    const reason = () => {
      if (isCut && !stretches.length) return `No site on ${on} is among those that this report holds. Look in results.xlsx.`;
      if (reading.number) return `Nothing shows where number ${reading.number} is on ${on}. Try ${data.isStreets ? "a corner" : `“${UNIT_NAME} ${reading.number}”`}.`;
      if (reading.measures && (data.isStreets || !stretches.length)) return `${on} has no mileposts here. Try a corner.`;
      if (reading.measures) return `${on} has no road at that ${UNIT_NAME}. It starts at ${tick(least(stretches, ({ start }) => start).start)} and ends at ${tick(least(stretches, ({ stop }) => -stop).stop)}.`;
      if (unmet) return `${on} does not meet ${unmet}${orCut}.`;
      return reading.to ? `No stretch of ${on} runs from ${others[0]} to ${others[1]}${orCut}.` : `${on} does not go that far in that direction.`;
    };
    const isPlace = reading.cross || reading.number || reading.measures || (isCut && on);
    return isPlace ? { message: reason(), isCertain: parts.every(([best]) => spelling.isExact(best.cost)) } : { message: "" };
  }

  /** As `findSites` answers, with no `sites` if the words are no place. Without `mayGuess`, no slip is tried and no reason given. */
  return (text, { mayGuess, isUnfinished }) => {
    const [readings, matches] = [readPlace(text), new Map()];
    function match(name) {
      if (!matches.has(name)) matches.set(name, matcher.match(name, mayGuess, isUnfinished && readings.at(-1).on.endsWith(name)));
      return matches.get(name);
    }
    const all = readings.flatMap((reading) => (reading.position ? byPosition(reading.position) : match(reading.on).flatMap((own) =>
      onStreet(own, reading, match).map((each) => ({ ...each, cost: own.cost + each.cost, took: [own, ...(each.took ?? [])] })))));
    const found = likeliest(all);
    if (!found.length) return mayGuess ? problemOf(readings, match) : {};
    const places = found.map((each) => each.pieces.flatMap((piece) => onRankedRoads(piece)).map(cover));
    const several = new Set(places.map((pieces) => pieces.map(({ where }) => where).join())).size;
    const [{ holder, route }] = places[0];
    // Points on one segment give way to the stretch between them.
    const parts = several === 1 && holder ? [cover(span(route, ...places.flat().flatMap(({ start, stop }) => [start, stop])))] : places.flat();
    const covered = new Set(parts.flatMap((piece) => piece.covered));
    const isPart = covered.delete(undefined) || (isCut && found.some(({ pieces }) => pieces.some(({ start, stop }) => start < stop)));
    const [{ isWholeStreet }, taken, said] = [found[0], found.flatMap((each) => each.took), guesses(found)];
    const [isGuess, streets] = [said.length > 0, taken.map(({ name }) => name)];
    const passedOver = all.filter((each) => each.isWholeStreet && !found.includes(each)).map((each) => each.took[0].name);
    if (!covered.size) said.push(isCut ? "That place's site is not among those that this report holds. Look in results.xlsx." : "That place is on a road that is not ranked.");
    else if (several > 1 && !(isGuess && isWholeStreet)) said.push(isWholeStreet ? `That could be ${inWords(streets)}.` : `The words fit ${several} places.`);
    else if (isWholeStreet && passedOver.length && !isGuess) said.push(`This is ${inWords(streets)}, and not ${inWords(passedOver)}.`);
    if (parts.some(({ runsPast }) => runsPast)) said.push("Some segments run past the place, and count whole.");
    if (covered.size && isPart) said.push("This report holds only the worst sites, so some there may be missing.");
    const best = several === 1 && covered.has(holder) ? holder : null;
    return { sites: covered, best, message: said.join(" "), isGuess, isWholeStreet, isStart: taken.every(({ isStart }) => isStart) };
  };
}
