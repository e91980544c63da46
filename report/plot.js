// Small SVG plots and tables, for the report and the live page. Text is only ever set as text.
const COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"];

function add(parent, tag, attributes = {}, text = null) {
  const node = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  if (text !== null) node.textContent = text;
  return parent.appendChild(node);
}

// Clears an svg, draws its axes, and returns the functions from data to pixels.
function axes(svg, [x0, x1, xLabel], [y0, y1, yLabel], steps = 4) {
  const { width, height } = svg.viewBox.baseVal;
  const x = (value) => 46 + ((value - x0) / (x1 - x0)) * (width - 62);
  const y = (value) => height - 36 - ((value - y0) / (y1 - y0)) * (height - 46);
  const short = (value) => String(Number(value.toPrecision(3)));
  svg.replaceChildren();
  for (let step = 0; step <= steps; step++) {
    const [across, up] = [x0 + (step * (x1 - x0)) / steps, y0 + (step * (y1 - y0)) / steps];
    add(svg, "path", { d: `M${x(across)} ${y(y0)}V${y(y1)}M${x(x0)} ${y(up)}H${x(x1)}`, class: "grid" });
    add(svg, "text", { x: x(across), y: height - 22, "text-anchor": "middle" }, short(across));
    add(svg, "text", { x: 41, y: y(up) + 4, "text-anchor": "end" }, short(up));
  }
  add(svg, "text", { x: x((x0 + x1) / 2), y: height - 5, "text-anchor": "middle" }, xLabel);
  add(svg, "text", { transform: `translate(11 ${y((y0 + y1) / 2)}) rotate(-90)`, "text-anchor": "middle" }, yLabel);
  return [x, y];
}

// One of a row of plots, under its title.
function smallPlot(holder, title) {
  const figure = add(holder, "figure");
  add(figure, "figcaption", {}, title);
  const svg = figure.appendChild(document.createElementNS("http://www.w3.org/2000/svg", "svg"));
  svg.setAttribute("viewBox", "0 0 166 150");
  return svg;
}

// Each table is [headings, rows]. Returns the cells of each.
function showTables(holder, tables, kind = "") {
  holder.replaceChildren();
  return tables.map(([headings, rows]) => {
    const body = add(add(add(holder, "div", { class: "scroll" }), "table", { class: kind }), "tbody");
    const head = add(body, "tr");
    for (const heading of headings) add(head, "th", {}, heading);
    return rows.map((row) => {
      const line = add(body, "tr");
      return row.map((cell) => add(line, "td", {}, cell ?? ""));
    });
  });
}

function showList(list, lines) {
  list.replaceChildren();
  for (const line of lines) add(list, "li", {}, line);
}
