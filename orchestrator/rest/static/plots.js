// Draws the server's charts with Plotly.

const CONFIG = { responsive: true, displayModeBar: false };
const GRID = { gridcolor: "#e8ecf1", zeroline: false, automargin: true };

// Plotly reads tags in labels, and a run's name must stay text.
const plain = (value) =>
  typeof value === "string"
    ? value.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;")
    : value;

function layout(revision, more) {
  return {
    uirevision: revision,
    margin: { l: 10, r: 10, t: 10, b: 10 },
    font: { family: "system-ui, sans-serif", size: 12, color: "#1b2a41" },
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    ...more,
  };
}

// Plotly's own ticks on a logarithmic axis run into each other in a narrow panel.
function logTicks(values) {
  const [low, high] = [Math.min(...values), Math.max(...values)].map(Math.log10);
  if (high - low > 2.5) return { dtick: Math.ceil((high - low) / 6) };
  if (high - low < 0.5) return { type: "linear" };
  const decades = [0, 1, 2, 3].map((i) => Math.floor(low) + i);
  return { tickvals: decades.flatMap((decade) => [1, 2, 5].map((m) => Number(`${m}e${decade}`))) };
}

function axis(label, logValues) {
  const numbers = label.includes("bytes")
    ? { ticksuffix: "B", tickformat: "~s" }
    : { exponentformat: logValues ? "power" : "none" };
  const scale = logValues ? { type: "log", ...logTicks(logValues) } : {};
  return { ...GRID, ...numbers, ...scale, title: { text: plain(label), standoff: 8, font: { size: 12 } } };
}

export function drawChart(element, chart, revision) {
  const lines = chart.kind === "lines";
  const traces = chart.series.map((series) => ({
    name: plain(series.label),
    x: series.x.map(plain),
    y: series.y,
    type: lines ? "scatter" : "bar",
    mode: series.markers ? "lines+markers" : "lines",
    line: { color: series.colour, dash: series.dash, width: series.bold ? 4 : 2 },
    marker: { color: series.colour },
  }));
  const xs = traces.flatMap((trace) => trace.x);
  const xaxis = axis(chart.x_label, chart.log_x && [...xs, ...(chart.limit?.slice(1) ?? [])]);
  if (typeof xs[0] === "string") Object.assign(xaxis, { type: "category", title: null });
  if (chart.x_label === "Rounds" && xs.length < 8) xaxis.dtick = 1;
  const shapes = [];
  if (chart.level) {
    const [name, y] = chart.level;
    const line = { color: "black", dash: "dash", width: 1 };
    shapes.push({ type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line, name: plain(name), showlegend: true });
  }
  for (const x of new Set(chart.limit?.slice(1))) {
    const line = { color: "#555555", dash: "dot", width: 1.5 };
    const named = { name: plain(chart.limit[0]), showlegend: x === chart.limit[1] };
    shapes.push({ type: "line", yref: "paper", x0: x, x1: x, y0: 0, y1: 1, line, ...named });
  }
  const ys = chart.series.flatMap((series) => series.y).filter((y) => y !== null);
  const yaxis = axis(chart.y_label, chart.log_y && ys);
  if (chart.level) yaxis.range = [0, 1.08 * Math.max(chart.level[1], ...ys)];
  if (chart.x_label === "Time (ms)") yaxis.rangemode = "tozero";
  const barmode = chart.kind === "stacked" ? "stack" : "group";
  const bargap = xs.length > 300 ? 0 : xs.length <= 3 ? 0.7 : 0.3;
  Plotly.react(element, traces, layout(revision, { xaxis, yaxis, shapes, barmode, bargap }), CONFIG);
}

function points(name, list, marker, text) {
  const [x, y] = [0, 1].map((i) => list.map((point) => point[i]));
  return { name, x, y, marker, text, mode: "markers", hoverinfo: "text" };
}

export function drawMap(element, map, revision) {
  const nodes = [...map.stations, ...Object.values(map.switches)];
  const cables = map.cables.flatMap(({ label, width, pairs, colour, mbps }) => {
    const ends = (i) => pairs.flatMap(([a, b]) => [nodes[a][i], nodes[b][i], null]);
    const line = { width, color: colour };
    const drawn = { name: label, x: ends(0), y: ends(1), line, opacity: mbps ? 0.9 : 0.55, mode: "lines", hoverinfo: "skip" };
    if (!mbps) return [drawn];
    const middles = pairs.map(([a, b]) => [0, 1].map((i) => (nodes[a][i] + nodes[b][i]) / 2));
    const figure = (value) => value.toLocaleString("en", { maximumSignificantDigits: 3 });
    const text = mbps.map(([load, rate]) => `${figure(load)} of ${figure(rate)} Mbit/s`);
    return [drawn, { ...points("load", middles, { color: colour, opacity: 0 }, text), showlegend: false }];
  });
  const room = Math.min(element.clientWidth, element.clientHeight);
  const size = Math.max(3, Math.min(13, room / 3.5 / Math.sqrt(map.stations.length)));
  const station = (i) => `station ${i}: ${map.loads[i].toLocaleString("en")} bytes in and out`;
  const switches = Object.keys(map.switches);
  const traces = [
    ...cables,
    ...(switches.length ? [points("switch", Object.values(map.switches), { size: 11, color: "#117733", symbol: "square" }, switches.map(plain))] : []),
    points("user", map.users, { size: size / 2, color: "#c98a1b" }, map.users.map((_, i) => `user ${i}`)),
    points("station", map.stations, { size, color: "#1b2a41", symbol: "triangle-up" }, map.stations.map((_, i) => station(i))),
  ];
  if (map.dead.length) {
    const marker = { size: 18, color: "#cc3311", symbol: "x" };
    traces.push(points("dead", map.dead.map((i) => map.stations[i]), marker, map.dead.map((i) => `station ${i} is dead`)));
  }
  const visible = !map.schematic;
  const xaxis = { ...axis("x (m)"), visible };
  const yaxis = { ...axis("y (m)"), visible, scaleanchor: "x" };
  const legend = { orientation: "h", x: 0, y: 1, yanchor: "bottom", itemsizing: "trace" };
  Plotly.react(element, traces, layout(revision, { xaxis, yaxis, legend }), CONFIG);
}
