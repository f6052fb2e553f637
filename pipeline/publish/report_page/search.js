// Finds the sites that typed words name.

const wordsIn = (text) => text.normalize("NFKD").toLowerCase().replace(/[\u0300-\u036f'’]/g, "").match(/[\p{L}\p{N}]+/gu) ?? [];

function wordsOf(site) {
  const flags = (site.flags?.split(" ") ?? []).map((name) => report.patternLabels[name]);
  const { reason_1, reason_2, reason_3 } = siteRows("details", site)[0] ?? {};
  return (site.words ??= wordsIn([site.name, site.site_id, site.intersection_id, site.flags === null ? "" : site.diagnosis, ...flags, reason_1, reason_2, reason_3].join(" ")));
}

/** `sites` is a Set, or null for no search. `best` is the one site that the words name, or null. `message` may be "". */
function findSites(text) {
  if (!text.trim()) return { sites: null, best: null, message: "" };
  const words = wordsIn(text).filter((word) => word !== "and");
  const found = sites.filter((site) => words.length && words.every((word) => wordsOf(site).includes(word)));
  return { sites: new Set(found), best: found.length === 1 ? found[0] : null, message: found.length ? "" : "Nothing has those words." };
}
