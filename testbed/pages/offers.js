// Lets the reader step through the negotiations. An offer or a lease is [primary, secondary, price, share].
for (const browser of document.querySelectorAll(".offers")) {
  const negotiations = JSON.parse(browser.querySelector("script").textContent);
  const [slider, words, svg] = ["input", "output", "svg"].map((tag) => browser.querySelector(tag));
  const draw = () => {
    const [epoch, offers, leases] = negotiations[slider.value];
    const [x, y] = axes(svg, [0, 1, "price ξ"], [0, 1, "share β"]);
    const last = {};
    for (const [primary, secondary, price, share] of offers) {
      const colour = COLOURS[primary % COLOURS.length];
      const here = `${x(price)} ${y(share)}`;
      add(svg, "path", { d: `M${last[[primary, secondary]] ?? here}L${here}`, stroke: colour, opacity: 0.5 });
      last[[primary, secondary]] = here;
      const dot = add(svg, "circle", { cx: x(price), cy: y(share), r: 3, fill: colour, opacity: 0.7 });
      add(dot, "title", {}, `PT${primary} to ST${secondary}: price ${price}, share ${share}`);
    }
    for (const [primary, , price, share] of leases) {
      const stroke = COLOURS[primary % COLOURS.length];
      add(svg, "circle", { cx: x(price), cy: y(share), r: 8, fill: "none", stroke, "stroke-width": 2 });
    }
    const agreed = leases.map(([p, s, price, share]) => `PT${p} with ST${s} at ξ ${price}, β ${share}`);
    words.textContent = `Epoch ${epoch}: ${offers.length} offers; ${agreed.join("; ") || "no lease"}.`;
  };
  slider.addEventListener("input", draw);
  draw();
}
