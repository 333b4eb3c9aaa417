// @ts-check
// Between the value of a rule's field and what a person types for it.
"use strict";

/**
 * @typedef {object} FieldType
 * @property {(value: Json) => string} print
 * @property {(text: string, before: Json | undefined) => Json} parse throws an error for the person to read
 * @property {boolean} [hasLines]
 */

/** @type {[words: string, wrap: (text: string, before: Json | undefined) => Json][]} */
const CONDITIONS = [
  ["is not in network", (text) => ({ not: { network: oneOrMany(text) } })],
  ["is not in group", (text) => ({ not: { group: unquote(text) } })],
  ["does not match", (text) => ({ not: { regex: unquote(text) } })],
  ["is in network", (text) => ({ network: oneOrMany(text) })],
  ["is in group", (text) => ({ group: unquote(text) })],
  ["matches", (text) => ({ regex: unquote(text) })],
  ["is not", (text, before) => ({ not: oneOrMany(text, before) })],
  ["is", oneOrMany],
];
/** A value that would be read as something else is written as a JSON string. */
const QUOTED = String.raw`"(?:[^"\\]|\\.)*"`;
/** How a list shows an item that is a mapping or a list. */
const NESTED_ITEM = /^\{ .* \}$/;
const PATH_STRATEGIES = ["exact", "ant", "regex"];

/** @type {FieldType} */
const TEXT = { print: printValue, parse: (text) => text };
/** @type {FieldType} */
const NUMBER = { print: printValue, parse: toNumber };
/** @type {FieldType} */
const FLAG = { print: (value) => (/^(true|yes|on|1)$/i.test(`${value}`) ? "true" : ""), parse: () => true };
/** @type {FieldType} */
const LIST = { print: printList, parse: splitList };
/** @type {FieldType} */
const KEYS = {
  print: printList,
  parse: (text) => {
    const keys = oneOrMany(text);
    return Array.isArray(keys) ? keys.map((key) => toNumber(`${key}`)) : toNumber(`${keys}`);
  },
};
/** @type {FieldType} */
const CONDITION = { print: (value) => printCondition(value), parse: parseCondition };

const WHEN = byLines(
  (value) => Object.entries(asFields(value)),
  ([key, condition]) => `${quote(key, /\s/)} ${printCondition(condition)}`,
  (line, before) => {
    const [word, rest] = firstWord(line);
    const key = unquote(word);
    return /** @type {[string, Json]} */ ([key, parseCondition(rest, asFields(before)[key])]);
  },
  Object.fromEntries,
);

const OVERRIDES = byLines(
  (value) => Object.entries(asFields(value)).map(([key, limit]) => /** @type {[string, Json]} */ ([key, toNumber(`${limit}`)])),
  ([key, limit]) => `${quote(key)} = ${limit}`,
  parseOverride,
  Object.fromEntries,
);

const SENTINEL_OVERRIDES = byLines(
  (value) => itemsOf(value, "count"),
  (item) => `${quote(`${item.object}`)} = ${item.count}`,
  (line, before) => {
    const [object, count] = parseOverride(line);
    return { classType: "java.lang.String", ...itemsOf(before, "count").find((item) => item.object === object), object, count };
  },
  (items) => items,
);

const SENTINEL_PATHS = byLines(
  (value) => itemsOf(value, "matchStrategy"),
  (item) => `${PATH_STRATEGIES[Number(item.matchStrategy ?? 0)]} ${quote(`${item.pattern}`)}`,
  (line) => {
    const [word, pattern] = firstWord(line);
    if (!PATH_STRATEGIES.includes(word)) throw new Error(`“${line}” must begin with exact, ant or regex`);
    return { pattern: unquote(pattern), matchStrategy: PATH_STRATEGIES.indexOf(word) };
  },
  (items) => items,
);

/**
 * A field with a line for each entry. A line that was not changed keeps its entry, whatever the words leave out.
 * @template Entry
 * @param {(value: Json | undefined) => Entry[]} entriesOf
 * @param {(entry: Entry) => string} printLine
 * @param {(line: string, before: Json | undefined) => Entry} parseLine
 * @param {(entries: Entry[]) => Json} join
 * @returns {FieldType}
 */
function byLines(entriesOf, printLine, parseLine, join) {
  return {
    hasLines: true,
    print: (value) => entriesOf(value).map((entry) => printLine(entry)).join("\n"),
    parse: (text, before) => {
      const unchanged = new Map(entriesOf(before).map((entry) => [printLine(entry).trim(), entry]));
      return join(linesOf(text).map((line) => unchanged.get(line) ?? parseLine(line, before)));
    },
  };
}

/**
 * @param {Json | undefined} value
 * @returns {Fields}
 */
function asFields(value) {
  return value && typeof value === "object" && !Array.isArray(value) ? value : {};
}

