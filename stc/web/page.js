// The panel beside Neuroglancer. It holds no labels: it sends places to the server, and shows what comes back.
// A place is [page, y, x]. All text from users enters the page as text nodes.
const $ = (id) => document.getElementById(id);
const POLL = 500; // ms
const CLICK = 4; // px by which the mouse may move in a click
const QUESTION_VIEW = 400; // px of the image that are shown round a question, at least
const [FIRST, SECOND] = ["#ffb000", "#00b8ff"]; // orange and blue, which colour-blind people tell apart too
const PROMPTS = {
  look: ["Click a neuron to see it in 3D, with its name and its partners."],
  merge: ["Merge: click a neuron.", "Now click the neuron to join to it."],
  split: [
    "Split: click the middle of one part.",
    "Now click the middle of the other part. Shift and click adds a point to the first.",
  ],
  synapse: ["Synapse: click the neuron that sends, beside the cleft.", "Now click the neuron that receives."],
  reject: ["Click a synapse that is none."],
};

let viewer; // Neuroglancer's
let state = { revision: 0 };
let tool = "look";
let pending = null; // the first half of a step: its places, and the revision that was in view
let question = null;
let choices = 0; // of a tool or a question; an answer that was awaited through a later one is dropped
let picked = null;
let isBusy = false;
let areColoursShown = true;

function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

function button(text, action) {
  const node = element("button", text);
  node.onclick = guarded(action);
  return node;
}

function say(text, isRefusal = false) {
  $("status").textContent = text;
  $("status").classList.toggle("refused", isRefusal);
}

function guarded(action) {
  return async (...given) => {
    try {
      await action(...given);
    } catch (error) {
      say(error.message, true);
    }
  };
}

async function call(name, body) {
  const answer = await fetch(`api/${name}`, { method: "POST", body: JSON.stringify(body) }).catch(() => {
    throw new Error("The server does not answer. All your earlier steps are saved.");
  });
  const content = await answer.json();
  if (!answer.ok) throw new Error(content.error);
  return content;
}

// Neuroglancer

const layer = (name) => viewer.layerManager.getLayerByName(name)?.layer;
const positionOf = (place) => place.map((value, axis) => value + state.offset[axis] + 0.5).reverse();
const placeOf = (position) => [...position].reverse().map((value, axis) => Math.floor(value) - state.offset[axis]);
const page = () => Math.max(placeOf(viewer.position.value)[0], 0);

function goTo(place) {
  viewer.position.value = Float32Array.from(positionOf(place));
}

function showMarks(first = [], second = []) {
  for (const [name, places] of [["first", first], ["second", second]]) {
    const points = places.map((place, n) => ({ type: "point", id: `${n}`, point: positionOf(place) }));
    layer(name).localAnnotations.restoreState(points);
  }
}

function showNeurons(ids, colours = []) {
  const display = layer("neurons").displayState;
  const group = display.segmentationGroupState.value;
  const stated = display.segmentationColorGroupState.value.segmentStatedColors;
  group.selectedSegments.clear();
  group.visibleSegments.clear();
  stated.clear();
  ids.forEach((id, n) => {
    group.visibleSegments.add(BigInt(id));
    // It packs a colour with red in the lowest byte.
    if (colours[n]) stated.set(BigInt(id), BigInt(`0x${colours[n].match(/\w\w/g).reverse().join("")}`));
  });
  showColours();
}

function showColours() {
  const display = layer("neurons").displayState;
  display.selectedAlpha.value = areColoursShown ? (question ? 0.18 : 0.4) : 0;
  display.notSelectedAlpha.value = areColoursShown && !question ? 0.15 : 0;
}

