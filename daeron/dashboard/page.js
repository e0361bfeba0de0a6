// Names reach the page only through textContent, or through `inert` on their way to Plotly.
"use strict";

const TOKEN = encodeURIComponent(new URLSearchParams(location.search).get("token"));
const REFRESH_MS = 200, RETRY_MS = 1000, PATIENCE_MS = 5000;
const MOST_POINTS = 3000, MOST_EVENTS = 1000, MOST_GUIDES = 60, WINDOW_SECONDS = 60;
const COLOURS = {
  live: "#15803d", joined: "#15803d", counts: "#15803d", busy: "#2f6fde", leads: "#2f6fde", dead: "#d92d20",
  lost: "#d92d20", left: "#667085", hung: "#b54708", "left out": "#b54708", silent: "#b54708", frozen: "#0e9bc7",
  thawed: "#0e9bc7", isolated: "#7a1fa2", unknown: "#98a2b3", refused: "#d92d20",
};
const VERBS = {
  joined: "joined", live: "is back", dead: "died", left: "left", hung: "hangs", isolated: "is isolated",
  frozen: "was frozen", thawed: "was thawed", leads: "became the leader", refused: "was refused",
  lost: "died, or was cut off, while the coordinator was down",
  "left out": "is left out of the model", counts: "counts in the model again",
  silent: "the coordinator fell silent", answers: "the coordinator answers again",
  replaced: "another job has this address", ended: "the job ended",
};
const PRESENT = ["live", "isolated", "hung"];
const CURVES = [
  { name: "loss", yaxis: "y", line: { color: "#1c2330" } },
  { name: "proven gap", yaxis: "y2", line: { color: "#2f6fde" } },
  { name: "estimated gap", yaxis: "y2", line: { color: "#8fb3f0" } },
  { name: "true gap", yaxis: "y2", line: { color: "#e8890c" } },
];
const ALLOWED = { kill: ["up", "frozen"], freeze: ["up"], thaw: ["frozen"], restart: ["up", "frozen", "down"] };
const LOOK = { font: { family: "system-ui, sans-serif", size: 11, color: "#667085" }, uirevision: "kept" };
const CONFIG = { displayModeBar: false, responsive: true, doubleClick: false, showTips: false };

const cards = new Map(), drawn = new Map();
const pending = new Set(); // the orders that have no answer yet
let points = [], events = [], known = 0;
let last = null; // the last answer of the server
let zoom = null; // the times that the user has chosen to see
let dragging = false;

const $ = id => document.getElementById(id);
const inert = text => text.replace(/[&<>]/g, mark => `&#${mark.charCodeAt(0)};`);
const figure = value => (value === null ? "" : String(Number(value.toPrecision(5))));
const inList = (...parts) => parts.filter(Boolean).join(", ");
const colour = state => COLOURS[state] ?? COLOURS.left;

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

// Drawing only what has changed keeps tooltips open and text selected.
function ifChanged(key, value, draw) {
  const text = JSON.stringify(value);
  if (drawn.get(key) !== text) draw(value);
  drawn.set(key, text);
}

// Whether it was carried out.
async function order(action, subject) {
  const body = JSON.stringify({ action, subject });
  if (pending.has(body)) return false;
  pending.add(body);
  let refusal;
  try {
    const answer = await fetch(`/order?token=${TOKEN}`, { method: "POST", body });
    refusal = answer.ok ? (await answer.json()).error ?? "" : await answer.text();
  } catch {
    refusal = "The run doesn't answer.";
  }
  pending.delete(body);
  $("refusal").textContent = refusal;
  return !refusal;
}

// An order may be done before the second click of a double click.
const isRepeat = click => click.detail > 1;

// The run knows of a freeze, and of a node that has yet to join, before the coordinator does.
function nodesOf(job, controls) {
  const own = new Map(Object.entries(controls?.states ?? {}));
  const nodes = job.nodes.map(node => {
    const control = own.get(node.name), busy = node.busy && node.state === "live";
    own.delete(node.name);
    return { ...node, control, state: control === "frozen" ? control : busy ? "busy" : node.state };
  });
  return [...nodes, ...[...own].map(([name, control]) => ({ name, control, state: "absent" }))];
}

const roleOf = node => (["live", "busy"].includes(node.state) ? node.role : "");

function newCard(name) {
  const card = element("div", "", "node"), buttons = element("div");
  card.dataset.node = name;
  for (const action of Object.keys(ALLOWED)) {
    const button = buttons.appendChild(element("button", action));
    button.dataset.action = action;
    button.setAttribute("aria-label", `${action} ${name}`);
    button.onclick = click => isRepeat(click) || order(action, name);
  }
  card.append(element("b", name), element("span"), element("p", "", "file"), element("p"), buttons);
  return card;
}

