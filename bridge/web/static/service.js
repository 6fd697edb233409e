// The page asks, and the service never pushes: a browser that sleeps costs it nothing.

const TIMEOUT_MS = 5000;

export class Refused extends Error {
  constructor(status) {
    super(`HTTP status ${status}`);
    this.status = status;
  }
}

export async function get(path) {
  // A page opened as user:password@host may not fetch a relative address.
  const url = new URL(`page/${path}`, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Refused(response.status);
  return response.json();
}
