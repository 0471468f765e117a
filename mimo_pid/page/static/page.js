// The page keeps all that it shows in `state`, which is stored for this tab, and draws itself from that.
// The server computes, and its HTML is already escaped. Every other text goes in through textContent.
"use strict";

const $ = (id) => document.getElementById(id);
const field = (name) => document.querySelector(`[data-field="${name}"]`);
const DEMANDS = { ms: "1.4", noise: "0", load_weight: "0.5", response_time: "" };
const NOISE_ROOM = 1.05; // over the least noise gain that holds the set points
const EXPORT_FIELDS = ["target", "sample_time", "input_ranges", "output_ranges", "from_time_unit"];
const GAINS = ["kp", "ki", "kd", "tf"];

const state = JSON.parse(sessionStorage.getItem("state")) ?? { step: "data", fields: { ...DEMANDS, terms: "pid" } };
const running = new Map(); // by channel; a new request there ends the last one
let mostBytes = Infinity;

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function fillMenu(menu, entries, chosen) {
  menu.replaceChildren(...entries.map(([value, text]) => element("option", { value }, text)));
  menu.value = chosen ?? "";
  if (menu.selectedIndex < 0) menu.selectedIndex = 0;
}

function store() {
  const small = (loop) => loop && { ...loop, steps: [], unfinished: true };
  try {
    sessionStorage.setItem("state", JSON.stringify(state));
  } catch {
    // The curves of a large plant do not fit. They are computed again after a reload.
    sessionStorage.setItem("state", JSON.stringify({ ...state, loop: small(state.loop), today: small(state.today) }));
  }
}

// ---- Talking to the server

function cancel(channel) {
  running.get(channel)?.abort.abort();
  running.delete(channel);
  $("busy").hidden = !running.size;
}

// Gives each part of the answer to `onPart`, and is true if all came. An error is shown in `errorId`.
async function ask(channel, action, fields, errorId, onPart, name = crypto.randomUUID()) {
  cancel(channel);
  const job = { name, abort: new AbortController() };
  running.set(channel, job);
  $(errorId).textContent = "";
  $("progress").textContent = "Working…";
  $("busy").hidden = false;
  try {
    const body = fields instanceof File ? fields : JSON.stringify(fields);
    const response = await fetch(`${action}/${encodeURIComponent(name)}`, { method: "POST", body, signal: job.abort.signal });
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    for (let rest = "", chunk; !(chunk = await reader.read()).done; ) {
      const lines = (rest + chunk.value).split("\n");
      rest = lines.pop();
      for (const part of lines.map((line) => JSON.parse(line))) {
        if (running.get(channel) !== job) return false;
        if (part.error) throw new Error(part.error);
        if ("progress" in part) $("progress").textContent = part.progress;
        else onPart(part);
      }
    }
    return running.get(channel) === job;
  } catch (error) {
    if (running.get(channel) === job) {
      $(errorId).textContent = error.message === "Failed to fetch" ? "The server does not answer. Is it running?" : error.message;
    }
    return false;
  } finally {
    if (running.get(channel) === job) running.delete(channel);
    $("busy").hidden = !running.size;
  }
}

async function upload(file, errorId) {
  let key = null;
  if (file.size > mostBytes) $(errorId).textContent = `The file is above the limit of ${mostBytes >> 20} MiB.`;
  else await ask("upload", "upload", file, errorId, (part) => (key = part.file), file.name);
  return key;
}

// ---- Data and model

function opened(part) {
  if (part.log) {
    state.log = { key: part.log, name: part.name, columns: [], roles: {} };
    Object.assign(state.fields, { start: "", end: "" });
    state.step = "data";
    setTimeout(loadTrends);
  } else if (part.plant) {
    ["loop", "today", "settings"].forEach(cancel);
    Object.assign(state, { model: part, loop: null, today: null, settings: null, edited: null, noiseGain: null, last: null });
    Object.assign(state, { pairs: {}, controllers: part.controllers ?? {}, step: "model" });
    Object.assign(state.fields, DEMANDS, { from_time_unit: "" });
    const [first] = Object.keys(state.controllers);
    if (first) chooseToday(first);
  } else {
    Object.assign(state.model, part);
  }
  draw();
}

async function openFile(file) {
  const key = file && (await upload(file, "file-error"));
  if (key) ask("model", "file", { file: key }, "file-error", opened);
}

function columnsAs(role) {
  return Object.keys(state.log.roles).filter((name) => state.log.roles[name] === role).join(",");
}

