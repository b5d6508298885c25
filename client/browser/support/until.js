import { setTimeout as pause } from "node:timers/promises";

/** Polls until `condition` gives something true, and gives that. */
export async function until(what, condition, seconds = 60) {
  const deadline = performance.now() + seconds * 1000;
  for (;;) {
    const value = await condition();
    if (value) return value;
    if (performance.now() > deadline) throw new Error(`Waited ${seconds}s for ${what}`);
    await pause(20);
  }
}
