// The dashboard's entry point: it starts runs and searches, and shows what the server sends.
//
// The page computes no figure. It listens to the server-sent events of ../dashboard.py: `runs` has
// the list of runs, and `view` has all that is shown of the chosen run and those laid over it.

import { byId, chartCard, element, fillTable, textElements } from "./elements.js";
import { fields, forgetUpload, inFormWords, readOptions, uploadChosenFile } from "./form.js";
import { drawChart, drawMap, drawRanking } from "./plots.js";
import { call, urlOf } from "./server.js";

const MAX_SHOWN_RUNS = 12; // the server takes no more
const CONNECTION_LOST = "The orchestrator does not answer. Trying again…";
const EMPTY_CHART_HINTS = {
  "user-rates": "Rates come when a block has ended.",
  rate_by_block: "Rates come when a block has ended.",
};

let chosenRunId = location.hash.slice(1) || null;
const overlaidRunIds = new Set();
let eventSource = null;

// Problems and progress

/** Show a problem below the form. An empty text hides the last one. */
function showProblem(text) {
  const problem = byId("problem");
  problem.textContent = text;
  problem.hidden = !text;
  if (text && text !== CONNECTION_LOST) problem.scrollIntoView({ block: "nearest" });
}

/** Return an event handler that runs this action, and shows any error that it throws. */
function showingErrors(action) {
  return async (event) => {
    event?.preventDefault();
    showProblem("");
    try {
      await action();
    } catch (error) {
      showProblem(inFormWords(error.message));
    }
  };
}

/**
 * Run a slow action with a progress bar, and with the form's buttons disabled.
 * The action gets a function by which it can report how many of its runs are done.
 */
async function withProgressBar(action) {
  const startMs = Date.now();
  const buttons = ["start", "create", "search"].map(byId);
  const [bar, caption] = byId("working").children;
  let activity = "Setting up";

  function updateCaption() {
    const seconds = Math.round((Date.now() - startMs) / 1000);
    caption.textContent = `${activity}: ${seconds} s`;
  }

  function reportProgress(done, total) {
    bar.max = total || 1;
    bar.value = done;
    activity = `${done} of ${total} runs`;
  }

  const timer = setInterval(updateCaption, 500);
  bar.removeAttribute("value"); // until there is progress to report, it only shows activity
  updateCaption();
  byId("working").hidden = false;
  for (const button of buttons) button.disabled = true;
  try {
    await action(reportProgress);
  } finally {
    clearInterval(timer);
    byId("working").hidden = true;
    for (const button of buttons) button.disabled = false;
  }
}

// Starting a run, or the search for a frontier

async function createRun({ paused }) {
  await withProgressBar(async () => {
    const run = await call("POST", "runs", JSON.stringify(readOptions()));
    if (!paused) await call("POST", `runs/${run.id}/resume`);
    chooseRun(run.id);
    byId("view").parentElement.scrollIntoView({ block: "nearest" });
  });
  await showDaemonCount();
}

async function searchFrontier(reportProgress) {
  // An option that is given is not searched, so the form's choices for the scheme are left out.
  const { algorithm, routing, codec, power, name, ...options } = readOptions();
  const request = { options, budget_mbps: byId("budget").value.trim() || null };
  let search = await call("POST", "frontiers", JSON.stringify(request));
  while (search.status === "running") {
    search = await call("GET", `frontiers/${search.id}?wait=1`);
    reportProgress(search.runs_done, search.runs);
  }
  if (search.status !== "done") {
    throw new Error(search.message || `The search was ${search.status}.`);
  }
  showFrontier(search.id, await call("GET", `frontiers/${search.id}/view`));
}

