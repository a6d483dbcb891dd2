"use strict";
// Pictures, as SVG. Text reaches the page only as text nodes, never as markup.
const data = JSON.parse(document.getElementById("data").textContent);
const KEPT = "#1f5fa8", OTHER = "#e07b00", UNPAIRED = "#b3261e", MOVED = "#7b3fb3";
const CURVES = ["#1f77b4", "#d62728", "#2ca02c", "#9467bd", "#8c564b"];

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return node;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const count = (n) => n.toLocaleString("en-US");
const short = (x) => String(Number(x.toPrecision(3)));
const label = (x, y, text, anchor = "middle", more = {}) =>
  svg("text", { x, y, "text-anchor": anchor, fill: "#566173", ...more }, text);
const segment = (x1, y1, x2, y2, stroke, more = {}) => svg("line", { x1, y1, x2, y2, stroke, ...more });

function amount(value, unit) {
  if (unit === "Å") return `${value.toFixed(4)} Å`;
  if (unit !== "s" || value < 60) return `${Number(value.toPrecision(6))} ${unit}`.trim();
  const parts = [[value / 86400, "d"], [(value / 3600) % 24, "h"], [(value / 60) % 60, "min"]];
  return [...parts.map(([n, name]) => [Math.floor(n), name]), [Number((value % 60).toFixed(3)), "s"]]
    .filter(([n]) => n).map((part) => part.join(" ")).join(" ");
}

// The unit to draw an axis in, and how many of the data's units it holds.
function axisUnit(end, unit) {
  if (unit !== "s") return [unit || "the data's unit", 1];
  return end > 4 * 86400 ? ["days", 86400] : end > 10800 ? ["h", 3600] : end > 300 ? ["min", 60] : ["s", 1];
}

function ticks(end) {
  const power = 10 ** Math.floor(Math.log10(end / 6));
  const step = [1, 2, 5, 10].map((n) => n * power).find((n) => end / n <= 8);
  return Array.from({ length: Math.floor(end / step + 1e-9) + 1 }, (_, i) => i * step);
}

function xAxis(x, y, end, title) {
  return [
    segment(x(0), y, x(end), y, "#8a94a6"),
    ticks(end).map((t) => [segment(x(t), y, x(t), y + 4, "#8a94a6"), label(x(t), y + 17, short(t))]),
    label(x(end / 2), y + 34, title),
  ];
}

// The axis ends at the limit, unless `end` is given.
function drawHistogram({ limit, end = limit, unit, counts }, what) {
  const top = Math.max(...counts), [name, size] = axisUnit(end, unit);
  const x = (v) => 55 + (v / (end / size)) * 310, width = 310 / counts.length;
  const bars = counts.map((n, i) => {
    const height = n && Math.max(2, (n / top) * 130);
    const attributes = { x: 55 + i * width, y: 160 - height, width: width - 1, height, fill: KEPT };
    return svg("rect", attributes, svg("title", {}, `${count(n)} ${what}`));
  });
  const lines = [end === limit && [limit / 2, "half the limit", "4 3"], limit != null && [limit, "limit", "none"]];
  const marks = lines.filter(Boolean).map(([v, text, dash]) => [
    segment(x(v / size), 18, x(v / size), 160, UNPAIRED, { "stroke-dasharray": dash }),
    label(x(v / size), 13, text),
  ]);
  return svg("svg", { viewBox: "0 0 390 200", role: "img" }, bars, marks,
    xAxis(x, 160, end / size, name), label(50, 34, count(top), "end"), label(50, 160, "0", "end"),
    label(0, 0, what, "middle", { transform: "translate(30 100) rotate(-90)" }));
}

function drawCurves([mine, theirs], unit) {
  const all = [...mine, ...theirs], last = Math.max(0, ...all.map((curve) => curve.t.at(-1))) || 1;
  const [name, size] = axisUnit(last, unit), top = Math.max(0, ...all.flatMap((curve) => curve.psi)) || 1;
  const x = (t) => 42 + (t / (last / size)) * 305, y = (psi) => 235 - (psi / top) * 205;
  const color = (k) => CURVES[k % CURVES.length];
  const path = (curve, style) => svg("polyline", {
    points: curve.t.map((t, i) => `${x(t / size)},${y(curve.psi[i])}`).join(" "),
    fill: "none", stroke: color(curve.k), ...style,
  });
  return svg("svg", { viewBox: "0 0 360 275", role: "img" },
    mine.map((curve) => path(curve, { "stroke-width": 6, opacity: 0.28, "stroke-linejoin": "round" })),
    theirs.map((curve) => path(curve, { "stroke-width": 1.5, "stroke-dasharray": "5 3" })),
    mine.map((curve, i) => label(110 + 55 * i, 14, ["ψ", svg("tspan", { dy: 3, "font-size": 10 }, curve.k)],
      "middle", { fill: color(curve.k), "font-size": 14 })),
    ticks(top).map((psi) => label(36, y(psi) + 4, short(psi), "end")),
    segment(42, 25, 42, 235, "#8a94a6"), xAxis(x, 235, last / size, `growth t (${name})`));
}

