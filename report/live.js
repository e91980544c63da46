const part = (id) => document.getElementById(id);
const byNumber = new Intl.Collator("en", { numeric: true }).compare;
let [latest, paused] = [null, false];

// A section stays hidden until it has something to show.
function shown(id) {
  part(id).closest("section").hidden = false;
  return part(id);
}

function drawEpoch({ users, remarks, links }) {
  showTables(shown("leases"), [users], "numbers");
  showList(part("remarks"), remarks);
  for (const cell of showTables(shown("links"), links, "snrs").flat(2).filter((one) => one.cellIndex)) {
    const snr = parseFloat(cell.textContent.replace("≥", ""));
    if (!Number.isNaN(snr)) cell.style.background = `rgba(0, 114, 178, ${(snr + 15) / 130})`;
  }
}

function drawTimeline(history, parts) {
  const [svg, bands, height] = [shown("timeline"), history[0].parts.length, 40];
  const width = 310 / Math.max(history.length, 20);
  svg.replaceChildren();
  svg.setAttribute("viewBox", `0 0 360 ${bands * height + 18}`);
  for (let band = 0; band < bands; band++) {
    add(svg, "text", { x: 0, y: (band + 0.55) * height }, `band ${band}`);
    history.forEach((epoch, n) => {
      let y = (band + 0.92) * height;
      epoch.parts[band].forEach((size, kind) => {
        y -= size * 0.9 * height;
        if (size) add(svg, "rect", { x: 50 + n * width, y, width: 0.9 * width, height: size * 0.9 * height, fill: parts[kind][1] });
      });
    });
  }
  add(svg, "text", { x: 50, y: bands * height + 13 }, `epochs ${history[0].epoch} to ${history.at(-1).epoch}`);
  part("key").replaceChildren();
  for (const [name, colour] of parts) {
    const entry = add(part("key"), "span");
    add(entry, "span", { class: "swatch", style: `background: ${colour}` });
    entry.append(name);
    part("key").append(" ");
  }
}

function drawSpectrum({ node, hz, dbfs }) {
  part("spectrum-title").textContent = `Spectrum at ${node}`;
  const [x, y] = axes(shown("spectrum"), [Math.floor(hz[0] / 1e6), Math.ceil(hz.at(-1) / 1e6), "MHz from the carrier"], [-100, 0, "dBFS"]);
  const points = hz.map((at, n) => `${x(at / 1e6)},${y(Math.min(Math.max(dbfs[n], -100), 0))}`).join(" ");
  add(part("spectrum"), "polyline", { points, fill: "none", stroke: COLOURS[0] });
}

// Those of a rate such as "16qam-1/2", at unit mean power.
function idealPoints(rate) {
  if (rate.startsWith("bpsk")) return [[-1, 0], [1, 0]];
  const side = Math.sqrt(parseInt(rate) || 4);
  const levels = Array.from({ length: side }, (_, n) => (2 * n + 1 - side) / Math.sqrt((2 * (side ** 2 - 1)) / 3));
  return levels.flatMap((i) => levels.map((q) => [i, q]));
}

function drawConstellations({ constellations, last }) {
  part("constellations").replaceChildren();
  for (const node of Object.keys(constellations).filter((name) => name[0] === "P").sort(byNumber)) {
    const { epoch, rate, relayed, direct, combined } = constellations[node];
    const stale = last && epoch < last.epoch;
    const plots = relayed ? { "from its PT alone": direct, "with the relay": combined } : { "without a lease": combined };
    for (const [name, points] of Object.entries(plots)) {
      const svg = smallPlot(shown("constellations"), `${node}, ${name}\nepoch ${epoch}, ${rate}${stale ? "\nnothing heard since" : ""}`);
      svg.classList.toggle("stale", Boolean(stale));
      const [x, y] = axes(svg, [-2, 2, "I"], [-2, 2, "Q"], 2);
      const inside = points.filter((point) => point.every((value) => Math.abs(value) < 2));
      for (const [i, q] of inside) add(svg, "circle", { cx: x(i), cy: y(q), r: 1.2, fill: COLOURS[Number(points === direct)] });
      const ideal = idealPoints(rate), arm = ideal.length > 16 ? 0.8 : 3;
      add(svg, "path", { d: ideal.map(([i, q]) => `M${x(i) - arm} ${y(q)}h${2 * arm}m${-arm} ${-arm}v${2 * arm}`).join(""), class: "mark" });
      const outside = Math.round(100 * (1 - inside.length / points.length));
      const remark = points.length ? outside > 0 && `${outside}% lie outside` : "no symbols were found";
      if (remark) add(svg.parentElement, "div", { class: "caption" }, remark);
    }
  }
}

