// The address after # is the one state from which the sites' section is drawn, so links and Back keep all of it.

const FILTER_KEYS = ["q", "flag", "project", "area", "shape", "route", "from", "to", "since", "until"];
const ADDRESS_KEYS = ["site", "sheet", "list", "rank", "order", ...FILTER_KEYS, "corridor", "show", "map"];
/** Browsers refuse to rewrite the address much more often. */
const REWRITE_MS = 120;

/** A word with no value is a heading's id, as in #programme. */
function addressOf(hash) {
  const found = {};
  for (const [key, value] of new URLSearchParams(hash.slice(1))) {
    if (!ADDRESS_KEYS.includes(key)) found.section ??= byId(key) ? key : undefined;
    else if (value) found[key] = value;
  }
  return found;
}

function hashOf(state) {
  const pairs = ADDRESS_KEYS.filter((key) => state[key]).map((key) => `${key}=${encodeURIComponent(state[key]).replaceAll("%2C", ",")}`);
  return `#${[state.section, ...pairs].filter(Boolean).join("&")}`;
}

let address = addressOf(location.hash);
const rewriting = { timer: null, isDue: false, run: null };

function writeHistory(how, hash) {
  try {
    history[how]({ isSeen: true }, "", hash);
  } catch {
    // A mail program's preview may forbid it. The page then works without links.
  }
}

function rewriteAddress() {
  if (rewriting.timer) return void (rewriting.isDue = true);
  writeHistory("replaceState", hashOf(address));
  rewriting.isDue = false;
  rewriting.timer = setTimeout(() => {
    rewriting.timer = null;
    if (rewriting.isDue) rewriteAddress();
  }, REWRITE_MS);
}

/** The map stays as it is, unless the changes set `map` to null, which frames what is chosen. */
const changed = (changes) => ({ ...address, section: null, map: address.map ?? (address.sheet ? null : network.view()), ...changes });

/** One step of the history. Steps of the same `run`, such as the letters of a word, make one together. */
function go(changes, run = null) {
  const [before, after] = [hashOf(address), hashOf(changed(changes))];
  address = addressOf(after);
  if (run && run === rewriting.run) rewriteAddress();
  else if (after !== before) {
    if (rewriting.isDue) writeHistory("replaceState", before);
    writeHistory("pushState", after);
    Object.assign(rewriting, { isDue: false, run });
  }
  drawSites();
}
const endRun = () => (rewriting.run = null);

/** Moving the map adds no step. */
function noteView(view) {
  address.map = view;
  rewriteAddress();
  refreshLinks();
}

/** A link that keeps the rest of the address. */
const linkWith = (changes, text) => withAttributes(el("a", text), { "data-changes": JSON.stringify(changes) });
function refreshLinks() {
  for (const link of document.querySelectorAll("a[data-changes]")) link.href = hashOf(changed(JSON.parse(link.dataset.changes)));
}

function followAddress(isSeen) {
  Object.assign(rewriting, { isDue: false, run: null });
  address = addressOf(location.hash);
  writeHistory("replaceState");
  drawSites();
  // Back and Forward return to where the page was scrolled.
  if (!isSeen) arrive();
}
addEventListener("popstate", ({ state }) => followAddress(state?.isSeen));

addEventListener("click", (event) => {
  const link = event.target.closest?.("a[href^='#']");
  if (!link?.hash || event.defaultPrevented || event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
  event.preventDefault();
  const target = addressOf(link.hash);
  const { since, until, show } = address;
  if (link.dataset.changes) {
    go(JSON.parse(link.dataset.changes));
    return isSheetOpen() && arrive();
  }
  if (target.section) go({ section: target.section, map: address.map });
  else go({ ...nothingOf(ADDRESS_KEYS), since, until, show, ...target });
  arrive();
});
const nothingOf = (keys) => Object.fromEntries(keys.map((key) => [key, null]));
