"use strict";
const PAGE = 100;
const byId = (id) => document.getElementById(id);
const review = JSON.parse(byId("review").textContent);
const suspects = review.suspects.map(([key, given, suggested], place) => {
  return { key, given, suggested, card: byId("suspects").children[place] };
});
const [chooser, search, choices] = ["chooser", "search", "choices"].map(byId);
const undoSteps = [];
let listed = suspects, shown = PAGE, current = suspects[0];

// All pages of the same data share their decisions. Each sample has an entry of its own, so that no page erases
// another's, and the latest one counts. `label` is the new class, null to drop the sample, or absent once reset.
const prefix = `lightning_bilevel decision ${JSON.stringify([review.digest, review.label_column])} `;
const entries = new Map(review.earlier.map(([key, given, kind, label]) => {
  return [key, { key, given, label: kind === "drop" ? null : label, time: review.earlier_time }];
}));
const labelOf = (one) => entries.get(one.key)?.label;
const isOpen = (one) => labelOf(one) === undefined;
const decisions = () => [...entries.values()].filter((entry) => !isOpen(entry));

function withStorage(use) {
  try {
    use(localStorage);
  } catch {
    byId("unsaved").hidden = false;
  }
}

function load(storage) {
  for (const [name, text] of Object.entries(storage)) {
    const entry = name.startsWith(prefix) && JSON.parse(text);
    if (entry && entry.time >= (entries.get(entry.key)?.time ?? 0)) entries.set(entry.key, entry);
  }
}

function store({ key, given }, label) {
  entries.set(key, { key, given, label, time: Math.max(Date.now(), entries.get(key)?.time ?? 0) });
  withStorage((storage) => storage.setItem(prefix + key, JSON.stringify(entries.get(key))));
}

// The names that hold the typed text, whatever its case. One that equals it comes first.
function matching(names, typed) {
  const found = names.filter((name) => name.toLowerCase().includes(typed.trim().toLowerCase()));
  return found.sort((a, b) => (b === typed) - (a === typed));
}

function drawCard(one) {
  const verdict = one.card.querySelector(".verdict"), label = labelOf(one);
  if (!verdict.querySelector(".controls")) verdict.append(byId("controls").content.cloneNode(true));
  const pressed = new Map([[undefined, ""], [one.given, "k"], [one.suggested, "a"], [null, "d"]]).get(label) ?? "c";
  for (const button of verdict.querySelectorAll("[data-key]")) {
    button.ariaPressed = button.dataset.key === pressed;
    button.tabIndex = one === current ? 0 : -1;
  }
  verdict.querySelector("output").textContent = pressed === "c" ? `→ ${label}` : "";
  one.card.classList.toggle("decided", !isOpen(one));
  one.card.classList.toggle("current", one === current);
}

function draw() {
  const typed = byId("filter").value, names = matching(review.classes, typed);
  const wanted = new Set(names[0] === typed ? [typed] : names);
  listed = suspects.filter((one) => wanted.has(one.given));
  if (!listed.includes(current)) current = listed.find(isOpen) ?? listed[0];
  if (listed.indexOf(current) >= shown) shown = listed.indexOf(current) + PAGE;
  const visible = new Set(listed.slice(0, shown));
  for (const one of suspects) one.card.toggleAttribute("hidden", !visible.has(one));
  visible.forEach(drawCard);
  const [left, all] = [listed.filter(isOpen), listed].map((some) => some.length.toLocaleString("en"));
  byId("left").textContent = `${left} of ${all} left`;
  byId("more").hidden = shown >= listed.length;
  byId("undo").disabled = !undoSteps.length;
  byId("download").disabled = !decisions().length;
}

function select(one = current, scroll = true) {
  if (one !== current) current?.card.classList.remove("zoomed");
  chooser.hidden = true;
  current = one;
  draw();
  current?.card.focus({ preventScroll: true });
  if (scroll) current?.card.scrollIntoView({ block: "nearest" });
}

// Whether half of the card is to be seen below the toolbar, or it fills half of the window.
function inView({ card }) {
  const box = card.getBoundingClientRect(), top = byId("toolbar").getBoundingClientRect().bottom;
  return Math.min(box.bottom, innerHeight) - Math.max(box.top, top) > Math.min(box.height, innerHeight - top) / 2;
}

