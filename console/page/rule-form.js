// @ts-check
// The inputs for one rule, and the edit that they amount to.
"use strict";

class FieldError extends Error {
  /**
   * @param {Field} field
   * @param {unknown} cause
   */
  constructor(field, cause) {
    super(`${field.label}: ${cause instanceof Error ? cause.message : cause}`);
    this.field = field.name;
  }
}

/**
 * Field names are read in any letter case.
 * @param {Fields} fields
 * @param {string} name
 */
function valueOf(fields, name) {
  return Object.entries(fields).find(([key]) => key.toLowerCase() === name.toLowerCase())?.[1];
}

class RuleForm {
  #fields;
  #section;
  #rule;
  /** @type {Typed} */
  #initial = {};
  /** @type {Map<string, HTMLInputElement | HTMLSelectElement | HTMLTextAreaElement>} */
  #inputs = new Map();

  /**
   * @param {Form} form
   * @param {string} section
   * @param {WrittenRule | null} rule null for a new one
   * @param {string} resource that a new one is for
   */
  constructor(form, section, rule, resource) {
    this.#fields = [...form.main, ...form.more];
    this.#section = section;
    this.#rule = rule;
    for (const it of this.#fields) {
      const value = this.#written(it.name);
      const unwritten = rule ? it.absent : it.start ?? it.absent ?? (it.name === "resource" ? resource : "");
      this.#initial[it.name] = it.infer?.(rule?.fields ?? {}) ?? (value === undefined || value === null ? unwritten ?? "" : it.type.print(value));
    }
    const grid = (/** @type {Field[]} */ fields) => element("div", { class: "fields" }, ...fields.map((it) => this.#control(it)));
    const isUsed = form.more.some((it) => it.name !== "id" && this.#initial[it.name] !== (it.start ?? it.absent ?? ""));
    const more = element("details", isUsed ? { open: "" } : {}, element("summary", {}, "More options"), grid(form.more));
    this.element = element("div", {}, grid(form.main), form.more.length > 0 && more);
    this.canTry = !rule && this.#inputs.has("dry_run");
    this.element.addEventListener("input", () => this.#showWhatApplies());
    this.#showWhatApplies();
  }

  /** Whether nothing has been typed. */
  isUntouched() {
    return Object.entries(this.#typed()).every(([name, text]) => text === this.#initial[name]);
  }

  /**
   * Only what was changed is in it, so that other fields keep their spelling and another editor's changes.
   * @param {Typed} overrides
   * @returns {Edit}
   */
  edit(overrides = {}) {
    const typed = { ...this.#typed(), ...overrides };
    /** @type {Map<string, Json>} */
    const changes = new Map();
    for (const it of this.#fields.filter(({ name }) => !name.startsWith("_"))) {
      const [before, now] = [this.#initial, typed].map((all) => ((it.applies?.(all) ?? true) ? all[it.name] ?? "" : ""));
      if (now === (this.#rule ? before : "")) continue;
      const value = this.#parse(it, now ?? "");
      const [outer = "", inner] = it.name.split(".");
      changes.set(outer, inner ? withField(changes.has(outer) ? changes.get(outer) : this.#written(outer), inner, value) : value);
    }
    return { section: this.#section, rule: this.#rule, fields: [...changes] };
  }

  /** @param {string | undefined} name of the field at fault, if any is */
  mark(name) {
    for (const [own, input] of this.#inputs) input.setAttribute("aria-invalid", `${own.split(".").includes(name ?? "") || own === name}`);
  }

  focus() {
    const inputs = [...this.#inputs.values()].filter((input) => input.checkVisibility());
    (inputs.find((input) => input.name === "limit" || input.name === "count") ?? inputs.find((input) => !input.value) ?? inputs[0])?.focus();
  }

  /**
   * @param {Field} it
   * @param {string} text
   */
  #parse(it, text) {
    try {
      return text === "" ? null : it.type.parse(text, this.#written(it.name));
    } catch (cause) {
      throw new FieldError(it, cause);
    }
  }

  /** @param {string} name */
  #written(name) {
    /** @type {Json | undefined} */
    let value = this.#rule?.fields;
    for (const part of name.split(".")) value = valueOf(asFields(value), part);
    return value;
  }

  /** @returns {Typed} */
  #typed() {
    return Object.fromEntries([...this.#inputs].map(([name, input]) => {
      const isBox = input instanceof HTMLInputElement && input.type === "checkbox";
      const text = isBox ? (input.checked ? "true" : "") : input.value;
      return [name, text === this.#initial[name] ? text : text.trim()];
    }));
  }

  #showWhatApplies() {
    const typed = this.#typed();
    for (const it of this.#fields) {
      this.#inputs.get(it.name)?.closest("label")?.toggleAttribute("hidden", !(it.applies?.(typed) ?? true));
    }
  }

  /** @param {Field} it */
  #control({ name, label, type, hint, choices }) {
    const text = this.#initial[name] ?? "";
    const input = document.createElement(choices ? "select" : type.hasLines ? "textarea" : "input");
    Object.assign(input, { name, spellcheck: false, autocomplete: "off", placeholder: hint ?? "" });
    // What the document says is always a choice, however it is spelled.
    const all = choices?.some(([value]) => value === text) ? choices : choices?.concat([[text, text]]);
    input.append(...(all ?? []).map(([value, words]) => new Option(words, value)));
    this.#inputs.set(name, input);
    if (type === FLAG) {
      Object.assign(input, { type: "checkbox", checked: text !== "" });
      return element("label", { class: "flag" }, input, label);
    }
    input.value = text;
    return element("label", type.hasLines ? { class: "wide" } : {}, label, input);
  }
}

/**
 * The console gives every scalar as text, and Java wants its numbers back.
 * @param {Json | undefined} mapping
 * @param {string} name
 * @param {Json} value null takes the field out
 */
function withField(mapping, name, value) {
  const isNumeric = (/** @type {string} */ key) => /^(min|max|index|\w+Strategy)$/.test(key);
  const others = Object.entries(asFields(mapping)).filter(([key]) => key !== name);
  const all = others.map(([key, kept]) => [key, isNumeric(key) && kept !== null ? toNumber(`${kept}`) : kept]).concat(value === null ? [] : [[name, value]]);
  return all.some(([key]) => key !== "index" && key !== "matchStrategy") ? Object.fromEntries(all) : null;
}