function reload(name) {
  // Neuroglancer keeps what it has read, so each revision gets an address of its own.
  for (const source of layer(name)?.dataSources.slice(0, 1) ?? []) {
    const url = source.spec.url.replace(/(\/\d+)?\/precomputed\//, `/${state.revision}/precomputed/`);
    source.spec = { ...source.spec, url };
  }
}

// What the server says

async function update(always = false) {
  const found = await call("state", { seen: always ? 0 : state.revision });
  if (!found.history || found.revision < state.revision) return;
  const isNew = state.revision && found.revision !== state.revision;
  state = found;
  if (isNew) ["neurons", "synapses"].forEach(reload);
  document.body.className = `${state.person.role} ${state.is_linked ? "" : "unlinked"}`;
  $("person").textContent = state.person.role === "viewer" ? `${state.person.name} (view only)` : state.person.name;
  for (const id of ["name", "type", "finished"]) $(id).disabled = state.person.role === "viewer";
  $("people").hidden = state.person.role !== "owner";
  $("guests").replaceChildren(...state.guests.map(guestRow));
  $("history").replaceChildren(...state.history.map(historyRow));
  await Promise.all([picked && pick(picked.place).catch(() => pick(null)), listNeurons()]);
}

function historyRow(step) {
  const row = element("li", button(`${step.index + 1}. ${step.text}`, () => step.place && visit(step.place)));
  row.title = step.time && new Date(step.time).toLocaleString();
  if (step.may_undo) row.append(button("Take back", () => act("undo", { index: step.index })));
  return row;
}

function guestRow({ name, role }) {
  const withdraw = async () => {
    say((await call("withdraw", { name })).text);
    await update(true);
  };
  return element("li", element("span", `${name} (${role})`), button("Withdraw", withdraw));
}

const titleOf = (neuron) => [neuron.id, neuron.name, neuron.type].filter(Boolean).join(" ");
const sizeOf = (neuron) => `${Number(neuron.size.toPrecision(2)).toLocaleString()} ${state.unit}`;

async function listNeurons() {
  if (!$("list").open) return;
  const { neurons } = await call("neurons", { page: page(), text: $("search").value });
  const text = (neuron) => `${titleOf(neuron)} · ${sizeOf(neuron)}${neuron.finished ? " · finished" : ""}`;
  $("neurons").replaceChildren(...neurons.map((each) => element("li", button(text(each), () => visit(each.place)))));
}

async function visit(place) {
  choose("look");
  goTo(place);
  await pick(place);
}

async function pick(place) {
  const before = picked?.id;
  picked = place && { ...(await call("neuron", { place })), place, seen: state.revision };
  $("picked").hidden = !picked;
  if (!question) showNeurons(picked ? [picked.id] : []);
  if (!picked) return;
  $("picked-title").textContent = `Neuron ${picked.id} · ${sizeOf(picked)}`;
  for (const id of ["name", "type"]) {
    if (document.activeElement !== $(id) || picked.id !== before) $(id).value = picked[id]; // typing is typing
  }
  $("finished").checked = picked.finished;
  $("partners").replaceChildren(...picked.partners.map(partnerRow));
}

function partnerRow(partner) {
  const show = ([pre, post]) => {
    goTo(pre);
    showMarks([pre], [post]);
    showNeurons(partner.receives ? [picked.id, partner.id] : [partner.id, picked.id], [FIRST, SECOND]);
  };
  const title = button(`${partner.receives ? "Sends to" : "Gets from"} ${titleOf(partner)}`, () => visit(partner.place));
  return element("li", title, ...partner.synapses.map((ends, n) => button(`${n + 1}`, () => show(ends))));
}

// Steps

async function act(name, body) {
  if (isBusy) throw new Error("Your last step is still being worked out.");
  isBusy = true;
  say("Working…");
  try {
    say((await call(name, { seen: state.revision, ...body })).text);
  } finally {
    isBusy = false;
    await update();
  }
}

function choose(name) {
  [tool, pending, question, choices] = [name, null, null, choices + 1];
  $("question").hidden = true;
  for (const each of document.querySelectorAll("[data-tool]")) each.ariaPressed = each.dataset.tool === tool;
  showMarks();
  showNeurons(picked ? [picked.id] : []);
  say(PROMPTS[tool][0]);
}

async function clicked(place, addsPoint) {
  if (question) return;
  if (tool === "look") return pick(place);
  if (tool === "reject") return act("reject", { place });
  if (!pending || (addsPoint && tool === "split")) {
    pending = { a: [...(pending?.a ?? []), place], seen: pending?.seen ?? state.revision };
    showMarks(pending.a);
    return say(PROMPTS[tool][1]);
  }
  const step = { ...pending, b: [place] };
  pending = null;
  showMarks();
  picked = { place: step.a[0] }; // so that the outcome shows in 3D
  await act(tool, step);
}

async function ask(ofSynapses, earlier = "") {
  if ($("of-picked").checked && !picked) throw new Error("Pick a neuron first.");
  choose("look");
  say("Looking for a question…");
  const about = $("of-picked").checked ? picked.place : null;
  const choice = choices;
  const found = await call("ask", { page: page(), about, of_synapses: ofSynapses });
  if (choice !== choices) return;
  if (!found.places) return say(`${earlier} ${found.text}`);
  question = { ...found, ofSynapses };
  const [a, b] = found.places;
  $("asked").textContent = ofSynapses
    ? "Is this a synapse from the orange mark onto the blue one?"
    : `Do the orange and the blue mark lie in one neuron? ${found.text}`;
  [$("question").hidden, $("turn").hidden, $("other").hidden] = [false, !ofSynapses, a[0] === b[0]];
  showMarks([a], [b]);
  showNeurons([...new Set(found.labels)], found.labels[0] === found.labels[1] ? ["#b8b8b8"] : [FIRST, SECOND]);
  goTo([a[0], (a[1] + b[1]) / 2, (a[2] + b[2]) / 2]);
  const side = Math.max(QUESTION_VIEW, 1.5 * Math.hypot(a[1] - b[1], a[2] - b[2]));
  viewer.crossSectionScale.value = side / Math.min($("viewer").clientWidth / 2, $("viewer").clientHeight);
  say(`${earlier} Scroll through the sections if you are unsure, or pass with ${ofSynapses ? "Q" : "N"}.`);
}

async function answer(word) {
  if (!question) return;
  const { places, seen, ofSynapses } = question;
  const choice = choices;
  const [a, b] = word === "turn" ? places.toReversed() : places;
  if (ofSynapses && word === "no") await act("reject", { seen, place: a });
  else await act(ofSynapses ? "synapse" : word === "yes" ? "merge" : "split", { seen, a: [a], b: [b] });
  if (choice === choices) await ask(ofSynapses, $("status").textContent);
}

function showOtherMark() {
  const here = placeOf(viewer.position.value);
  goTo([question.places.find((place) => place[0] !== here[0])[0], here[1], here[2]]);
}

async function invite(event) {
  event.preventDefault();
  const { secret } = await call("invite", { name: $("guest").value, may_edit: $("may-edit").checked });
  Object.assign($("link"), { hidden: false, value: new URL(`../${secret}/`, location.href).href }).select();
  say(`Send this link to ${$("guest").value}. It is shown only now, and whoever has it acts under that name.`);
  await update(true);
}

function pressed(event) {
  const isTyping = event.target.matches?.("input:not([type=checkbox]), textarea, [contenteditable]");
  if (isTyping || event.ctrlKey || event.metaKey || event.altKey) return;
  const key = event.key.toLowerCase();
  const target = [...document.querySelectorAll("[data-key]")].find((each) => each.dataset.key === key);
  if (!target && key !== "v" && key !== "escape") return;
  event.stopImmediatePropagation(); // Neuroglancer has other uses for these keys
  if (event.repeat) return;
  if (key === "escape") choose(tool);
  else if (key === "v") showColours((areColoursShown = !areColoursShown));
  else if (target.offsetParent) target.click();
}

function wire() {
  const inner = $("viewer").contentWindow;
  let down;
  inner.addEventListener("mousedown", (event) => (down = event), true);
  inner.addEventListener("mouseup", guarded(async (event) => {
    const isClick = down?.button === 0 && Math.hypot(event.clientX - down.clientX, event.clientY - down.clientY) <= CLICK;
    const isInView = down?.target.matches(".neuroglancer-rendered-data-panel");
    if (isClick && isInView && viewer.mouseState.updateUnconditionally()) {
      await clicked(placeOf(viewer.mouseState.position), event.shiftKey);
    }
  }), true);
  for (const each of [window, inner]) each.addEventListener("keydown", pressed, true);
  for (const each of document.querySelectorAll("[data-tool]")) each.onclick = () => choose(each.dataset.tool);
  const actions = {
    undo: () => act("undo", {}),
    learn: () => act("learn", {}),
    "ask-neurons": () => ask(false),
    "ask-synapses": () => ask(true),
    other: showOtherMark,
    ...Object.fromEntries(["yes", "no", "turn"].map((word) => [word, () => answer(word)])),
  };
  for (const [id, action] of Object.entries(actions)) $(id).onclick = guarded(action);
  for (const id of ["name", "type", "finished"]) {
    const value = () => (id === "finished" ? $(id).checked : $(id).value);
    $(id).onchange = guarded(() => act("note", { seen: picked.seen, place: picked.place, [id]: value() }));
  }
  $("list").ontoggle = $("search").oninput = guarded(listNeurons);
  $("invite").onsubmit = guarded(invite);
}

async function start() {
  const first = JSON.parse($("viewer").dataset.state);
  for (const [name, annotationColor] of [["first", FIRST], ["second", SECOND]]) {
    const shader = "void main() { setColor(defaultColor()); setPointMarkerSize(14.0); }";
    first.layers.push({ type: "annotation", name, source: "local://annotations", annotationColor, shader, pick: false });
  }
  first.selectedLayer.visible = false;
  first.layers[1].segments = [];
  $("viewer").src = `${$("viewer").dataset.path}#!${encodeURIComponent(JSON.stringify(first))}`;
  const wait = (ms) => new Promise((done) => setTimeout(done, ms));
  while (!(viewer = $("viewer").contentWindow.viewer)) await wait(50);
  // On a slow machine, Neuroglancer saves its state while that is half read, and drops a layer over the error.
  for (let tries = 0; tries < 5 && !first.layers.every(({ name }) => layer(name)); tries++) {
    await wait(POLL);
    for (const each of $("viewer").contentDocument.querySelectorAll("#neuroglancer-status-container button")) each.click();
    viewer.state.restoreState(first);
  }
  while (!layer("second")?.localAnnotations) await wait(50);
  await update();
  wire();
  choose("look");
  document.body.dataset.ready = true;
  for (let wasLost = false; ; await wait(POLL)) {
    try {
      await update();
      if (wasLost) say("The server answers again.");
      wasLost = false;
    } catch (error) {
      wasLost = true;
      say(error.message, true);
    }
  }
}

guarded(start)();
