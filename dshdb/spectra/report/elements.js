// Making elements and formatting numbers. Text from the data is only ever set as textContent.
const $ = (id) => document.getElementById(id);
const data = JSON.parse($("data").textContent);
const SVG = "http://www.w3.org/2000/svg";

const count = (number) => number.toLocaleString("en");
const fixed = (digits) => (value) => value.toFixed(digits);
const chance = (value) => (value > 0.999 ? ">0.999" : value < 0.001 ? "<0.001" : value.toFixed(3));
const amount = (value) => (value >= 1e5 ? value.toExponential(2).replace("e+", "e") : count(Number(value.toPrecision(4))));

function add(parent, tag, text = "", attributes = {}) {
  const element = document.createElementNS(tag === "svg" ? SVG : parent.namespaceURI, tag);
  element.textContent = text;
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return parent.appendChild(element);
}

// A column has a header, a function `of` that gives an item's value, and for numbers a function `shown`.
function classOf(column) {
  return `${column.shown ? "number" : "text"} ${column.style ?? ""}`;
}

function addRow(body, columns, item) {
  const row = add(body, "tr");
  for (const column of columns) {
    const value = column.of(item) ?? null;
    const text = value === null ? (column.otherwise?.(item) ?? "") : column.shown ? column.shown(value) : value;
    add(row, "td", text, { class: `${classOf(column)} ${value === null ? "quiet" : ""}` });
  }
  return row;
}

// Fills a small table whose rows are chosen by a click, or by the arrow keys once it has the focus.
function fillChoices(table, columns, items, chosen, onChoose) {
  table.replaceChildren();
  const head = add(add(table, "thead"), "tr");
  for (const column of columns) add(head, "th", column.header, { class: classOf(column) });
  const body = add(table, "tbody");
  items.forEach((item, place) => {
    const row = addRow(body, columns, item);
    row.classList.toggle("chosen", place === chosen);
    row.addEventListener("click", () => onChoose(place));
  });
  table.onkeydown = (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (!step) return;
    event.preventDefault();
    if (items[chosen + step]) onChoose(chosen + step);
    table.querySelector(".chosen")?.scrollIntoView({ block: "nearest" });
  };
}
