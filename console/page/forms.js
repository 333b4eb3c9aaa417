// @ts-check
// What each kind of rule can say, in plain words.
"use strict";

/** @typedef {Record<string, string>} Typed what stands in each field of a form */

/**
 * @typedef {object} Field
 * @property {string} name a dot leads into a mapping; one that begins with `_` only chooses among other fields
 * @property {string} label
 * @property {FieldType} type
 * @property {string} [hint] shown while it is empty
 * @property {string} [absent] what a rule means that leaves it out
 * @property {string} [start] its value in a new rule, if that is not `absent`
 * @property {[value: string, words: string][]} [choices]
 * @property {(typed: Typed) => boolean} [applies]
 * @property {(fields: Fields) => string} [infer] for one that only chooses
 */

/**
 * @typedef {object} Form
 * @property {string} title
 * @property {Field[]} main
 * @property {Field[]} more
 */

/**
 * @param {string} name
 * @param {string} label
 * @param {FieldType} type
 * @param {Partial<Field>} rest
 * @returns {Field}
 */
function field(name, label, type = TEXT, rest = {}) {
  return { name, label, type, ...rest };
}

/**
 * @param {string} name
 * @param {string} label
 * @param {string[]} words for 0, 1 and so on
 * @param {Partial<Field>} rest
 */
function numbered(name, label, words, rest = {}) {
  return field(name, label, NUMBER, { choices: words.map((text, number) => [`${number}`, text]), absent: "0", ...rest });
}

/**
 * @param {string} name
 * @param {string[]} values
 * @returns {Pick<Field, "applies">}
 */
function onlyIf(name, ...values) {
  return { applies: (typed) => values.includes(typed[name] ?? "") };
}

/**
 * @param {string} name
 * @param {string} label
 * @param {[string, string][]} choices by the field that each needs
 */
function choiceOfField(name, label, choices) {
  const infer = (/** @type {Fields} */ fields) => (choices.find(([needed]) => needed in fields) ?? choices[0])?.[0] ?? "";
  return field(name, label, TEXT, { choices, infer });
}

const RESOURCE = field("resource", "Resource");
const PATTERN = field("regex", "The resource is a regular expression", FLAG);
const NAMING = [field("id", "Name of the rule", TEXT, { hint: "keeps its counts through edits" }), field("dry_run", "Dry run: count, and refuse nothing", FLAG)];
const FOR_EACH = field("by", "Separately for each", KEYS, { hint: "user, or http.ip" });
const SELECTORS = [
  field("when", "Only when", WHEN, { hint: "plan is pro, team\nhttp.ip is not in network 10.0.0.0/8" }),
  PATTERN,
  field("pooled", "All resources that match count together", FLAG, onlyIf("regex", "true")),
];
const SCOPE = [
  field("overrides", "Other limits for some values", OVERRIDES, { hint: "vip = 300\nops = unlimited", applies: (typed) => Boolean(typed.by) }),
  field("origin", "Only calls from the origin"),
  field("entrance", "Only calls through the entrance"),
  field("related", "Count the calls of another resource"),
  ...SELECTORS,
];
const MAX_WAIT = field("max_wait", "Let a call wait up to", TEXT, { hint: "0s" });

