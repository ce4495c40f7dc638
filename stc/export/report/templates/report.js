"use strict";
const $ = (id) => document.getElementById(id);
const report = JSON.parse($("report").textContent);
const view = $("view");
const opacities = { Neurons: 45, Truth: 45, Membranes: 60, Errors: 60 }; // remembered per stage
const SIDE_VIEW = "side";
let index = 0;
let isSideways = false;
let stageName = "Neurons";
let box = null; // the part in view: [x, y, width, height]

const page = () => (isSideways ? report.side : report.pages[index]);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children); // strings become text, never markup
  return node;
}

function list(id, pairs) {
  $(id).replaceChildren(...pairs.map(([name, value]) => element("div", element("dt", name), element("dd", value))));
}

function circles(id, shapes) {
  $(id).replaceChildren();
  for (const shape of shapes) {
    const circle = document.createElementNS(view.namespaceURI, "circle");
    for (const [name, value] of Object.entries(shape)) circle.setAttribute(name, value);
    $(id).append(circle);
  }
}

function showPicture(id, uri) {
  const [width, height] = page().size;
  for (const [name, value] of Object.entries({ href: uri, width, height })) $(id).setAttribute(name, value);
}

function showStage(name) {
  const stages = page().stages;
  const stage = stages.find((s) => s.name === name) ?? stages.find((s) => s.name === "Neurons");
  stageName = stage.name;
  showPicture("overlay", stage.picture);
  $("about").textContent = stage.about;
  for (const button of $("stages").children) button.setAttribute("aria-pressed", button.textContent === stageName);
  $("mistakes").style.display = stageName === "Errors" ? "" : "none";
  $("rings").style.display = stageName === "Errors" ? "none" : "";
  fade(opacities[stageName] ?? 100);
}

function fade(percent) {
  opacities[stageName] = $("fade").value = percent;
  $("overlay").style.opacity = percent / 100;
}

function showPage(wanted) {
  const before = page().size.join();
  isSideways = wanted === SIDE_VIEW;
  if (!isSideways) index = $("section").value = clamp(wanted, 0, report.pages.length - 1);
  const { title, size, behind, closed, gaps, stages, facts, scores, legend = [], mistakes = [] } = page();
  $("title").textContent = title;
  $("position").textContent = `${index + 1} / ${report.pages.length}`;
  $("previous").disabled = index === 0;
  $("next").disabled = index === report.pages.length - 1;
  $("side").setAttribute("aria-pressed", isSideways);
  showPicture("behind", behind);
  showPicture("closed", closed);
  // A noisy map has hundreds of gaps, and rings round them all would hide the section.
  circles("rings", gaps.map(([cx, cy, r]) => ({ cx, cy, r })).sort((a, b) => b.r - a.r).slice(0, 25));
  circles("mistakes", mistakes.map(([cx, cy, fill]) => ({ cx, cy, fill, r: Math.max(...size) / 150 })));
  $("gap-count").textContent = gaps.length;
  list("facts", facts);
  list("scores", scores ?? []);
  $("scored").hidden = !scores;
  $("legend").replaceChildren(...legend.map(([name, count, colour]) => {
    const row = element("div", element("i"), name, element("b", count));
    row.className = "row";
    row.firstChild.style.background = colour;
    return row;
  }));
  $("stages").replaceChildren(...stages.map(({ name }) => {
    const button = element("button", name);
    button.onclick = () => showStage(name);
    return button;
  }));
  showStage(stageName);
  // Sections of one size keep the zoom, so that a place can be followed through the stack.
  if (!box || before !== size.join()) look(0, 0, ...size);
}

function look(x, y, width, height) {
  const [fullWidth, fullHeight] = page().size;
  box = [clamp(x, 0, fullWidth - width), clamp(y, 0, fullHeight - height), width, height];
  view.setAttribute("viewBox", box.join(" "));
  view.classList.toggle("close", view.getScreenCTM().a > 3);
}

function zoom(factor, at = { x: box[0] + box[2] / 2, y: box[1] + box[3] / 2 }) {
  const [x, y, width, height] = box;
  const shrink = clamp(width / factor, page().size[0] / 64, page().size[0]) / width;
  look(at.x + (x - at.x) * shrink, at.y + (y - at.y) * shrink, width * shrink, height * shrink);
}

function listen() {
  $("previous").onclick = () => showPage(index - 1);
  $("next").onclick = () => showPage(index + 1);
  $("side").hidden = !report.side;
  $("side").onclick = () => showPage(isSideways ? index : SIDE_VIEW);
  $("section").oninput = (event) => showPage(event.target.valueAsNumber);
  $("fade").oninput = (event) => fade(event.target.valueAsNumber);
  $("mark").onchange = (event) => ($("gaps").style.display = event.target.checked ? "" : "none");
  $("in").onclick = () => zoom(2);
  $("out").onclick = () => zoom(0.5);
  $("fit").onclick = () => zoom(0);
  view.addEventListener("wheel", (event) => {
    event.preventDefault();
    const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(view.getScreenCTM().inverse());
    zoom(Math.exp(-clamp(event.deltaY, -100, 100) / 300), at);
  }, { passive: false });
  view.onpointerdown = (event) => view.setPointerCapture(event.pointerId);
  view.onpointermove = (event) => {
    if (!view.hasPointerCapture(event.pointerId)) return;
    const scale = view.getScreenCTM().a;
    look(box[0] - event.movementX / scale, box[1] - event.movementY / scale, box[2], box[3]);
  };
  document.onkeydown = (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (step && event.target.type !== "range") showPage(index + step);
    const stage = page().stages[Number(event.key) - 1];
    if (stage) showStage(stage.name);
  };
}

$("scope").textContent = report.scope;
$("details").textContent = report.details;
$("errors").append(...report.errors.map((text) => element("div", text)));
list("totals", report.totals);
if (report.pages.length) {
  $("sections").hidden = false;
  $("section").max = report.pages.length - 1;
  listen();
  showPage(0);
}
