// Draws each chart when it first comes near the screen, and gets the page ready for paper.

const PAPER_WIDTH_PX = 920;
const PAPER_HEIGHT_PX = 1235;
const allCharts = () => [...document.querySelectorAll(".chart")];
const draw = (chart) => drawers[chart.dataset.draw](chart);
const drawOnce = (element) => (element.id === "hour-map" ? hourMap || drawHourMap() : element.layout || draw(element));

const nearScreen = new IntersectionObserver((entries) => {
  for (const { target, isIntersecting } of entries) if (isIntersecting) drawOnce(target);
}, { rootMargin: "400px" });
document.querySelectorAll(".chart, #hour-map").forEach((element) => nearScreen.observe(element));

function redrawResized() {
  if (matchMedia("print").matches) return;
  for (const chart of allCharts()) {
    if (chart.layout && chart.clientWidth && chart.layout.width !== chart.clientWidth) draw(chart);
  }
}
let resizing;
addEventListener("resize", () => {
  clearTimeout(resizing);
  resizing = setTimeout(redrawResized, 150);
});
addEventListener("toggle", redrawResized, true);

/** Lays the sheet out as on paper, and shrinks it if long texts would take a part of it over its page. */
function fitSheet(isForPaper) {
  const sheet = byId("site-sheet");
  sheet.classList.toggle("paper", isForPaper);
  const pages = sheet.querySelectorAll("article");
  for (const page of pages) page.style.zoom = page.style.width = "";
  showSheet(true);
  if (!isForPaper) return;
  // A wider page has fewer lines, and so shrinks less than a narrow one that leaves the paper's side empty.
  const [first] = pages;
  for (let scale = 1.05; scale < 1.5 && first.offsetHeight / first.offsetWidth > PAPER_HEIGHT_PX / PAPER_WIDTH_PX; scale += 0.05) {
    first.style.width = `${scale * PAPER_WIDTH_PX}px`;
  }
  if (first.style.width) showSheet(true);
  for (const page of pages) page.style.zoom = Math.min(1, PAPER_WIDTH_PX / page.offsetWidth, PAPER_HEIGHT_PX / page.offsetHeight);
}

let foldedBeforePrint = [];
addEventListener("beforeprint", () => {
  if (isSheetOpen()) return fitSheet(true);
  const isSummary = document.body.classList.contains("summary-only");
  const printed = isSummary ? "section:not(#diagnostics)" : "section";
  foldedBeforePrint = isSummary ? [] : [...document.querySelectorAll("details:not([open], .site-crashes)")];
  for (const fold of foldedBeforePrint) fold.open = true;
  if (byId("hour-map")) drawOnce(byId("hour-map"));
  // A map keeps its size in pixels, and so its view.
  for (const map of document.querySelectorAll(".map")) map.style.width = `${map.offsetWidth}px`;
  for (const chart of document.querySelectorAll(`${printed} .chart`)) {
    if (!chart.clientWidth) continue;
    drawOnce(chart);
    const { width, height } = chart.layout;
    chart.querySelectorAll(".main-svg").forEach((svg) => svg.setAttribute("viewBox", `0 0 ${width} ${height}`));
    chart.style.setProperty("--aspect", width / height);
    chart.classList.add("fitted");
  }
});
addEventListener("afterprint", () => {
  if (isSheetOpen()) return fitSheet(false);
  foldedBeforePrint.forEach((fold) => (fold.open = false));
  document.querySelectorAll(".map").forEach((map) => (map.style.width = ""));
  document.querySelectorAll(".chart .main-svg").forEach((svg) => svg.removeAttribute("viewBox"));
  document.body.classList.remove("summary-only");
});

byId("print-all").onclick = byId("sheet-print").onclick = () => print();
byId("print-summary").onclick = () => {
  document.body.classList.add("summary-only");
  print();
};
document.body.dataset.ready = "";
