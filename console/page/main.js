// @ts-check
// Shows the view that the address names.
"use strict";

/** A longer chart is fetched once for each of its 300 parts. */
const CHART_PARTS = 300;
const LONGEST_CHART_AGE_SECONDS = 60;

const poller = new Poller(update);
const trafficView = new TrafficView();
const rulesView = new RulesView(() => poller.refresh());
/** @type {{ key: string, at: number, history: FleetHistory } | null} */
let lastChart = null;

/** @param {AbortSignal} signal */
async function update(signal) {
  const place = new URLSearchParams(location.hash.slice(1));
  const [name, resource, showsRules] = [place.get("app"), place.get("resource"), place.has("rules")];
  /** @type {App | null} */
  const app = name === null ? null : await ask(name, "", {}, { signal }).catch((error) => {
    if (error instanceof Refusal && error.status === 404) return null;
    throw error;
  });
  if (!app) return showFleet(await (await request("", {}, { signal })).json(), name);

  const span = Number(/** @type {HTMLSelectElement} */ (byId("span")).value);
  const [detail, history, rules] = await Promise.all([
    resource === null ? null : ask(app.name, "/resource", { name: resource }, { signal }),
    showsRules ? null : chartOf(app, resource, span, signal),
    (showsRules || resource !== null) && rulesView.load(app, showsRules, signal),
  ]);
  signal.throwIfAborted();
  showSession(app, true, [resource, app.name]);
  showHeading(app, detail, showsRules);
  byId("traffic").hidden = showsRules;
  byId("rules").hidden = !showsRules;
  if (history) trafficView.render(app, detail, history);
  if (rules) rulesView.render(app, resource, rules);
}

/**
 * @param {Apps} fleet
 * @param {string | null} unknown the application that the address names
 */
function showFleet(fleet, unknown) {
  // With one application there is nothing to choose.
  if (location.hash === "" && fleet.apps.length === 1) return location.replace(addressOf({ app: fleet.apps[0]?.name ?? "" }));
  showSession(fleet, false, []);
  show(byId("unknown"), unknown !== null && `No application named ${unknown} reports to this console.`);
  showApps(fleet);
}

/**
 * @param {App} app
 * @param {string | null} resource
 * @param {number} span
 * @param {AbortSignal} signal
 * @returns {Promise<FleetHistory>}
 */
async function chartOf(app, resource, span, signal) {
  const key = JSON.stringify([app.name, resource, span, app.documents.map(({ tag }) => tag)]);
  if (lastChart?.key !== key || app.now - lastChart.at >= Math.min(span / CHART_PARTS - 1, LONGEST_CHART_AGE_SECONDS)) {
    lastChart = { key, at: app.now, history: await ask(app.name, "/history", { resource, seconds: span }, { signal }) };
  }
  return lastChart.history;
}

/**
 * @param {Session} session
 * @param {boolean} showsApp
 * @param {(string | null)[]} titles
 */
function showSession({ user, can_edit, fault }, showsApp, titles) {
  document.title = [...titles, "Sluicegate"].filter(Boolean).join(" · ");
  show(byId("user"), user !== null && `${user}${can_edit ? "" : " (view only)"}`);
  show(byId("console-fault"), fault !== null && causeOf(fault));
  byId("apps").hidden = showsApp;
  byId("app").hidden = !showsApp;
}

/**
 * @param {App} app
 * @param {FleetResourceDetail | null} resource
 * @param {boolean} showsRules
 */
function showHeading(app, resource, showsRules) {
  const home = addressOf({ app: app.name });
  show(byId("back"), element("a", { href: resource ? home : "#all" }, `← ${resource ? app.name : "All applications"}`));
  show(byId("name"), resource?.name ?? app.name);
  show(byId("state"), resource && statePill(resource.state));
  const tab = (/** @type {string} */ text, /** @type {string} */ href, /** @type {boolean} */ isCurrent) => (
    element("a", { href, ...(isCurrent ? { "aria-current": "page" } : {}) }, text)
  );
  show(byId("tabs"), !resource && tab("Traffic", home, !showsRules), !resource && tab("Rules", `${home}&rules`, showsRules));

  const live = app.instances.length;
  show(byId("rollout"), ...app.documents.map(({ revision, running, source }) => revision && element(
    "p",
    {},
    pill(`${running} of ${formatCount(live, "instance")}`, live === 0 ? "quiet" : running === live ? "good" : "warn"),
    ` on revision ${revision.number}${app.documents.length > 1 ? ` of ${source}` : ""}, ${describeAuthor(revision)}, ${formatAge(app.now - revision.time)}`,
  )));

  const all = [...app.gone_instances, ...app.instances];
  /** @type {[Health, string][]} */
  const ailments = [["gone", "gone silent"], ["refused", "refused the latest rules"], ["cut_off", "lost a source of rules"], ["name_taken", "the name of another process"], ["lagging", "not taken up the latest rules"]];
  const troubles = ailments.flatMap(([health, words]) => {
    const ids = all.filter((it) => it.health === health).map(({ id }) => id);
    const named = ids.slice(0, 3).join(", ") + (ids.length > 3 ? ` and ${ids.length - 3} more` : "");
    return ids.length > 0 ? [`${named} ${ids.length > 1 ? "have" : "has"} ${words}.`] : [];
  });
  const faults = app.documents.flatMap(({ error }) => (error === null ? [] : [causeOf(error)]));
  show(byId("troubles"), ...[...faults, ...troubles].map((text) => element("p", { class: "notice" }, text)));
}

for (const id of ["search", "rule-search", "span"]) byId(id).addEventListener("input", () => poller.refresh());
addEventListener("hashchange", () => show(byId("action-fault")));
poller.refresh();