function loadTrends() {
  const log = state.log;
  const fields = { log: log.key, inputs: columnsAs("input"), outputs: columnsAs("output") };
  log.trends = null;
  ask("trends", "trends", fields, "trends-error", (part) => {
    if (part.columns) log.columns = part.columns;
    else {
      log.trends = part;
      log.roles = {};
      part.inputs.forEach((curve) => (log.roles[curve.name] = "input"));
      part.outputs.forEach((curve) => (log.roles[curve.name] = "output"));
    }
    draw();
  });
}

function drawData() {
  const log = state.log;
  $("no-log").hidden = Boolean(log);
  $("log").hidden = !log;
  if (!log) return;
  $("columns").replaceChildren(...[...new Set([...log.columns, ...Object.keys(log.roles)])].map((name) => {
    const menu = element("select", { onchange: () => ((log.roles[name] = menu.value), loadTrends()) });
    fillMenu(menu, [["", "–"], ["input", "input"], ["output", "output"]], log.roles[name]);
    return element("label", {}, `${name} `, menu);
  }));
  if (!log.trends) return Plotly.purge($("trends"));
  drawTrends($("trends"), log.trends, [state.fields.start, state.fields.end].map(parseFloat), (range) => {
    const digits = Math.max(0, 3 - Math.floor(Math.log10(Math.abs(range[1] - range[0]) || 1)));
    [state.fields.start, state.fields.end] = range.toSorted((a, b) => a - b).map((x) => x.toFixed(digits));
    draw();
  });
}

function drawModel() {
  const model = state.model;
  $("model-text").innerHTML = model.html;
  $("pairing").innerHTML = model.pairing;
  $("fit-picture").hidden = !model.picture;
  if (model.picture) $("fit-picture").src = `data:image/png;base64,${model.picture}`;
  const rows = model.outputs.map((name, i) => {
    const menu = element("select", { onchange: () => ((state.pairs[i] = menu.value), store()) });
    fillMenu(menu, [["", "the best"], ...model.inputs.map((input, j) => [j, input])], state.pairs[i]);
    return element("label", {}, name, menu);
  });
  $("pairs").replaceChildren(...(model.inputs.length > 1 ? [element("h2", {}, "Pairing"), ...rows] : []));
}

// ---- Tuning

// Whatever was computed for other gains leaves the screen before the new request is sent.
async function replaceLoop(action, fields, errorId) {
  cancel("settings");
  $("tune-error").textContent = $("check-error").textContent = "";
  const loop = { unfinished: true, request: [action, fields, errorId] };
  Object.assign(state, { loop, settings: null });
  draw();
  await ask("loop", action, { plant: state.model.plant, ...fields }, errorId, (part) => {
    Object.assign(loop, part);
    if (part.controller) state.last = part.controller;
    if (part.noise_gain && !fields.mq) state.noiseGain = { usual: part.noise_gain, least: part.least_noise_gain };
    if (part.controller && state.step === "export") loadSettings();
    draw();
  });
  if (state.loop === loop) loop.unfinished = false;
  draw();
}

function noiseBound() {
  const octaves = Number(state.fields.noise);
  if (!octaves || !state.noiseGain) return "";
  return Math.max(state.noiseGain.usual * 2 ** octaves, NOISE_ROOM * state.noiseGain.least).toPrecision(3);
}

// A slider goes on from the `last` gains. Without them the design chooses the structure anew.
function tune(last) {
  const { structure, terms, ms, load_weight, response_time } = state.fields;
  const chosen = Object.entries(state.pairs).filter(([, input]) => input !== "");
  const pairing = chosen.map(([i, j]) => `${state.model.outputs[i]}=${state.model.inputs[j]}`).join(",");
  const fields = { structure, pairing, terms, ms, mq: noiseBound(), load_weight, response_time, last };
  if (ms === DEMANDS.ms) delete fields.ms; // the default may be relaxed where the plant rules it out
  if (load_weight === DEMANDS.load_weight) delete fields.load_weight;
  Object.assign(state, { edited: null, step: "tuning" });
  replaceLoop("tune", fields, "tune-error");
}

function checkEdited() {
  const text = (matrix) => matrix.map((row) => row.map((x) => String(x).replace(/[\s,;]/g, "?") || "0").join(",")).join(";");
  const gains = Object.fromEntries(GAINS.map((name) => [name, text(state.edited.gains[name])]));
  replaceLoop("check", { controller: state.edited.controller, gains }, "check-error");
}

function shownGain(value) {
  return typeof value === "number" ? Number(value.toPrecision(4)) : value;
}

