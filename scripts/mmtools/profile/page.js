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
const MATCH_BELOW_COLOUR = "#f9c9e4";
const DEVIATIONS = 2;
const MOST_ZOOM_BUTTONS = 12;
const RIGHT_TO_LEFT = /[\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc](?:[ _]*[\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc])*/g;
const CONFIG = { displayModeBar: false, responsive: true };

const element = (id) => document.getElementById(id);
const profile = () => profiles[element("process").selectedIndex];
const measure = () => element("measure").selectedIndex;
const query = () => element("search").value.trim().toLowerCase();
const matches = (...texts) => query() !== "" && texts.join(" ").toLowerCase().includes(query());
const sum = (numbers) => numbers.reduce((all, each) => all + each, 0);
const marginOf = (...deviations) => DEVIATIONS * Math.sqrt(sum(deviations.map((each) => each ** 2)));
const totalMargin = (index) => marginOf(...profile().stackErrors.map(({ deviations }) => deviations[index]));

// Of growth, only that of the sites counts which have really grown.
const isNoise = (site, index) => index === GROWTH && site.values[index] !== 0 && Math.abs(site.values[index]) <= site.margins[index];
const total = (index) =>
  index === GROWTH
    ? sum(allSites().map((site) => (isNoise(site, index) ? 0 : Math.max(site.values[index], 0))))
    : sum(profile().stacks.map(([values]) => values[index]));

// A share of an estimate has no tenths.
function share(value, whole) {
  const percent = (100 * value) / (whole || 1);
  return percent > 0 && percent < 1 ? "<1%" : `${percent.toFixed(0)}%`;
}

let period = [0, 0]; // in the steps of the sites' histories
let isByName = false;
let showsAll = false;
let tree; // of the flame graph

// Without the mark after it, a right-to-left name would draw the next figures into its run.
const marked = (text) => text.replace(RIGHT_TO_LEFT, "$&\u200e");

function add(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: marked(text), className }));
}

