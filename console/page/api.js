// @ts-check
// Requests to the console. Its scripts are served as one, after the dashboard's common ones.
"use strict";

const REQUEST_TIMEOUT_MS = 30000;

class Refusal extends Error {
  /**
   * @param {number} status
   * @param {{ error?: string, message?: string, line?: number, column?: number }} body
   */
  constructor(status, { error, message, line, column }) {
    super(message ?? error ?? `the console answered ${status}`);
    this.status = status;
    this.position = line && column ? { line, column } : null;
  }
}

/**
 * @param {string} path below /api/apps
 * @param {Record<string, string | number | null>} query
 * @param {RequestInit} options
 */
async function request(path, query, options) {
  const pairs = Object.entries(query).flatMap(([name, value]) => (value === null ? [] : [[name, `${value}`]]));
  // Not relative, because `fetch` refuses an address with credentials in it.
  const url = new URL(`api/apps${path}?${new URLSearchParams(pairs)}`, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS), ...options });
  if (!response.ok) throw new Refusal(response.status, await response.json().catch(() => ({})));
  return response;
}

/**
 * @param {string} app
 * @param {string} part
 * @param {Record<string, string | number | null>} query
 * @param {RequestInit} options
 */
async function ask(app, part, query = {}, options = {}) {
  return (await request(`/${encodeURIComponent(app)}${part}`, query, options)).json();
}

/** One of an application's documents, as this page has last read it. */
class RuleSource {
  /**
   * @param {string} app
   * @param {number} index
   * @param {Written} written
   */
  constructor(app, index, written) {
    this.app = app;
    this.index = index;
    this.written = written;
  }

  /**
   * @param {string} app
   * @param {number} index
   */
  static async read(app, index) {
    return new RuleSource(app, index, await ask(app, "/document", { source: index }));
  }

  /**
   * @param {{ edit: Edit } | { text: string, ancestor?: string }} change
   * @returns {Promise<Preview>}
   */
  preview(change) {
    const body = JSON.stringify({ base: this.written.text ?? "", ...change });
    return ask(this.app, "/preview", { source: this.index }, { method: "POST", body });
  }

  /**
   * Is refused with status 412 if somebody else has saved since this was read.
   * @param {string | Blob} body
   */
  save(body) {
    return ask(this.app, "/rules", { source: this.index }, { method: "PUT", headers: { "If-Match": this.written.tag }, body });
  }
}

/** @param {unknown} error */
function isConflict(error) {
  return error instanceof Refusal && error.status === 412;
}

/**
 * Only a refusal of the request itself proves that a save was not made.
 * @param {unknown} error
 */
function describeFailedSave(error) {
  const isRefused = error instanceof Refusal && error.status < 500;
  return `${isRefused ? "Nothing was changed" : "The change may or may not have been saved"}. ${causeOf(error)}.`;
}

/** @param {unknown} error */
function causeOf(error) {
  const cause = error instanceof Error ? error.message : `${error}`;
  return cause.charAt(0).toUpperCase() + cause.slice(1);
}
