// Verdicts and undoings on their way to the server. They go in order, and each is safe to send twice.
// While the server does not answer they wait in the browser, so a reload loses none.

import { api, inTurn, Kept, site } from "./common.js";

const RETRY_MS = 2000;
const PATIENCE_MS = 60_000;

let kept;

/** Fires "settled" with the write and its `answer` or `error`, and "stalled" when the server cannot be reached. */
export const outbox = Object.assign(new EventTarget(), {
  waiting: [],
  stalled: null,

  /** Take up what an earlier visit could not send. */
  open() {
    kept = new Kept(`dsde-outbox:${site.id}:`);
    this.waiting = kept.entries().map(([, write]) => write).sort((a, b) => a.at - b.at);
    flush();
  },

  /** A write has the `path` and the `body` to post, and the `row` that it is about. */
  send(write) {
    write.at = Math.max(Date.now(), (this.waiting.at(-1)?.at ?? 0) + 1);
    kept.set(write.at, write);
    this.waiting.push(write);
    flush();
  },
});

const flush = inTurn(async () => {
  while (outbox.waiting.length) {
    const [write] = outbox.waiting;
    const outcome = await api(write.path, { body: write.body, signal: AbortSignal.timeout(PATIENCE_MS) })
      .then((answer) => ({ answer }), (error) => ({ error }));
    const isStalled = outcome.error?.passing || outcome.error?.name === "AbortError";
    outbox.stalled = isStalled ? outcome.error : null;
    if (isStalled) {
      outbox.dispatchEvent(new Event("stalled"));
      await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
    } else {
      kept.set(outbox.waiting.shift().at, null);
      outbox.dispatchEvent(new CustomEvent("settled", { detail: { write, ...outcome } }));
    }
  }
});
