// Requests to the orchestrator's REST API.

/** Return the URL of a route. A page opened as user:token@host may not fetch one with that part. */
export function urlOf(path) {
  return new URL(path, location.origin + location.pathname);
}

/** Call a route and return its JSON answer. If it fails, throw an Error with words for the user. */
export async function call(method, path, body, contentType = "application/json") {
  let response;
  try {
    response = await fetch(urlOf(path), { method, body, headers: { "content-type": contentType } });
  } catch {
    throw new Error("The orchestrator does not answer. Is it still running?");
  }
  const answer = await response.json().catch(() => ({}));
  if (!response.ok) {
    throw new Error(answer.detail ?? `The server answered ${response.status}.`);
  }
  return answer;
}