function drawNodes(nodes) {
  const census = new Map();
  for (const node of nodes) {
    if (!cards.has(node.name)) cards.set(node.name, newCard(node.name));
    const card = cards.get(node.name), [, state, file, work, buttons] = card.children;
    card.dataset.state = node.state;
    card.style.setProperty("--colour", colour(node.state));
    const role = roleOf(node) === "member" ? "" : roleOf(node);
    state.textContent = inList(node.state, role, node.replica_of && `replica of ${node.replica_of}`);
    file.textContent = inList(node.file, node.dropped_rows && `incomplete rows left out: ${node.dropped_rows.toLocaleString("en")}`);
    work.textContent = node.place
      ? (node.rows === null ? "" : `${node.rows.toLocaleString("en")} rows, `) + `round ${node.round.toLocaleString("en")}` +
        (node.loss === null ? "" : `, loss ${figure(node.loss)}`)
      : "has not joined";
    card.title = `${file.textContent}\n${work.textContent}`.trim();
    buttons.hidden = !node.control;
    for (const button of buttons.children) button.disabled = !ALLOWED[button.dataset.action].includes(node.control);
    census.set(node.state, (census.get(node.state) ?? 0) + 1);
  }
  ifChanged("order", nodes.map(node => node.name), names => $("nodes").replaceChildren(...names.map(name => cards.get(name))));
  $("nodes").className = nodes.length > 24 ? "crowded" : "";
  $("census").textContent = [...census].map(([state, count]) => `${count} ${state}`).join(", ");
}

function drawGraph({ nodes, links }) {
  const places = new Map(nodes.map(node => [node.name, node.place]));
  const ends = axis => links.flatMap(([one, other]) => [places.get(one)[axis], places.get(other)[axis], null]);
  const size = Math.max(4, Math.min(20, 700 / nodes.length)), few = nodes.length <= 16;
  const traces = [{
    x: ends(0), y: ends(1), mode: "lines", hoverinfo: "skip", showlegend: false,
    line: { color: "#c5cbd6", width: few ? 1.3 : 0.6 },
  }];
  const kindOf = node => (["leader", "edge"].includes(node.role) ? node.role : node.state);
  for (const kind of [...new Set(nodes.map(kindOf))].sort()) {
    const some = nodes.filter(node => kindOf(node) === kind);
    traces.push({
      name: inert(kind), x: some.map(node => node.place[0]), y: some.map(node => node.place[1]),
      mode: few ? "markers+text" : "markers", text: some.map(node => inert(node.name)), hoverinfo: "text+name",
      textposition: some.map(node => (node.place[1] < 0 ? "bottom center" : "top center")), cliponaxis: false,
      marker: {
        color: colour(some[0].state), size: kind === "leader" ? 1.4 * size : size, line: { color: "white", width: 1 },
        symbol: { leader: "star", edge: "diamond", dead: "x", left: "square" }[kind] ?? "circle",
      },
    });
  }
  const reach = few ? 1.22 : 1.08, axis = () => ({ visible: false, fixedrange: true, range: [-reach, reach] });
  Plotly.react("graph", traces, {
    ...LOOK, xaxis: axis(), yaxis: { ...axis(), scaleanchor: "x" }, margin: { l: 0, r: 0, t: 4, b: 24 },
    legend: { orientation: "h", x: 0.5, xanchor: "center", y: 0, yanchor: "top" }, showlegend: true,
  }, CONFIG);
}

function drawCurves(now) {
  if (dragging) return; // drawing would take the selection from under the pointer
  const [start, end] = zoom ?? [Math.max(now - WINDOW_SECONDS, 0), now];
  const first = Math.max(points.findLastIndex(point => point.time <= start), 0);
  // Each point is drawn again where it ends, or a figure that is followed by none would get no line.
  const shown = points.slice(first).flatMap((point, at, all) =>
    (point.time > end ? [] : [point, { ...point, time: all[at + 1]?.time ?? now }]));
  const curves = CURVES.map(({ name, yaxis, line }) => ({
    name, yaxis, mode: "lines", line: { ...line, width: 1.8 }, x: shown.map(point => point.time),
    // An exact model has a gap of 0, which a logarithmic axis can't show.
    y: shown.map(point => point.figures[name] ?? null).map(y => (yaxis === "y2" && y !== null ? Math.max(y, 1e-9) : y)),
  }));
  // The joins with which a job starts are no news.
  const since = Math.max(start, points.find(point => Number.isFinite(point.figures.loss))?.time ?? now);
  const shapes = events.filter(event => event.time > since && event.time <= end).slice(-MOST_GUIDES).map(event => ({
    type: "line", x0: event.time, x1: event.time, y0: 0, y1: 1, yref: "paper", opacity: 0.55, layer: "below",
    line: { color: colour(event.what), width: 1, dash: "dot" },
  }));
  const values = { gridcolor: "#e9ecf1", zeroline: false, fixedrange: true, automargin: true };
  const isNew = !$("curves").data;
  Plotly.react("curves", curves.filter(curve => curve.y.some(value => value !== null)), {
    ...LOOK, shapes, margin: { l: 68, r: 8, t: 24, b: 36 }, hovermode: "x", showlegend: true,
    legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom", bgcolor: "#fff0" },
    xaxis: { title: { text: "seconds" }, anchor: "y2", showgrid: false, zeroline: false, range: [start, end], uirevision: null },
    yaxis: { ...values, title: { text: "loss", standoff: 12 }, domain: [0.54, 1] },
    yaxis2: { ...values, title: { text: "gap", standoff: 12 }, domain: [0, 0.46], type: "log", exponentformat: "e", nticks: 6, minorloglabels: "none" },
  }, CONFIG);
  if (isNew) {
    $("curves").on("plotly_relayout", change => {
      if ("xaxis.range[0]" in change || "xaxis.range[1]" in change) setZoom([...$("curves").layout.xaxis.range]);
    });
    $("curves").on("plotly_doubleclick", () => setZoom(null));
  }
}