/** @type {Record<string, Form>} */
const NATIVE_FORMS = {
  flow: {
    title: "rate limit",
    main: [RESOURCE, field("limit", "At most this many calls", NUMBER), field("per", "In each", TEXT, { hint: "1s" }), FOR_EACH],
    more: [
      field("algorithm", "Counted", TEXT, {
        choices: [["", "in a sliding window"], ["fixed_window", "in fixed periods"], ["sliding_log", "exactly, in any span"], ["token_bucket", "with bursts (token bucket)"], ["leaky_bucket", "evenly spaced (leaky bucket)"]],
      }),
      field("burst", "Largest burst", NUMBER, onlyIf("algorithm", "token_bucket")),
      field("refill", "Refilled", TEXT, { choices: [["", "smoothly"], ["stepped", "once a period"]], ...onlyIf("algorithm", "token_bucket") }),
      field("time_zone", "Days begin in the time zone", TEXT, { hint: "UTC", ...onlyIf("algorithm", "fixed_window") }),
      field("buckets", "Buckets of the window", NUMBER, { hint: "2", ...onlyIf("algorithm", "", "sliding_window") }),
      MAX_WAIT,
      field("warm_up", "Warm up over", TEXT, { hint: "no warm-up" }),
      field("cold_factor", "Divide the limit while cold by", NUMBER, { hint: "3", applies: (typed) => Boolean(typed.warm_up) }),
      ...SCOPE,
      field("count_blocked", "Refused calls count too", FLAG),
      field("shared", "One limit for all instances, through Redis", FLAG),
      field("lease", "Instances take permits in batches", FLAG, onlyIf("shared", "true")),
      field("fallback", "While Redis is away", TEXT, { choices: [["", "each instance limits alone"], ["allow", "allow all"], ["deny", "refuse all"]], ...onlyIf("shared", "true") }),
      field("fallback_limit", "Limit for each instance then", NUMBER, onlyIf("shared", "true")),
      ...NAMING,
    ],
  },
  concurrency: {
    title: "concurrency limit",
    main: [RESOURCE, field("limit", "At most this many calls at once", NUMBER), MAX_WAIT, FOR_EACH],
    more: [
      field("max_queue", "Longest queue", NUMBER, { hint: "1000", applies: (typed) => Boolean(typed.max_wait) }),
      field("adaptive.min", "Follow latency, down to", NUMBER),
      field("adaptive.max", "Follow latency, up to", NUMBER),
      ...SCOPE,
      ...NAMING,
    ],
  },
  breaker: {
    title: "circuit breaker",
    main: [
      RESOURCE,
      choiceOfField("_trigger", "Opens on", [["max_error_ratio", "a share of errors"], ["max_errors", "a number of errors"], ["max_consecutive_errors", "errors in a row"], ["max_slow_ratio", "a share of slow calls"]]),
      field("max_error_ratio", "More errors than", NUMBER, { hint: "50%", ...onlyIf("_trigger", "max_error_ratio") }),
      field("max_errors", "More errors than", NUMBER, onlyIf("_trigger", "max_errors")),
      field("max_consecutive_errors", "More in a row than", NUMBER, onlyIf("_trigger", "max_consecutive_errors")),
      field("max_slow_ratio", "More slow calls than", NUMBER, { hint: "50%", ...onlyIf("_trigger", "max_slow_ratio") }),
      field("slow_after", "A call is slow after", TEXT, { hint: "200ms", ...onlyIf("_trigger", "max_slow_ratio") }),
      field("open_for", "Stays open for", TEXT, { hint: "5s" }),
    ],
    more: [
      field("min_calls", "Calls needed before it may open", NUMBER, { hint: "5" }),
      field("window", "Counted over", TEXT, { hint: "1s" }),
      field("buckets", "Buckets of the window", NUMBER, { hint: "1" }),
      field("probes", "Good probes that close it", NUMBER, { hint: "1" }),
      field("probe_timeout", "Give a probe up after", TEXT, { hint: "30s" }),
      field("recover_over", "Let traffic back over"),
      field("force", "Switch", TEXT, { choices: [["", "automatic"], ["open", "forced open"], ["closed", "forced closed"]] }),
      FOR_EACH,
      ...SELECTORS,
      field("default", "Only for resources with no other breaker", FLAG, onlyIf("regex", "true")),
      ...NAMING,
    ],
  },
  access: {
    title: "access list",
    main: [
      RESOURCE,
      choiceOfField("_access", "The list says who", [["deny", "may not call"], ["allow", "alone may call"]]),
      field("deny", "Origins", LIST, { hint: "partner, crawler", ...onlyIf("_access", "deny") }),
      field("allow", "Origins", LIST, { hint: "web, mobile", ...onlyIf("_access", "allow") }),
    ],
    more: [PATTERN, ...NAMING],
  },
  system: {
    title: "overload rule",
    main: [
      field("max_queue_delay", "Shed while work waits longer than", TEXT, { hint: "50ms" }),
      field("max_cpu", "Shed while CPU use is above", NUMBER, { hint: "80%" }),
      field("max_qps", "At most this many inbound calls a second", NUMBER),
      field("max_concurrency", "At most this many inbound calls at once", NUMBER),
    ],
    more: [field("max_avg_latency", "Highest mean latency"), field("max_load", "Highest load average", NUMBER), field("max_memory", "Highest memory use", NUMBER, { hint: "90%" }), ...NAMING],
  },
  api_groups: {
    title: "API group",
    main: [field("name", "Name"), field("paths", "The path", CONDITION, { hint: "matches /admin/.*" })],
    more: [],
  },
};

const SENTINEL_GRADE = numbered("grade", "Limits", ["calls at once", "calls in a period"], { absent: "1" });
const SENTINEL_COUNT = field("count", "At most", NUMBER);
const SENTINEL_PACING = field("controlBehavior", "Past the limit", NUMBER, { choices: [["0", "refuse"], ["2", "queue, evenly spaced"]], absent: "0" });
const SENTINEL_BREAKING = [
  numbered("grade", "Opens on", ["a share of slow calls", "a share of errors", "a number of errors"], { start: "1" }),
  field("count", "Above (a share is 0 to 1; slow is in ms)", NUMBER),
  field("slowRatioThreshold", "Share of slow calls, 0 to 1", NUMBER, { hint: "1", ...onlyIf("grade", "0") }),
  field("timeWindow", "Stays open for, in seconds", NUMBER, { start: "5" }),
  field("minRequestAmount", "Calls needed before it may open", NUMBER, { absent: "5" }),
  field("statIntervalMs", "Counted over, in ms", NUMBER, { absent: "1000" }),
];