function editGain(name, i, j, text) {
  if (!state.edited) {
    const gains = GAINS.map((term) => [term, state.loop.gains[term].map((row) => row.map(shownGain))]);
    state.edited = { controller: state.loop.controller, gains: Object.fromEntries(gains) };
  }
  state.edited.gains[name][i][j] = text.trim();
  cancel("loop");
  cancel("settings");
  Object.assign(state, { loop: { unfinished: true }, settings: null });
  draw();
}

async function chooseToday(name) {
  cancel("today");
  const today = (state.today = name ? { name, unfinished: true } : null);
  if (today) {
    const fields = { plant: state.model.plant, controller: state.controllers[name] };
    await ask("today", "check", fields, "today-error", (part) => (Object.assign(today, part), draw()));
    today.unfinished = false;
  }
  draw();
}

function drawGains() {
  const gains = state.edited?.gains ?? state.loop?.gains;
  if (gains && state.edited && $("gains").contains(document.activeElement)) return; // the user is typing
  if (!gains) return $("gains").replaceChildren();
  const rows = state.model.inputs.flatMap((input, i) => state.model.outputs.map((output, j) => {
    if (state.model.inputs.length > 2 && !["kp", "ki", "kd"].some((name) => gains[name][i][j] !== 0)) return "";
    const cells = GAINS.map((name) => {
      const box = element("input", {
        id: `${name}-${i}-${j}`,
        ariaLabel: `${name} from ${output} to ${input}`,
        value: shownGain(gains[name][i][j]),
        oninput: () => editGain(name, i, j, box.value),
        onkeydown: (event) => event.key === "Enter" && !state.loop.request && checkEdited(),
        onblur: () => state.edited && !state.loop.request && setTimeout(checkEdited),
      });
      return element("td", {}, box);
    });
    return element("tr", {}, element("td", {}, `${output} → ${input}`), ...cells);
  }));
  const head = element("tr", {}, ...["", ...GAINS].map((name) => element("th", {}, name)));
  const signature = JSON.stringify([state.model.plant, gains]);
  if ($("gains").firstChild?.signature !== signature) $("gains").replaceChildren(element("table", { signature }, head, ...rows));
}

function drawTuning() {
  const { loop, today, fields } = state;
  $("ms-value").value = `Ms ≤ ${fields.ms}`;
  $("noise-value").value = noiseBound() ? `KS ≤ ${noiseBound()}` : "automatic";
  $("load-weight-value").value = `${Math.round(100 * fields.load_weight)} % loads`;
  drawGains();
  const waiting = loop?.unfinished ? "Not checked yet…" : "There is no checked controller.";
  if (loop?.verdict) $("verdict").innerHTML = loop.verdict;
  else $("verdict").replaceChildren(element("p", { className: "note" }, waiting));
  if (loop?.trouble) $("verdict").append(element("p", { className: "warning" }, loop.trouble));
  $("tables").innerHTML = [loop?.commissioning, loop?.margins, loop?.advice].join("");
  $("today-title").textContent = today ? `Today (dotted): ${today.name}` : "";
  $("today-tables").innerHTML = [today?.commissioning, today?.margins, today?.verdict].join("");
  fillMenu($("today"), [["", "none"], ...Object.keys(state.controllers).map((name) => [name, name])], today?.name);
  $("keep").disabled = !loop?.controller;
  const steps = loop?.steps ?? today?.steps ?? [];
  for (const side of ["left", "right"]) {
    const labels = steps.filter((step) => (step.kind === "setpoint") === (side === "left")).map((step) => step.label);
    const menu = field(`${side}_step`);
    fillMenu(menu, labels.map((label) => [label, label]), fields[`${side}_step`]);
    const [now, before] = [loop, today].map((x) => x?.steps?.find((step) => step.label === menu.value));
    const plot = $(`${side}-plot`);
    if (!plot.shows || plot.shows[0] !== now || plot.shows[1] !== before) drawStep(plot, now, before, state.model.time_unit);
    plot.shows = [now, before];
  }
}

// ---- Export

function exportFields() {
  const given = Object.fromEntries(EXPORT_FIELDS.map((name) => [name, state.fields[name]]));
  return { plant: state.model.plant, controller: state.loop?.controller, ...given };
}

function loadSettings() {
  state.settings = null;
  ask("settings", "settings", exportFields(), "settings-error", (part) => ((state.settings = part), draw()));
}

function drawExport() {
  $("settings").innerHTML = state.settings?.html ?? "";
  $("unit-label").hidden = Boolean(state.model.time_unit);
}

async function download(button) {
  for (const name of button.dataset.download.split(" ")) {
    const errorId = button.dataset.error ?? "download-error";
    const done = await ask(name, "download", { ...exportFields(), name }, errorId, (part) => {
      const href = URL.createObjectURL(new Blob([part.text]));
      element("a", { href, download: name }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60000);
    });
    if (!done) return;
  }
}

