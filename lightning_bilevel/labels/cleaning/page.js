"use strict";
// A decision is the number of the sample's class, or DROP. It is kept by the sample's row or path.
const DROP = -1, PAGE = 100;
const byId = (id) => document.getElementById(id);
const review = JSON.parse(byId("review").textContent);
const store = `lightning_bilevel ${review.digest} ${review.label_column}`;
const suspects = review.suspects.map(([key, given, suggested], place) => {
  return { key: String(key), given, suggested, card: byId("suspects").children[place] };
});
const ofCard = new Map(suspects.map((one) => [one.card, one]));
const history = [];
// The label that each sample came with. Those of other rounds' suspects are stored with their decisions.
const givenNames = new Map(suspects.map((one) => [one.key, review.classes[one.given]]));
const settled = new Set(review.earlier.map(([key]) => String(key)));
let decisions = new Map(), listed = suspects, shown = PAGE, current = suspects[0];

// Classes are stored by name, since a later round may number them otherwise.
function load() {
  try {
    const saved = JSON.parse(localStorage.getItem(store) ?? "[]");
    const known = saved.filter(([, name]) => name === null || review.classes.includes(name));
    for (const [key, , given] of known) givenNames.set(key, given);
    decisions = new Map(known.map(([key, name]) => [key, name === null ? DROP : review.classes.indexOf(name)]));
  } catch {
    byId("unsaved").hidden = false;
  }
}

function save() {
  const saved = [...decisions].map(([key, label]) => [key, review.classes[label] ?? null, givenNames.get(key)]);
  try {
    localStorage.setItem(store, JSON.stringify(saved));
  } catch {
    byId("unsaved").hidden = false;
  }
}

function draw(one) {
  if (!one.card.querySelector(".controls")) one.card.append(byId("controls").content.cloneNode(true));
  const label = decisions.get(one.key);
  const action = label === undefined ? "" : { [one.given]: "k", [one.suggested]: "a", [DROP]: "d" }[label] ?? "c";
  one.card.dataset.decided = action;
  for (const button of one.card.querySelectorAll("button")) button.ariaPressed = button.dataset.action === action;
  one.card.querySelector("output").textContent = action === "c" ? `→ ${review.classes[label]}` : "";
}

function count() {
  const left = suspects.filter((one) => !decisions.has(one.key)).length;
  byId("left").textContent = `${left.toLocaleString("en")} of ${suspects.length.toLocaleString("en")} left`;
  byId("undo").disabled = !history.length;
  byId("download").disabled = !decisions.size && !review.earlier.length;
}

function list() {
  const wanted = byId("filter").value;
  listed = suspects.filter((one) => wanted === "" || one.given === Number(wanted));
  const visible = new Set(listed.slice(0, shown));
  for (const one of suspects) if (one.card.hidden === visible.has(one)) one.card.hidden = !visible.has(one);
  visible.forEach(draw);
  byId("more").hidden = shown >= listed.length;
}

function select(one, focus = true) {
  if (!listed.includes(one)) {
    byId("filter").value = "";
    list();
  }
  if (listed.indexOf(one) >= shown) {
    shown = listed.indexOf(one) + PAGE;
    list();
  }
  current.card.classList.remove("current");
  (current = one).card.classList.add("current");
  if (focus) {
    one.card.focus({ preventScroll: true });
    one.card.scrollIntoView({ block: "nearest" });
  }
}

function set(one, label) {
  if (label === undefined) decisions.delete(one.key);
  else decisions.set(one.key, label);
  save();
  draw(one);
  count();
}

function decide(label, byKeyboard) {
  history.push([current, decisions.get(current.key)]);
  set(current, label);
  select(listed[listed.indexOf(current) + 1] ?? current, byKeyboard);
}

function act(action, byKeyboard) {
  if (action !== "c") return decide({ k: current.given, a: current.suggested, d: DROP }[action], byKeyboard);
  byId("choice").selectedIndex = current.suggested;
  byId("chooser").returnValue = "";
  byId("chooser").showModal();
}

function undo() {
  if (!history.length) return;
  const [one, label] = history.pop();
  select(one);
  set(one, label);
}

// Text that a spreadsheet would run as a formula gets an apostrophe.
function cell(value) {
  const text = String(value), formula = /^([\t\r\n]|\s*[=+\-@])/.test(text) && !/^[+-]?\d+(\.\d+)?$/.test(text);
  return typeof value === "number" ? text : `"${formula ? "'" : ""}${text.replaceAll('"', '""')}"`;
}

function download() {
  const rows = [...decisions].filter(([key]) => !settled.has(key)).map(([key, label]) => {
    const given = givenNames.get(key), name = review.classes[label] ?? "";
    return [review.key === "row" ? Number(key) : key, given, label === DROP ? "drop" : name === given ? "keep" : "relabel", name];
  });
  const header = [review.key, "label", "decision", "new_label", "label_column", "data"];
  const table = [header, ...[...review.earlier, ...rows].map((row) => [...row, review.label_column, review.digest])];
  const text = "\ufeff" + table.map((row) => row.map(cell).join(",") + "\r\n").join("");
  const href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: "decisions.csv" }).click();
}

byId("suspects").addEventListener("click", ({ target }) => {
  if (!target.closest("li")) return;
  select(ofCard.get(target.closest("li")), false);
  if (target.closest("button")) act(target.closest("button").dataset.action, false);
});
document.addEventListener("keydown", (event) => {
  const key = event.key.toLowerCase(), command = event.ctrlKey || event.metaKey;
  const step = { arrowdown: 1, arrowright: 1, arrowup: -1, arrowleft: -1 }[key];
  if (event.target.closest("select, dialog") || event.altKey) return;
  if (key === (command ? "z" : "u")) undo();
  else if (command) return;
  else if (step) select(listed[listed.indexOf(current) + step] ?? current);
  else if (/^[kacd]$/.test(key) && !event.repeat) act(key, true);
  else return;
  event.preventDefault();
});
byId("filter").addEventListener("change", () => {
  shown = PAGE;
  list();
  select(listed.find((one) => !decisions.has(one.key)) ?? listed[0]);
});
byId("more").addEventListener("click", () => {
  shown += PAGE;
  list();
});
byId("choice").append(...review.classes.map((name) => new Option(name)));
byId("choice").addEventListener("dblclick", () => byId("chooser").close("choose"));
byId("choice").addEventListener("keydown", (event) => {
  if (event.key !== "Enter") return;
  event.preventDefault();
  byId("chooser").close("choose");
});
byId("chooser").addEventListener("close", () => {
  if (byId("chooser").returnValue) decide(byId("choice").selectedIndex, true);
});
byId("undo").addEventListener("click", undo);
byId("download").addEventListener("click", download);
// Another tab of the same data has decided something.
window.addEventListener("storage", () => {
  load();
  list();
  count();
});

load();
list();
count();
select(suspects.find((one) => !decisions.has(one.key)) ?? current, decisions.size > 0);