/** Show a finished frontier in place of any run. */
function showFrontier(id, view) {
  chosenRunId = null;
  listen();
  byId("frontier").hidden = false;
  byId("view").hidden = true;
  byId("empty").hidden = true;
  byId("frontier-json").href = `frontiers/${id}`;
  byId("verdict").replaceChildren(...textElements("li", view.verdict));
  const [barsTitle, barsPlot] = byId("front-bars").children;
  barsTitle.textContent = view.bars.title;
  drawRanking(barsPlot, view.bars, id);
  fillTable(byId("front"), view.table);
  byId("front-legend").textContent = view.legend;
  byId("front-sections").replaceChildren(...view.sections.map(sectionCard));
  byId("front-charts-legend").textContent = view.charts_legend;
  for (const chart of view.charts) {
    const { hint, plot } = chartCard("front-charts", `front-${chart.name}`, chart.title);
    hint.hidden = true;
    drawChart(plot, chart, id);
  }
}

/** Return a card for a `Section` of orchestrator/figures/report.py. */
function sectionCard({ title, table, items, paragraphs }) {
  const card = element("section", { className: "card" }, element("h2", {}, title));
  if (table) {
    const tableElement = element("table");
    fillTable(tableElement, table);
    card.append(element("div", { className: "scroll" }, tableElement));
  }
  if (items.length) card.append(element("ul", {}, ...textElements("li", items)));
  for (const text of paragraphs) card.append(element("p", { className: "hint" }, text));
  return card;
}

// Following the server

function chooseRun(id) {
  chosenRunId = id;
  byId("frontier").hidden = true;
  overlaidRunIds.delete(id);
  history.replaceState(null, "", `#${id}`);
  listen();
}

/** Open a new stream of events, for the runs and the axis that are chosen at this moment. */
function listen() {
  eventSource?.close();
  const query = new URLSearchParams();
  if (chosenRunId) {
    const shownIds = [chosenRunId, ...overlaidRunIds].slice(0, MAX_SHOWN_RUNS);
    for (const id of shownIds) query.append("run", id);
  }
  query.append("axis", byId("axis").value);

  eventSource = new EventSource(urlOf(`events?${query}`));
  eventSource.addEventListener("runs", (event) => showRuns(JSON.parse(event.data)));
  eventSource.addEventListener("view", (event) => showView(JSON.parse(event.data), query.toString()));
  eventSource.onopen = () => {
    if (byId("problem").textContent === CONNECTION_LOST) showProblem("");
  };
  // A stream also ends when its time is up, and the browser then opens it again. That is no problem.
  eventSource.onerror = () => call("GET", "health").catch(() => showProblem(CONNECTION_LOST));
}

async function showDaemonCount() {
  const daemons = await call("GET", "nodes");
  const alive = daemons.filter((daemon) => daemon.alive).length;
  byId("nodes").textContent = daemons.length ? `${alive} of ${daemons.length} daemons answer` : "";
}

// The list of runs

function showRuns(runs) {
  // Rows are kept and changed in place, so that an update never takes one from under a click.
  const rows = [];
  for (const run of runs) {
    const row = byId(`run-${run.id}`) ?? newRunRow(run.id);
    updateRunRow(row, run);
    rows.push(row);
  }
  const list = byId("runs");
  const isUnchanged = rows.length === list.children.length && rows.every((row, i) => row === list.children[i]);
  if (!isUnchanged) list.replaceChildren(...rows);

  showRunControls(runs.find((run) => run.id === chosenRunId));
}

function newRunRow(id) {
  const checkbox = element("input", { type: "checkbox", ariaLabel: "Lay over the chosen run" });
  checkbox.onchange = () => {
    if (checkbox.checked) overlaidRunIds.add(id);
    else overlaidRunIds.delete(id);
    if (chosenRunId) listen();
    else chooseRun(id);
  };
  const lines = [element("b"), element("small"), element("small")];
  const button = element("button", { onclick: () => chooseRun(id) }, ...lines);
  return element("li", { id: `run-${id}` }, checkbox, button);
}

function updateRunRow(row, run) {
  const [checkbox, button] = row.children;
  const isChosen = run.id === chosenRunId;
  row.className = isChosen ? "current" : "";
  checkbox.checked = isChosen || overlaidRunIds.has(run.id);
  checkbox.disabled = isChosen;

  const [titleLine, statusLine, dateLine] = button.children;
  const rounds = run.rounds === 1 ? "1 round" : `${run.rounds} rounds`;
  const created = new Date(run.created).toLocaleString([], { dateStyle: "short", timeStyle: "short" });
  titleLine.textContent = titleOf(run);
  statusLine.textContent = `${run.outcome ?? run.status}, ${rounds}, ${run.routing}, ${run.codec}`;
  dateLine.textContent = run.seed === undefined ? created : `${created}, seed ${run.seed}`;
}

