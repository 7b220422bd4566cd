// The page's controls. All that it shows is pushed by the server, and is set as text, never as HTML.

import { drawChart, drawMap } from "./plots.js";

const $ = (id) => document.getElementById(id);
const fields = $("form").elements;
const state = { current: location.hash.slice(1) || null, overlay: new Set(), runs: [], upload: null };
const NOTHING_YET = {
  "user-rates": "Rates come when a block has ended.",
  rate_by_block: "Rates come when a block has ended.",
};
const LOST = "The orchestrator does not answer. Trying again…";
let events = null;

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// A page opened as user:token@host may not fetch a URL that inherits that part.
const url = (path) => new URL(path, location.origin + location.pathname);

async function call(method, path, body, type = "application/json") {
  const response = await fetch(url(path), { method, body, headers: { "content-type": type } }).catch(() => {
    throw new Error("The orchestrator does not answer. Is it still running?");
  });
  const answer = await response.json().catch(() => ({}));
  if (!response.ok) throw new Error(answer.detail ?? `The server answered ${response.status}.`);
  return answer;
}

// The server names flags and keys. Here they are fields, or go into "More options".
function inOurWords(message) {
  const label = (key) => fields[key]?.closest("label")?.firstChild.textContent.replace(/^or /, "").trim();
  return message
    .replace(/ ?\(see `rzf inspect`\)|; see `rzf inspect`/, "")
    .replace(/--([a-z][a-z-]*)|\b([a-z]+(?:_[a-z]+)+)\b/g, (whole, flag, plain) => {
      const key = plain ?? flag.replaceAll("-", "_");
      return label(key) ? `“${label(key)}”` : flag ? `${key} (in More options)` : whole;
    });
}

async function working(action) {
  const [began, buttons] = [Date.now(), ["start", "create", "search"].map($)];
  const [bar, text] = $("working").children;
  let words = "Setting up";
  const show = () => (text.textContent = `${words}: ${Math.round((Date.now() - began) / 1000)} s`);
  const timer = setInterval(show, 500);
  bar.removeAttribute("value");
  show();
  $("working").hidden = false;
  for (const button of buttons) button.disabled = true;
  try {
    await action((done, all) => {
      Object.assign(bar, { max: all || 1, value: done });
      words = `${done} of ${all} runs`;
    });
  } finally {
    clearInterval(timer);
    $("working").hidden = true;
    for (const button of buttons) button.disabled = false;
  }
}

function say(problem) {
  Object.assign($("problem"), { textContent: problem, hidden: !problem });
  if (problem && problem !== LOST) $("problem").scrollIntoView({ block: "nearest" });
}

const guarded = (action) => async (event) => {
  event?.preventDefault();
  say("");
  try {
    await action();
  } catch (error) {
    say(inOurWords(error.message));
  }
};

function options() {
  const spec = {};
  for (const field of fields) {
    const unused = !field.name || (field.closest("#reading") && !state.upload);
    if (unused) continue;
    if (field.type === "checkbox") {
      if (field.checked) spec[field.name] = true;
    } else if (field.value.trim()) spec[field.name] = field.value.trim();
  }
  for (const pair of $("more").value.split(/\s+/).filter(Boolean)) {
    const [, key, value] = pair.match(/^([^=]+)=(.+)$/) ?? [];
    if (!key) throw new Error(`More options: write "${pair}" as name=value.`);
    spec[key.replace(/^-+/, "").replaceAll("-", "_")] = value;
  }
  return { ...spec, ...state.upload };
}

async function create(andRun) {
  await working(async () => {
    const run = await call("POST", "runs", JSON.stringify(options()));
    if (andRun) await call("POST", `runs/${run.id}/resume`);
    choose(run.id);
    $("view").parentElement.scrollIntoView({ block: "nearest" });
  });
  await showNodes();
}

