// Calls the daemon's API. The token lives as long as the tab.

const KEY = "tierline-token";

export class Refusal extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const hasToken = () => sessionStorage.getItem(KEY) !== null;

/** @param {string | null} token */
export function setToken(token) {
  if (token === null) sessionStorage.removeItem(KEY);
  else sessionStorage.setItem(KEY, token.replace(/[^\w-]/g, ""));
}

/**
 * A tag for paths, in which each value is one segment.
 * @param {TemplateStringsArray} parts @param {string[]} names
 */
export const path = (parts, ...names) => String.raw(parts, ...names.map(encodeURIComponent));

/** @param {string} method @param {string} route @param {object} [body] @returns {Promise<any>} */
export async function call(method, route, body) {
  const response = await fetch(`api/v1${route}`, {
    method,
    headers: { authorization: `Bearer ${sessionStorage.getItem(KEY)}`, "content-type": "application/json" },
    body: body && JSON.stringify(body),
    signal: method === "GET" ? AbortSignal.timeout(15_000) : null,
  });
  if (response.ok) return response.json();
  const problem = await response.json().catch(() => ({ error: `the daemon answered ${response.status}` }));
  throw new Refusal(response.status, problem.error);
}

/** @param {unknown} error */
export const reason = (error) =>
  error instanceof TypeError || error instanceof DOMException
    ? "the daemon does not answer"
    : String(error instanceof Error ? error.message : error);