/** @type {Record<string, Form>} */
const SENTINEL_FORMS = {
  flow: {
    title: "rate or concurrency limit",
    main: [RESOURCE, numbered("grade", "Limits", ["calls at once", "calls a second"], { absent: "1" }), SENTINEL_COUNT],
    more: [
      numbered("controlBehavior", "Past the limit", ["refuse", "refuse, with warm-up", "queue, evenly spaced", "queue, with warm-up"]),
      field("warmUpPeriodSec", "Warm up over, in seconds", NUMBER, { hint: "10", ...onlyIf("controlBehavior", "1", "3") }),
      field("maxQueueingTimeMs", "Longest wait, in ms", NUMBER, { hint: "500", ...onlyIf("controlBehavior", "2", "3") }),
      field("limitApp", "Only calls from the origin", TEXT, { absent: "default" }),
      numbered("strategy", "Counts", ["its own calls", "another resource's calls", "calls through one entrance"]),
      field("refResource", "That resource or entrance", TEXT, onlyIf("strategy", "1", "2")),
      PATTERN,
    ],
  },
  degrade: { title: "circuit breaker", main: [RESOURCE, ...SENTINEL_BREAKING], more: [PATTERN] },
  "default-breaker": { title: "default breaker", main: SENTINEL_BREAKING, more: [field("resource", "Resource", TEXT, { start: "*" })] },
  param: {
    title: "limit for each value",
    main: [RESOURCE, field("paramIdx", "For each value of argument", NUMBER, { start: "0" }), SENTINEL_COUNT, field("durationInSec", "In this many seconds", NUMBER, { absent: "1" })],
    more: [
      SENTINEL_GRADE,
      SENTINEL_PACING,
      field("burstCount", "Extra burst", NUMBER, onlyIf("controlBehavior", "0")),
      field("maxQueueingTimeMs", "Longest wait, in ms", NUMBER, onlyIf("controlBehavior", "2")),
      field("paramFlowItemList", "Other limits for some values", SENTINEL_OVERRIDES, { hint: "vip = 300" }),
      PATTERN,
    ],
  },
  authority: {
    title: "access list",
    main: [RESOURCE, numbered("strategy", "The list says who", ["alone may call", "may not call"]), field("limitApp", "Origins, with commas and no spaces")],
    more: [PATTERN],
  },
  system: {
    title: "overload rule",
    main: [
      field("qps", "At most this many inbound calls a second", NUMBER),
      field("maxThread", "At most this many inbound calls at once", NUMBER),
      field("avgRt", "Highest mean latency, in ms", NUMBER),
      field("highestCpuUsage", "Highest CPU use, 0 to 1", NUMBER),
      field("highestSystemLoad", "Highest load average", NUMBER),
    ],
    more: [],
  },
  "gw-flow": {
    title: "gateway limit",
    main: [RESOURCE, numbered("resourceMode", "That is", ["a route", "an API group"]), SENTINEL_COUNT, field("intervalSec", "In this many seconds", NUMBER, { absent: "1" })],
    more: [
      SENTINEL_GRADE,
      SENTINEL_PACING,
      field("burst", "Extra burst", NUMBER, onlyIf("controlBehavior", "0")),
      field("maxQueueingTimeoutMs", "Longest wait, in ms", NUMBER, { hint: "500", ...onlyIf("controlBehavior", "2") }),
      field("paramItem.parseStrategy", "Separately for each", NUMBER, { choices: [["", "nothing"], ["0", "client address"], ["1", "host"], ["2", "value of a header"], ["3", "value of a query parameter"], ["4", "value of a cookie"]] }),
      field("paramItem.fieldName", "Its name", TEXT, onlyIf("paramItem.parseStrategy", "2", "3", "4")),
      field("paramItem.pattern", "Only for values like", TEXT, onlyIf("paramItem.parseStrategy", "0", "1", "2", "3", "4")),
      field("paramItem.matchStrategy", "A value must", NUMBER, { choices: [["", "equal it"], ["2", "match it as a regular expression"], ["3", "contain it"]], applies: (typed) => Boolean(typed["paramItem.pattern"]) }),
    ],
  },
  "gw-api-group": {
    title: "API group",
    main: [field("apiName", "Name"), field("predicateItems", "Paths", SENTINEL_PATHS, { hint: "exact /login\nant /admin/**" })],
    more: [],
  },
};

/**
 * The forms for what a document can hold, by the section that each adds to. A Sentinel list has no sections.
 * @param {Written} written
 * @returns {[section: string, form: Form][]}
 */
function formsFor({ rules, is_sentinel, kind }) {
  if (rules === null) return [];
  if (!is_sentinel) return Object.entries(NATIVE_FORMS);
  return Object.entries(SENTINEL_FORMS).filter(([name]) => kind === null || name === kind).map(([, form]) => ["", form]);
}
