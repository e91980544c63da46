// Lets the reader pick an epoch. epoch_browser.py makes the blocks, and epoch_view.py what is in them.
function blockBeside(file) {
  return new Promise((resolve, reject) => {
    const script = document.createElement("script");
    script.src = file.split("/").map(encodeURIComponent).join("/");
    script.onload = () => (script.remove(), resolve(script.block));
    script.onerror = () => reject(new Error(`it is in ${file}, which is not beside this page`));
    document.head.append(script);
  });
}

async function unpack({ data, file }) {
  const bytes = Uint8Array.from(atob(data ?? (await blockBeside(file))), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

// A plot for each primary, so that none hides another.
function plotOffers(holder, offers, leases) {
  holder.replaceChildren();
  for (const primary of [...new Set(offers.map(([, sender]) => Number(sender.slice(2))))].sort((one, other) => one - other)) {
    const [lease, colour, last] = [leases.find(([p]) => p === primary), COLOURS[primary % COLOURS.length], {}];
    const svg = smallPlot(holder, lease ? `PT${primary} leased to ST${lease[1]}` : `PT${primary}: no lease`);
    const [x, y] = axes(svg, [0, 1, "price ξ"], [0, 1, "share β"], 2);
    for (const [, sender, to, , price, share] of offers.filter(([, name]) => name === `PT${primary}`)) {
      const here = `${x(price)} ${y(share)}`;
      add(svg, "path", { d: `M${last[to] ?? here}L${here}`, stroke: colour, opacity: 0.5 });
      last[to] = here;
      const dot = add(svg, "circle", { cx: x(price), cy: y(share), r: 2.5, fill: colour, opacity: 0.8 });
      add(dot, "title", {}, `${sender} to ${to}: price ${price}, share ${share}`);
    }
    if (lease) add(svg, "circle", { cx: x(lease[2]), cy: y(lease[3]), r: 7, class: "mark" });
  }
}

function showEpoch(part, view) {
  showTables(part(".users"), [view.users], "numbers");
  showTables(part(".links"), view.links, "snrs");
  showList(part(".remarks"), view.remarks);
  const [without, offers] = [part(".without"), part(".offers")];
  without.replaceChildren();
  without.parentElement.hidden = !view.without.length;
  for (const [name, reasons] of view.without) {
    add(without, "dt", {}, name);
    reasons.forEach((reason, band) => add(without, "dd", {}, `Band ${band}: ${reason}.`));
  }
  part(".about-offers").textContent = view.about_offers;
  offers.replaceChildren();
  offers.hidden = !view.offers.length;
  for (const [round, sender, to, kind, price, share, outcome] of view.offers) {
    const terms = (price === null ? "" : `, price ${price}`) + (share === null ? "" : `, share ${share}`);
    const item = add(offers, "li");
    add(item, "b", {}, `${sender} to ${to ?? "all"}`);
    item.append(` in round ${round}: ${kind}${terms}. ${outcome}`);
  }
  const priced = view.offers.filter(([, sender, , , price, share]) => sender[0] === "P" && price !== null && share !== null);
  part(".plot").hidden = !priced.length;
  plotOffers(part(".small"), priced, view.leases);
}

for (const browser of document.querySelectorAll(".epochs")) {
  const part = (selector) => browser.querySelector(selector);
  const [blocks, last] = [JSON.parse(part("script").textContent), Number(browser.dataset.last)];
  const inputs = browser.querySelectorAll("input");
  const key = browser.dataset.key;
  let [wanted, open] = [0, {}];

  // The address holds the epoch, so that Back, a reload and a copied link all return to it.
  function remember() {
    const address = new URL(location);
    address.searchParams.set(key, wanted);
    history.replaceState(null, "", address);
  }
  const recall = () => pick(Number(new URL(location).searchParams.get(key) ?? 0));

  async function pick(epoch) {
    wanted = epoch;
    try {
      if (!(Number.isInteger(epoch) && epoch >= 0 && epoch <= last)) throw new Error(`the epochs are 0 to ${last}`);
      for (const input of inputs) input.value = epoch;
      const block = blocks.findLast(({ first }) => first <= epoch) ?? blocks[0];
      if (open.block !== block) open = { block, views: unpack(block) };
      const view = (await open.views).find((one) => one.epoch === epoch);
      if (wanted !== epoch) return;
      if (!view) throw new Error("epochs.jsonl lacks it");
      part("output").textContent = view.summary;
      part(".epoch").hidden = false;
      showEpoch(part, view);
      fitTables(browser);
    } catch (error) {
      if (wanted !== epoch) return;
      part("output").textContent = `Epoch ${epoch} cannot be shown: ${error.message}.`;
      part(".epoch").hidden = true;
    }
  }

  for (const input of inputs) {
    input.max = last;
    input.addEventListener("input", () => input.value === "" || pick(Number(input.value)));
    // Browsers limit how often an address may change, so a slider waits until it is let go.
    input.addEventListener(input.type === "range" ? "change" : "input", remember);
  }
  for (const button of browser.querySelectorAll("button")) {
    button.addEventListener("click", () => {
      pick(Math.min(Math.max(Math.round(wanted) + Number(button.dataset.step), 0), last));
      remember();
    });
  }
  addEventListener("popstate", recall);
  recall();
}
