import { ApiError, asApiError, path, post, request } from "../api.js";
import { counted } from "../format.js";
import { ask } from "../widgets/dialog.js";

/** @import { DeadLetter } from "../replies.js" */

const OUT_OF_ORDER = "Later events with the same key have gone on, so it arrives out of order.";

/**
 * @param {DeadLetter} letter
 * @param {() => void} [then]
 */
export function retryLetter({ id, subscription }, then) {
  ask({
    title: "Retry this dead letter?",
    subject: id,
    effect: `One attempt is made now to deliver it to ${subscription}. ${OUT_OF_ORDER}`,
    verb: "Retry delivery",
    async run(body) {
      await post(path`admin/dead-letters/${id}/retry`, body);
      then?.();
      return "The event is delivered.";
    },
  });
}

/** @param {DeadLetter[]} letters */
export function retryLetters(letters) {
  const left = [...letters];
  ask({
    title: `Retry ${counted(letters.length, "dead letter")}?`,
    effect: `Each one on this page gets one attempt, in turn. The first failure stops the rest. ${OUT_OF_ORDER}`,
    verb: "Retry all",
    async run(body) {
      for (; left.length > 0; left.shift()) {
        await post(path`admin/dead-letters/${left[0].id}/retry`, body).catch((error) => {
          const { code, message } = asApiError(error);
          throw new ApiError(code, `${letters.length - left.length} delivered, then ${left[0].id} failed: ${message}`);
        });
      }
      return `${counted(letters.length, "event")} delivered.`;
    },
  });
}

/**
 * @param {DeadLetter} letter
 * @param {() => void} [then]
 */
export function dropLetter({ id, subscription }, then) {
  ask({
    title: "Drop this dead letter?",
    subject: id,
    effect: `The subscription ${subscription} will never get this event. This cannot be taken back.`,
    verb: "Drop dead letter",
    isDestructive: true,
    async run(body) {
      await request("DELETE", path`admin/dead-letters/${id}`, { body: JSON.stringify(body) });
      then?.();
      return "The dead letter is dropped.";
    },
  });
}
