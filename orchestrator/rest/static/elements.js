// Finding and building the page's elements.
// What comes from the server is always set as text and never as HTML, since users name runs and files.

export function byId(id) {
  return document.getElementById(id);
}

/** Return a new element with these properties and children. A child may be a string. */
export function element(tag, properties = {}, ...children) {
  const created = Object.assign(document.createElement(tag), properties);
  created.append(...children);
  return created;
}

/** Return an element of this tag for each text. */
export function textElements(tag, texts) {
  return texts.map((text) => element(tag, {}, text));
}

/** Replace a table's contents with these headings and rows of texts. */
export function fillTable(table, [headings, rows]) {
  const headingRow = element("tr", {}, ...textElements("th", headings));
  const bodyRows = rows.map((cells) => element("tr", {}, ...textElements("td", cells)));
  table.replaceChildren(headingRow, ...bodyRows);
}

/**
 * Return the parts of the card with this id, which holds one chart, and set its title.
 * A card is made in its parent on first use, and is then kept, so that the chart keeps its zoom.
 */
export function chartCard(parentId, id, title, className = "") {
  if (!byId(id)) {
    const card = element(
      "section",
      { id, className: `card ${className}` },
      element("h2"),
      element("p", { className: "hint" }),
      element("div", { className: "plot" }),
    );
    byId(parentId).append(card);
  }
  const card = byId(id);
  const [heading, hint, plot] = card.children;
  heading.textContent = title;
  return { card, hint, plot };
}