function drawTimelines(pair, titles) {
  const [mine, theirs] = pair.timelines, rows = [[titles[0], mine, KEPT], [titles[1], theirs, OTHER]];
  const whole = pair.timelines.every((line, i) => line.starts.length === pair.records[i].size);
  if (pair.shift != null && whole) {
    const back = (start, i) => pair.mirrored ? pair.shift - start - theirs.lengths[i] : start - pair.shift;
    const starts = theirs.starts.map((start, i) => ((back(start, i) % theirs.period) + theirs.period) % theirs.period);
    rows.push([pair.mirrored ? "…reversed" : "…shifted back", { ...theirs, starts }, OTHER]);
  }
  const end = Math.max(...pair.timelines.map((line) => (whole ? line.period : line.starts.at(-1) || line.period)));
  const [name, size] = axisUnit(end, pair.unit), x = (t) => 95 + (t / (end / size)) * 435;
  const lanes = rows.map(([title, line, color], row) => {
    const bars = [], laneEnds = [], turns = Math.min(Math.ceil(end / line.period), 60);
    const order = line.starts.map((_, i) => i).sort((i, j) => line.starts[i] - line.starts[j]);
    for (let turn = -1; turn < turns; turn++) for (const i of order) {
      const start = line.starts[i] + turn * line.period, stop = start + line.lengths[i];
      if (stop < 0 || start >= end) continue;
      const free = laneEnds.findIndex((until) => until <= start), lane = free < 0 ? laneEnds.length : free;
      laneEnds[lane] = stop;
      bars.push([x(Math.max(start, 0) / size), x(Math.min(stop, end) / size), lane,
        line.unpaired?.includes(i) ? UNPAIRED : line.moved?.includes(i) ? MOVED : color]);
    }
    const top = 8 + row * 62, height = Math.min(22, 50 / laneEnds.length);
    return [
      svg("rect", { x: 95, y: top - 2, width: 435, height: 54, fill: "#f1f4f8" }), label(88, top + 29, title, "end"),
      bars.map(([left, right, lane, fill]) => svg("rect", {
        x: left, y: top + 25 + (lane - laneEnds.length / 2) * height, width: Math.max(right - left - 0.5, 1.5),
        height: height * 0.85, fill,
      })),
    ];
  });
  const bottom = rows.length * 62 + 4;
  return svg("svg", { viewBox: `0 0 540 ${bottom + 40}`, role: "img" }, lanes, xAxis(x, bottom, end / size, `time in the period (${name})`));
}

// Both cells of a pair turn together when either is dragged.
function drawCells(cells) {
  const view = { yaw: 0.45, pitch: 0.35 }, canvases = cells.map(() => svg("svg", { viewBox: "0 0 360 275", class: "cell", role: "img" }));
  const corner = (cell, n) => [0, 1, 2].map((axis) => cell.reduce((sum, row, i) => sum + ((n >> i) & 1) * row[axis], 0));
  const models = cells.map(({ cell, xyz, z, ringed = [] }) => {
    const atoms = z.map((element, i) => ({ at: xyz.slice(3 * i, 3 * i + 3).map((pm) => pm / 100), style: data.elements[element], isRinged: ringed.includes(i) }));
    const apart = (a, b) => Math.hypot(...a.at.map((v, axis) => v - b.at[axis]));
    const bonds = atoms.flatMap((a, i) => atoms.slice(0, i).filter((b) => apart(a, b) < 1.15 * (a.style[2] + b.style[2])).map((b) => [a.at, b.at]));
    const corners = [0, 1, 2, 3, 4, 5, 6, 7].map((n) => corner(cell, n));
    return { atoms, bonds: bonds.length > 2000 ? [] : bonds, corners, centre: corners[7].map((v) => v / 2) };
  });
  function turned(point, centre) {
    const [a, b, c] = point.map((v, axis) => v - centre[axis]), { yaw, pitch } = view;
    const across = c * Math.cos(yaw) + a * Math.sin(yaw), deep = a * Math.cos(yaw) - c * Math.sin(yaw);
    return [across, b * Math.cos(pitch) + deep * Math.sin(pitch), b * Math.sin(pitch) - deep * Math.cos(pitch)];
  }
  function paint() {
    const outline = models.flatMap((model) => model.corners.map((point) => turned(point, model.centre)));
    const zoom = Math.min(...outline.flatMap(([a, b]) => [165 / (Math.abs(a) + 0.7), 118 / (Math.abs(b) + 0.7)]));
    models.forEach(({ atoms, bonds, corners, centre }, i) => {
      const place = (point) => { const [a, b, depth] = turned(point, centre); return [180 + a * zoom, 130 - b * zoom, depth]; };
      const join = (p, q, ...style) => segment(...place(p).slice(0, 2), ...place(q).slice(0, 2), ...style);
      const edges = corners.flatMap((p, n) => [1, 2, 4].filter((bit) => !(n & bit)).map((bit) => join(p, corners[n | bit], "#9fb0c8")));
      const balls = atoms.map((atom) => [...place(atom.at), atom.style, atom.isRinged]).sort((p, q) => p[2] - q[2]).map(([cx, cy, , [, color, radius], isRinged]) =>
        svg("circle", { cx, cy, r: Math.max(1.6, 0.3 * radius * zoom), fill: color, stroke: isRinged ? UNPAIRED : "#333", "stroke-width": isRinged ? 3.5 : 0.5 }));
      const legend = [...new Set(atoms.map((atom) => atom.style))].sort().slice(0, 8).map(([symbol, color], n) =>
        [svg("circle", { cx: 12 + 42 * n, cy: 264, r: 5, fill: color, stroke: "#333", "stroke-width": 0.5 }), label(20 + 42 * n, 268, symbol, "start")]);
      canvases[i].replaceChildren();
      fill(canvases[i], {}, [edges, bonds.map(([p, q]) => join(p, q, "#777", { "stroke-width": 1.2 })), balls, legend]);
    });
  }
  for (const canvas of canvases) canvas.addEventListener("pointermove", (event) => {
    if (!event.buttons) return;
    view.yaw += event.movementX / 80;
    view.pitch += event.movementY / 80;
    paint();
  });
  paint();
  return canvases;
}
