// @ts-check
// An application's documents, the actions on their rules, and their revisions.
"use strict";

const MOST_RULES = 200;
const REVISIONS_ON_A_PAGE = 50;

class RulesView {
  #editor;
  /** Those that are drawn, since a button names its rule by its place in them. @type {RuleSource[]} */
  #sources = [];
  /** @type {RevisionRow[]} */
  #revisions = [];
  /** Shows the revisions below this number. @type {number | null} */
  #before = null;
  /** @type {string | null} */
  #resource = null;

  /** @param {() => void} refresh */
  constructor(refresh) {
    this.#editor = new Editor(refresh, (error) => show(byId("action-fault"), describeFailedSave(error)));
    // Buttons are reused from one refresh to the next, so they carry their meaning and no listener.
    byId("app").addEventListener("click", async ({ target }) => {
      const button = target instanceof Element ? target.closest("button[data-action]") : null;
      if (!(button instanceof HTMLElement)) return;
      show(byId("action-fault"));
      await this.#act({ ...button.dataset }).catch((error) => show(byId("action-fault"), describeFailedSave(error)));
      refresh();
    });
  }

  /**
   * Reads the documents that have changed.
   * @param {App} app
   * @param {boolean} withRevisions
   * @param {AbortSignal} signal
   */
  async load(app, withRevisions, signal) {
    const known = this.#sources.filter((source) => source.app === app.name);
    if (known.length === 0) this.#before = null;
    const sources = await Promise.all(app.documents.map(({ tag }, index) => (
      known[index]?.written.tag === tag ? known[index] : RuleSource.read(app.name, index)
    )));
    /** @type {RevisionRow[]} */
    const revisions = withRevisions ? await ask(app.name, "/revisions", { before: this.#before }, { signal }) : [];
    return { sources, revisions };
  }

  /**
   * @param {App} app
   * @param {string | null} resource
   * @param {{ sources: RuleSource[], revisions: RevisionRow[] }} loaded
   */
  render(app, resource, { sources, revisions }) {
    [this.#sources, this.#revisions] = [sources, revisions];
    this.#resource = resource;
    this.#editor.instances = app.instances.length;
    const cards = this.#sources.map((source) => this.#card(app, source));
    const none = `The console does not know where this application's rules are. Start it with --app ${app.name}=SOURCE.`;
    show(byId(resource === null ? "documents" : "resource-rules"), ...cards, cards.length === 0 && element("p", { class: "card empty" }, none));
    show(byId(resource === null ? "resource-rules" : "documents"));
    show(byId("revisions"), ...this.#revisions.map((it) => revisionItem(it, app)), this.#revisions.length === 0 && emptyNote("None yet."));
    byId("newest").hidden = this.#before === null;
    byId("older").hidden = this.#revisions.length < REVISIONS_ON_A_PAGE;
  }

  /**
   * @param {App} app
   * @param {RuleSource} source
   */
  #card(app, { index, written }) {
    const button = (/** @type {string} */ text, /** @type {Record<string, string>} */ data) => actionButton(text, { ...data, source: `${index}` });
    const wanted = /** @type {HTMLInputElement} */ (byId("rule-search")).value.toLowerCase();
    const isListed = (/** @type {WrittenRule} */ { fields }) => (
      this.#resource === null ? printValue(fields).toLowerCase().includes(wanted) : namesResource(fields, this.#resource)
    );
    const rules = (written.rules ?? []).map((rule, place) => ({ rule, place })).filter(({ rule }) => isListed(rule));
    const items = rules.slice(0, MOST_RULES).map(({ rule, place }) => {
      const actions = app.can_edit ? actionsOn(rule, written).map(([text, data]) => button(text, { ...data, rule: `${place}` })) : [];
      return writtenRule(rule, formOf(rule, written)?.title ?? "rule", actions);
    });
    const hasSystem = written.rules?.some(({ section }) => section === "system");
    const adders = formsFor(written).flatMap(([section, form], place) => {
      const fits = this.#resource === null ? !(section === "system" && hasSystem) : form.main.includes(RESOURCE);
      return fits ? [button(`Add ${form.title}`, { action: "add", form: `${place}` })] : [];
    });
    const header = element(
      "header",
      {},
      element("h2", {}, this.#resource === null ? "Rules " : "Change its rules ", element("span", { class: "count" }, app.documents[index]?.source || "kept by the console")),
      app.can_edit && written.text !== null && button("Edit as text", { action: "text" }),
    );
    const isWhole = this.#resource === null;
    const whyNone = written.text === null ? "This document is not UTF-8, so it can be changed only with push." : "This document has no forms; it can be edited as text.";
    return element(
      "section",
      { class: "card document" },
      header,
      ...items,
      rules.length > items.length && emptyNote(`${formatCount(rules.length - items.length, "more rule")}; search to find them.`),
      items.length === 0 && emptyNote(written.rules === null ? whyNone : isWhole ? "No rules." : "No rule here names it."),
      isWhole && written.rules === null && element("pre", { class: "diff" }, written.text),
      isWhole && written.warnings.length > 0 && element("div", { class: "item" }, ...written.warnings.map((it) => element("p", { class: "message warn" }, it))),
      app.can_edit && adders.length > 0 && element("footer", {}, ...adders),
    );
  }

  /** @param {DOMStringMap} data */
  async #act({ action, source: index, rule: place, form: formPlace, field = "", value, revision }) {
    if (action === "page") return void (this.#before = value ? this.#revisions.at(-1)?.number ?? null : null);
    const source = this.#sources[Number(index)];
    if (!source) return;
    const { written } = source;
    const rule = written.rules?.[Number(place)] ?? null;
    const [section, form] = rule ? [rule.section, formOf(rule, written)] : formsFor(written)[Number(formPlace)] ?? ["", undefined];
    if (action === "text") this.#editor.open(source, "Edit the rules as text", written.text ?? "");
    else if (action === "remove") this.#editor.open(source, `Remove this ${form?.title ?? "rule"}`, { section, rule, fields: null });
    else if (action === "restore") await this.#restore(source, Number(revision));
    else if (action === "set") await this.#saveAtOnce(source, `Change this ${form?.title ?? "rule"}`, { section, rule, fields: [[field, JSON.parse(value ?? "null")]] });
    else if (form) this.#editor.open(source, `${rule ? "Edit" : "Add"} ${form.title}`, new RuleForm(form, section, rule, this.#resource ?? ""));
  }

  /**
   * @param {RuleSource} source
   * @param {string} title of the editor, which opens only on a conflict
   * @param {Edit} edit
   */
  async #saveAtOnce(source, title, edit) {
    const { text } = await source.preview({ edit });
    try {
      await source.save(text);
    } catch (error) {
      if (!isConflict(error)) throw error;
      this.#editor.open(source, title, edit);
      await this.#editor.takeInConflict(error);
    }
  }

  /**
   * @param {RuleSource} source
   * @param {number} number
   */
  async #restore(source, number) {
    const response = await request(`/${encodeURIComponent(source.app)}/revisions/${number}`, {}, {});
    const bytes = await response.blob();
    if (bytes.type.startsWith("text/")) {
      const text = new TextDecoder("utf-8", { ignoreBOM: true }).decode(await bytes.arrayBuffer());
      this.#editor.open(source, `Restore revision ${number}`, text);
    } else if (confirm(`Revision ${number} is not UTF-8, so it cannot be shown. Restore it as it is?`)) {
      await source.save(bytes);
    }
  }
}

/**
 * @param {string} text
 * @param {Record<string, string>} data
 */
function actionButton(text, data) {
  return element("button", { type: "button", ...Object.fromEntries(Object.entries(data).map(([name, value]) => [`data-${name}`, value])) }, text);
}

/**
 * @param {WrittenRule} rule
 * @param {Written} written
 */
function formOf(rule, written) {
  return formsFor(written).find(([section]) => section === rule.section)?.[1];
}

/**
 * @param {Fields} fields
 * @param {string} name
 */
function hasFlag(fields, name) {
  return FLAG.print(valueOf(fields, name) ?? null) !== "";
}

/**
 * @param {Fields} fields
 * @param {string} resource
 */
function namesResource(fields, resource) {
  // A pattern is not run here: a browser's matcher can take for ever on a name that a caller has chosen.
  return valueOf(fields, "resource") === resource || hasFlag(fields, "regex");
}

/**
 * @param {WrittenRule} rule
 * @param {Written} written
 * @returns {[text: string, data: Record<string, string>][]}
 */
function actionsOn({ section, fields }, { is_sentinel }) {
  /** @type {(text: string, field: string, value: Json) => [string, Record<string, string>]} */
  const set = (text, field, value) => [text, { action: "set", field, value: JSON.stringify(value) }];
  const trial = hasFlag(fields, "dry_run") ? set("Enforce", "dry_run", null) : set("Dry run", "dry_run", true);
  const switches = valueOf(fields, "force")
    ? [set("Release", "force", null)]
    : [set("Force open", "force", "open"), set("Force closed", "force", "closed")];
  return [
    ["Edit", { action: "edit" }],
    ...(is_sentinel || section === "api_groups" ? [] : [trial]),
    ...(section === "breaker" ? switches : []),
    ["Remove", { action: "remove" }],
  ];
}

/**
 * @param {WrittenRule} rule
 * @param {string} title
 * @param {Child[]} actions
 */
function writtenRule({ fields }, title, actions) {
  const naming = ["resource", "name", "apiName"].find((name) => valueOf(fields, name) !== undefined);
  const force = valueOf(fields, "force");
  const heading = element(
    "div",
    { class: "heading" },
    element("h3", {}, naming ? printValue(valueOf(fields, naming) ?? "") : "All inbound calls"),
    element("span", { class: "tag" }, title),
    hasFlag(fields, "dry_run") && pill("Dry run", "quiet"),
    Boolean(force) && pill(`Forced ${force}`, "warn"),
  );
  const rank = (/** @type {string} */ name) => (/^(limit|count|max)/.test(name) ? 0 : name === "id" ? 2 : 1);
  const others = Object.entries(fields).filter(([name]) => ![naming, "dry_run", "force"].includes(name));
  const facts = others.toSorted(([one], [other]) => rank(one) - rank(other)).map(([name, value]) => (
    element("span", {}, element("span", { class: "quiet" }, `${name} `), printValue(value))
  ));
  const about = element("div", {}, heading, element("p", { class: "facts" }, ...facts));
  const key = JSON.stringify([title, naming && valueOf(fields, naming), others]);
  return element("article", { class: "item row", "data-key": key }, about, element("div", { class: "actions" }, ...actions));
}

/** @param {Revision} revision */
function describeAuthor({ author }) {
  return author === null ? "from outside the console" : `by ${author}`;
}

/**
 * @param {RevisionRow} revision
 * @param {App} app
 */
function revisionItem(revision, app) {
  const { number, time, source, document: index } = revision;
  const isCurrent = index !== null && app.documents[index]?.revision?.number === number;
  const link = element("a", { href: `api/apps/${encodeURIComponent(app.name)}/revisions/${number}` }, `Revision ${number}`);
  const facts = [formatMoment(time), describeAuthor(revision), (app.documents.length > 1 || index === null) && source];
  const about = element("div", { class: "heading" }, element("h3", {}, link), element("span", { class: "muted" }, facts.filter(Boolean).join(" · ")));
  const restore = app.can_edit && index !== null && actionButton("Restore", { action: "restore", source: `${index}`, revision: `${number}` });
  return element("article", { class: "item row", "data-key": `${number}` }, about, element("div", { class: "actions" }, isCurrent ? pill("Current", "good") : restore));
}