function decide(label, byKeyboard) {
  if (label !== labelOf(current)) undoSteps.push([current, labelOf(current)]);
  store(current, label);
  select(byKeyboard && label !== undefined ? listed[listed.indexOf(current) + 1] : current, byKeyboard);
}

function undo() {
  if (!undoSteps.length) return;
  const [one, label] = undoSteps.pop();
  if (!listed.includes(one)) byId("filter").value = "";
  store(one, label);
  select(one);
}

function listChoices() {
  const others = review.classes.filter((name) => name !== current.suggested);
  const names = matching([current.suggested, ...others], search.value);
  choices.replaceChildren(...names.map((name) => Object.assign(document.createElement("button"), { textContent: name })));
}

function choose() {
  current.card.classList.add("zoomed");
  current.card.querySelector(".verdict").append(chooser);
  chooser.hidden = false;
  search.value = "";
  listChoices();
  current.card.scrollIntoView({ block: "nearest" });
  search.focus();
}

function zoom() {
  select(current, current.card.classList.toggle("zoomed"));
  current.card.querySelector(".sample").focus({ preventScroll: true }); // So that Page Down scrolls it.
}

function act(key, byKeyboard) {
  if (key === "c") choose();
  else if (key === "z") zoom();
  else decide({ k: current.given, a: current.suggested, d: null }[key], byKeyboard);
}

function move(key) {
  const columns = getComputedStyle(byId("suspects")).gridTemplateColumns.split(" ").length;
  const step = { arrowright: 1, arrowleft: -1, arrowdown: columns, arrowup: -columns }[key];
  select(listed[Math.min(listed.indexOf(current) + step, listed.length - 1)]);
}

// Text that a spreadsheet would run as a formula gets an apostrophe.
function cell(value) {
  const text = String(value), formula = /^([\t\r\n]|\s*[=+\-@])/.test(text) && !/^[+-]?\d+(\.\d+)?$/.test(text);
  return typeof value === "number" ? text : `"${formula ? "'" : ""}${text.replaceAll('"', '""')}"`;
}

function download() {
  withStorage(load);
  const rows = decisions().map(({ key, given, label }) => {
    const kind = label === null ? "drop" : label === given ? "keep" : "relabel";
    return [key, given, kind, label ?? "", review.label_column, review.digest];
  });
  const header = [review.key, "label", "decision", "new_label", "label_column", "data"];
  const text = "\ufeff" + [header, ...rows].map((row) => row.map(cell).join(",") + "\r\n").join("");
  const href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: "decisions.csv" }).click();
}

document.addEventListener("keydown", (event) => {
  const key = event.key.toLowerCase(), command = event.ctrlKey || event.metaKey;
  const typing = event.target.closest("input, #chooser");
  if (key === "escape" || (key === "enter" && event.target.id === "filter")) select();
  else if (typing || event.altKey) return;
  else if (key === (command ? "z" : "u")) undo();
  else if (key === "s") byId("download").click();
  else if (command || !current) return;
  else if (key.startsWith("arrow")) move(key);
  else if (!/^[kacdrz]$/.test(key) || event.repeat) return;
  else if (inView(current)) act(key, true);
  else select(listed.slice(0, shown).find(inView)); // It decides nothing, and shows which card the next key is for.
  event.preventDefault();
});
byId("suspects").addEventListener("click", (event) => {
  // The first half of a double click may have put another button under the pointer.
  if (event.detail > 1) return event.preventDefault();
  const one = suspects.find(({ card }) => card.contains(event.target));
  const key = event.target.closest("[data-key]")?.dataset.key;
  if (one && one !== current) select(one, false);
  if (key) act(key, false);
});
chooser.addEventListener("submit", (event) => {
  event.preventDefault();
  if (event.submitter) decide(event.submitter.textContent, true);
});
search.addEventListener("input", listChoices);
byId("filter").addEventListener("input", draw);
byId("more").addEventListener("click", () => {
  shown += PAGE;
  draw();
});
byId("undo").addEventListener("click", undo);
byId("download").addEventListener("click", download);
// Another tab has decided something, or Back has brought this page and its filter back.
for (const kind of ["storage", "pageshow"]) {
  window.addEventListener(kind, () => {
    withStorage(load);
    setTimeout(draw); // The browser fills the filter in after the event.
  });
}

withStorage(load);
withStorage((storage) => storage.setItem("lightning_bilevel", "")); // So that the warning comes before any work.
select(suspects.find(isOpen), decisions().length > 0);
