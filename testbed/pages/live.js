const part = (id) => document.getElementById(id);

function fill(table, headings, rows) {
  table.replaceChildren();
  const head = add(table, "tr");
  for (const heading of headings) add(head, "th", {}, heading);
  return rows.map((row) => {
    const line = add(table, "tr");
    return row.map((cell) => add(line, "td", {}, cell ?? ""));
  });
}

function drawLeases({ leases, primaries }) {
  const rows = primaries.map((user, p) => {
    const lease = leases.find((one) => one.primary === p);
    const partner = lease ? `ST${lease.secondary}` : user.mode;
    return [`PT${p}`, partner, lease?.price, lease?.share, user.rate, (user.delivered_bits / 1000).toFixed(1)];
  });
  fill(part("leases"), ["primary", "partner", "price ξ", "share β", "rate", "kbit"], rows);
}

function drawLinks({ estimates }) {
  const sender = (e) => `${e.tx} on ${e.band}`;
  const [senders, receivers] = [sender, (e) => e.rx].map((key) => [...new Set(estimates.map(key))].sort());
  const grid = senders.map((tx) => receivers.map((rx) => estimates.find((e) => sender(e) === tx && e.rx === rx)));
  const text = (e) => e && (e.bound === "floor" ? "–" : Math.round(e.snr_db));
  const cells = fill(part("links"), ["", ...receivers], grid.map((row, n) => [senders[n], ...row.map(text)]));
  grid.forEach((row, n) => row.forEach((e, m) => {
    if (e) cells[n][m + 1].style.background = `rgba(0, 114, 178, ${(e.snr_db + 15) / 90})`;
  }));
}

function drawTimeline(history, tau) {
  const svg = part("timeline");
  svg.replaceChildren();
  const bands = history[0].shares.length;
  const [height, width] = [150 / bands, 450 / Math.max(history.length, 20)];
  for (let band = 0; band < bands; band++) {
    add(svg, "text", { x: 0, y: (band + 0.5) * height }, `band ${band}`);
    history.forEach(({ shares }, n) => {
      const share = shares[band];
      const pieces = share === null ? [[1, "#b8bec8"]]
        : [[share * tau, "#0072B2"], [share * (1 - tau), "#56B4E9"], [1 - share, "#D55E00"]];
      let y = (band + 0.92) * height;
      for (const [size, colour] of pieces) {
        y -= size * 0.9 * height;
        add(svg, "rect", { x: 48 + n * width, y, width: 0.9 * width, height: size * 0.9 * height, fill: colour });
      }
    });
  }
  add(svg, "text", { x: 48, y: 165 }, `epochs ${history[0].epoch} to ${history.at(-1).epoch}`);
}

function drawSpectrum({ node, hz, dbfs }) {
  part("spectrum-title").textContent = `Spectrum at ${node}`;
  const [x, y] = axes(part("spectrum"), [Math.floor(hz[0] / 1e6), Math.ceil(hz.at(-1) / 1e6), "MHz from the carrier"], [-100, 0, "dBFS"]);
  const points = hz.map((at, n) => `${x(at / 1e6)},${y(Math.min(Math.max(dbfs[n], -100), 0))}`).join(" ");
  add(part("spectrum"), "polyline", { points, fill: "none", stroke: COLOURS[0] });
}

function drawConstellations(constellations) {
  const holder = part("constellations");
  holder.replaceChildren();
  for (const [node, symbols] of Object.entries(constellations).filter(([name]) => name[0] === "P").sort()) {
    for (const [key, title] of [["direct", "before combining"], ["combined", "after combining"]]) {
      const svg = holder.appendChild(document.createElementNS(part("spectrum").namespaceURI, "svg"));
      svg.setAttribute("viewBox", "0 0 240 230");
      svg.setAttribute("width", 240);
      const [x, y] = axes(svg, [-2, 2, `${node}, ${title}`], [-2, 2, ""]);
      for (const [i, q] of symbols[key].filter((point) => point.every((value) => Math.abs(value) < 2))) {
        add(svg, "circle", { cx: x(i), cy: y(q), r: 1.5, fill: COLOURS[Number(key === "direct")] });
      }
    }
  }
}

function drawHealth({ sync, faults }) {
  const counts = (name) => Object.entries(faults[name] ?? {}).map(([fault, n]) => `${n} ${fault.replaceAll("_", " ")}`);
  const names = [...new Set([...Object.keys(sync), ...Object.keys(faults)])].sort();
  fill(part("health"), ["", "beacon", "faults"], names.map((n) => [n, sync[n], counts(n).join(", ") || "none"]));
}

function drawDeadlines(timing) {
  const ms = (value) => value?.toFixed(1) ?? "–";
  const share = (value) => (value == null ? "–" : `${Math.round(100 * value)}%`);
  const rows = Object.entries(timing).sort().map(([name, one]) => [
    name, ms(one.least_slack_ms), ms(one.typical_slack_ms), ms(one.worst_stall_ms), share(one.link_load),
    share(one.cpu_share), Object.entries(one.missed_deadlines).map(([cause, n]) => `${n}: ${cause}`).join("; ") || "none",
  ]);
  part("deadlines").parentElement.hidden = !rows.length;
  fill(part("deadlines"), ["", "least slack", "typical slack", "worst stall", "link load", "core load", "missed"], rows);
}

async function refresh() {
  const state = await (await fetch("state.json")).json();
  if (state.world) {
    const progress = `${state.last ? state.last.epoch + 1 : 0} epochs done`;
    part("status").textContent = `${state.world}: ${progress}${state.ended ? ". The run has ended." : ""}`;
  }
  if (state.last) {
    drawLeases(state.last);
    drawLinks(state.last);
    drawTimeline(state.history, state.last.relay.tau);
  }
  if (state.spectrum) drawSpectrum(state.spectrum);
  drawConstellations(state.constellations);
  drawHealth(state);
  drawDeadlines(state.timing);
  if (!state.ended) setTimeout(keepWatching, 300);
}

function keepWatching() {
  refresh().catch((error) => {
    if (!/fetch|network|load/i.test(error.message)) throw error;
    part("status").textContent += ". The run no longer answers.";
  });
}

keepWatching();
