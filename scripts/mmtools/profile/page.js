// Draws the page of page.py. Names come from the profiled program, so they are only ever text.
"use strict";

const { listed, profiles } = JSON.parse(document.getElementById("data").textContent);
const CALLS = 3;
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
const total = (index) => profile().stacks.reduce((sum, [values]) => sum + values[index], 0);
const percent = (value, index) => `${((100 * value) / (total(index) || 1)).toFixed(1)}%`;

function add(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

// Plotly reads some HTML in its labels.
const escaped = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${units[power]}`;
}

const amount = (value, index) => (index === CALLS ? value.toLocaleString("en") : size(value));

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
    const value = values[measure()];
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
    [node.name.slice(0, 140), node.file, `${amount(node.value, measure())}, ${((100 * node.value) / whole).toFixed(1)}%`]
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
  element("flame").on("plotly_icicleclick", ({ nextLevel }) => {
    if (nextLevel !== undefined) setTimeout(() => drawFlame(nextLevel || "all"));
    return false;
  });
  element("matches").textContent = query() ? `${amount(matched, measure())} matches, ${percent(matched, measure())}` : "";
  element("guide").textContent = whole === 0 ? "Nothing was live then." :
    `Each box is a function, as wide as its share. Below it are ${element("direction").selectedIndex
      ? "its callers" : "the functions that it calls"}. Click a box to zoom in and see deeper, and the bar above to go back.`;
}

const sitesBy = (index) => [...profile().sites].sort((a, b) => b[0][index] - a[0][index]);

function drawSites() {
  const table = element("sites");
  table.replaceChildren();
  const heading = add(table, "tr");
  ["At the peak", "At the end", "Allocated", "Calls"].forEach((name, index) =>
    add(heading, "th", index === measure() ? `${name} ▾` : name, "number"));
  add(heading, "th", "Share", "number");
  add(heading, "th", "Function");
  const sites = sitesBy(measure()).filter(([values]) => values[measure()] > total(measure()) * SMALLEST_SHARE);
  for (const [values, name, place, context] of sites.slice(0, 15)) {
    const row = add(table, "tr", "", matches(name, place, ...context) ? "match" : "");
    values.forEach((value, index) => add(row, "td", amount(value, index), "number"));
    add(row, "td", percent(values[measure()], measure()), "number");
    const cell = add(row, "td");
    add(cell, "b", name);
    add(cell, "span", ` ${place}`, "note");
    for (const line of context) add(cell, "small", line.slice(0, 400), "note");
  }
}

function drawTimeline() {
  const line = (name, moments, color, shape) => ({
    name,
    x: moments.map(([seconds]) => seconds),
    y: moments.map(([, bytes]) => bytes / 2 ** 20),
    mode: moments.length > 1 ? "lines" : "markers",
    line: { color, shape },
    hovertemplate: "%{y:.1f} MiB",
  });
  const traces = [line("RSS", profile().resident, "#e8912d", "linear"), line("live bytes", profile().live, "#2b5fa8", "hv")];
  const [seconds, bytes] = profile().peak;
  const layout = {
    height: 260,
    margin: { t: 20, l: 55, r: 10, b: 40 },
    hovermode: "x",
    xaxis: { title: "seconds", rangemode: "tozero" },
    yaxis: { title: "MiB", rangemode: "tozero" },
    annotations: [{ x: seconds, y: bytes / 2 ** 20, text: "peak", ax: 0, ay: 30 }],
  };
  Plotly.newPlot("timeline", traces, layout, CONFIG);
}

function drawMeasure(level) {
  drawFlame(level);
  drawSites();
}

function drawProcess() {
  const { name, command, peak, rss, hasExited, isCut, caveats, snapshot } = profile();
  element("title").textContent = `Heap profile of ${name}`;
  element("command").textContent = command;
  const answer = element("answer");
  answer.replaceChildren("The heap peaked at ");
  add(answer, "b", size(peak[1]));
  answer.append(` after ${peak[0].toFixed(2)} s, and the RSS at ${size(rss)}. `);
  for (const [values, site, place] of sitesBy(0).slice(0, 1)) {
    answer.append(`The largest part, ${percent(values[0], 0)}, came from `);
    add(answer, "b", site);
    answer.append(` (${place}).`);
  }
  const ending = "The process did not end by calling exit, so “the end” is the last that was seen of it.";
  element("caveats").replaceChildren();
  for (const caveat of hasExited ? caveats : [...caveats, ending]) add(element("caveats"), "p", caveat);
  element("direction").selectedIndex = isCut ? 1 : 0;
  element("snapshot").innerHTML = snapshot; // escaped by snapshot/page.py
  drawMeasure();
  drawTimeline();
}

listed.forEach((text, index) => (add(element("process"), "option", text).disabled = index >= profiles.length));
element("processes").hidden = listed.length < 2;
element("process").addEventListener("change", drawProcess);
element("measure").addEventListener("change", () => drawMeasure());
element("direction").addEventListener("change", () => drawFlame());
element("search").addEventListener("input", () => drawMeasure(element("flame").data[0].level));
drawProcess();