function setZoom(range) {
  zoom = range;
  $("follow").hidden = !zoom;
  if (!zoom) drawCurves(plottedUntil(last));
}

const plottedUntil = state => (state.ended ? points.at(-1).time : state.now);

// An intercept is in the target's units, and so it gets no bar.
function drawModel({ intercepts, coefficients, more }) {
  const largest = Math.max(...coefficients.map(([, value]) => Math.abs(value))) || 1;
  const row = (name, value, share) => {
    const row = element("div", "", "coefficient"), figures = element("div"), bar = element("i");
    Object.assign(bar.style, { marginLeft: `${50 + Math.min(share, 0)}%`, width: `${Math.abs(share)}%` });
    figures.append(element("span", figure(value)), bar);
    row.append(element("span", name), figures);
    return row;
  };
  $("coefficients").replaceChildren(
    ...intercepts.map(([name, value]) => row(name, value, 0)),
    ...coefficients.map(([name, value]) => row(name, value, (50 * value) / largest)),
  );
  $("coefficients").style.setProperty("--longest", Math.max(...[...intercepts, ...coefficients].map(([name]) => name.length), 1));
  $("more").textContent = more ? `the largest; the model has ${more.toLocaleString("en")} more` : "";
}

function drawEvents() {
  $("events").replaceChildren(...events.toReversed().map(event => {
    const when = `${event.unseen ? "by " : ""}${event.time.toFixed(1)} s`;
    const item = element("li", `${when}: ${`${event.node} ${VERBS[event.what] ?? event.what}`.trim()}`);
    item.style.color = colour(event.what);
    return item;
  }));
}

function drawCautions(cautions) {
  $("cautions").replaceChildren(...cautions.map(caution => element("li", caution)));
  $("cautions").hidden = $("noted").hidden = !cautions.length;
  $("noted").textContent = `${cautions.length} ${cautions.length === 1 ? "note" : "notes"} on the model`;
}

function raise(alarm) {
  Object.assign($("alarm"), { textContent: alarm, hidden: !alarm });
}

function draw(state) {
  const { job, alarm, join, ended } = state, controls = ended ? null : state.controls;
  raise(alarm);
  $("join").textContent = join;
  $("adding").hidden = !controls;
  $("file").hidden = !controls?.needs_file;
  $("file").required = !$("file").hidden;
  if (!job) return;
  $("problem").textContent = job.problem;
  $("progress").textContent = (alarm ? "At the last look, " : "") + job.progress;
  $("topology").textContent = job.topology === "file" ? "your own graph" : job.topology;
  const nodes = nodesOf(job, controls);
  drawNodes(nodes);
  const placed = nodes.filter(node => node.place).map(node => ({
    name: node.name, place: node.place, state: node.state, role: roleOf(node),
  }));
  ifChanged("graph", { nodes: placed, links: job.links }, drawGraph);
  ifChanged("cautions", job.cautions, drawCautions);
  ifChanged("model", job.model, drawModel);
  ifChanged("events", events.at(-1), drawEvents);
  // A zoomed stretch of the past doesn't change.
  const until = plottedUntil(state);
  ifChanged("curves", [zoom, Math.min(until, zoom?.[1] ?? until), dragging], () => drawCurves(until));
}

// The last look, without the claim that anything in it is still so.
function outOfDate(state) {
  const alarm = "The daeron that served this page has ended, or can't be reached. Still trying.";
  const doubt = node => (PRESENT.includes(node.state) ? { ...node, state: "unknown" } : node);
  const job = state?.job && { ...state.job, nodes: state.job.nodes.map(doubt), links: [] };
  return { ...state, alarm, job, controls: null };
}

async function refresh() {
  try {
    const answer = await fetch(`/state?token=${TOKEN}&since=${known}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
    last = await answer.json();
  } catch {
    // A run that has ended never comes back with this token.
    if (last?.ended && last.controls) return;
    setTimeout(refresh, RETRY_MS);
    draw(last?.ended ? last : outOfDate(last));
    return;
  }
  setTimeout(refresh, REFRESH_MS);
  known = last.count;
  points = [...points, ...last.points].slice(-MOST_POINTS);
  events = [...events, ...last.events].slice(-MOST_EVENTS);
  draw(last);
}

$("add").onclick = click => !isRepeat(click);
$("adding").onsubmit = async submission => {
  submission.preventDefault();
  if (await order("add", $("file").value.trim())) $("file").value = "";
};
$("follow").onclick = () => setZoom(null);
$("curves").addEventListener("pointerdown", () => (dragging = true), true);
for (const release of ["pointerup", "pointercancel"]) addEventListener(release, () => (dragging = false), true);
refresh();
