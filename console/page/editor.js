// @ts-check
// The dialog in which a change is made, looked over and saved.
"use strict";

const PREVIEW_DELAY_MS = 200;
const MOST_DIFFERENCE_LINES = 400;

class Editor {
  #dialog = /** @type {HTMLDialogElement} */ (byId("editor"));
  #text = /** @type {HTMLTextAreaElement} */ (byId("text"));
  #chart = new Chart("proposal-chart", "The last five minutes, with the proposed limit", 130, formatNumber);
  #saved;
  #failed;
  /** @type {RuleSource | null} */
  #source = null;
  /** @type {RuleForm | null} */
  #form = null;
  /** One that takes no typing, such as a removal. @type {Edit | null} */
  #fixedEdit = null;
  /** What was put in the text area, with the line endings that a text area does not keep. */
  #given = "";
  #opened = "";
  #instances = 1;
  #timer = 0;
  /** Counts previews, so that a late answer to an earlier one is dropped. */
  #asked = 0;
  /** Counts openings, so that what was begun in one does nothing in the next. */
  #opening = 0;
  /** The opening in which a save is under way. @type {number | null} */
  #savingIn = null;

  /**
   * @param {() => void} saved
   * @param {(error: unknown) => void} failed for a save that fails after its dialog was closed
   */
  constructor(saved, failed) {
    this.#saved = saved;
    this.#failed = failed;
    this.#dialog.addEventListener("input", () => {
      this.#numberLines(null);
      clearTimeout(this.#timer);
      this.#timer = setTimeout(() => this.#preview(), PREVIEW_DELAY_MS);
    });
    byId("editor-form").addEventListener("submit", (event) => {
      event.preventDefault();
      this.#save({});
    });
    byId("try").addEventListener("click", () => this.#save({ dry_run: "true" }));
    byId("cancel").addEventListener("click", () => this.#dialog.close());
    this.#dialog.addEventListener("cancel", (event) => {
      if (this.#hasTyping() && !confirm("Throw away what you have typed?")) event.preventDefault();
    });
    addEventListener("beforeunload", (event) => {
      if (this.#dialog.open && this.#hasTyping()) event.preventDefault();
    });
    this.#text.addEventListener("scroll", () => (byId("gutter").scrollTop = this.#text.scrollTop));
  }

  /** @param {number} count the live instances, each of which has a limit to itself unless that is shared */
  set instances(count) {
    this.#instances = Math.max(count, 1);
  }

  /**
   * @param {RuleSource} source
   * @param {string} title
   * @param {RuleForm | Edit | string} subject a form, a finished edit, or the text to edit
   */
  open(source, title, subject) {
    const isText = typeof subject === "string";
    clearTimeout(this.#timer);
    this.#opening++;
    this.#asked++;
    this.#source = source;
    this.#form = subject instanceof RuleForm ? subject : null;
    this.#fixedEdit = isText || subject instanceof RuleForm ? null : subject;
    this.#text.value = this.#given = isText ? subject : "";
    this.#opened = this.#text.value;
    show(byId("editor-title"), title);
    byId("rule-form").replaceChildren(this.#form?.element ?? "");
    byId("text-editor").hidden = !isText;
    byId("try").hidden = !this.#form?.canTry;
    byId("proposal").hidden = true;
    show(byId("save"), this.#fixedEdit?.fields === null ? "Remove" : "Save");
    for (const id of ["conflict", "difference", "editor-notes"]) show(byId(id));
    this.#showFault(null);
    this.#dialog.showModal();
    if (isText) this.#text.setSelectionRange(0, 0);
    (this.#form ?? (isText ? this.#text : byId("cancel"))).focus();
    this.#text.scrollTo(0, 0);
    if (!this.#form || this.#form.edit().rule) this.#preview();
  }

  #hasTyping() {
    return this.#form ? !this.#form.isUntouched() : this.#text.value !== this.#opened;
  }

  /** @param {Typed} overrides */
  #change(overrides) {
    const edit = this.#form?.edit(overrides) ?? this.#fixedEdit;
    return edit ? { edit } : { text: withEndingsOf(this.#given, this.#text.value) };
  }

  /** @param {number} opening */
  #isStillIn(opening) {
    return this.#dialog.open && opening === this.#opening;
  }

  /** @param {Typed} overrides */
  async #preview(overrides = {}) {
    clearTimeout(this.#timer);
    const asked = ++this.#asked;
    try {
      const preview = await this.#source?.preview(this.#change(overrides));
      if (preview && asked === this.#asked) this.#showPreview(preview);
      return preview;
    } catch (error) {
      if (asked === this.#asked) this.#showFault(error);
      return undefined;
    }
  }

  /** @param {Typed} overrides */
  async #save(overrides) {
    const [source, opening] = [this.#source, this.#opening];
    if (!source || this.#savingIn === opening) return;
    this.#savingIn = opening;
    try {
      const preview = await this.#preview(overrides);
      if (!preview || !this.#isStillIn(opening)) return;
      await source.save(preview.text);
      if (this.#isStillIn(opening)) this.#dialog.close();
      this.#saved();
    } catch (error) {
      if (!this.#isStillIn(opening)) this.#failed(error);
      else if (isConflict(error)) await this.takeInConflict(error);
      else this.#showFault(error instanceof Refusal && error.status < 500 ? error : describeFailedSave(error));
    } finally {
      if (this.#savingIn === opening) this.#savingIn = null;
    }
  }

  /**
   * Puts the change on top of what somebody else has saved. It takes another click to save that.
   * @param {unknown} error
   */
  async takeInConflict(error) {
    const [before, opening] = [this.#source, this.#opening];
    const now = before && await RuleSource.read(before.app, before.index).catch(() => null);
    if (!this.#isStillIn(opening)) return;
    if (!before || !now) return this.#showFault(error);
    const isText = !this.#form && !this.#fixedEdit;
    const theirs = await before.preview({ text: now.written.text ?? "" }).catch(() => null);
    const merge = async () => now.preview({ ...this.#change({}), ancestor: isText ? before.written.text ?? "" : undefined });
    const merged = await merge().catch(() => null);
    if (!this.#isStillIn(opening)) return;
    if (isText && merged?.is_merged) this.#text.value = this.#given = merged.text;
    this.#source = now;
    const kept = this.#fixedEdit ? "Your change is kept" : "What you typed is kept";
    const advice = merged?.is_merged ? `${kept}, on top of their change, which was:`
      : merged || isText ? `${kept}, and saving it would undo their change, which was:`
      : "Your change cannot be made after theirs, which was:";
    show(byId("conflict"), element("p", {}, `Not saved. ${causeOf(error)}. ${advice}`), theirs && differenceOf(theirs.difference));
    await this.#preview();
    byId("conflict").scrollIntoView({ block: "nearest" });
  }

  /** @param {Preview} preview */
  #showPreview({ difference, changed_rules, warnings, limits }) {
    this.#showFault(null);
    const heading = difference.length > 0 ? `Saving changes ${formatCount(changed_rules, "rule")}` : "Nothing has changed yet";
    show(byId("difference"), element("h3", {}, heading), difference.length > 0 && differenceOf(difference));
    show(byId("editor-notes"), ...warnings.map(({ line, message }) => element("p", { class: "message warn" }, `Line ${line}: ${message}`)));
    this.#drawLimit(limits[0], this.#asked).catch(() => (byId("proposal").hidden = true));
  }

  /**
   * @param {ProposedLimit | undefined} proposed
   * @param {number} asked
   */
  async #drawLimit(proposed, asked) {
    if (!proposed || !this.#source) return void (byId("proposal").hidden = true);
    /** @type {FleetHistory} */
    const history = await ask(this.#source.app, "/history", { resource: proposed.resource });
    if (asked !== this.#asked) return;
    const isRate = proposed.kind === "flow";
    const offered = isRate ? history.passed.map((passed, at) => (passed === null ? null : passed + (history.blocked[at] ?? 0))) : history.in_flight;
    const limit = proposed.limit * (proposed.shared ? 1 : this.#instances);
    byId("proposal").hidden = false;
    this.#chart.draw(history.time, [
      { label: isRate ? "Calls offered" : "In flight", colour: "--passed", values: offered },
      { label: "Proposed limit", colour: "--limit", dash: LIMIT_DASHES[0], values: offered.map(() => limit) },
    ], spanOf(history));
    show(byId("proposal-note"), explainLimit(proposed, limit, offered.flatMap((it) => it ?? []), this.#instances));
  }

  /** @param {unknown} error null if there is none */
  #showFault(error) {
    const position = error instanceof Refusal && !this.#form ? error.position : null;
    const place = position ? `Line ${position.line}, column ${position.column}: ` : "";
    show(byId("fault"), error !== null && place + causeOf(error));
    this.#form?.mark(error instanceof FieldError ? error.field : /`(\w+)`/.exec(error === null ? "" : causeOf(error))?.[1]);
    this.#text.setAttribute("aria-invalid", `${position !== null}`);
    this.#numberLines(position?.line ?? null);
    if (error === null) return;
    for (const id of ["difference", "editor-notes"]) show(byId(id));
  }

  /** @param {number | null} wrong the line to mark */
  #numberLines(wrong) {
    const numbers = this.#text.value.split("\n").map((_, index) => `${index + 1}\n`);
    const marked = wrong === null ? numbers.length : Math.min(wrong, numbers.length) - 1;
    const mark = marked < numbers.length && element("mark", {}, numbers[marked] ?? "");
    show(byId("gutter"), numbers.slice(0, marked).join(""), mark, `${numbers.slice(marked + 1).join("")}\n\n`);
    byId("gutter").scrollTop = this.#text.scrollTop;
  }
}

/**
 * Gives each line that `given` has the ending that it has there. A new line ends in CRLF if all of those do.
 * @param {string} given
 * @param {string} typed
 */
function withEndingsOf(given, typed) {
  const usual = given.includes("\r\n") && !/(?<!\r)\n/.test(given) ? "\r\n" : "\n";
  const parts = given.split(/(\r\n|\r|\n)/);
  /** The endings of each line, last first. @type {Map<string, string[]>} */
  const endings = new Map();
  for (let at = parts.length - 3; at >= 0; at -= 2) {
    const [line = "", ending = ""] = parts.slice(at, at + 2);
    if (!endings.get(line)?.push(ending)) endings.set(line, [ending]);
  }
  return typed.split("\n").map((line, at, all) => (at === all.length - 1 ? line : line + (endings.get(line)?.pop() ?? usual))).join("");
}

/** @param {string[]} lines */
function differenceOf(lines) {
  /** @type {Record<string, string>} */
  const tones = { "+": "good", "-": "bad" };
  const shown = lines.slice(0, MOST_DIFFERENCE_LINES).map((line) => {
    const hunk = /^@@ -\S+ \+(\d+)/.exec(line);
    return element("div", { class: tones[line.charAt(0)] ?? "quiet" }, hunk ? `line ${hunk[1]}` : line || " ");
  });
  const rest = lines.length - shown.length;
  return element("div", { class: "diff", tabindex: "0" }, ...shown, rest > 0 && element("div", {}, `and ${formatCount(rest, "more line")}`));
}

/**
 * @param {ProposedLimit} proposed
 * @param {number} total the limit for all instances together
 * @param {number[]} offered in each second that was reported
 * @param {number} instances
 */
function explainLimit({ kind, limit, shared, by, is_scoped }, total, offered, instances) {
  const unit = kind === "flow" ? "a second" : "at once";
  const sum = shared || instances === 1
    ? `${PRECISE.format(total)} ${unit}`
    : `${PRECISE.format(limit)} on each of ${instances} instances is ${PRECISE.format(total)} ${unit}`;
  if (by !== null) return `${sum}, for each ${by}. The chart has the calls of all values together.`;
  if (is_scoped) return `${sum}, for only some of the calls. The chart has all of them.`;
  const all = offered.reduce((calls, it) => calls + it, 0);
  if (all === 0) return `${sum}. This resource has had no calls in the last five minutes.`;
  const over = offered.reduce((calls, it) => calls + Math.max(it - total, 0), 0);
  return `${sum}. ${over > 0 ? `About ${formatNumber((100 * over) / all)}% of these calls were above that.` : "These calls stayed below that."}`;
}
