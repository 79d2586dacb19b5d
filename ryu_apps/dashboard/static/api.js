// The REST API. Paths are relative, so the page also works under a proxy's prefix.

const TOKEN_KEY = "dcr-token";
const READ_TIMEOUT_MS = 8000;
const WRITE_TIMEOUT_MS = 60000;
const STREAM_SILENCE_MS = 15000; // The controller sends a comment every five seconds.

// `status` is 0 where no answer came.
export class ApiError extends Error {
  constructor(status, problem) {
    super(problem.reason);
    this.status = status;
    this.problem = problem;
  }
}

export const hasToken = () => sessionStorage.getItem(TOKEN_KEY) !== null;
export const setToken = (token) => sessionStorage.setItem(TOKEN_KEY, token);

function send(path, options) {
  const headers = { ...options.headers };
  if (hasToken()) headers.Authorization = `Bearer ${sessionStorage.getItem(TOKEN_KEY)}`;
  return fetch(path, { ...options, headers });
}

// A datapath id has 64 bits, more than a JavaScript number holds, so it is kept as a string.
const parse = (text) => (text ? JSON.parse(text.replace(/dpid":(\d+)/g, 'dpid":"$1"')) : null);

export async function request(method, path, body) {
  const reading = method === "GET";
  let response, answer;
  try {
    response = await send(path, {
      method,
      headers: body && { "Content-Type": "application/json" },
      body: body && JSON.stringify(body),
      signal: AbortSignal.timeout(reading ? READ_TIMEOUT_MS : WRITE_TIMEOUT_MS),
    });
    answer = parse(await response.text());
  } catch {
    const doubt = reading ? "" : ", so the request may or may not have been carried out";
    throw new ApiError(0, { reason: `no answer from the controller${doubt}` });
  }
  if (!response.ok) throw new ApiError(response.status, { reason: response.statusText, ...answer });
  return answer;
}

// Passes on lists of events until the stream breaks or `stop` aborts. EventSource cannot send a token.
export async function followEvents(after, stop, onEvents) {
  const response = await send(`v1/events/stream?after=${after}`, { signal: stop.signal });
  if (!response.ok) return;
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = ""; ; ) {
    const silence = setTimeout(() => stop.abort(), STREAM_SILENCE_MS);
    const { done, value } = await reader.read().finally(() => clearTimeout(silence));
    if (done) return;
    const lines = (rest + value).split("\n");
    rest = lines.pop();
    const events = lines.filter((line) => line.startsWith("data:")).map((line) => parse(line.slice(5)));
    if (events.length) onEvents(events);
  }
}
