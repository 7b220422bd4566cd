// Draws the server's charts and its map of the network with Plotly.
//
// A chart has the fields of `Chart` in orchestrator/figures/chart.py, and a map those of
// `NetworkMap` in orchestrator/figures/network_map.py. Both are drawn again on every update.
// Plotly keeps the user's zoom for as long as their `revision` stays the same.

const CONFIG = { responsive: true, displayModeBar: false };
const GRID = { gridcolor: "#e8ecf1", zeroline: false, automargin: true };
const LEGEND_ON_TOP = { orientation: "h", x: 0, y: 1, yanchor: "bottom" };
const INK = "#1b2a41";
const MARKER_PX = 8;
const MARKERS_PER_LINE = 7; // of a line with many points

/** Plotly reads HTML tags in labels, and a run's name must stay text. Numbers pass unchanged. */
function escaped(value) {
  if (typeof value !== "string") return value;
  return value.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

/** Return the Plotly layout that all plots share, with these settings added. */
function layoutWith(revision, settings) {
  const isTouchScreen = matchMedia("(pointer: coarse)").matches; // there a drag must scroll the page
  return {
    uirevision: revision,
    margin: { l: 10, r: 10, t: 10, b: 10 },
    font: { family: "system-ui, sans-serif", size: 12, color: INK },
    showlegend: true,
    legend: { ...LEGEND_ON_TOP, traceorder: "normal" },
    dragmode: isTouchScreen ? false : "zoom",
    ...settings,
  };
}

// Axes

/** Return a Plotly axis. With `logValues`, it is logarithmic, and has ticks that suit those values. */
function axis(label, logValues = null) {
  let numberFormat = { exponentformat: logValues ? "power" : "none" };
  if (label.includes("bytes")) numberFormat = { ticksuffix: "B", tickformat: "~s" };
  if (label.includes("operations")) numberFormat = { tickformat: "~s" };
  const scale = logValues ? logScale(logValues) : {};
  const title = { text: escaped(label), standoff: 8, font: { size: 12 } };
  return { ...GRID, ...numberFormat, ...scale, title };
}

/** Plotly's own ticks on a logarithmic axis run into each other in a narrow card, so choose them. */
function logScale(values) {
  const lowest = Math.log10(Math.min(...values));
  const decades = Math.log10(Math.max(...values)) - lowest;
  if (decades > 2.5) return { type: "log", dtick: Math.ceil(decades / 6) };
  if (decades < 0.5) return { type: "linear" };

  const tickvals = [];
  for (const offset of [0, 1, 2, 3]) {
    const exponent = Math.floor(lowest) + offset;
    for (const mantissa of [1, 2, 5]) tickvals.push(Number(`${mantissa}e${exponent}`));
  }
  return { type: "log", tickvals };
}

// Charts

export function drawChart(element, chart, revision) {
  const traces = chart.series.map((series) => (chart.kind === "lines" ? lineTrace(series) : barTrace(series)));
  const xs = traces.flatMap((trace) => trace.x);
  const layout = layoutWith(revision, {
    xaxis: xAxisOf(chart, xs),
    yaxis: yAxisOf(chart),
    shapes: [...levelLines(chart), ...limitLines(chart)],
    barmode: chart.kind === "stacked" ? "stack" : "group",
    bargap: barGap(xs.length),
  });
  Plotly.react(element, traces, layout, CONFIG);
}

function barTrace(series) {
  const marker = { color: series.colour };
  return { type: "bar", name: escaped(series.label), x: series.x.map(escaped), y: series.y, marker };
}

function lineTrace(series) {
  const trace = {
    type: "scatter",
    name: escaped(series.label),
    x: series.x.map(escaped),
    y: series.y,
    mode: modeOf(series),
    line: { color: series.colour, dash: series.dash, width: series.bold ? 4 : 2 },
    marker: { color: series.colour, symbol: series.marker, size: MARKER_PX },
  };
  if (series.joined && !series.markers) trace.marker.maxdisplayed = MARKERS_PER_LINE;
  if (series.span) {
    // A baseline is a level line, with a marker only at its own point.
    const [first, last] = series.span;
    const [ownX] = series.x;
    trace.x = [first, Math.max(first, ownX), last];
    trace.y = trace.x.map(() => series.y[0]);
    trace.selectedpoints = ownX < first ? [] : [1]; // hiding markers so leaves the legend's as it is
    trace.unselected = { marker: { opacity: 0 } };
  }
  return trace;
}

function modeOf(series) {
  if (!series.joined) return "markers";
  return series.bare ? "lines" : "lines+markers";
}

function xAxisOf(chart, xs) {
  const limits = chart.limit?.slice(1) ?? []; // its first item is a name
  const xaxis = axis(chart.x_label, chart.log_x ? [...xs, ...limits] : null);
  if (typeof xs[0] === "string") {
    xaxis.type = "category";
    xaxis.title = null;
  }
  if (chart.x_label === "Rounds" && xs.length < 8) xaxis.dtick = 1; // there are no half rounds
  return xaxis;
}

function yAxisOf(chart) {
  const ys = chart.series.flatMap((series) => series.y).filter((y) => y !== null);
  const yaxis = axis(chart.y_label, chart.log_y ? ys : null);
  if (chart.level) {
    const [, levelY] = chart.level;
    yaxis.range = [0, 1.08 * Math.max(levelY, ...ys)];
  }
  if (chart.x_label === "Time (ms)") yaxis.rangemode = "tozero";
  return yaxis;
}

/** Return the horizontal line at a chart's `level`, such as exact RZF's rate, if it has one. */
function levelLines(chart) {
  if (!chart.level) return [];
  const [name, y] = chart.level;
  const line = { color: "black", dash: "dash", width: 1 };
  const place = { xref: "paper", x0: 0, x1: 1, y0: y, y1: y };
  return [{ type: "line", ...place, line, name: escaped(name), showlegend: true }];
}

/** Return the vertical lines at a chart's `limit`, such as the cables' rates. They share one name. */
function limitLines(chart) {
  if (!chart.limit) return [];
  const [name, ...xs] = chart.limit;
  return [...new Set(xs)].map((x) => {
    const line = { color: "#555555", dash: "dot", width: 1.5 };
    const place = { yref: "paper", x0: x, x1: x, y0: 0, y1: 1 };
    return { type: "line", ...place, line, name: escaped(name), showlegend: x === xs[0] };
  });
}

/** Return the share of the width that is left between so many bars. */
function barGap(bars) {
  if (bars > 300) return 0;
  if (bars <= 3) return 0.7;
  return 0.3;
}

// A ranking has the fields of `Ranking` in orchestrator/figures/ranking.py.

export function drawRanking(element, ranking, revision) {
  const { bars, baselines } = ranking;
  const rows = bars.map((_, row) => row);
  const trace = {
    type: "bar",
    orientation: "h",
    x: bars.map((bar) => bar.value),
    y: rows,
    error_x: { array: bars.map((bar) => bar.band || null), color: "black", thickness: 1, width: 3 },
    marker: { color: bars.map((bar) => bar.colour), opacity: 0.55 },
    hoverinfo: "x",
    showlegend: false,
  };
  const names = bars.map((bar) => (bar.bold ? `<b>${escaped(bar.label)}</b>` : escaped(bar.label)));
  const notes = bars.map((bar, row) => noteBeside(row, escaped(bar.note)));
  const heading = { ...noteBeside(1, `<i>${escaped(ranking.note_heading)}</i>`), yref: "paper", yanchor: "bottom" };
  const lines = baselines.map(({ label, value, dash }) => {
    const place = { yref: "paper", x0: value, x1: value, y0: 0, y1: 1 };
    return { type: "line", ...place, line: { color: "black", dash, width: 1.2 }, name: label, showlegend: true };
  });
  const layout = layoutWith(revision, {
    xaxis: { ...axis(ranking.x_label), rangemode: "tozero", tickformat: ",~r" },
    yaxis: { tickvals: rows, ticktext: names, range: [bars.length - 0.4, -0.6], zeroline: false, automargin: true },
    margin: { l: 10, r: 85, t: 20, b: 10 },
    annotations: [heading, ...notes],
    shapes: lines,
  });
  element.style.height = `${120 + 24 * bars.length}px`;
  Plotly.react(element, [trace], layout, CONFIG);
  Plotly.Plots.resize(element); // an earlier ranking may have had another height
}

/** Return a Plotly annotation at the right of the axes, level with this row. */
function noteBeside(row, text) {
  return { text, xref: "paper", x: 1, xanchor: "left", xshift: 4, y: row, showarrow: false };
}

// The map of the network. A position is [x, y].

export function drawMap(element, map, revision) {
  const nodePositions = [...map.stations, ...Object.values(map.switches)];
  const traces = map.cables.flatMap((cables) => cableTraces(cables, nodePositions));

  const switchNames = Object.keys(map.switches);
  if (switchNames.length) {
    const marker = { size: 11, color: "#117733", symbol: "square" };
    traces.push(markerTrace("switch", Object.values(map.switches), marker, switchNames.map(escaped)));
  }

  // Markers shrink as the stations get more crowded.
  const roomPx = Math.min(element.clientWidth, element.clientHeight);
  const size = Math.max(3, Math.min(13, roomPx / 3.5 / Math.sqrt(map.stations.length)));
  const userTexts = map.users.map((_, user) => `user ${user}`);
  traces.push(markerTrace("user", map.users, { size: size / 2, color: "#c98a1b" }, userTexts));
  const stationTexts = map.stations.map(
    (_, station) => `station ${station}: ${map.loads[station].toLocaleString("en")} bytes in and out`,
  );
  traces.push(markerTrace("station", map.stations, { size, color: INK, symbol: "triangle-up" }, stationTexts));

  if (map.dead.length) {
    const positions = map.dead.map((station) => map.stations[station]);
    const texts = map.dead.map((station) => `station ${station} is dead`);
    traces.push(markerTrace("dead", positions, { size: 18, color: "#cc3311", symbol: "x" }, texts));
  }

  const visible = !map.schematic; // a schematic map has no real distances
  const layout = layoutWith(revision, {
    xaxis: { ...axis("x (m)"), visible },
    yaxis: { ...axis("y (m)"), visible, scaleanchor: "x" },
    legend: { ...LEGEND_ON_TOP, itemsizing: "trace" },
  });
  Plotly.react(element, traces, layout, CONFIG);
}

/** Return the traces for cables that share a style. `pairs` has the two nodes of each. */
function cableTraces({ label, width, pairs, colour, mbps }, nodePositions) {
  const x = [];
  const y = [];
  const middles = [];
  for (const [from, to] of pairs) {
    const [fromX, fromY] = nodePositions[from];
    const [toX, toY] = nodePositions[to];
    x.push(fromX, toX, null); // null breaks the line, so that one trace draws all of them
    y.push(fromY, toY, null);
    middles.push([(fromX + toX) / 2, (fromY + toY) / 2]);
  }
  const line = { width, color: colour };
  const lines = { name: label, x, y, line, opacity: mbps ? 0.9 : 0.55, mode: "lines", hoverinfo: "skip" };
  if (!mbps) return [lines];

  // Only points have hover texts, so each cable gets an invisible one in its middle.
  const texts = mbps.map(([load, rate]) => `${threeDigits(load)} of ${threeDigits(rate)} Mbit/s`);
  const hoverPoints = markerTrace("load", middles, { color: colour, opacity: 0 }, texts);
  return [lines, { ...hoverPoints, showlegend: false }];
}

/** Return a trace of markers at these positions, each with a text that shows on hovering. */
function markerTrace(name, positions, marker, hoverTexts) {
  return {
    name,
    x: positions.map(([x]) => x),
    y: positions.map(([, y]) => y),
    marker,
    text: hoverTexts,
    mode: "markers",
    hoverinfo: "text",
  };
}

function threeDigits(value) {
  return value.toLocaleString("en", { maximumSignificantDigits: 3 });
}