// ---- The whole page

function draw() {
  const reached = { data: true, model: state.model, tuning: state.model, export: state.loop?.controller };
  for (const button of document.querySelectorAll("nav button")) {
    const step = button.dataset.step;
    button.disabled = !reached[step];
    button.ariaCurrent = step === state.step ? "step" : null;
    $(step).hidden = step !== state.step;
  }
  for (const box of document.querySelectorAll("[data-field]")) {
    if (box !== document.activeElement) box.value = state.fields[box.dataset.field] ?? "";
  }
  ({ data: drawData, model: drawModel, tuning: drawTuning, export: drawExport })[state.step]();
  const shown = { model: state.model, tuning: state.loop, export: state.settings }[state.step];
  $("commands").textContent = shown?.commands?.join("\n") ?? "";
  $("subject").textContent = (state.step === "data" ? state.log : state.model)?.name ?? "";
  store();
}

function goTo(step) {
  state.step = step;
  if (step === "tuning" && !state.loop) return tune();
  if (step === "export") loadSettings();
  draw();
}

function listen() {
  document.querySelectorAll("nav button").forEach((button) => (button.onclick = () => goTo(button.dataset.step)));
  document.querySelectorAll("[data-download]").forEach((button) => (button.onclick = () => download(button)));
  for (const box of document.querySelectorAll("[data-field]")) {
    const name = box.dataset.field;
    box.oninput = () => {
      state.fields[name] = box.value;
      if (box.type === "range") drawTuning();
      store();
    };
    box.onchange = () => {
      state.fields[name] = box.value;
      if (name in DEMANDS) return tune(state.last);
      if (EXPORT_FIELDS.includes(name)) loadSettings();
      draw();
    };
  }
  document.ondragover = (event) => event.preventDefault();
  document.ondrop = (event) => (event.preventDefault(), goTo("data"), openFile(event.dataTransfer.files[0]));
  $("file").onchange = async () => (await openFile($("file").files[0]), ($("file").value = ""));
  $("example").onchange = () => $("example").value && ask("model", "example", { name: $("example").value }, "example-error", opened);
  $("typed").onclick = () => {
    const { matrix, input_names, output_names, time_unit } = state.fields;
    ask("model", "typed", { matrix, inputs: input_names, outputs: output_names, time_unit }, "typed-error", opened);
  };
  $("fit").onclick = () => {
    const { start, end, model } = state.fields;
    const fields = { log: state.log.key, inputs: columnsAs("input"), outputs: columnsAs("output"), start, end, model };
    ask("model", "fit", fields, "fit-error", opened);
  };
  $("tune").onclick = () => tune();
  $("today").onchange = () => chooseToday($("today").value);
  $("keep").onclick = () => {
    const name = `kept ${Object.keys(state.controllers).length + 1}`;
    state.controllers[name] = state.loop.controller;
    chooseToday(name);
  };
  $("today-file").onchange = async () => {
    const [file] = $("today-file").files;
    const key = file && (await upload(file, "today-error"));
    $("today-file").value = "";
    if (!key) return;
    ask("upload", "controller", { plant: state.model.plant, file: key }, "today-error", (part) => {
      state.controllers[file.name] = part.controller;
      chooseToday(file.name);
    });
  };
  $("stop").onclick = () => running.forEach((job) => fetch(`stop/${encodeURIComponent(job.name)}`, { method: "POST", body: "" }));
  // The browser ends the running requests as it leaves, which must not count as their answer.
  window.onbeforeunload = () => {
    store();
    store = () => {};
  };
}

async function start() {
  listen();
  draw();
  await ask("start", "start", {}, "file-error", (part) => {
    mostBytes = part.most_bytes;
    if (part.file && !state.log && !state.model) ask("model", "file", { file: part.file }, "file-error", opened);
  });
  // What a reload cut short is asked for again.
  if (state.log && !state.log.trends) loadTrends();
  if (state.today?.unfinished) chooseToday(state.today.name);
  if (state.loop?.unfinished) state.loop.request ? replaceLoop(...state.loop.request) : checkEdited();
  else if (state.step === "export" && !state.settings) loadSettings();
  await ask("catalog", "catalog", {}, "example-error", (part) => {
    const options = (names) => names.map((value) => element("option", { value }, value));
    $("example").append(element("optgroup", { label: "Logs" }, ...options(part.logs)));
    $("example").append(element("optgroup", { label: "Plants" }, ...options(part.plants)));
    field("target").append(...options(part.targets));
    draw();
  });
}

start();
