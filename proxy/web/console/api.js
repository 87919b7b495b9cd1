// Calls to the operator's API. The key lives in this module and nowhere else.

const TIMEOUT_MS = 15_000;

let key = "";

export const useKey = (given) => (key = given);
export const hasKey = () => Boolean(key);

export async function call(method, path, { query = {}, body, signal = new AbortController().signal } = {}) {
  const given = Object.entries(query).filter(([, value]) => value);
  const reply = await fetch(`v1/admin/${path}?${new URLSearchParams(given)}`, {
    method,
    headers: { "x-api-key": key },
    body: body && JSON.stringify(body),
    signal: AbortSignal.any([signal, AbortSignal.timeout(TIMEOUT_MS)]),
  }).catch(() => Promise.reject(new Error("The proxy does not answer.")));
  const answer = await reply.json().catch(() => null);
  if (reply.ok && answer) return answer;
  const error = new Error(answer?.detail ?? `The proxy's answer (${reply.status}) cannot be read.`);
  const isRefusedKey = ["unauthorized", "too_many_failures"].includes(answer?.type);
  throw Object.assign(error, { status: reply.status, isRefusedKey });
}

/** The items of a paged list, and whether there are more. */
export async function list(path, name, query, signal, pages = Infinity) {
  let [items, cursor] = [[], null];
  do {
    const page = await call("GET", path, { query: { limit: 1000, ...query, cursor }, signal });
    [items, cursor] = [items.concat(page[name]), page.next];
  } while (cursor && --pages > 0);
  return [items, Boolean(cursor)];
}

/** Has the view that is shown loaded again now. */
export const refresh = () => document.dispatchEvent(new Event("refresh"));
