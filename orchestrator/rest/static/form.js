// The form "New run": the options that it gives, and the file that a user may upload for it.
// A field's `name` in index.html is the name of the option in the REST API.

import { byId, element, textElements } from "./elements.js";
import { call } from "./server.js";

export const fields = byId("form").elements;

// The options that name the uploaded file, or null if there is none.
let uploadOptions = null;

/** Return the options of a run, as the form has them. Empty fields are left out. */
export function readOptions() {
  const options = {};
  for (const field of fields) {
    const isAboutFile = field.closest("#reading");
    if (!field.name || (isAboutFile && !uploadOptions)) continue;
    if (field.type === "checkbox") {
      if (field.checked) options[field.name] = true;
    } else if (field.value.trim()) {
      options[field.name] = field.value.trim();
    }
  }
  return { ...options, ...readMoreOptions(), ...uploadOptions };
}

/** Return the options in the field "More options". They may be written like flags: --tol=1e-4. */
function readMoreOptions() {
  const options = {};
  for (const pair of byId("more").value.split(/\s+/).filter(Boolean)) {
    const match = pair.match(/^([^=]+)=(.+)$/);
    if (!match) throw new Error(`More options: write "${pair}" as name=value.`);
    const [, name, value] = match;
    options[name.replace(/^-+/, "").replaceAll("-", "_")] = value;
  }
  return options;
}

/** Return a message of the server with the form's labels in place of its --flags and option_names. */
export function inFormWords(message) {
  const withoutCommands = message.replace(/ ?\(see `rzf inspect`\)|; see `rzf inspect`/, "");
  const flagOrName = /--([a-z][a-z-]*)|\b([a-z]+(?:_[a-z]+)+)\b/g;
  return withoutCommands.replace(flagOrName, (matched, flag, name) => {
    const option = name ?? flag.replaceAll("-", "_");
    const label = labelOf(option);
    if (label) return `“${label}”`;
    if (flag) return `${option} (in More options)`;
    return matched;
  });
}

/** Return the label of an option's field, or undefined if the form has none for it. */
function labelOf(option) {
  const label = fields[option]?.closest("label");
  return label?.firstChild.textContent.replace(/^or /, "").trim();
}

/** Forget the uploaded file, and clear and hide the fields that say how to read it. */
export function forgetUpload() {
  uploadOptions = null;
  for (const field of byId("reading").elements) {
    field.checked = false;
    field.value = "";
  }
  byId("reading").hidden = true;
}

/** Upload the chosen file, have the server inspect it, and offer the ways in which it can be read. */
export async function uploadChosenFile() {
  const [file] = byId("file").files;
  forgetUpload();
  if (!file) return;
  const path = `uploads?name=${encodeURIComponent(file.name)}`;
  const { file: reference } = await call("POST", path, file, "application/octet-stream");
  const inspection = await call("GET", reference.replace("upload:", "uploads/"));

  uploadOptions = inspection.positions ? { positions: reference } : { channel: reference };
  fields.preset.value = "";
  const likelyChannel = inspection.variables.find((variable) => variable.name === inspection.likely);
  const readings = readingsOf(inspection.variables, likelyChannel);
  offerReadings(readings, reference);
  if (inspection.command && readings.length) {
    // The server suggests a command only if it is sure, so choose a reading for the user.
    byId("readings").selectedIndex = 1;
    applyReading(readings[0], reference);
  }
  byId("found").textContent = describeContents(inspection, likelyChannel);
  byId("reading").hidden = false;
}

/** Return each way to read one of these variables as a channel, the likely variable's first. */
function readingsOf(variables, likelyChannel) {
  const ordered = variables.filter((variable) => variable !== likelyChannel);
  if (likelyChannel) ordered.unshift(likelyChannel);
  const readings = [];
  for (const variable of ordered) {
    for (const layout of variable.layouts ?? []) {
      readings.push({ ...layout, name: variable.name });
    }
  }
  return readings;
}

function offerReadings(readings, reference) {
  const menu = byId("readings");
  const texts = readings.map(({ name, reading, layout }) => `${name}: ${reading} (${layout})`);
  menu.replaceChildren(element("option", {}, "Choose a reading"), ...textElements("option", texts));
  menu.parentElement.hidden = readings.length === 0;
  menu.onchange = () => applyReading(readings[menu.selectedIndex - 1], reference);
}

/** Put a reading's options into their fields, or clear those if it is undefined. */
function applyReading(reading, reference) {
  const options = reading?.options ?? {};
  for (const field of byId("reading").elements) {
    if (field.name && field.type !== "checkbox") field.value = options[field.name] ?? "";
  }
  const withoutField = Object.entries(options).filter(([name]) => !fields[name]);
  uploadOptions = { channel: reference, ...Object.fromEntries(withoutField) };
}

function describeContents(inspection, likelyChannel) {
  if (likelyChannel) {
    const shape = likelyChannel.shape.join(", ");
    return `${likelyChannel.name} has shape [${shape}]. The powers that a reading fills in are examples.`;
  }
  if (inspection.positions) {
    const { stations, users } = inspection.positions;
    return `Positions of ${stations} stations and ${users} users.`;
  }
  return "No array in this file looks like a channel.";
}
