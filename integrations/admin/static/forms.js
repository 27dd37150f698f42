// The parts that forms are made of, their errors, and the dialog that shows them.
//
// A field's `params` are its names in the API, and its `rule` says in the form's words what it takes.

const DECIMAL = { inputMode: "decimal", pattern: "\\$?\\d+(\\.\\d+)?", rule: "Write an amount in dollars, such as 0.25." };
const WHOLE = { type: "number", min: 0, max: 1e15, step: 1, rule: "Write a whole number." };
const NAME = { required: true, rule: "Write a name of up to 200 characters." };
const CONTROLS = "input, select, textarea";

const input = (value, more = {}) => Object.assign(element("input"), more, { value: value ?? "" });
const checkbox = (checked) => Object.assign(element("input"), { type: "checkbox", checked: Boolean(checked) });
const ticked = (label, box) => element("label", "tick", box, label);
const side = (...fields) => element("div", "fields", ...fields);

function labelled(label, control, ...params) {
  return element("label", "", label, Object.assign(control, { ariaLabel: label, params }));
}

const group = (legend, more, ...parts) => Object.assign(element("fieldset", "", element("legend", "", legend), ...parts), more);

// `choices` maps values to labels. A list that is already right is left alone, since it may be open.
function offer(control, choices, chosen) {
  const options = Object.entries(choices).map(([value, label]) => new Option(label, value));
  const isSame = options.length === control.length && options.every((option, place) => option.isEqualNode(control[place]));
  if (!isSame) control.replaceChildren(...options);
  control.selectedIndex = Math.max(0, options.findIndex((option) => option.value === chosen));
  return control;
}

const select = (choices, chosen) => offer(element("select"), choices, chosen);

// What is hidden is disabled too, so that it is not checked.
function reveal(part, shown) {
  part.hidden = !shown;
  for (const control of part.querySelectorAll(CONTROLS)) control.disabled = Boolean(control.closest("[hidden]"));
}

// Rows that can be added and removed. `make` gives a row's controls, from one of `items` or from nothing.
function rows(noun, items, make) {
  const list = element("div");
  const changed = () => list.dispatchEvent(new Event("change", { bubbles: true }));
  const add = (item) => {
    const row = list.appendChild(element("div", "row", ...make(item)));
    const remove = button("×", () => {
      row.remove();
      more.focus();
      changed();
    });
    row.append(Object.assign(remove, { ariaLabel: `Remove this ${noun}` }));
    return row;
  };
  const more = button(`Add a ${noun}`, () => {
    add().querySelector(CONTROLS).focus();
    changed();
  }, "");
  items.forEach((item) => add(item));
  const read = () => [...list.children].map((row) => [...row.querySelectorAll(CONTROLS)].map((control) => control.value));
  return { node: element("div", "rows", list, more), read };
}

function clearErrors(form) {
  for (const note of form.querySelectorAll(".field-error")) note.remove();
  for (const control of form.querySelectorAll("[aria-invalid]")) {
    control.removeAttribute("aria-invalid");
    control.removeAttribute("aria-describedby");
  }
}

function markWrong(field, message) {
  const id = `error-${Math.random().toString(36).slice(2)}`;
  const note = Object.assign(element("span", "field-error", message), { id, role: "alert" });
  const control = field.matches(CONTROLS) ? field : field.querySelector(CONTROLS);
  (field.closest(".row, label") ?? field).append(note);
  control?.setAttribute("aria-invalid", "true");
  control?.setAttribute("aria-describedby", id);
  return control ?? field;
}

function bringIntoView(control) {
  control.focus({ preventScroll: true });
  (document.getElementById(control.getAttribute("aria-describedby")) ?? control).scrollIntoView({ block: "center" });
}

const ruleOf = (field) => field.rule ?? field.dataset.rule;

// Marks every field that the browser can tell is wrong, and returns the first.
function firstWrongField(form) {
  clearErrors(form);
  const wrong = [...form.querySelectorAll(CONTROLS)].filter((control) => control.willValidate && !control.validity.valid);
  return wrong.map((control) => markWrong(control, ruleOf(control) ?? "Fill this in."))[0];
}

// Marks the field that a `Failure` names, or the nearest group that holds it, and returns its control.
function showAtField(form, error) {
  const fields = [...form.querySelectorAll(`${CONTROLS}, fieldset`)].filter((field) => !field.disabled && field.type !== "hidden");
  const names = (error.param ?? "").split(".");
  for (; names[0]; names.pop()) {
    const field = fields.find((each) => (each.params ?? [each.name]).includes(names.join(".")));
    if (!field) continue;
    clearErrors(form);
    return markWrong(field, error.isInFormsWords ? error.message : ruleOf(field) ?? error.message);
  }
  return null;
}

const wrongField = (param, message) => new Failure(message, { param, isInFormsWords: true });