/**
 * @param {Json | undefined} value
 * @param {string} numeric the field that Java wants as a number, since the console gives every scalar as text
 * @returns {Fields[]}
 */
function itemsOf(value, numeric) {
  const items = Array.isArray(value) ? value.map(asFields) : [];
  return items.map((item) => (typeof item[numeric] === "string" ? { ...item, [numeric]: toNumber(item[numeric]) } : item));
}

/**
 * @param {Json} value
 * @returns {string}
 */
function printValue(value) {
  if (Array.isArray(value)) return value.map(printValue).join(", ");
  if (value === null || typeof value !== "object") return `${value ?? ""}`;
  return `{ ${Object.entries(value).map(([name, inner]) => `${name}: ${printValue(inner)}`).join(", ")} }`;
}

/**
 * Other text, such as `80%`, is left for the console to read.
 * @param {string} text
 */
function toNumber(text) {
  return /^-?\d+(\.\d+)?$/.test(text) ? Number(text) : text;
}

/**
 * @param {string} text
 * @param {RegExp[]} ambiguous what else would be misread where it stands
 */
function quote(text, ...ambiguous) {
  return [/^$|^["\s]|\s$|[\r\n]/, ...ambiguous].some((it) => it.test(text)) ? JSON.stringify(text) : text;
}

/**
 * @param {string} text
 * @returns {string}
 */
function unquote(text) {
  if (!text.startsWith('"')) return text;
  try {
    return JSON.parse(text);
  } catch {
    throw new Error(`${text} must end with its closing quote, and have \\\\ for a backslash and \\" for a quote`);
  }
}

/**
 * @param {Json} item
 * @param {RegExp[]} ambiguous
 */
function printItem(item, ...ambiguous) {
  if (item === null || typeof item !== "object") return quote(`${item ?? ""}`, /,/, NESTED_ITEM, ...ambiguous);
  return (Array.isArray(item) ? `{ ${printValue(item)} }` : printValue(item)).replaceAll(/[,\r\n]/g, ";");
}

/** @param {Json} value */
function printList(value) {
  return [value].flat().map((item) => printItem(item)).join(", ");
}

/**
 * @param {string} text
 * @param {Json} [before] the list, or the condition that holds it
 * @returns {Json[]}
 */
function splitList(text, before) {
  const items = text.match(new RegExp(String.raw`\s*${QUOTED}\s*(?=,|$)|[^,]+`, "g")) ?? [];
  return items.map((item) => item.trim()).filter(Boolean).map((item) => {
    if (!NESTED_ITEM.test(item)) return unquote(item);
    const unchanged = [asFields(before).not ?? before ?? []].flat().find((old) => printItem(old) === item);
    if (unchanged === undefined) throw new Error(`“${item}” can be changed only with “Edit as text”`);
    return unchanged;
  });
}

/**
 * @param {string} text
 * @param {Json} [before]
 */
function oneOrMany(text, before) {
  const items = splitList(text, before);
  return items.length === 1 ? items[0] ?? null : items;
}

/** @param {string} text */
function linesOf(text) {
  return text.split("\n").map((line) => line.trim()).filter(Boolean);
}

/**
 * @param {string} line
 * @returns {[string, string]}
 */
function firstWord(line) {
  const [word = ""] = line.match(new RegExp(String.raw`^(?:${QUOTED}|\S*)`)) ?? [];
  return [word, line.slice(word.length).trim()];
}

/**
 * @param {string} line
 * @returns {[string, Json]}
 */
function parseOverride(line) {
  const sign = line.lastIndexOf("=");
  if (sign < 0) throw new Error(`“${line}” must be a value, = and its limit`);
  return [unquote(line.slice(0, sign).trim()), toNumber(line.slice(sign + 1).trim())];
}

/**
 * @param {Json} condition
 * @param {boolean} isNegated
 * @returns {string}
 */
function printCondition(condition, isNegated = false) {
  const { not, regex, network, group } = asFields(condition);
  const is = isNegated ? "is not" : "is";
  if (not !== undefined) return printCondition(not, !isNegated);
  if (regex !== undefined) return `${isNegated ? "does not match" : "matches"} ${quote(`${regex}`)}`;
  if (network !== undefined) return `${is} in network ${printList(network)}`;
  if (group !== undefined) return `${is} in group ${quote(`${group}`)}`;
  return `${is} ${[condition].flat().map((item) => printItem(item, /^(not|in network|in group) /)).join(", ")}`;
}

/**
 * @param {string} text
 * @param {Json | undefined} before
 */
function parseCondition(text, before) {
  const found = CONDITIONS.find(([words]) => text.startsWith(`${words} `));
  if (!found) throw new Error(`“${text}” must begin with: is, is not, matches, does not match, is in network or is in group`);
  return found[1](text.slice(found[0].length).trim(), before);
}
