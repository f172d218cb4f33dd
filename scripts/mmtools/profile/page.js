// Draws the page of page.py. Names come from the profiled program, so they are only ever text.
"use strict";

const { listed, profiles, period: firstPeriod } = JSON.parse(document.getElementById("data").textContent);
const [PEAK, END, CALLS, GROWTH] = [0, 1, 3, 4];
const COLUMNS = ["At the peak", "At the end", "Allocated", "Calls", "Growth"];
const FIRST_ROWS = 8;
const STACKED = ["#2b5fa8", "#3fa796", "#8e6bbf", "#d1607a", "#a3a948"];
const ROW_HEIGHT = 24;
const MOST_ROWS = 22;
const LETTER_WIDTH = 7;
const SMALLEST_SHARE = 0.001;
const MATCH_COLOUR = "#f06bb8";
const CONFIG = { displayModeBar: false, responsive: true };

const element = (id) => document.getElementById(id);
const profile = () => profiles[element("process").selectedIndex];
const measure = () => element("measure").selectedIndex;
const query = () => element("search").value.trim().toLowerCase();
const matches = (...texts) => query() !== "" && texts.join(" ").toLowerCase().includes(query());
const total = (index) => profile().stacks.reduce((sum, [values]) => sum + Math.max(values[index], 0), 0);
const percent = (value, index) => `${((100 * value) / (total(index) || 1)).toFixed(1)}%`;

let period = [0, 0]; // in the steps of the sites' histories
let isByName = false;
let showsAll = false;

