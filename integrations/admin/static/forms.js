// The parts that forms are made of, and the dialog that shows them.

const DECIMAL = { inputMode: "decimal", pattern: "\\d+(\\.\\d+)?", title: "A number, such as 0.25" };
const WHOLE = { type: "number", min: 0, step: 1 };

const input = (value, more = {}) => Object.assign(element("input"), more, { value: value ?? "" });
const checkbox = (checked) => Object.assign(element("input"), { type: "checkbox", checked: Boolean(checked) });
const ticked = (label, box) => element("label", "tick", box, label);
const side = (...fields) => element("div", "fields", ...fields);

function labelled(label, control) {
  control.ariaLabel = label;
  return element("label", "", label, control);
}

// `choices` maps values to labels. The value that is chosen is kept, if it is among them.
function offer(control, choices, chosen = control.value) {
  control.replaceChildren(...Object.entries(choices).map(([value, label]) => new Option(label, value, false, value === chosen)));
  return control;
}

const select = (choices, chosen) => offer(element("select"), choices, chosen);
const spokenChoices = (names) => Object.fromEntries(names.map((name) => [name, spoken(name)]));

// What is hidden is disabled too, so that the browser does not ask for it.
function reveal(part, shown) {
  part.hidden = !shown;
  for (const control of part.querySelectorAll("input, select, textarea")) control.disabled = Boolean(control.closest("[hidden]"));
}

// Rows that can be added and removed. `make` gives a row's controls, from one of `items` or from nothing.
function rows(noun, items, make) {
  const list = element("div");
  const add = (item) => {
    const row = element("div", "row", ...make(item));
    row.append(Object.assign(button("×", () => row.remove()), { ariaLabel: `Remove this ${noun}` }));
    list.append(row);
  };
  items.forEach(add);
  const read = () => [...list.children].map((row) => [...row.querySelectorAll("input, select")].map((control) => control.value));
  return { node: element("div", "rows", list, button(`Add a ${noun}`, () => add(), "")), read };
}

// With no `save`, it only tells something. `update` keeps the form in step with its own choices.
function ask(title, parts, { save, action = "Save", update = () => {} } = {}) {
  const form = $("editor").firstElementChild;
  $("editor-title").textContent = title;
  $("editor-fields").replaceChildren(...parts);
  $("editor-save").textContent = action;
  $("editor-save").hidden = !save;
  $("editor-cancel").textContent = save ? "Cancel" : "Done";
  $("editor-cancel").onclick = () => $("editor").close();
  complain("", $("editor-problem"));
  form.onchange = update;
  form.onsubmit = async (event) => {
    event.preventDefault();
    $("editor-save").disabled = true;
    try {
      const next = await save();
      $("editor").close();
      redraw();
      next?.();
    } catch (error) {
      complain(error.message, $("editor-problem"));
    }
    $("editor-save").disabled = false;
  };
  $("editor").showModal();
  update();
}