async function search(progress) {
  const { algorithm, routing, codec, power, name, ...scenario } = options();
  const question = { options: scenario, budget_mbps: $("budget").value.trim() || null };
  let found = await call("POST", "frontiers", JSON.stringify(question));
  while (found.status === "running") {
    found = await call("GET", `frontiers/${found.id}?wait=1`);
    progress(found.runs_done, found.runs);
  }
  if (found.status !== "done") throw new Error(found.message || `The search was ${found.status}.`);
  const view = await call("GET", `frontiers/${found.id}/view`);
  state.current = null;
  listen();
  $("frontier").hidden = false;
  $("view").hidden = $("empty").hidden = true;
  $("frontier-json").href = `frontiers/${found.id}`;
  $("verdict").replaceChildren(...view.verdict.map((text) => element("li", {}, text)));
  fill($("front"), view.table);
  for (const chart of view.charts) {
    const [hint, plot] = panel(`front-${chart.name}`, chart.title, "", "front-charts");
    hint.hidden = true;
    drawChart(plot, chart, found.id);
  }
}

function fill(table, [headings, rows]) {
  const line = (tag) => (cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  table.replaceChildren(line("th")(headings), ...rows.map(line("td")));
}

function forgetReading() {
  state.upload = null;
  for (const field of $("reading").elements) Object.assign(field, { checked: false, value: "" });
  $("reading").hidden = true;
}

async function upload() {
  const [file] = $("file").files;
  forgetReading();
  if (!file) return;
  const path = `uploads?name=${encodeURIComponent(file.name)}`;
  const kept = (await call("POST", path, file, "application/octet-stream")).file;
  const found = await call("GET", kept.replace("upload:", "uploads/"));
  const likely = found.variables.find((variable) => variable.name === found.likely);
  state.upload = { [found.positions ? "positions" : "channel"]: kept };
  fields.preset.value = "";
  const fits = [likely, ...found.variables.filter((variable) => variable !== likely)].flatMap((variable) =>
    (variable?.layouts ?? []).map((fit) => ({ ...fit, name: variable.name })),
  );
  const choices = fits.map((fit) => element("option", {}, `${fit.name}: ${fit.reading} (${fit.layout})`));
  $("readings").replaceChildren(element("option", {}, "Choose a reading"), ...choices);
  $("readings").parentElement.hidden = !fits.length;
  $("readings").onchange = () => {
    const options = fits[$("readings").selectedIndex - 1]?.options ?? {};
    for (const field of $("reading").elements) if (field.name && field.type !== "checkbox") field.value = options[field.name] ?? "";
    const others = Object.entries(options).filter(([name]) => !fields[name]);
    state.upload = { channel: kept, ...Object.fromEntries(others) };
  };
  if (found.command && fits.length) {
    $("readings").selectedIndex = 1;
    $("readings").onchange();
  }
  $("found").textContent = likely
    ? `${likely.name} has shape [${likely.shape.join(", ")}]. The powers that a reading fills in are examples.`
    : found.positions
      ? `Positions of ${found.positions.stations} stations and ${found.positions.users} users.`
      : "No array in this file looks like a channel.";
  $("reading").hidden = false;
}

function choose(id) {
  state.current = id;
  $("frontier").hidden = true;
  state.overlay.delete(id);
  history.replaceState(null, "", `#${id}`);
  listen();
}

function listen() {
  events?.close();
  const shown = state.current ? [state.current, ...state.overlay].slice(0, 12) : [];
  const query = new URLSearchParams([...shown.map((id) => ["run", id]), ["axis", $("axis").value]]);
  events = new EventSource(url(`events?${query}`));
  events.addEventListener("runs", (event) => showRuns(JSON.parse(event.data)));
  events.addEventListener("view", (event) => showView(JSON.parse(event.data), query.toString()));
  events.onopen = () => $("problem").textContent === LOST && say("");
  events.onerror = () => call("GET", "health").catch(() => say(LOST));
}

function runRow(run) {
  const tick = element("input", { type: "checkbox", ariaLabel: "Lay over the chosen run" });
  tick.onchange = () => {
    state.overlay[tick.checked ? "add" : "delete"](run.id);
    if (state.current) listen();
    else choose(run.id);
  };
  const button = element("button", { onclick: () => choose(run.id) }, element("b"), element("small"), element("small"));
  return element("li", { id: `run-${run.id}` }, tick, button);
}

function showRuns(runs) {
  state.runs = runs;
  const rows = runs.map((run) => {
    // Rows are kept, so that an update never takes one from under a click.
    const row = $(`run-${run.id}`) ?? runRow(run);
    const current = run.id === state.current;
    row.className = current ? "current" : "";
    Object.assign(row.firstChild, { checked: current || state.overlay.has(run.id), disabled: current });
    row.querySelector("b").textContent = run.name ?? `${run.algorithm} on ${run.source}`;
    row.querySelector("small").textContent = `${run.outcome ?? run.status}, ${run.rounds} round${run.rounds === 1 ? "" : "s"}, ${run.routing}, ${run.codec}`;
    const when = new Date(run.created).toLocaleString([], { dateStyle: "short", timeStyle: "short" });
    row.querySelector("small + small").textContent = run.seed === undefined ? when : `${when}, seed ${run.seed}`;
    return row;
  });
  const shown = [...$("runs").children];
  if (rows.length !== shown.length || rows.some((row, i) => row !== shown[i])) $("runs").replaceChildren(...rows);
  const run = runs.find(({ id }) => id === state.current);
  const status = run?.status ?? "stored";
  if (status === "failed" && $("status").textContent !== status) showNodes().catch(() => {});
  $("title").textContent = run ? (run.name ?? `${run.algorithm} on ${run.source}`) : state.current;
  Object.assign($("status"), { textContent: run?.outcome ?? status, className: `badge ${run?.outcome ?? status}` });
  $("step").disabled = $("resume").disabled = status !== "paused";
  $("pause").disabled = status !== "running";
  $("cancel").disabled = status !== "paused" && status !== "running";
  for (const link of $("export").children) {
    link.href = `runs/${encodeURIComponent(state.current)}/export?format=${link.textContent}`;
  }
}

function panel(id, title, className = "", parent = "charts") {
  if (!$(id)) {
    const parts = [element("h2"), element("p", { className: "hint" }), element("div", { className: "plot" })];
    $(parent).append(element("section", { id, className: `card ${className}` }, ...parts));
  }
  $(id).firstChild.textContent = title;
  return [...$(id).children].slice(1);
}

function showView(view, revision) {
  $("view").hidden = !view;
  $("empty").hidden = !!view || !$("frontier").hidden;
  if (!view) return;
  $("headline").textContent = view.headline;
  $("scenario").textContent = view.scenario;
  fill($("table"), view.table);
  $("remarks").replaceChildren(...view.remarks.map((text) => element("li", {}, inOurWords(text))));
  const wanted = view.charts.map((chart) => `chart-${chart.name.split("-")[0]}`);
  for (const old of $("charts").children) old.hidden = old.id !== "map" && !wanted.includes(old.id);
  const [mapHint, mapPlot] = panel("map", view.map.title, "tall");
  mapHint.hidden = true;
  drawMap(mapPlot, view.map, state.current);
  for (const [i, chart] of view.charts.entries()) {
    const [hint, plot] = panel(wanted[i], chart.title);
    $(wanted[i]).style.order = i;
    hint.textContent = NOTHING_YET[chart.name] ?? "Nothing to show yet.";
    plot.hidden = !chart.series.length;
    hint.hidden = !plot.hidden;
    if (!plot.hidden) drawChart(plot, chart, revision);
  }
}

async function showNodes() {
  const nodes = await call("GET", "nodes");
  const alive = nodes.filter((node) => node.alive).length;
  $("nodes").textContent = nodes.length ? `${alive} of ${nodes.length} daemons answer` : "";
}

$("form").onsubmit = guarded(() => create(true));
$("create").onclick = guarded(() => create(false));
$("file").onchange = guarded(upload);
$("axis").onchange = listen;
fields.preset.onchange = () => {
  $("file").value = "";
  forgetReading();
};
$("search").onclick = guarded(() => working(search));
for (const action of ["step", "resume", "pause", "cancel"]) {
  $(action).onclick = guarded(() => call("POST", `runs/${state.current}/${action}`));
}
await guarded(async () => {
  listen();
  fields.algorithm.append(...(await call("GET", "algorithms")).map((name) => element("option", {}, name)));
  fields.preset.append(...Object.keys(await call("GET", "presets")).map((name) => element("option", {}, name)));
  await showNodes();
})();