function titleOf(run) {
  return run.name ?? `${run.algorithm} on ${run.source}`;
}

// The chosen run

/** Show the chosen run's title, status and buttons. `run` is undefined if the list lacks it. */
function showRunControls(run) {
  const status = run?.status ?? "stored";
  const badge = byId("status");
  const hasJustFailed = status === "failed" && badge.textContent !== status;
  if (hasJustFailed) showDaemonCount().catch(() => {}); // a daemon may have died

  const outcome = run?.outcome ?? status;
  byId("title").textContent = run ? titleOf(run) : chosenRunId;
  badge.textContent = outcome;
  badge.className = `badge ${outcome}`;
  byId("step").disabled = status !== "paused";
  byId("resume").disabled = status !== "paused";
  byId("pause").disabled = status !== "running";
  byId("cancel").disabled = status !== "paused" && status !== "running";
  for (const link of byId("export").children) {
    link.href = `runs/${encodeURIComponent(chosenRunId)}/export?format=${link.textContent}`;
  }
}

/** Show a view, or none if it is null. Charts keep their zoom while `revision` stays the same. */
function showView(view, revision) {
  const showsFrontier = !byId("frontier").hidden;
  byId("view").hidden = !view;
  byId("empty").hidden = Boolean(view) || showsFrontier;
  if (!view) return;

  // Radios drive their run, and it has no rounds to plot against.
  for (const id of ["step", "resume", "pause"]) byId(id).hidden = Boolean(view.radios);
  byId("axis").parentElement.hidden = Boolean(view.radios);
  byId("headline").textContent = view.headline;
  byId("scenario").textContent = view.scenario;
  fillTable(byId("table"), view.table);
  byId("remarks").replaceChildren(...textElements("li", view.remarks.map(inFormWords)));

  const cardIds = view.charts.map(cardIdOf);
  for (const card of byId("charts").children) {
    card.hidden = card.id !== "map" && !cardIds.includes(card.id);
  }
  const map = chartCard("charts", "map", view.map.title, "tall");
  map.hint.hidden = true;
  drawMap(map.plot, view.map, chosenRunId);
  for (const [position, chart] of view.charts.entries()) showChart(chart, position, revision);
}

/** A chart's name may end with its axis, as in error-bytes. It has one card for all axes. */
function cardIdOf(chart) {
  const [quantity] = chart.name.split("-");
  return `chart-${quantity}`;
}

function showChart(chart, position, revision) {
  const { card, hint, plot } = chartCard("charts", cardIdOf(chart), chart.title);
  const isEmpty = chart.series.length === 0;
  card.style.order = position;
  hint.textContent = EMPTY_CHART_HINTS[chart.name] ?? "Nothing to show yet.";
  hint.hidden = !isEmpty;
  plot.hidden = isEmpty;
  if (!isEmpty) drawChart(plot, chart, revision);
}

// Start-up

async function loadPage() {
  listen();
  const algorithms = await call("GET", "algorithms");
  fields.algorithm.append(...textElements("option", algorithms));
  const presets = await call("GET", "presets");
  fields.preset.append(...textElements("option", Object.keys(presets)));
  await showDaemonCount();
}

byId("form").onsubmit = showingErrors(() => createRun({ paused: false }));
byId("create").onclick = showingErrors(() => createRun({ paused: true }));
byId("search").onclick = showingErrors(() => withProgressBar(searchFrontier));
byId("file").onchange = showingErrors(uploadChosenFile);
byId("axis").onchange = listen;
fields.preset.onchange = () => {
  byId("file").value = "";
  forgetUpload();
};
// Each of these buttons has the name of its route.
for (const action of ["step", "resume", "pause", "cancel"]) {
  byId(action).onclick = showingErrors(() => call("POST", `runs/${chosenRunId}/${action}`));
}
await showingErrors(loadPage)();