// What differs, so that a save leaves alone what someone else has changed. Within `merged`, null removes a key.
function edited(before, after, merged) {
  const changes = {};
  for (const name of Object.keys({ ...before, ...after })) {
    if (JSON.stringify(before[name]) === JSON.stringify(after[name])) continue;
    changes[name] = name === merged ? edited(before[name], after[name]) : after[name] ?? null;
  }
  return changes;
}

const editor = { opener: null, isSaving: false, mustBeFinished: false, wasClicked: false, isSetAside: false, warned: null };

// With no `save`, it only tells something. `save` may return another dialog to show, as a function.
// `update` keeps the form in step with its own choices. One that `mustBeFinished` cannot be cancelled.
function ask(title, parts, { save, action = "Save", update = () => {}, mustBeFinished = false } = {}) {
  const dialog = $("editor");
  if (!dialog.open) editor.opener = focusMark();
  editor.mustBeFinished = mustBeFinished;
  $("editor-title").textContent = title;
  $("editor-fields").replaceChildren(...parts.filter(Boolean));
  $("editor-save").hidden = !save;
  $("editor-cancel").textContent = save ? "Cancel" : "Done";
  $("editor-cancel").hidden = mustBeFinished;
  complain("", $("editor-problem"));
  $("editor-form").onchange = update;
  $("editor-form").oninput = () => {
    editor.warned = null;
    $("editor-warnings").replaceChildren();
    $("editor-save").textContent = action;
  };
  $("editor-form").oninput();
  $("editor-form").onsubmit = (event) => {
    event.preventDefault();
    if (save && !editor.isSaving) submit(save);
  };
  update();
  dialog.closedBy = mustBeFinished ? "none" : "closerequest";
  if (!dialog.open) dialog.showModal();
  // Never the button that acts, which a second press of Enter would then hit.
  dialog.querySelector(":is(input, select, textarea, button):enabled:not([hidden])").focus();
}

// Thrown to keep the form open, with nothing saved.
const WARNED = new Error("There are warnings to read first.");

// A slip must not reach buyers, so the warnings that saving would give are shown before it is saved.
// Gives them, once they have been seen.
async function warnFirst(noun, body) {
  const warnings = await send(`/dashboard/warnings/${noun}`, { method: "POST", body, read: asJson, changes: false });
  if (!warnings.length || editor.warned === JSON.stringify(body)) return warnings;
  editor.warned = JSON.stringify(body);
  $("editor-warnings").replaceChildren(...warnings.map((text) => element("p", "caution", capital(text))));
  $("editor-warnings").scrollIntoView({ block: "nearest" });
  $("editor-save").textContent = "Save anyway";
  $("editor-warnings").focus(); // where a second press of Enter does nothing
  throw WARNED;
}

// A dialog for those of an answer that have not been `seen`, if there are any.
function withWarnings({ warnings = [] }, seen) {
  const news = warnings.filter((text) => !seen.includes(text));
  return news.length && (() => ask("Saved, with a warning", news.map((text) => paragraph(capital(text)))));
}

async function submit(save) {
  const form = $("editor-form");
  complain("", $("editor-problem"));
  const wrong = firstWrongField(form);
  if (wrong) return bringIntoView(wrong);
  editor.isSaving = $("editor-save").ariaDisabled = true;
  try {
    const next = await save();
    editor.mustBeFinished = false;
    if (next) next();
    else $("editor").close();
    redraw();
  } catch (error) {
    const control = showAtField(form, error);
    if (control) return bringIntoView(control);
    if (error === OVERTAKEN || error === WARNED) return;
    complain(error.message, $("editor-problem"));
    $("editor-problem").scrollIntoView({ block: "nearest" });
  } finally {
    editor.isSaving = false;
    $("editor-save").ariaDisabled = null;
  }
}

const mustStayOpen = () => editor.isSaving || editor.mustBeFinished;
function keepOpenIfItMust(event) {
  if (mustStayOpen()) event.preventDefault();
}
$("editor-cancel").onclick = () => mustStayOpen() || $("editor").close();
$("editor").oncancel = keepOpenIfItMust;
$("editor").onclose = () => {
  if ($("editor").open || editor.isSetAside) return;
  if (editor.mustBeFinished) return $("editor").showModal(); // a browser lets a second Escape through
  $("editor-fields").replaceChildren();
  if (document.activeElement === document.body || $("editor").contains(document.activeElement)) returnFocus(editor.opener);
};
// The second click of a double one would land on whatever has taken the first one's place.
addEventListener("click", (event) => {
  if (event.detail < 2 || !editor.wasClicked) return void (editor.wasClicked = event.target.matches("#editor-save, td button"));
  event.preventDefault();
  event.stopPropagation();
}, true);
addEventListener("beforeunload", keepOpenIfItMust);