// Plotly reads some HTML in its labels.
const escaped = (text) => marked(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function size(bytes) {
  if (bytes < 0) return `-${size(-bytes)}`;
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${units[power]}`;
}

function amount(value, index) {
  return index === CALLS ? Math.round(value).toLocaleString("en") : (index === GROWTH && value > 0 ? "+" : "") + size(value);
}

const plusMinus = (margin, index) =>
  profile().hasMargins ? ` ±${index === CALLS ? amount(margin, index) : size(margin).replace(/(?<=\d\d)\.\d/, "")}` : "";

const lastSecond = () => Math.max(0, ...[...profile().live, ...profile().resident].map(([seconds]) => seconds));
const secondsAt = (step) => Math.min(step * profile().step, lastSecond());
const lastStep = () => Math.max(profile().steps, profile().step && Math.ceil(lastSecond() / profile().step));

// As in growth.py.
function setPeriod(first, last) {
  period = [first, last];
  const within = (steps, from, to) => steps.filter(([step]) => from <= step && step < to).map(([, by]) => by);
  const grow = (values, changes, errors) => {
    const [before, after] = period.map((step) => sum(within(changes, 0, step)));
    const moved = sum(within(errors.noise, first, last).map((deviation) => deviation ** 2));
    values[GROWTH] = after - before;
    errors.deviations[GROWTH] = Math.sqrt(Math.min(moved, errors.coarsest * (before + after)));
  };
  const { stacks, stackChanges, stackErrors, sites, siteChanges, siteErrors } = profile();
  stacks.forEach(([values], index) => grow(values, stackChanges[index], stackErrors[index]));
  sites.forEach(([values], index) => grow(values, siteChanges[index], siteErrors[index]));
  [element("from").value, element("to").value] = period.map((step) => secondsAt(step).toFixed(2));
}

function colourOf(node) {
  if (node.isMatch) return MATCH_COLOUR;
  if (node.hasMatchBelow) return MATCH_BELOW_COLOUR;
  if (node.name.startsWith("(") || query()) return "#dddddd";
  const hash = [...node.name].reduce((all, letter) => (all * 31 + letter.charCodeAt(0)) % 9973, 0);
  return `hsl(${18 + (hash % 36)},85%,${66 + (hash % 11)}%)`;
}

// Of growth, a stack whose site has not really grown is left out.
function buildTree() {
  const newNode = (id, parent, [name, file, short]) =>
    ({ id, parent, name, file, short, value: 0, variance: 0, depth: (parent?.depth ?? 0) + 1 });
  const root = newNode("all", undefined, ["all", "", "all"]);
  const nodes = new Map([["", root]]);
  const real = new Set(allSites().filter((site) => !isNoise(site, measure())).map((site) => site.whole));
  const noisy = new Set(allSites().map((site) => site.whole).filter((name) => !real.has(name)));
  const paths = [];
  profile().stacks.forEach(([values, stack], index) => {
    const value = noisy.has(profile().labels[stack[0]][0]) ? 0 : Math.max(values[measure()], 0);
    const path = [root];
    for (const label of value === 0 ? [] : element("direction").selectedIndex ? stack : [...stack].reverse()) {
      const key = `${path.at(-1).id}/${label}`;
      if (!nodes.has(key)) nodes.set(key, newNode(`n${nodes.size}`, path.at(-1), profile().labels[label]));
      path.push(nodes.get(key));
    }
    for (const node of value === 0 ? [] : path) {
      node.value += value;
      node.variance += profile().stackErrors[index].deviations[measure()] ** 2;
    }
    paths.push({ path, value });
  });
  const shown = [...nodes.values()].filter((node) => node.value > root.value * SMALLEST_SHARE);
  tree = { root, all: [...nodes.values()], shown, paths, byId: new Map(shown.map((node) => [node.id, node])) };
}

// A match may lie below the rows that are shown, or be too narrow, so its callers are tinted.
function markMatches() {
  for (const node of tree.all) Object.assign(node, { isMatch: node !== tree.root && matches(node.name, node.file), hasMatchBelow: false });
  let matched = 0;
  for (const { path, value } of tree.paths) {
    const last = path.findLastIndex((node) => node.isMatch);
    path.slice(0, Math.max(last, 0)).forEach((node) => (node.hasMatchBelow = true));
    matched += last >= 0 ? value : 0;
  }
  element("matches").textContent = query() ? `${amount(matched, measure())} matches, ${share(matched, tree.root.value)}` : "";
}

// Plotly would lay the whole graph out again. It keeps each box's colour for when the pointer leaves.
function recolour() {
  markMatches();
  element("flame").data[0].marker.colors = tree.shown.map(colourOf);
  for (const point of element("flame").calcdata[0]) if (tree.byId.has(point.id)) point.color = colourOf(tree.byId.get(point.id));
  for (const shape of element("flame").querySelectorAll("g.slice path")) {
    const node = tree.byId.get(shape.__data__.data.id);
    if (node) shape.style.fill = colourOf(node);
  }
}

function zoomTo(node) {
  element("chosen").textContent = node === tree.root ? "" : marked(node.name);
  drawFlame(node.id);
}

// The same as a click on a box, for the keyboard.
function drawZoomButtons(top) {
  const hadFocus = element("zoom").contains(document.activeElement);
  const below = tree.shown.filter((node) => node.parent === top).sort((a, b) => b.value - a.value);
  element("zoom").replaceChildren(top.parent || below.length ? "Zoom to " : "");
  for (const node of below.slice(0, MOST_ZOOM_BUTTONS)) add(element("zoom"), "button", node.short).onclick = () => zoomTo(node);
  if (top.parent) add(element("zoom"), "button", `↑ ${top.parent.short}`).onclick = () => zoomTo(top.parent);
  if (hadFocus) element("zoom").querySelector("button")?.focus();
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
  buildTree();
  markMatches();
  const { shown, root } = tree;
  const top = tree.byId.get(level) ?? root;
  const depths = shown.filter((node) => node.value > top.value / 100).map((node) => node.depth - top.depth + 1);
  const rows = Math.min(Math.max(...depths, 2), MOST_ROWS);
  const width = element("flame").clientWidth;
  const figure = ({ value, variance }) =>
    `${amount(value, measure())}${plusMinus(marginOf(Math.sqrt(variance)), measure())}, ${share(value, root.value)}`;
  const hover = (node) => [node.short, node.file, figure(node)].filter(Boolean).map(escaped).join("<br>");
  const trace = {
    type: "icicle",
    ids: shown.map((node) => node.id),
    parents: shown.map((node) => node.parent?.id ?? ""),
    labels: shown.map((node) => escaped(labelOf(node, (width * node.value) / top.value))),
    values: shown.map((node) => node.value),
    hovertext: shown.map(hover),
    hoverinfo: "text",
    marker: { colors: shown.map(colourOf), line: { color: "#fff", width: 1 } },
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
    element("chosen").textContent = marked(tree.byId.get(points[0].id)?.name ?? "");
    if (nextLevel !== undefined) setTimeout(() => drawFlame(nextLevel || "all"));
    return false;
  });
  drawZoomButtons(top);
  element("guide").textContent = root.value === 0 ? `Nothing ${measure() === GROWTH ? "grew beyond the noise" : "was live"} then.` :
    `Each box is a function, as wide as its share. Below it are ${element("direction").selectedIndex
      ? "its callers" : "the functions that it calls"}. Click a box to zoom in and see its whole name, and the bar above to go back. A search tints the boxes that lead to a match.`;
}

const allSites = () =>
  profile().sites.map(([values, name, place, context], index) => ({
    values, name, place, context,
    whole: profile().siteNames[index],
    changes: profile().siteChanges[index],
    difference: profile().siteDifferences[index],
    remark: profile().siteRemarks[index],
    margins: profile().siteErrors[index].deviations.map((each) => marginOf(each)),
  }));

// Noise and turnover come after what is real.
function sitesBy(index) {
  const isDoubtful = (site) => isNoise(site, index) || (index === END && site.remark !== "");
  return allSites().sort((a, b) => isDoubtful(a) - isDoubtful(b) || b.values[index] - a.values[index]);
}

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

function drawSite(row, site, columns, whole) {
  const { values, margins, name, place, context, remark } = site;
  columns.forEach((_, index) => {
    const cell = add(row, "td", amount(values[index], index), "number");
    cell.title = plusMinus(margins[index], index);
    if (index === measure()) add(cell, "span", cell.title, "note");
  });
  const value = values[measure()];
  add(row, "td", isNoise(site, measure()) ? "~" : value < 0 ? "" : share(value, whole), "number");
  row.classList.toggle("noise", isNoise(site, measure()));
  const cell = add(row, "td");
  const button = add(cell, "button");
  add(button, "b", name);
  add(cell, "span", ` ${place}`, "note");
  if (remark && measure() === END) add(cell, "i", ` (${remark})`);
  for (const line of context) add(cell, "small", line, "note");
  const full = Object.assign(add(cell, "code", site.whole), { style: "display: none" });
  button.ariaExpanded = "false";
  cell.onclick = ({ target }) => {
    if (target !== full) full.style.display = full.style.display ? "" : "none";
    button.ariaExpanded = String(!full.style.display);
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
  const whole = total(measure());
  for (const site of shown) drawSite(add(table, "tr", "", query() ? "match" : ""), site, columns, whole);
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
  const sites = allSites().map((site) => ({ ...site, sizes: historyOf(site.changes) }));
  const weight = ({ sizes }) => sum(sizes);
  const ranked = sites.filter((site) => weight(site) > 0).sort((a, b) => weight(b) - weight(a));
  const rest = historyOf([]);
  for (const { sizes } of ranked.slice(STACKED.length)) sizes.forEach((each, step) => (rest[step] += each));
  const shown = [...ranked.slice(0, STACKED.length), ...(ranked.length > STACKED.length ? [{ name: "the rest", sizes: rest }] : [])];
  const legendOf = ({ name, place, difference }) => {
    const where = shown.filter((other) => other.name === name).length > 1 ? ` ${(difference || place).split(/[/ ]/).pop()}` : "";
    return (name.length > 40 ? `…${name.slice(-39)}` : name) + where;
  };
  return shown.map(({ sizes, ...site }, index) => ({
    name: escaped(legendOf(site)),
    x: [...sizes.map((_, step) => secondsAt(step)), lastSecond()],
    y: [...sizes, sizes.at(-1)].map((bytes) => bytes / 2 ** 20),
    stackgroup: "sites",
    mode: "lines",
    line: { width: 0, color: STACKED[index] ?? "#bbbbbb" },
    fillcolor: STACKED[index] ?? "#bbbbbb",
    hovertemplate: "%{y:.1f} MiB",
  }));
}

function choosePeriod(range) {
  const [step, steps] = [profile().step, lastStep()];
  const [from, to] = range.map((seconds) =>
    seconds >= Number(lastSecond().toFixed(2)) || seconds >= lastSecond() ? steps : Math.max(0, Math.min(Math.round(seconds / step), steps)));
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
  element("timeline").on("plotly_selected", (selection) => selection?.range && choosePeriod(selection.range.x));
}

function describePeriod() {
  const { compared, steps, stacks, cleanUp } = profile();
  if (measure() !== GROWTH) return steps > 0 && !compared.length ? "Drag over the timeline, or type a range, to see what grew." : "";
  const [from, to] = compared.length ? compared : period.map((step) => `${secondsAt(step).toFixed(2)} s`);
  const change = sum(stacks.map(([values]) => values[GROWTH]));
  const noise = change !== 0 && Math.abs(change) <= totalMargin(GROWTH) ? " ~" : "";
  const ending = cleanUp && secondsAt(period[1]) > cleanUp[0] ? `. That includes the clean-up at exit, which freed ${size(cleanUp[1])} from ${cleanUp[0].toFixed(2)} s on.` : "";
  return marked(`From ${from} to ${to}: ${amount(change, GROWTH)}${plusMinus(totalMargin(GROWTH), GROWTH)}${noise}${ending}`);
}

function changeMeasure() {
  isByName = false;
  drawFlame();
  drawSites();
  element("period").textContent = describePeriod();
  drawTimeline();
}

function drawAnswer() {
  const { peak, rss, isAttached, compared, hasMargins, trueChange } = profile();
  const answer = element("answer");
  const say = (before, bytes, after, index) => {
    answer.append(before);
    add(answer, "b", size(bytes));
    answer.append((index === GROWTH ? "" : plusMinus(totalMargin(index), index)) + after);
    for (const { values, name, remark } of sitesBy(index).slice(0, bytes > 0 ? 1 : 0)) {
      answer.append(`, ${share(values[index], total(index))} of it from `);
      add(answer, "b", name);
      if (remark && index === END) answer.append(` (${remark})`);
    }
    answer.append(". ");
  };
  answer.replaceChildren();
  if (compared.length) return say("The sites that grew gained ", total(GROWTH), "", GROWTH);
  if (isAttached && hasMargins) answer.append(`The live bytes changed by ${amount(trueChange, GROWTH)}. `);
  if (isAttached) say("Of what was allocated in this time, ", total(END), " is still live", END);
  say(isAttached ? "It peaked at " : "The heap peaked at ", peak[1], ` after ${peak[0].toFixed(2)} s`, PEAK);
  if (!isAttached) say("At the end ", total(END), " was live", END);
  if (rss > 0) answer.append(`The RSS reached ${size(rss)}.`);
}

function drawProcess(chosenPeriod) {
  const { name, command, hasExited, isAttached, isCut, caveats, snapshot, steps } = profile();
  element("title").textContent = marked(`Heap profile of ${name}`);
  element("command").textContent = marked(command);
  element("chosen").textContent = "";
  setPeriod(...(chosenPeriod ?? [0, lastStep()]));
  element("measure").options[GROWTH].disabled = steps === 0;
  element("range").hidden = steps === 0 || profile().compared.length > 0;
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
element("search").addEventListener("input", () => {
  recolour();
  drawSites();
});
element("range").addEventListener("change", () => choosePeriod(["from", "to"].map((id) => Number(element(id).value))));
element("more").addEventListener("click", () => {
  showsAll = !showsAll;
  drawSites();
});
drawProcess(firstPeriod);
