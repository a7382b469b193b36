// Asks for the list and for the chosen stream, over and over. Whatever comes is only ever set as text.

import { chart, rounded } from "./chart.js";

const PERIOD = 500; // ms between an answer and the next question
const PATIENCE = 5000; // ms
const $ = (id) => document.getElementById(id);
const counted = (count, word) => `${count.toLocaleString("en")} ${word}${count === 1 ? "" : "s"}`;

let shown = null, answer = null, paused = false, asking = false, again = false, timer;

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

/** Leaves unchanged text alone, so that it can be selected. */
function write(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function writeState(node, state) {
  write(node, state);
  node.dataset.state = state;
}

function ago(seconds) {
  const [size, unit] = seconds < 120 ? [1, "s"] : seconds < 7200 ? [60, "min"] : [3600, "h"];
  return `${Math.floor(seconds / size)} ${unit} ago`;
}

async function ask(path, query) {
  const response = await fetch(`${path}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(PATIENCE) });
  return response.json();
}

/** The rows are kept, since a click is lost on one that is replaced meanwhile. */
function showList({ endpoint, total, found, streams }, chosen) {
  write($("endpoint"), endpoint);
  const some = found < total ? `${found.toLocaleString("en")} of ` : "";
  write($("count"), some + counted(total, "stream") + (streams.length < found ? `, ${streams.length} listed` : ""));
  const rows = $("streams").children;
  while (rows.length > streams.length) $("streams").lastChild.remove();
  streams.forEach(({ name, label, state }, k) => {
    if (!rows[k]) $("streams").appendChild(element("a")).append(element("span"), element("span", "", "state"));
    rows[k].href = `#${new URLSearchParams({ stream: name })}`;
    rows[k].title = label;
    rows[k].setAttribute("aria-current", name === chosen);
    write(rows[k].firstChild, label);
    writeState(rows[k].lastChild, state);
  });
}

function caption(stream, { value, std }, k) {
  const name = stream.readings ? (stream.channels.length > 1 ? `Channel ${k + 1}` : "Estimate") : `State ${k + 1}`;
  const [now, bar] = [value.at(-1) ?? null, 2 * std.at(-1)];
  if (now === null) return `${name}: not known yet`;
  return `${name}: ${rounded(now, bar / 10)}${bar ? ` ± ${rounded(bar, bar / 10)}` : ""}`;
}

function latest(stream, count) {
  const cut = (from, keys) => Object.fromEntries(keys.map((key) => [key, from[key].slice(-count)]));
  const channels = stream.channels.map((channel) => cut(channel, Object.keys(channel)));
  return { ...stream, ...cut(stream, ["n", "t", "outlier"]), channels };
}

function showStream(chosen) {
  const stream = answer && latest(answer, $("span").value);
  $("stream").hidden = !stream;
  $("empty").hidden = !!stream;
  write($("empty"), chosen === null ? "Waiting for the first estimate." : "Nothing has come of this stream yet.");
  if (!stream) return;
  document.title = `${stream.label} · streamkf`;
  write($("name"), stream.label);
  writeState($("state"), stream.state);
  write($("advice"), stream.state === "silent" ? "No readings come. The estimate is an old one." : stream.advice ?? "");
  const outliers = stream.outlier.filter(Boolean).length;
  const figures = [
    stream.usable !== null && stream.state !== "silent" && (stream.usable ? "Usable" : "Not usable now"),
    counted(stream.samples, "sample"),
    `${counted(outliers, "outlier")} in the ${stream.n.length} shown`,
    stream.age !== null && `the last came ${ago(stream.age)}`,
    stream.lost && `${counted(stream.lost, "estimate")} did not reach this page`,
    stream.hidden && `${counted(stream.hidden, "channel")} not shown`,
  ];
  write($("figures"), figures.filter(Boolean).join(" · "));
  $("no-readings").hidden = stream.readings || !stream.channels.length;
  $("calm").hidden = !stream.calm;
  const height = Math.min(Math.max((innerHeight - 230) / stream.channels.length - 30, 170), 460);
  const charts = stream.channels.map((channel, k) => {
    const figure = element("figure");
    figure.append(element("figcaption", caption(stream, channel, k)));
    figure.append(chart(stream, channel, $("charts").clientWidth, height));
    return figure;
  });
  $("charts").replaceChildren(...charts);
  $("events").replaceChildren(...stream.events.map(({ age, text }) => element("li", `${ago(age)}: ${text}`)));
}

async function update() {
  const listing = await ask("streams", { find: $("find").value, troubled: $("troubled").checked ? "1" : "" });
  const chosen = new URLSearchParams(location.hash.slice(1)).get("stream") ?? shown ?? listing.streams[0]?.name ?? null;
  showList(listing, chosen);
  if (chosen !== shown) pause(false);
  if (!paused) answer = chosen === null ? null : await ask("stream", { name: chosen });
  showStream((shown = chosen));
}

/** One question is under way at a time, and none while the page is hidden. */
async function refresh() {
  clearTimeout(timer);
  if ((again = asking)) return;
  asking = true;
  try {
    await update();
    $("trouble").hidden = true;
  } catch {
    $("trouble").hidden = false;
  }
  asking = false;
  if (!document.hidden) timer = setTimeout(refresh, again ? 0 : PERIOD);
}

function pause(wanted) {
  paused = wanted;
  write($("pause"), paused ? "Go on" : "Pause");
}

$("span").onchange = () => showStream(shown);
$("pause").onclick = () => pause(!paused);
$("find").onkeydown = async ({ key }) => {
  const first = key === "Enter" && (await ask("streams", { find: $("find").value })).streams[0];
  if (first) location.hash = new URLSearchParams({ stream: first.name });
};
$("find").oninput = $("troubled").onchange = window.onhashchange = document.onvisibilitychange = refresh;
refresh();
