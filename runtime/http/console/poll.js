// Repeats a task. The wait starts when a run ends, so a slow server never gets a pile of requests.

/** @type {Set<() => void>} */
const running = new Set();

export function refreshAll() {
  for (const restart of running) restart();
}

/**
 * @param {(signal: AbortSignal, isAskedFor: boolean) => Promise<void>} task It handles its own failures.
 * @param {number} everyMs
 * @param {AbortSignal} until
 * @returns {() => void} Drops a run that is under way, whose answer may predate an action, and starts another.
 */
export function poll(task, everyMs, until) {
  let [run, timer, isDue] = [new AbortController(), 0, false];

  function stop() {
    clearTimeout(timer);
    run.abort();
    isDue = false;
  }

  /** @param {boolean} isAskedFor */
  async function start(isAskedFor) {
    stop();
    if (until.aborted) return;
    run = new AbortController();
    const { signal } = run;
    try {
      await task(signal, isAskedFor);
    } finally {
      if (!signal.aborted) timer = setTimeout(() => (document.hidden ? (isDue = true) : start(false)), everyMs);
    }
  }

  const restart = () => void start(true);
  running.add(restart);
  until.addEventListener("abort", () => {
    running.delete(restart);
    stop();
  });
  document.addEventListener("visibilitychange", () => isDue && !document.hidden && start(false), { signal: until });
  restart();
  return restart;
}
