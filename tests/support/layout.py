"""Whether a page that is open in a browser can be read at its width."""

import itertools

_CUT_OFF = """() => [document.documentElement, ...document.querySelectorAll("body *")]
  .filter((one) => one instanceof HTMLElement && one.checkVisibility() && one.tagName !== "INPUT")
  .filter((one) => one.clientWidth && one.scrollWidth > one.clientWidth + 1)
  .map((one) => one.outerHTML.slice(0, 120))"""

# An image's text cannot be measured, so each is laid out again in the page, at the size at which it is shown.
_CHART_TEXTS = """async () => {
  const measure = (name, svg) => {
    const frame = svg.getBoundingClientRect();
    return [...svg.querySelectorAll("text")].filter((text) => text.textContent.trim()).map((text) => {
      const { a, b } = text.getScreenCTM(), box = text.getBoundingClientRect();
      return { chart: name, text: text.textContent, px: parseFloat(getComputedStyle(text).fontSize) * Math.hypot(a, b),
        box: [box.left, box.top, box.right, box.bottom],
        out: Math.max(frame.left - box.left, box.right - frame.right, frame.top - box.top, box.bottom - frame.bottom) };
    });
  };
  const texts = [...document.querySelectorAll("svg")].filter((svg) => svg.checkVisibility())
    .flatMap((svg) => measure(svg.id, svg));
  for (const image of [...document.images].filter((one) => one.checkVisibility())) {
    await image.decode();
    const bytes = Uint8Array.from(atob(image.currentSrc.split(",")[1]), (letter) => letter.charCodeAt(0));
    const svg = new DOMParser().parseFromString(new TextDecoder().decode(bytes), "image/svg+xml").documentElement;
    const holder = document.body.appendChild(document.createElement("div"));
    svg.style.cssText = `width: ${image.width}px; height: ${image.height}px`;
    holder.attachShadow({ mode: "open" }).append(svg);
    texts.push(...measure(image.alt, svg));
    holder.remove();
  }
  return texts;
}"""
LEAST_PX = 9


def chart_texts(page):
    return page.evaluate(_CHART_TEXTS)


def overprinted(texts):
    """The pairs that share more than two pixels each way; a line's box is taller than its letters."""

    def shared(one, other, axis):
        return min(one[axis + 2], other[axis + 2]) - max(one[axis], other[axis])

    pairs = itertools.combinations(texts, 2)
    return [(a["text"], b["text"]) for a, b in pairs if all(shared(a["box"], b["box"], axis) > 2 for axis in (0, 1))]


def assert_readable(page, widths=(390, 800)):
    """With every fold open, nothing is cut off or scrolls sideways, and no chart's text is tiny or outside it."""
    page.evaluate("document.querySelectorAll('details').forEach((fold) => fold.open = true)")
    for width in widths:
        page.set_viewport_size({"width": width, "height": 900})
        page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
        assert page.evaluate(_CUT_OFF) == [], width
        texts = chart_texts(page)
        assert [text for text in texts if text["px"] < LEAST_PX or text["out"] > 2] == [], width