function add(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

// Plotly reads some HTML in its labels.
const escaped = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function size(bytes) {
  if (bytes < 0) return `-${size(-bytes)}`;
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${units[power]}`;
}

function amount(value, index) {
  return index === CALLS ? value.toLocaleString("en") : (index === GROWTH && value > 0 ? "+" : "") + size(value);
}

const lastSecond = () => Math.max(0, ...[...profile().live, ...profile().resident].map(([seconds]) => seconds));
const secondsAt = (step) => Math.min(step * profile().step, lastSecond());
const lastStep = () => Math.max(profile().steps, profile().step && Math.ceil(lastSecond() / profile().step));

function setPeriod(first, last) {
  period = [first, last];
  const growth = (changes) => changes.reduce((sum, [step, by]) => sum + (first <= step && step < last ? by : 0), 0);
  const { stacks, stackChanges, sites, siteChanges } = profile();
  stacks.forEach(([values], index) => (values[GROWTH] = growth(stackChanges[index])));
  sites.forEach(([values], index) => (values[GROWTH] = growth(siteChanges[index])));
}

function colourOf(name, file) {
  if (matches(name, file)) return MATCH_COLOUR;
  if (name.startsWith("(") || query()) return "#dddddd";
  const hash = [...name].reduce((sum, letter) => (sum * 31 + letter.charCodeAt(0)) % 9973, 0);
  return `hsl(${18 + (hash % 36)},85%,${66 + (hash % 11)}%)`;
}

function buildTree() {
  const root = { id: "all", parent: "", name: "all", short: "all", file: "", value: 0, depth: 1 };
  const nodes = new Map([["", root]]);
  let matched = 0;
  for (const [values, stack] of profile().stacks) {
    const value = Math.max(values[measure()], 0);
    let node = root;
    root.value += value;
    for (const label of element("direction").selectedIndex ? stack : [...stack].reverse()) {
      const key = `${node.id}/${label}`;
      const [name, file, short] = profile().labels[label];
      if (!nodes.has(key))
        nodes.set(key, { id: `n${nodes.size}`, parent: node.id, name, file, short, value: 0, depth: node.depth + 1 });
      node = nodes.get(key);
      node.value += value;
    }
    matched += stack.some((label) => matches(...profile().labels[label])) ? value : 0;
  }
  const shown = [...nodes.values()].filter((node) => node.value > root.value * SMALLEST_SHARE);
  return { shown, matched };
}

// Plotly hides a label that does not fit.
function labelOf(node, pixels) {
  const letters = Math.floor((pixels - 8) / LETTER_WIDTH);
  const whole = `${node.short}  ${amount(node.value, measure())}`;
  if (whole.length <= letters) return whole;
  const name = node.short.length <= letters ? node.short : node.short.split("::").pop();
  return name.length <= letters || letters < 3 ? name : `${name.slice(0, letters - 1)}…`;
}

// `level` is the box that has been zoomed into.
function drawFlame(level = "all") {
  const { shown, matched } = buildTree();
  const top = shown.find((node) => node.id === level) ?? { value: 1, depth: 1 };
  const depths = shown.filter((node) => node.value > top.value / 100).map((node) => node.depth - top.depth + 1);
  const rows = Math.min(Math.max(...depths, 2), MOST_ROWS);
  const width = element("flame").clientWidth;
  const whole = total(measure());
  const hover = (node) =>
    [node.short, node.file, `${amount(node.value, measure())}, ${((100 * node.value) / whole).toFixed(1)}%`]
      .filter(Boolean).map(escaped).join("<br>");
  const trace = {
    type: "icicle",
    ids: shown.map((node) => node.id),
    parents: shown.map((node) => node.parent),
    labels: shown.map((node) => escaped(labelOf(node, (width * node.value) / top.value))),
    values: shown.map((node) => node.value),
    hovertext: shown.map(hover),
    hoverinfo: "text",
    marker: { colors: shown.map((node) => colourOf(node.name, node.file)), line: { color: "#fff", width: 1 } },
    root: { color: "#dddddd" },
    leaf: { opacity: 1 },
    textfont: { size: 12, color: "#111" },
    textposition: "middle left",
    branchvalues: "total",
    tiling: { orientation: "v", pad: 0 },
    maxdepth: rows,
    level,
  };
  const layout = {
    height: rows * ROW_HEIGHT + 30,
    margin: { t: 28, l: 0, r: 0, b: 2 },
    uniformtext: { minsize: 11, mode: "hide" },
  };
  Plotly.newPlot("flame", [trace], layout, CONFIG);
  element("flame").on("plotly_icicleclick", ({ nextLevel, points }) => {
    element("chosen").textContent = shown.find((node) => node.id === points[0].id)?.name ?? "";
    if (nextLevel !== undefined) setTimeout(() => drawFlame(nextLevel || "all"));
    return false;
  });
  element("matches").textContent = query() ? `${amount(matched, measure())} matches, ${percent(matched, measure())}` : "";
  element("guide").textContent = whole === 0 ? `Nothing ${measure() === GROWTH ? "grew" : "was live"} then.` :
    `Each box is a function, as wide as its share. Below it are ${element("direction").selectedIndex
      ? "its callers" : "the functions that it calls"}. Click a box to zoom in and see its whole name, and the bar above to go back.`;
}

const allSites = () =>
  profile().sites.map(([values, name, place, context], index) =>
    ({ values, name, place, context, whole: profile().siteNames[index], changes: profile().siteChanges[index] }));
const sitesBy = (index) => allSites().sort((a, b) => b.values[index] - a.values[index]);
const isMatch = (site) => matches(site.name, site.whole, site.place, ...site.context);

function drawHeading(row, columns) {
  const sortable = (name, className, isCurrent, sort) => {
    const cell = add(row, "th", "", className);
    if (isCurrent) cell.setAttribute("aria-sort", isByName ? "ascending" : "descending");
    add(cell, "button", isCurrent ? `${name} ${isByName ? "▴" : "▾"}` : name).onclick = sort;
  };
  const sortBy = (index) => () => {
    element("measure").selectedIndex = index;
    changeMeasure();
  };
  columns.forEach((name, index) => sortable(name, "number", !isByName && index === measure(), sortBy(index)));
  sortable("Share", "number", false, sortBy(measure()));
  sortable("Function", "", isByName, () => {
    isByName = true;
    drawSites();
  });
}

function drawSite(row, { values, name, place, context, whole }, columns) {
  columns.forEach((_, index) => add(row, "td", amount(values[index], index), "number"));
  add(row, "td", values[measure()] < 0 ? "" : percent(values[measure()], measure()), "number");
  const cell = add(row, "td");
  add(cell, "b", name);
  add(cell, "span", ` ${place}`, "note");
  for (const line of context) add(cell, "small", line, "note");
  const full = Object.assign(add(cell, "code", whole), { style: "display: none" });
  cell.onclick = ({ target }) => {
    if (target !== full) full.style.display = full.style.display ? "" : "none";
  };
}

// A search shows all that it finds, and only that.
function drawSites() {
  const table = element("sites");
  const columns = COLUMNS.slice(0, measure() === GROWTH ? undefined : GROWTH);
  table.replaceChildren();
  drawHeading(add(table, "tr"), columns);
  const sites = sitesBy(measure()).filter((site) => (query() ? isMatch(site) : showsAll || site.values[measure()] !== 0));
  if (isByName) sites.sort((a, b) => a.name.localeCompare(b.name));
  const shown = showsAll || query() ? sites : sites.slice(0, FIRST_ROWS);
  for (const site of shown) drawSite(add(table, "tr", "", query() ? "match" : ""), site, columns);
  element("more").hidden = query() !== "" || (!showsAll && shown.length === profile().sites.length);
  element("more").textContent = showsAll ? "Show the largest" : `Show all ${profile().sites.length} sites`;
}

function historyOf(changes) {
  const sizes = Array(profile().steps + 1).fill(0);
  for (const [step, by] of changes) sizes[step + 1] = by;
  return sizes.map((_, step) => (sizes[step] += sizes[step - 1] ?? 0));
}

// The last step may hold the end of the program, and is drawn out to the end of the line.
function stackedSites() {
  const sites = allSites().map((site) => ({ name: site.name, sizes: historyOf(site.changes) }));
  const weight = ({ sizes }) => sizes.reduce((sum, each) => sum + each, 0);
  const ranked = sites.filter((site) => weight(site) > 0).sort((a, b) => weight(b) - weight(a));
  const rest = historyOf([]);
  for (const { sizes } of ranked.slice(STACKED.length)) sizes.forEach((each, step) => (rest[step] += each));
  const shown = [...ranked.slice(0, STACKED.length), ...(ranked.length > STACKED.length ? [{ name: "the rest", sizes: rest }] : [])];
  return shown.map(({ name, sizes }, index) => ({
    name: escaped(name.length > 40 ? `…${name.slice(-39)}` : name),
    x: [...sizes.map((_, step) => secondsAt(step)), lastSecond()],
    y: [...sizes, sizes.at(-1)].map((bytes) => bytes / 2 ** 20),
    stackgroup: "sites",
    mode: "lines",
    line: { width: 0, color: STACKED[index] ?? "#bbbbbb" },
    fillcolor: STACKED[index] ?? "#bbbbbb",
    hovertemplate: "%{y:.1f} MiB",
  }));
}

function choosePeriod(selection) {
  if (!selection?.range) return;
  const [step, steps] = [profile().step, lastStep()];
  const [from, to] = selection.range.x.map((seconds) =>
    seconds >= lastSecond() ? steps : Math.max(0, Math.min(Math.round(seconds / step), steps)));
  const first = Math.min(from, steps - 1);
  setPeriod(first, Math.max(to, first + 1));
  element("measure").selectedIndex = GROWTH;
  setTimeout(changeMeasure);
}

function drawTimeline() {
  element("timeline").hidden = profile().compared.length > 0;
  if (element("timeline").hidden) return;
  const line = (name, moments, color, shape) => ({
    name,
    x: moments.map(([seconds]) => seconds),
    y: moments.map(([, bytes]) => bytes / 2 ** 20),
    mode: moments.length > 1 ? "lines" : "markers",
    line: { color, shape, width: 1.5 },
    hovertemplate: "%{y:.1f} MiB",
  });
  const rss = { ...line("RSS", profile().resident, "#e8912d", "linear"), visible: profile().isAttached ? "legendonly" : true };
  const traces = [...stackedSites(), line("live bytes", profile().live, "#1c1c1c", "hv"), rss];
  const [seconds, bytes] = profile().peak;
  const band = { type: "rect", yref: "paper", y0: 0, y1: 1, x0: secondsAt(period[0]), x1: secondsAt(period[1]) };
  const layout = {
    height: 210,
    margin: { t: 8, l: 55, r: 10, b: 36 },
    hovermode: "x",
    dragmode: profile().steps > 0 ? "select" : false,
    selectdirection: "h",
    showlegend: true,
    legend: { font: { size: 11 }, tracegroupgap: 0 },
    xaxis: { title: { text: "seconds" }, rangemode: "tozero" },
    yaxis: { title: { text: "MiB" }, rangemode: "tozero" },
    shapes: measure() === GROWTH ? [{ ...band, fillcolor: "#f06bb833", line: { width: 0 } }] : [],
    annotations: [{ x: seconds, y: bytes / 2 ** 20, text: "peak", ax: 0, ay: 30 }],
  };
  Plotly.newPlot("timeline", traces, layout, CONFIG);
  element("timeline").on("plotly_selected", choosePeriod);
}

function describePeriod() {
  const { compared, steps, stacks } = profile();
  if (measure() !== GROWTH) return steps > 0 && !compared.length ? "Drag over the timeline to see what grew." : "";
  const [from, to] = compared.length ? compared : period.map((step) => `${secondsAt(step).toFixed(2)} s`);
  return `From ${from} to ${to}: ${amount(stacks.reduce((sum, [values]) => sum + values[GROWTH], 0), GROWTH)}`;
}

function drawMeasure(level) {
  drawFlame(level);
  drawSites();
  element("period").textContent = describePeriod();
}

function changeMeasure() {
  isByName = false;
  drawMeasure();
  drawTimeline();
}

function drawAnswer() {
  const { peak, rss, isAttached, compared } = profile();
  const answer = element("answer");
  const say = (before, bytes, after, index) => {
    answer.append(before);
    add(answer, "b", size(bytes));
    answer.append(after);
    for (const { values, name } of sitesBy(index).slice(0, bytes > 0 ? 1 : 0)) {
      answer.append(`, ${percent(values[index], index)} of it from `);
      add(answer, "b", name);
    }
    answer.append(". ");
  };
  answer.replaceChildren();
  if (compared.length) return say("The sites that grew gained ", total(GROWTH), "", GROWTH);
  if (isAttached) say("Of what was allocated in this time, ", total(END), " is still live", END);
  say(isAttached ? "It peaked at " : "The heap peaked at ", peak[1], ` after ${peak[0].toFixed(2)} s`, PEAK);
  if (!isAttached) say("At the end ", total(END), " was live", END);
  if (rss > 0) answer.append(`The RSS reached ${size(rss)}.`);
}

function drawProcess(chosenPeriod) {
  const { name, command, hasExited, isAttached, isCut, caveats, snapshot, steps } = profile();
  element("title").textContent = `Heap profile of ${name}`;
  element("command").textContent = command;
  element("chosen").textContent = "";
  setPeriod(...(chosenPeriod ?? [0, lastStep()]));
  element("measure").options[GROWTH].disabled = steps === 0;
  if (chosenPeriod || isAttached) element("measure").selectedIndex = chosenPeriod ? GROWTH : END;
  else if (measure() === GROWTH) element("measure").selectedIndex = PEAK;
  drawAnswer();
  const ending = "The process did not end by calling exit, so “the end” is the last that was seen of it.";
  element("caveats").replaceChildren();
  for (const caveat of hasExited || isAttached ? caveats : [...caveats, ending]) add(element("caveats"), "p", caveat);
  element("direction").selectedIndex = isCut ? 1 : 0;
  element("snapshot").innerHTML = snapshot; // escaped by snapshot/page.py
  changeMeasure();
}

listed.forEach((text, index) => (add(element("process"), "option", text).disabled = index >= profiles.length));
element("processes").hidden = listed.length < 2;
element("process").addEventListener("change", () => drawProcess());
element("measure").addEventListener("change", changeMeasure);
element("direction").addEventListener("change", () => drawFlame());
element("search").addEventListener("input", () => drawMeasure(element("flame").data[0].level));
element("more").addEventListener("click", () => {
  showsAll = !showsAll;
  drawSites();
});
drawProcess(firstPeriod);
