// The data's form is in display/lookup.py. Labels only ever become text nodes.
"use strict";
const data = JSON.parse(document.getElementById("lookup-data").textContent);
const form = document.getElementById("lookup-form");
const answer = document.getElementById("lookup-answer");
const LONGEST_LIST = 60;
const LONGEST_LIST_OF_NAMES = 2000;

function add(parent, tag, text) {
  const element = parent.appendChild(document.createElement(tag));
  element.textContent = text || "";
  return element;
}

// A list to choose from, or a box where that would be long. `read` gives a position, or -1.
function field(parent, { name, labels, numbers, first }) {
  const label = add(parent, "label", name);
  const typed = labels.length > (numbers ? LONGEST_LIST : LONGEST_LIST_OF_NAMES);
  const input = add(label, typed ? "input" : "select");
  if (!typed) {
    labels.forEach((text) => add(input, "option", text));
    input.selectedIndex = first;
    return { name, input, read: () => input.selectedIndex };
  }
  if (!numbers) {
    input.value = labels[first];
    return { name, input, read: () => labels.indexOf(input.value.trim()), remedy: "as the model spells it" };
  }
  const last = numbers.length - 1;
  Object.assign(input, { type: "number", step: "any", min: numbers[0], max: numbers[last], value: numbers[first] });
  const read = () => (input.valueAsNumber <= numbers[last] ? numbers.filter((x) => x <= input.valueAsNumber).length - 1 : -1);
  const counted = () => (numbers[read()] === input.valueAsNumber ? "" : `The ${name} is counted as ${labels[read()]}.`);
  return { name, input, read, counted, remedy: `from ${labels[0]} to ${labels[last]}` };
}

function valueAt(runs, cell) {
  let value = 0;
  for (let n = 0, left = cell + 1; left > 0; n += 2) {
    value += runs[n] * Math.min(left, runs[n + 1]);
    left -= runs[n + 1];
  }
  return value;
}

function showAction(machine, ranks) {
  const list = add(answer, "dl");
  machine.action.forEach(({ name, labels }, n) => {
    const pair = add(list, "div");
    add(pair, "dt", name);
    add(pair, "dd", labels[ranks[n]]);
  });
}

function show(machine, when, state, level) {
  answer.replaceChildren();
  const wrong = [when, ...state, level].find((each) => each && each.read() < 0);
  if (wrong) return add(answer, "p", `Give the ${wrong.name} ${wrong.remedy}.`);
  const period = machine.periods[when ? when.read() : 0];
  const position = level ? level.read() : 0;
  const cell = state.reduce((sum, each, n) => sum + each.read() * machine.state[n].stride, 0);
  const ranks = period.rules[position].map((number) => valueAt(machine.runs[number], cell));
  if (ranks[0] < 0) return add(answer, "p", "The plan has no action here: this state cannot occur, or no action keeps every cap from it.");
  const mixed = period.mixed[`${position},${cell}`];
  if (!mixed) showAction(machine, ranks);
  for (const [chance, ...choice] of mixed || []) {
    add(answer, "p", `Draw at random. With a chance of ${chance}:`);
    showAction(machine, choice);
  }
  const notes = [when, ...state].map((each) => (each && each.counted ? each.counted() : ""));
  if (!ranks[ranks.length - 1]) notes.push("Following the plan does not lead here. If you are here, advise plans afresh.");
  notes.filter(Boolean).forEach((note) => (add(answer, "p", note).className = "note"));
}

function offer(parent, machine) {
  parent.replaceChildren();
  const numbers = machine.periods.map((_, t) => t + 1);
  const when = data.period && field(parent, { name: data.period, labels: numbers.map(String), numbers, first: 0 });
  const state = machine.state.map((each) => field(parent, each));
  const box = add(parent, "span");
  let level, levels = [];
  parent.oninput = parent.onchange = () => {
    const now = (machine.periods[when ? when.read() : 0] || { levels }).levels;
    if (now !== levels) {
      const first = Math.max(now.indexOf(level && levels[level.read()]), 0);
      box.replaceChildren();
      levels = now;
      level = now.length ? field(box, { name: machine.level, labels: now, first }) : null;
    }
    show(machine, when, state, level);
  };
  parent.oninput();
}

const named = data.machines.flatMap((machine) => machine.names.map((name) => [name, machine]));
const which = named[0][0] && field(form, { name: "machine", labels: named.map(([name]) => name), first: 0 });
const fields = add(form, "span");
if (which) which.input.onchange = () => which.read() < 0 || offer(fields, named[which.read()][1]);
offer(fields, named[0][1]);
