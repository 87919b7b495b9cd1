// A tenant's settings in a form. Each field is named by its path, such as `limits.budget.seconds`.

export const settingAt = (settings, path) => path.split(".").reduce((inner, key) => inner?.[key], settings);
/** The API takes a flag in any of the file's spellings. */
export const isOn = (value) => /^(true|yes|on|t|y|1)$/i.test(value);

const fieldsOf = (form) => [...form.elements].filter((field) => field.name);

export function showSettings(form, settings) {
  for (const field of fieldsOf(form)) {
    const value = settingAt(settings, field.name);
    if (field.type === "checkbox") field.checked = isOn(value);
    else field.value = Array.isArray(value) ? value.join(" ") : (value ?? field.options?.[0].value ?? "");
    field.dataset.shown = JSON.stringify(valueOf(field) ?? null);
  }
}

/** The settings with the fields that have been edited. What the form does not show is kept. */
export function withEdits(form, settings) {
  const isEdited = (field) => field.dataset.shown !== JSON.stringify(valueOf(field) ?? null);
  for (const field of fieldsOf(form).filter(isEdited)) {
    const [, budget] = field.name.match(/^(.*budget)\./) ?? [];
    if (budget) {
      const [seconds, per] = ["seconds", "per"].map((key) => valueOf(form.elements[`${budget}.${key}`]));
      set(settings, budget, seconds === undefined ? undefined : { seconds, per });
    } else set(settings, field.name, valueOf(field));
  }
  return settings;
}

/** Undefined for an empty field, which JSON then leaves out. */
function valueOf(field) {
  if (field.type === "checkbox") return field.checked || undefined;
  const text = field.value.trim();
  if (!text) return undefined;
  if (field.type === "number") return field.valueAsNumber;
  return "list" in field.dataset ? text.split(/[\s,]+/).filter(Boolean) : text;
}

function set(settings, path, value) {
  const keys = path.split(".");
  keys.slice(0, -1).reduce((inner, key) => (inner[key] ??= {}), settings)[keys.at(-1)] = value;
}
