// Polls /stats and draws it. Texts go into the page as text nodes only.
"use strict";

const EVERY_MS = 1000;
const KEPT_SECONDS = 600;
const samples = [];
// The pid in the row that the reader points at.
let picked = null;

const known = (format) => (value) => (value == null ? "unavailable" : format(value));
const count = known((value) => Math.round(value).toLocaleString("en"));
const millis = known((seconds) => `${(seconds * 1000).toFixed(2)} ms`);
const bytes = known((value) => {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(value, 1)) / 10));
  return `${+(value / 1024 ** power).toFixed(1)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
});

const COLUMNS = [
  ["Generation", "generation", String],
  ["Refork", "refork", String],
  ["Pid", "pid", String],
  ["State", "state", String],
  ["Connections", "connections", count],
  ["Requests", "requests", count],
  ["Shared", "shared_bytes", bytes],
  ["Private", "private_bytes", bytes],
  ["Copied", "copied_bytes", bytes],
  ["Faults", "page_faults", count],
  ["Collections", "collections", count],
  ["Longest pause", "pause_max_seconds", millis],
];

// A line has the colour of what it measures, as on every other page.
const CHARTS = [
  ["Private memory", "private_bytes", bytes, "private"],
  ["Shared memory", "shared_bytes", bytes, "shared"],
  ["Copied memory", "copied_bytes", bytes, "copied"],
  ["Page faults", "page_faults", count, "other"],
  ["Copy-on-write faults", "cow_faults", count, "copied"],
  ["Collections", "collections", count, "other"],
];

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const show = (id, ...children) => document.getElementById(id).replaceChildren(...children);

function chart([title, field, format, colour]) {
  const [left, right, top, bottom] = [72, 552, 10, 150];
  const end = samples.at(-1).uptime_seconds;
  const span = Math.max(end - samples[0].uptime_seconds, 10);
  const lines = new Map();
  let most = 0;
  for (const sample of samples) {
    for (const worker of sample.workers.filter((worker) => worker[field] != null)) {
      if (!lines.has(worker.pid)) lines.set(worker.pid, { worker, points: [] });
      lines.get(worker.pid).points.push([end - sample.uptime_seconds, worker[field]]);
      most = Math.max(most, worker[field]);
    }
  }
  if (lines.size === 0) {
    return html("section", {}, html("h3", {}, title), html("p", { class: "muted" }, "unavailable"));
  }
  const unit = format === bytes ? 2 ** Math.floor(Math.log2(most || 1)) : 10 ** Math.floor(Math.log10(most || 1));
  const step = format === bytes ? unit / 2 : 2 * unit;
  const ceiling = step * (Math.floor(most / step) + 1);
  const x = (age) => right - (age / span) * (right - left);
  const y = (value) => bottom - (value / ceiling) * (bottom - top);

  const grid = [0, ceiling / 2, ceiling].flatMap((value) => [
    svg("line", { x1: left, x2: right, y1: y(value), y2: y(value) }),
    svg("text", { x: left - 8, y: y(value) + 4, "text-anchor": "end" }, format(value)),
  ]);
  const times = [
    svg("text", { x: left, y: bottom + 18 }, `${Math.round(span)} s ago`),
    svg("text", { x: right, y: bottom + 18, "text-anchor": "end" }, "now"),
  ];
  const drawn = [...lines.values()].map(({ worker, points }) => {
    // The first point is doubled so that a worker seen once still shows, as a dot.
    const path = [points[0], ...points].map(([age, value]) => `${x(age).toFixed(1)},${y(value).toFixed(1)}`);
    const name = svg("title", {}, `worker ${worker.worker}, pid ${worker.pid}`);
    const emphasis = picked === null || picked === worker.pid ? "" : "dimmed";
    return svg("polyline", { points: path.join(" "), class: emphasis, style: `stroke: var(--${colour})` }, name);
  });
  const picture = svg("svg", { viewBox: "0 0 560 176", role: "img", "aria-label": title }, ...grid, ...times, ...drawn);
  return html("section", {}, html("h3", {}, title), picture);
}

function row(worker) {
  const cells = COLUMNS.map(([, field, format]) => html("td", { class: "n" }, format(worker[field])));
  const node = html("tr", {}, html("td", {}, String(worker.worker)), ...cells);
  node.addEventListener("pointerenter", () => pick(worker.pid));
  return node;
}

function pick(pid) {
  picked = pid;
  show("charts", ...CHARTS.map(chart));
}

// None for a server that has never tried a refork.
function reforkTiles({ reforking, reforks, refork_refusals, refork_fallbacks, last_refork: last }) {
  return [
    (reforks > 0 || reforking) && [count(reforks), reforking ? "reforks, and one under way" : "reforks"],
    last && [bytes(last.private_after_bytes), `private after the last, from ${bytes(last.private_before_bytes)}`],
    refork_refusals > 0 && [count(refork_refusals), "workers not promoted"],
    refork_fallbacks > 0 && [count(refork_fallbacks), "returns to the first master"],
  ].filter(Boolean);
}

const LIMITS = { max_workers: "--max-workers", memory: "memory", cpus: "the CPUs" };

function workerTiles({ workers, demand }) {
  if (!demand) return [[count(workers.length), "workers"]];
  const limit = demand.limited_by ? `, limited by ${LIMITS[demand.limited_by]}` : "";
  return [
    [count(workers.length), `workers, of ${demand.least_workers} to ${demand.most_workers}${limit}`],
    [count(demand.added), `added on demand, and ${count(demand.let_go)} let go`],
  ];
}

function draw() {
  const [now, before] = [samples.at(-1), samples.at(-2)];
  const rate = before && (now.requests - before.requests) / (now.uptime_seconds - before.uptime_seconds);
  const sum = (field) =>
    now.workers.some((worker) => worker[field] == null) ? null : now.workers.reduce((all, w) => all + w[field], 0);
  const tiles = [
    ...(now.mode ? [[now.mode, "mode"]] : []),
    ...workerTiles(now),
    [before ? count(rate) : "…", "requests per second"],
    [bytes(now.total_pss_bytes), "in all (PSS)"],
    [bytes(sum("private_bytes")), "private to workers"],
    [bytes(sum("copied_bytes")), "copied by workers"],
    ...reforkTiles(now),
  ];
  show("status", `${now.ready ? "Ready" : "Not ready"} · supervisor ${now.pid} · up ${count(now.uptime_seconds)} s`);
  show("notes", ...now.notes.map((note) => html("p", { class: "note" }, note)));
  show("tiles", ...tiles.map(([value, name]) => html("div", { class: "tile" }, html("b", {}, value), html("span", {}, name))));
  show("columns", html("th", {}, "Worker"), ...COLUMNS.map(([title]) => html("th", { class: "n" }, title)));
  show("workers", ...now.workers.map(row));
  pick(now.workers.some((worker) => worker.pid === picked) ? picked : null);
}

async function poll() {
  try {
    const stats = await (await fetch("stats")).json();
    const last = samples.at(-1);
    const restarted = last && (last.pid !== stats.pid || last.uptime_seconds > stats.uptime_seconds);
    if (restarted) samples.length = 0;
    samples.push({ ...stats, masters: [] });
    while (samples[0].uptime_seconds < stats.uptime_seconds - KEPT_SECONDS) samples.shift();
    draw();
  } catch {
    show("status", "The server does not answer. These are the last figures; still trying.");
  }
  setTimeout(poll, EVERY_MS);
}

document.getElementById("workers").addEventListener("pointerleave", () => pick(null));
poll();