function drawHealth({ sync, faults }) {
  const counts = (name) => Object.entries(faults[name] ?? {}).filter(([, n]) => n).map(([fault, n]) => `${n} ${fault.replaceAll("_", " ")}`);
  const alike = new Map();
  for (const name of [...new Set([...Object.keys(sync), ...Object.keys(faults)])].sort(byNumber)) {
    const health = JSON.stringify([sync[name] ?? "–", counts(name).join(", ") || "none"]);
    alike.set(health, [...(alike.get(health) ?? []), name]);
  }
  const rows = [...alike].map(([health, names]) => [names.join(", "), ...JSON.parse(health)]);
  if (rows.length) showTables(shown("health"), [[["nodes and radios", "beacon", "faults"], rows]]);
}

function drawDeadlines(timing) {
  const ms = (value) => value?.toFixed(1) ?? "–";
  const share = (value) => (value == null ? "–" : `${Math.round(100 * value)}%`);
  const rows = Object.entries(timing).sort(([one], [other]) => byNumber(one, other)).map(([name, one]) => [
    name, ms(one.least_slack_ms), ms(one.typical_slack_ms), ms(one.worst_stall_ms), share(one.link_load),
    share(one.cpu_share), Object.entries(one.missed_deadlines).map(([cause, n]) => `${n}: ${cause}`).join("; ") ||
      (one.worst_stall_ms === null ? "it waits for the computer" : "none"),
  ]);
  const headings = ["radio", "least slack, ms", "typical slack, ms", "worst stall, ms", "link load", "core load", "missed"];
  if (rows.length) showTables(shown("deadlines"), [[headings, rows]], "numbers");
}

function draw(state) {
  if (state.last) {
    drawEpoch(state.last);
    drawTimeline(state.history, state.parts);
  }
  if (state.spectrum) drawSpectrum(state.spectrum);
  drawConstellations(state);
  drawHealth(state);
  drawDeadlines(state.timing);
  part("shown").textContent = state.last ? `Showing epoch ${state.last.epoch}.` : "";
  fitTables();
}

function showStatus(state, answers = true) {
  const done = `${state.last ? state.last.epoch + 1 : 0}${state.epochs ? ` of ${state.epochs}` : ""} epochs done`;
  let status = state.world ? `Running, ${state.world}: ${done}.` : "Waiting for the run to start.";
  if (state.ended) status = `The run has ended, with ${done}.`;
  if (!answers) status = `The run no longer answers. It was last seen with ${done}.`;
  const folder = state.folder ? ` Its folder is ${state.folder}` : "";
  part("status").textContent = (state.ending ?? status) + folder;
  part("status").className = (state.ending ? state.finished : answers) ? "answer" : "alarm";
}

// It goes on asking while it is paused, so that it learns how the run ended.
async function watch() {
  try {
    latest = await (await fetch("state.json")).json();
  } catch {
    return showStatus(latest ?? {}, false);
  }
  showStatus(latest);
  if (!paused) draw(latest);
  if (!latest.ended) setTimeout(watch, 300);
}

part("pause").addEventListener("click", () => {
  paused = !paused;
  part("pause").textContent = paused ? "Resume" : "Pause";
  part("pause").setAttribute("aria-pressed", paused);
  if (paused) part("shown").append(" Only this page is paused, not the run.");
  else if (latest) draw(latest);
});

watch();
