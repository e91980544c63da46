// No table is cut off: one that is too wide is set tighter, and if need be each row becomes a card.
function fitTables(within = document) {
  for (const table of within.querySelectorAll(".scroll > table")) {
    const tooWide = () => table.parentElement.scrollWidth > table.parentElement.clientWidth;
    table.classList.remove("tight", "stacked");
    if (tooWide()) table.classList.add("tight");
    if (!tooWide()) continue;
    table.classList.replace("tight", "stacked");
    const headings = [...table.querySelectorAll("th")].map((cell) => cell.textContent);
    for (const cell of table.querySelectorAll("td")) {
      cell.dataset.heading = headings[cell.cellIndex] ?? "";
      cell.classList.toggle("long", cell.textContent.length > 28);
      cell.classList.toggle("blank", cell.cellIndex > 0 && ["", "–"].includes(cell.textContent));
    }
  }
}

fitTables();
addEventListener("resize", () => fitTables());
addEventListener("toggle", (event) => fitTables(event.target), true);
