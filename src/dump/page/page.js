// Draws the `overview` view. Whatever comes from the pool enters the page as a text node.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const $ = (id) => document.getElementById(id);

// ---- Text ----

const count = (n) => n.toLocaleString("en-US");
const date = (seconds) => new Date(seconds * 1000).toLocaleString("sv-SE");
const sum = (rows, value) => rows.reduce((total, row) => total + value(row), 0);

function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  let unit = 0;
  for (; bytes >= 1024 && unit < units.length - 1; unit++) bytes /= 1024;
  return `${Number(bytes.toFixed(1))} ${units[unit]}`;
}

function percent(part, whole) {
  const share = whole ? (100 * part) / whole : 0;
  return share > 0 && share < 0.1 ? "<0.1%" : `${share.toFixed(1)}%`;
}

// A user's bytes, spelled as on the terminal: what is not visible text becomes \xNN.
function nameOf(row, key) {
  const hex = (byte) => `\\x${byte.toString(16).padStart(2, "0")}`;
  const exact = row[`${key}_hex`];
  if (exact) {
    const bytes = exact.match(/../g).map((digits) => parseInt(digits, 16));
    const spell = (byte) => (byte >= 32 && byte < 127 ? String.fromCharCode(byte) : hex(byte));
    return bytes.map((byte) => (byte === 92 ? "\\\\" : spell(byte))).join("");
  }
  return (row[key] ?? "–").replace(/[\\\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, (character) =>
    character === "\\" ? "\\\\" : Array.from(new TextEncoder().encode(character), hex).join(""));
}

// ---- Elements ----

function make(tag, properties, ...children) {
  const { style, ...others } = properties;
  const element = Object.assign(document.createElement(tag), others);
  Object.assign(element.style, style);
  element.append(...children);
  return element;
}

// Keeps the exact value, under its place in the JSON, beside the rounded one.
function figure(tag, name, value, format) {
  const element = make(tag, { title: count(value) }, format(value));
  Object.assign(element.dataset, { figure: name, value });
  return element;
}

const swatch = (background) => make("i", { className: "swatch", style: { background } });

// A column is [heading, class, cell]. Long tables grow on demand, which keeps the page quick.
function table(parent, columns, rows, none, shown = 12) {
  if (rows.length === 0) return parent.replaceChildren(make("p", { className: "hint" }, none));
  const cell = (className, content) => make("td",
    { className, title: typeof content === "string" ? content : "" }, ...[content].flat());
  parent.replaceChildren(make("table", {},
    make("tr", {}, ...columns.map(([heading, className]) => make("th", { className }, heading))),
    ...rows.slice(0, shown).map((row) =>
      make("tr", {}, ...columns.map(([, className, content]) => cell(className, content(row)))))));
  if (rows.length > shown) {
    const onclick = () => table(parent, columns, rows, none, shown * 4);
    parent.append(make("button", { className: "more", onclick },
      `Show more (${count(shown)} of ${count(rows.length)})`));
  }
}

// ---- Heading ----

function drawHeading() {
  const { pool, usage, counts } = data;
  const title = nameOf(pool, "label") || pool.uuid;
  document.title = `adaptfs ${title}`;
  $("title").append(title);
  $("facts").append([`${size(pool.size)} on ${pool.medium}`, pool.state.replace("_", " "),
    `format ${pool.format_version}`, `made ${date(pool.created)}`].join("  ·  "));

  const tile = (label, value) => make("div", { className: "tile" }, value, label);
  $("tiles").append(
    tile(`used, ${percent(usage.used, usage.total)}`, figure("b", "usage.used", usage.used, size)),
    tile("available", figure("b", "usage.available", usage.available, size)),
    tile("files", figure("b", "counts.files", counts.files, count)),
    tile("directories", figure("b", "counts.directories", counts.directories, count)),
    tile("areas", figure("b", "counts.areas", counts.areas, count)),
    tile("largest free run", figure("b", "fragmentation.largest_free_run",
      data.fragmentation.largest_free_run, size)));
}

function drawNotices() {
  const notices = [];
  if (data.withheld) notices.push("What you have no right to see is left out.");
  if (!data.snapshot) notices.push("The pool changed meanwhile, so figures may not add up.");
  if (data.problem_count) notices.push(`Unreadable parts: ${count(data.problem_count)}.`);
  if (notices.length === 0) return;
  const problems = make("div", {});
  $("notices").hidden = false;
  $("notices").append(make("h2", {}, "This picture is incomplete"), notices.join(" "), problems);
  table(problems, [["", "rest", (row) => row.problem]], data.problems, "", 5);
}

// ---- Space ----

const CLASSES = {
  data: ["var(--data)", "file contents"],
  snodes: ["var(--metadata)", "inodes and other s-nodes"],
  areas: ["#2a9d8f", "directory entries"],
  edges: ["#d1609b", "the graph's edge table"],
  nodes: ["#e08a3c", "attributes, link targets, objects"],
  node_bodies: ["#b5703a", "nodes that have grown"],
  page_tables: ["#6bb3e0", "maps of large files"],
  direct: ["#8aa83c", "logs of direct clients"],
  wiping: ["#a05cc8", "given up by marked files, to be overwritten"],
  system: ["#7a8496", "superblocks, journal, page map"],
  slab_slack: ["#b4bcc9", "room left in pages of small objects"],
  unreadable: ["var(--alarm)", "damaged parts of the page map"],
  free: ["var(--free)", ""],
};

function drawClasses() {
  const rows = data.classes.filter((row) => row.bytes > 0)
    .sort((a, b) => (a.class === "free") - (b.class === "free") || b.bytes - a.bytes);
  const look = (row) => CLASSES[row.class] ?? ["var(--soft)", ""];
  const segment = (row) => make("div", {
    title: `${row.class}: ${size(row.bytes)}`, style: { flex: row.bytes, background: look(row)[0] },
  });
  $("whole-bar").append(...rows.map(segment));
  $("used-bar").append(...rows.filter((row) => row.class !== "free").map(segment));
  table($("classes"), [
    ["Class", "", (row) => [swatch(look(row)[0]), row.class.replace("_", " ")]],
    ["Holds", "rest hint", (row) => look(row)[1]],
    ["Size", "number", (row) => figure("span", `classes.${row.class}`, row.bytes, size)],
    ["Of the pool", "number", (row) => percent(row.bytes, data.pool.size)],
  ], rows, "Nothing could be read.");
}

const MAP_PARTS = [
  ["data", "var(--data)", (cell) => cell.data],
  ["metadata", "var(--metadata)", (cell) => cell.metadata],
  ["free, scattered", "var(--scattered)", (cell) => cell.free_scattered],
  ["free, in whole 2 MiB chunks", "var(--free)", (cell) => cell.free - cell.free_scattered],
  ["unreadable", "var(--alarm)", (cell) => cell.unreadable],
];

function mapCell(cell) {
  const parts = MAP_PARTS.filter(([, , bytes]) => bytes(cell) > 0);
  let filled = 0;
  const stops = parts.map(([, colour, bytes]) =>
    `${colour} ${filled}% ${(filled += (100 * bytes(cell)) / cell.size)}%`);
  const lines = parts.map(([name, , bytes]) => `${name}: ${size(bytes(cell))}`);
  return make("div", {
    title: [`offset ${count(cell.offset)}`, ...lines].join("\n"),
    style: { background: `linear-gradient(to top, ${stops.join()})` },
  });
}

function drawMap() {
  const { map, fragmentation } = data;
  const columns = 8 * Math.ceil(Math.sqrt(map.length * 4) / 8);
  $("map-hint").append(`The pool from start to end, ${size(map[0].size)} to a cell.`);
  $("map").style.gridTemplateColumns = `repeat(${columns}, 1fr)`;
  $("map").append(...map.map(mapCell));
  $("map-legend").append(...MAP_PARTS.filter(([, , bytes]) => sum(map, bytes) > 0)
    .map(([name, colour]) => make("span", {}, swatch(colour), name)));
  const fact = (key, format) => figure("b", `fragmentation.${key}`, fragmentation[key], format);
  $("map-figures").append("Free runs: ", fact("free_runs", count), ". Scattered: ",
    fact("free_scattered", size), ` (${percent(fragmentation.free_scattered, fragmentation.free)}`,
    " of the free space). Runs by length:");

  const most = Math.max(...data.free_runs.map((row) => row.runs));
  $("free-runs").append(...data.free_runs.map((row) => make("div",
    { title: `${count(row.runs)} runs of ${size(row.at_least)} or more: ${size(row.bytes)}` },
    make("div", { className: "column" }, make("i", { style: {
      height: `${Math.max((100 * row.runs) / most, 4)}%`,
      background: row.at_least < 2 << 20 ? "var(--scattered)" : "var(--soft)",
    } })), size(row.at_least).replace(/ (.)iB/, "$1"))));
}

// ---- Areas ----

const HEAT_COLOURS = [[198, 219, 239], [250, 234, 170], [248, 176, 92], [238, 104, 78]];
const areaById = new Map(data.areas.map((area) => [area.area, area]));
const STATE_HEAT = { cold: 0, warm: 0.4, hot: 0.75 };
const mounted = ["mounted", "failed"].includes(data.pool.state);

// From 0 to 1: the state that SANS last recorded or, if they say more, the recent accesses. Those
// span orders of magnitude, and 10,000 is as hot as it gets.
function heatOf(area) {
  const activity = Math.log10(1 + (area.reads + area.writes) / 10) / 3;
  return Math.max(STATE_HEAT[area.state], Math.min(activity, 1));
}

const hotterFirst = (a, b) =>
  heatOf(b) - heatOf(a) || b.reads + b.writes - a.reads - a.writes || b.slots_used - a.slots_used;
const areas = [...data.areas].sort(hotterFirst);

// A directory that is spread over several areas shows the hottest of them.
const areaByRoot = new Map([...areas].reverse().map((area) => [area.root, area]));

function heatColour(area) {
  const place = (area ? heatOf(area) : 0) * (HEAT_COLOURS.length - 1);
  const [from, to] = [HEAT_COLOURS[Math.floor(place)], HEAT_COLOURS[Math.ceil(place)]];
  return `rgb(${from.map((value, i) => Math.round(value + (to[i] - value) * (place % 1)))})`;
}

function buildTree() {
  const nodes = new Map(data.directories.map((row) => [row.inode, { ...row, children: [] }]));
  for (const node of nodes.values()) {
    node.up = nodes.get(node.parent);
    node.up?.children.push(node);
  }
  return [...nodes.values()].find((node) => node.parent === null);
}

const trailOf = (node) => (node ? [...trailOf(node.up), node] : []);
const labelOf = (node) => (node.up ? `${nameOf(node, "name")}/` : "/");
const ROW_HEIGHT = 31;
const ROWS_SHOWN = 9;
const treeWidth = $("tree").clientWidth || 1000;

function treeBox(node, measure, left, width, depth) {
  const area = areaByRoot.get(areaById.get(node.area)?.root);
  const about = area ? `area ${area.area}, ${area.state}` : "";
  const amount = figure("small", `directories.${node.inode}.${measure}`, node[measure],
    measure === "bytes" ? size : count);
  amount.removeAttribute("title");
  const roomy = width * treeWidth > 34;
  return make("button", {
    className: areaByRoot.has(node.inode) ? "area-root" : "",
    title: `${trailOf(node).map(labelOf).join("")}\n${count(node.entries)} entries, ` +
      `${size(node.bytes)}\n${about}`,
    onclick: () => drawTree(depth === 0 ? node.up ?? node : node),
    style: { left: `${100 * left}%`, width: `${100 * width}%`, top: `${depth * ROW_HEIGHT}px`,
             background: heatColour(area) },
  }, ...(roomy ? [make("bdi", {}, labelOf(node)), " ", amount] : []));
}

function drawTree(top) {
  const measure = $("measure").value;
  const narrowest = 1.5 / treeWidth;
  const boxes = [];
  let rows = 0;
  (function place(node, left, width, depth) {
    boxes.push(treeBox(node, measure, left, width, depth));
    rows = Math.max(rows, depth + 1);
    for (const child of node.children.sort((a, b) => b[measure] - a[measure])) {
      const share = (width * child[measure]) / node[measure];
      if (!(share >= narrowest) || depth + 1 === ROWS_SHOWN) break;
      place(child, left, share, depth + 1);
      left += share;
    }
  })(top, 0, 1, 0);
  $("tree").replaceChildren(...boxes);
  $("tree").style.height = `${rows * ROW_HEIGHT}px`;
  $("trail").replaceChildren(...(top.up ? trailOf(top) : [])
    .map((node) => make("button", { onclick: () => drawTree(node) }, labelOf(node))));
  $("measure").onchange = () => drawTree(top);
}

function drawAreas() {
  $("heat-scale").style.background =
    `linear-gradient(to right, ${HEAT_COLOURS.map((colour) => `rgb(${colour})`)})`;
  const fact = (area, key) => figure("span", `areas.${area.area}.${key}`, area[key], count);
  const accesses = [
    ["Reads", "number", (area) => fact(area, "reads")],
    ["Writes", "number", (area) => fact(area, "writes")],
  ];
  table($("areas"), [
    ["Area", "", (area) => [swatch(heatColour(area)), String(area.area)]],
    ["Root", "rest", (area) => nameOf(area, "path") + (area.shard ? `  (part ${area.shard})` : "")],
    ["Slots", "number", (area) => fact(area, "slots_used")],
    ["State", "", (area) => area.state],
    ...(mounted ? accesses : []),
  ], areas, "No area could be read.");
}

function drawMoves() {
  table($("moves"), [
    ["When", "", (move) => date(move.time)],
    ["Move", "", (move) => move.kind.replace("_", " ")],
    ["Directory", "rest", (move) => nameOf(move, "path")],
    ["Areas", "number", (move) => `${move.from_area ?? "–"} → ${move.to_area ?? "–"}`],
    ["Entries", "number", (move) => count(move.entries)],
  ], data.moves, "No move is on record.");
}

drawHeading();
drawNotices();
drawClasses();
drawMap();
drawAreas();
drawMoves();
const root = buildTree();
if (root) drawTree(root);
document.body.dataset.drawn = "yes";
